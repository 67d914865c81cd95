"""Load and launch the `.cu` files that sit beside their CPU twins."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.backend.choice import cuda_module

THREADS = 128
"""Threads in a block, for every kernel."""

SAMPLE_TYPES = {
    np.dtype(np.int16): "short",
    np.dtype(np.int32): "int",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
}
"""The types that samples keep on their way to the device. Others become float64 first."""
_COMPLEX = Path(__file__).with_name("complex.cuh")


def kernel_source(path: Path, sample_type: str = "int") -> str:
    """Return a kernel's source, with the definitions that all kernels may use.

    One that names complex.cuh gets that too, as NVRTC is given no folder to include from.
    """
    source = path.read_text(encoding="utf-8")
    header = _COMPLEX.read_text(encoding="utf-8") if _COMPLEX.name in source else ""
    return (
        f"#define THREADS {THREADS}\ntypedef {sample_type} sample_t;\n{header}"
        f'#line 1 "{path.name}"\n{source}'
    )


@cache
def _raw_kernel(cupy: Any, path: Path, sample_type: str) -> Any:
    return cupy.RawKernel(kernel_source(path, sample_type), path.stem)


def launch(path: Path, blocks: int, *arguments: Any, sample_type: str = "int") -> None:
    """Run the kernel named like its file, on the current stream.

    CuPy checks neither types nor strides. So every integer goes as `long long` and every float
    as `double`, and an array that is not contiguous is refused.
    """
    typed = []
    for argument in arguments:
        if isinstance(argument, int | np.integer):
            argument = np.int64(argument)
        elif isinstance(argument, float):
            argument = np.float64(argument)
        elif not argument.flags.c_contiguous:
            raise ValueError(f"{path.stem} was given an array that is not contiguous")
        typed.append(argument)
    if blocks >= 2**31:
        raise ValueError(f"{path.stem} was given more blocks than a grid can have")
    if blocks > 0:
        _raw_kernel(cuda_module(), path, sample_type)((blocks,), (THREADS,), tuple(typed))


def blocks_for(items: int, per_block: int = THREADS) -> int:
    """Return how many blocks cover the items."""
    return -(-items // per_block)
