"""Write a store so that earlier output stays whole until its replacement is complete."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gpucsem.errors import InputError
from gpucsem.location import Location, PathOrUrl
from gpucsem.store import nodes

log = logging.getLogger(__name__)

_WORK = ".work"


class Output:
    """A store under construction. It counts as unfinished until `commit`.

    Attributes
    ----------
    earlier : dict or None
        The attributes of a finished store that is already there.
    build : Location
        Where to write: in place, or inside `work` if there is an earlier store.
    work : Location
        For intermediate results. They outlive a run that is cut short.
    """

    def __init__(self, root: Location) -> None:
        self.root, self.work = root, root / _WORK
        self._finish_replacing()
        attributes = (nodes.read_metadata(root) or {}).get("attributes", {})
        kind = attributes.get("gpucsem_format")
        visible = [name for name in root.children() if not name.startswith(".")]
        if kind is None and visible:
            raise InputError(f"{root} exists and is no gpucsem store. Choose another path.")
        self.earlier = attributes if kind not in (None, nodes.UNFINISHED) else None
        self.build = self.work / "replacement" if self.earlier else root

    def holds(self, job: str) -> bool:
        """Tell, and log, whether the finished store is the outcome of this job."""
        if same := (self.earlier or {}).get("job") == job:
            log.info("%s already holds the outcome of this input and these settings.", self.root)
        return same

    def start(self, kind: str, job: str, overwrite: bool) -> None:
        """Begin to write, keeping what an unfinished run of the same job has left."""
        if self.earlier and self.earlier["gpucsem_format"] != kind:
            raise InputError(
                f"{self.root} is a {self.earlier['gpucsem_format']} store, which is never "
                f"replaced by a {kind} store. Choose another path."
            )
        left = (self.work / "job").read()
        if not overwrite and (self.earlier or left not in (None, job.encode())):
            raise InputError(
                f"{self.root} already holds the outcome of other input or settings. "
                "Give --overwrite to replace it, or choose another path."
            )
        if left != job.encode():
            self.work.remove()
            (self.work / "job").write(job.encode())
        self._clear(self.build)

    def commit(self, kind: str, attributes: Mapping[str, Any]) -> None:
        """Declare the store finished, and put it in the earlier one's place."""
        identity = {"gpucsem_format": kind, "format_version": nodes.FORMAT_VERSION}
        nodes.write_group(self.build, {**attributes, **identity})
        nodes.consolidate(self.build)
        if self.earlier:
            (self.work / "replacing").write(b"")
            self._finish_replacing()
        (self.work / "job").remove()  # first, so that half-deleted work is never trusted
        self.work.remove()

    def _finish_replacing(self) -> None:
        # Copying can be repeated after a crash, which moving cannot.
        if not (self.work / "replacing").exists():
            return
        source = self.work / "replacement"
        self._clear(self.root)
        for name in sorted(source.files(), key=lambda name: name == "zarr.json"):
            (self.root / name).write((source / name).read() or b"")
        (self.work / "replacing").remove()
        source.remove()

    @staticmethod
    def _clear(store: Location) -> None:
        nodes.write_group(store, {"gpucsem_format": nodes.UNFINISHED})
        for name in store.children():
            if name not in (_WORK, "zarr.json"):
                (store / name).remove()


@contextmanager
def open_output(url: PathOrUrl, *inputs: Location) -> Iterator[Output]:
    """Claim an output. A local one is locked against other runs."""
    root = Location(url)
    for source in inputs:
        if source.contains(root) or root.contains(source):
            raise InputError(f"The output {root} overlaps the input {source}. Choose another path.")
    if not root.is_local or sys.platform == "win32":
        yield Output(root)
        return
    import fcntl

    try:
        os.makedirs(root.path, exist_ok=True)
        folder = os.open(root.path, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"Cannot create {root}: {error.strerror}. Choose another path.") from None
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing {root}. Wait for it to end.") from None
        except OSError:
            pass  # some network file systems have no locks
        yield Output(root)
    finally:
        os.close(folder)
