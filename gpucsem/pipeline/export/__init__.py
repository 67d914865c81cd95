"""`export`: choose data, give them their whole errors, and write them for other programs."""

from gpucsem.pipeline.export.run import FORMATS, run_export
from gpucsem.pipeline.export.settings import ExportSettings

__all__ = ["FORMATS", "ExportSettings", "run_export"]
