"""`ingest`: `survey` builds surveys from recordings, and `responses` imports processed data."""

from gpucsem.pipeline.ingest.logbook import Inputs
from gpucsem.pipeline.ingest.responses import ingest_emgs, ingest_mare2dem
from gpucsem.pipeline.ingest.survey import RawSurvey, ingest_raw, write_survey

__all__ = ["Inputs", "RawSurvey", "ingest_emgs", "ingest_mare2dem", "ingest_raw", "write_survey"]
