"""`export`: from results to files that other programs read."""

from gpucsem.pipeline.export.run import FORMATS, claim, run_export

__all__ = ["FORMATS", "claim", "run_export"]
