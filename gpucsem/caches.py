"""Where compiled kernels are kept when the usual folders cannot be written, as in containers."""

import os
import shutil
from contextlib import suppress
from functools import cache


@cache
def spare_folder() -> str:
    """Return a temporary folder of this user's alone, the same for all their processes."""
    import tempfile

    if hasattr(os, "getuid"):
        folder = os.path.join(tempfile.gettempdir(), f"gpucsem-cache-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.lstat(folder)
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # it will hold code
            return folder
    return tempfile.mkdtemp(prefix="gpucsem-cache-")


def _can_write(folder: str) -> bool:
    import tempfile

    with suppress(OSError):
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def user_folder() -> str:
    """Return this user's cache for gpucsem, or the `spare_folder`."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.path.join(caches, "gpucsem")
    return folder if os.path.isabs(folder) and _can_write(folder) else spare_folder()


@cache
def kernel_folder() -> str:
    """Return where CPU kernels are kept: in NUMBA_CACHE_DIR, or else in the installation.

    Numba passes over a cache that it cannot write, as an image's is. So that one is copied.
    """
    installed = os.path.join(os.path.dirname(__file__), "__pycache__", "kernels")
    folder = os.environ.get("NUMBA_CACHE_DIR") or installed
    if _can_write(folder):
        return folder
    copy = os.path.join(user_folder(), "kernels")
    for parent, _, names in os.walk(folder):
        for source in (os.path.join(parent, name) for name in names):
            _copy_if_newer(source, os.path.join(copy, os.path.relpath(source, folder)))
    return copy


def _copy_if_newer(source: str, target: str) -> None:
    """Copy in one step, as other processes may be doing the same."""
    with suppress(OSError):
        if not (os.path.exists(target) and os.path.getmtime(target) >= os.path.getmtime(source)):
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(shutil.copyfile(source, f"{target}.{os.getpid()}"), target)


def prepare_for_cupy() -> None:
    """Importing CuPy, which Zarr does too, fails unless it can make its cache folder."""
    home = os.path.expanduser("~")
    if "CUPY_CACHE_DIR" not in os.environ and not (
        os.path.isdir(home) and os.access(home, os.W_OK)
    ):
        os.environ["CUPY_CACHE_DIR"] = os.path.join(spare_folder(), "cupy")
