"""Where compiled kernels are kept when the usual folders cannot be written, as in containers."""

import os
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


def prepare_for_cupy() -> None:
    """Importing CuPy, which Zarr does too, fails unless it can make its cache folder."""
    home = os.path.expanduser("~")
    if "CUPY_CACHE_DIR" not in os.environ and not (
        os.path.isdir(home) and os.access(home, os.W_OK)
    ):
        os.environ["CUPY_CACHE_DIR"] = os.path.join(spare_folder(), "cupy")
