"""`ingest`: `survey` builds surveys from recordings, and `responses` imports processed data."""

from gpucsem.pipeline.ingest.responses import ingest_emgs, ingest_mare2dem

__all__ = ["ingest_emgs", "ingest_mare2dem"]
