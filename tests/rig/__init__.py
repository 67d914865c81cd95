"""Tests of the GPU path that need no GPU, in three layers.

1. `nvrtc` compiles each kernel for real devices.
2. `emulator` builds the same source for the CPU with `shim.h`, also under sanitizers.
3. `strict_cupy` stands in for CuPy, sends launches to the emulator, and refuses what a device
   would refuse or get wrong.

None of them sees races between blocks, device rounding, or the real cuFFT and cuBLAS.
"""

import os
from pathlib import Path

import pytest

import gpucsem

KERNELS = sorted(Path(gpucsem.__file__).parent.rglob("*.cu"))


def require(available, what):
    """Skip without a tool, except in CI, where nothing may go untested for that reason."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
