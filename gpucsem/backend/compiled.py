"""Compile the CPU twins of the CUDA kernels."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from gpucsem.caches import spare_folder

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# The last release whose private methods `_QuickCache` was checked against.
_LAST_CHECKED_NUMBA = (0, 68)

_PACKAGE = Path(__file__).parents[1]
SHARED_SOURCES = [
    _PACKAGE / name
    for name in (
        "backend/compiled.py",
        "backend/vectors.py",
        "conventions.py",
        "earth/admittance.py",
        "flags.py",
        "spectra/period_sums.py",
        "spectra/prewhitening_reference.py",
        "spectra/stack_reference.py",
    )
]
"""What kernels take code or constants from. Numba watches only a kernel's own file."""


def sources_digest(paths: list[Path]) -> str:
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in paths)):08x}"


_DIGEST = sources_digest(SHARED_SOURCES)


class _QuickCache(FunctionCache):
    """Loads a compiled kernel without importing the rest of Numba's compiler, and SciPy with it.

    That saves each process 0.35 s. A kernel needs only Numba's runtime, as long as it hashes no
    strings. If none is stored, the compiler imports what it needs by itself.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)
        return None  # the guard swallowed an error, so the kernel is compiled again


def cpu_kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk."""
    function.__qualname__ += f"_{_DIGEST}"  # which names the cache's files
    # Inlined, because a fresh kernel and a cached one would otherwise call different builds of
    # their helpers, and the first run after installing would round differently from the others.
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True}
    compiled = numba.njit(cache=True, nogil=True, **options)
    try:
        kernel = compiled(function)
    except RuntimeError:  # a read-only installation without a home folder
        numba.config.CACHE_DIR = spare_folder()  # type: ignore[attr-defined]
        kernel = compiled(function)
    if is_jitted(kernel) and numba.version_info.short <= _LAST_CHECKED_NUMBA:
        kernel._cache = _QuickCache(function)  # type: ignore[attr-defined]
    return kernel
