"""A store in a zip file is read in place."""

import zipfile
import zlib
from functools import cached_property
from typing import Any

from fsspec import AbstractFileSystem

from gpucsem.errors import InputError
from gpucsem.location import Location, PathOrUrl

_ROOT_FILES = ("zarr.json", ".zgroup")
_ANY_SIZE, _MOST_PACKING = 2**26, 200
"""Beyond so many bytes, a zip or a member may unpack to only so many times its own size."""


class ZipFolder(AbstractFileSystem):
    """Unlike fsspec's own, it takes the backslashes that some Windows programs write."""

    protocol, cachable = "gpucsem-zip", False

    def __init__(self, file: Location) -> None:
        super().__init__()
        self.file = file

    @cached_property
    def archive(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(self.file.open())

    @cached_property
    def members(self) -> dict[str, zipfile.ZipInfo]:
        named = {info.filename.replace("\\", "/"): info for info in self.archive.infolist()}
        return {name.lstrip("/"): info for name, info in named.items() if not name.endswith("/")}

    @cached_property
    def folders(self) -> dict[str, set[str]]:
        children: dict[str, set[str]] = {"": set()}
        for path in self.members:
            while path:
                parent = path.rpartition("/")[0]
                children.setdefault(parent, set()).add(path)
                path = parent
        return children

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        member = self.members.get(path)
        if member:
            return {"name": path, "type": "file", "size": member.file_size, "CRC": member.CRC}
        if path not in self.folders:
            raise FileNotFoundError(path)
        return {"name": path, "type": "directory", "size": 0}

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        paths = sorted(self.folders.get(self.info(path)["name"], [path]))
        return list(map(self.info, paths)) if detail else paths

    def cat_file(self, path: str, start: Any = None, end: Any = None, **_: Any) -> bytes:
        if path not in self.members:
            raise FileNotFoundError(path)
        span = range(self.members[path].file_size)[start:end]
        try:
            with self.archive.open(self.members[path]) as stream:
                stream.seek(span.start)
                return stream.read(len(span))
        except (zlib.error, EOFError, RuntimeError, ValueError) as error:  # none passes with time
            raise zipfile.BadZipFile(str(error)) from None


def store_root(url: PathOrUrl) -> Location:
    """Return a store to read: the path itself, or the store in the zip file that it names."""
    file = Location(url)
    if not file.name.lower().endswith(".zip") or file.read(0, 2) != b"PK":
        return file.known_by(_ROOT_FILES)
    archive = ZipFolder(file)
    try:
        members = archive.members
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise InputError(f"{file} is no whole zip file. Get it again.") from None
    sizes = [(member.file_size, member.compress_size) for member in members.values()]
    for unpacked, packed in [*sizes, (sum(size for size, _ in sizes), file.size())]:
        if unpacked > max(_ANY_SIZE, _MOST_PACKING * packed):
            raise InputError(
                f"{file} unpacks {packed:,} bytes to {unpacked:,}, past the limit of "
                f"{_MOST_PACKING} times. If it really is a store, unzip it."
            )
    nodes = {
        folder
        for folder, _, name in (member.rpartition("/") for member in members)
        if name in _ROOT_FILES
    }
    # The store may have been zipped with the folders above it.
    top = min(nodes, key=len, default="")
    if top and not all(f"{node}/".startswith(f"{top}/") for node in nodes):
        raise InputError(f"{file} holds several stores. Unzip it, and name one.")
    return file.on(archive, top)
