"""Compile the CPU twins of the CUDA kernels."""

import os
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

from gpucsem.caches import kernel_folder

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
# The last release whose private methods `_QuickCache` was checked against.
_LAST_CHECKED_NUMBA = (0, 68)
_LONGEST_WAIT = 300.0  # s for another process to compile a kernel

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
    strings. If none is stored, the compiler imports what it needs by itself. Of processes that
    start together, one compiles and the others wait for it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.kernel_name = f"{function.__module__}.{function.__name__}"
        self.turn: IO[bytes] | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        found = self._stored(sig, target_context)
        if found is None and self.turn is None:
            self.turn = _wait_for_turn(os.path.join(self.cache_path, f"{self.kernel_name}.lock"))
            found = self._stored(sig, target_context)
        if found is not None:
            self._end_turn()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run a compilation, and no more
            super().save_overload(sig, data)
        self._end_turn()

    def _stored(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file fails to unpickle in any of many ways
            with suppress(OSError):
                self.flush()
            return None

    def _end_turn(self) -> None:
        if self.turn:
            self.turn.close()
        self.turn = None


def _wait_for_turn(path: str) -> IO[bytes] | None:
    """Return a locked file, or None where there are no locks. Each process then compiles."""
    with suppress(ImportError, OSError):
        import fcntl

        file, deadline = open(path, "ab"), time.monotonic() + _LONGEST_WAIT  # noqa: SIM115
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return file
            time.sleep(0.05)
    return None


def cpu_kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk."""
    function.__qualname__ += f"_{_DIGEST}"  # which names the cache's files
    # Inlined, because a fresh kernel and a cached one would otherwise call different builds of
    # their helpers, and the first run after installing would round differently from the others.
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True}
    config: Any = numba.config
    of_others, config.CACHE_DIR = config.CACHE_DIR, kernel_folder()
    try:
        kernel = numba.njit(cache=True, nogil=True, **options)(function)
        if is_jitted(kernel) and numba.version_info.short <= _LAST_CHECKED_NUMBA:
            kernel._cache = _QuickCache(function)  # type: ignore[attr-defined]
    finally:
        config.CACHE_DIR = of_others
    return kernel
