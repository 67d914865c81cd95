"""Local files by system calls alone. A survey has so many that fsspec's own work would show."""

import os
from contextlib import suppress


def read(path: str, start: int | None = None, stop: int | None = None) -> bytes:
    """Return a file's bytes, or those of a slice."""
    if start is None and stop is None:
        with open(path, "rb", buffering=0) as whole:
            return whole.readall()
    with open(path, "rb") as file:
        start, stop, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
        file.seek(start)
        return file.read(max(stop - start, 0))


def write(path: str, data: bytes | memoryview) -> None:
    """Replace a file in one step, and make its folder if there is none."""
    folder = os.path.dirname(path)
    partial = os.path.join(folder, f".{os.urandom(16).hex()}.partial")
    try:
        try:
            _create(partial, data)
        except FileNotFoundError:
            os.makedirs(folder, exist_ok=True)
            _create(partial, data)
        os.replace(partial, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(partial)
        raise


def _create(path: str, data: bytes | memoryview) -> None:
    with open(path, "xb") as file:
        file.write(data)


def stamps(folder: str) -> dict[str, str]:
    """Map each file below a folder to its size and time of change, in sorted order.

    Links are followed as a reader follows them, but not into a folder that holds them.
    """
    found = {}
    waiting: list[tuple[str, tuple[str, ...]]] = [("", (os.path.realpath(folder),))]
    while waiting:
        prefix, above = waiting.pop()
        with suppress(FileNotFoundError), os.scandir(os.path.join(folder, prefix)) as entries:
            for entry in entries:
                if entry.is_dir():
                    real = os.path.join(above[-1], entry.name)
                    real = os.path.realpath(real) if entry.is_symlink() else real
                    if not any(f"{path}{os.sep}".startswith(real + os.sep) for path in above):
                        waiting.append((f"{prefix}{entry.name}/", (*above, real)))
                    continue
                with suppress(FileNotFoundError):  # another thread's partial file, or a dead link
                    status = entry.stat()
                    found[prefix + entry.name] = f"{status.st_size} {status.st_mtime}"
    return dict(sorted(found.items()))
