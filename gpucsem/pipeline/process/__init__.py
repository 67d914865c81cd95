"""`process`. The modules are numbered in the order in which a sample meets them."""

from gpucsem.pipeline.process.run import run_process

__all__ = ["run_process"]
