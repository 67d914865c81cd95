"""Compile the CPU twins of the CUDA kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_QUICK_LOADING = [(0, 68)]  # it uses private methods, so only the versions that it is tested with


def cpu_kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk where that is possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        kernel = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only installation without a home folder
        return numba.njit(**options)(function)
    if numba.version_info.short in _QUICK_LOADING and hasattr(kernel, "_cache"):
        kernel._cache.load_overload = partial(_load_quickly, kernel._cache)
    return kernel


def _load_quickly(cache: Any, signature: Any, context: Any) -> Any:
    """Load cached code without importing all that numba needs for compiling, which takes 0.3 s."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)
