"""Does this input make physical sense? Tables, stores and arrays all pass through these checks.

Each check takes arrays and tells a `Screening` what it finds. docs/screening.md lists them.
"""

from gpucsem.screening.findings import Screening, readers_log

__all__ = ["Screening", "readers_log"]
