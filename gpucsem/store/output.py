"""Write a store so that a run may be killed at any moment, and earlier output stays whole.

Files in `.work` say what may be trusted. Each is written after what it vouches for, and deleted
before it: `job` names the input and settings, `state` what the journal's entries rest on, and
`replacing` says that a complete replacement is being put into place, and what stays beside it.
"""

import json
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from gpucsem.errors import BackendError, InputError
from gpucsem.location import Location, PathOrUrl, concurrently, is_litter
from gpucsem.store import nodes
from gpucsem.store.journal import Journal
from gpucsem.store.locks import LEASES, locked
from gpucsem.version import __version__

log = logging.getLogger(__name__)

_WORK = ".work"
_FILES_A_UNIT = 256

Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Maps a function that pickles over items, wherever there are cores for it."""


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
    journal : Journal
        Of the units that are finished, once `start` has been called.
    """

    journal: Journal

    def __init__(self, root: Location) -> None:
        self.root, self.work = root, root / _WORK
        self.is_fresh = False
        self.just_replaced = self._finish_replacing()
        attributes = (nodes.read_metadata(root) or {}).get("attributes", {})
        kind = attributes.get("gpucsem_format")
        children = root.children()
        if kind is None and (".zgroup" in children or not all(map(is_litter, children))):
            raise InputError(f"{root} exists and is no gpucsem store. Choose another path.")
        self.earlier = attributes if kind not in (None, nodes.UNFINISHED) else None
        self.build = self.work / "replacement" if self.earlier else root
        if self.earlier and _WORK in children:
            state = (self.work / "state").read() or b""
            if not state.startswith(b"replacement"):  # the last run died while tidying up
                self._drop_work()

    @property
    def is_outdated(self) -> bool:
        """Whether another version made the finished results, which may since be corrected."""
        earlier = self.earlier or {}
        is_results = earlier.get("gpucsem_format") == "results"
        return is_results and earlier.get("gpucsem_version") != __version__

    def holds(self, job: str, overwrite: bool = False) -> bool:
        """Tell, and log, whether the finished store is the outcome of this job, and stays."""
        if self.is_outdated or (overwrite and not self.just_replaced):
            return False
        same = (self.earlier or {}).get("job") == job
        if same:
            log.info("%s already holds the outcome of this input and these settings.", self.root)
        return same

    def start(self, kind: str, job: str, overwrite: bool, state: str | None = None) -> None:
        """Begin to write. With a `state`, keep what a run of the same job and state has left."""
        if self.earlier and self.earlier["gpucsem_format"] != kind:
            raise InputError(
                f"{self.root} is a {self.earlier['gpucsem_format']} store, which is never "
                f"replaced by a {kind} store. Choose another path."
            )
        left = (self.work / "job").read()
        overwrite = overwrite or (self.is_outdated and (self.earlier or {}).get("job") == job)
        if not overwrite and (self.earlier or left not in (None, job.encode())):
            raise InputError(
                f"{self.root} already holds the outcome of other input or settings. "
                "Give --overwrite to replace it, or choose another path."
            )
        run = uuid.uuid4().hex
        wanted = (
            f"{'replacement' if self.earlier else 'new'} {job} {run if state is None else state}"
        )
        self.is_fresh = (self.work / "state").read() != wanted.encode()
        if self.is_fresh:
            self._drop_work()
            self._clear(self.build)
            (self.work / "job").write(job.encode())
            (self.work / "state").write(wanted.encode())
        self.journal = Journal.claim(self.work / "journal", self.work / "run", run)

    def commit(
        self,
        kind: str,
        attributes: Mapping[str, Any],
        spread: Spread = map,
        kept: Sequence[str] = (),
    ) -> None:
        """Declare the store finished, and put it in the earlier one's place.

        The groups that are `kept` of that one stay where they are, with only their attributes new.
        """
        self.journal.check()
        self.is_fresh = False
        identity = {"gpucsem_format": kind, "format_version": nodes.FORMAT_VERSION}
        identity["gpucsem_version"] = __version__
        of_earlier = [f"{group}/{name}" for group in kept for name in (self.root / group).files()]
        own = [name for name in self.build.files() if not name.startswith(".") or "/" not in name]
        described: dict[str, Any] = {}
        for store, names in ((self.root, of_earlier), (self.build, own)):
            names = [name for name in names if name.endswith(("/zarr.json", ".partial"))]
            for found in spread(partial(nodes.metadata_below, store), _batches(names)):
                described |= found
        nodes.write_root(self.build, {**attributes, **identity}, described)
        if self.earlier:
            plan = {"new": self.build.children(), "kept": list(kept)}
            (self.work / "replacing").write(json.dumps(plan).encode())
            self._finish_replacing(spread)
        else:
            self._drop_work()

    def abandon(self) -> None:
        """Remove what this run has written."""
        self.journal.check()
        self._drop_work()
        if not self.earlier:
            self._clear(self.root)
            (self.root / "zarr.json").remove_file()

    def _drop_work(self) -> None:
        for name in ("state", "replacing", "job", "run"):
            (self.work / name).remove_file()
        self.work.remove()

    def _finish_replacing(self, spread: Spread = map) -> bool:
        """Put a complete replacement in place. After a crash, this can be done again."""
        written = (self.work / "replacing").read()
        if written is None:
            return False
        root, source = self.root, self.work / "replacement"
        plan = json.loads(written) if written else {"new": source.children(), "kept": []}
        moving = [name for name in plan["new"] if name not in ("zarr.json", *plan["kept"])]
        if root.is_local:
            left = [name for name in moving if (source / name).exists()]
            self._clear(root, [*plan["kept"], *(set(moving) - set(left))])
            for name in left:
                (source / name).rename_to(root / name)
        else:
            self._clear(root, plan["kept"])
            names = [name for name in source.files() if name.partition("/")[0] in moving]
            copy_files(source, root, names, spread)
        for name in [*(f"{group}/zarr.json" for group in plan["kept"]), "zarr.json"]:
            (source / name).copy_to(root / name)
        self._drop_work()
        return True

    @staticmethod
    def _clear(store: Location, kept: Sequence[str] = ()) -> None:
        nodes.write_group(store, {"gpucsem_format": nodes.UNFINISHED})
        for name in store.children():
            if name not in (_WORK, LEASES, "zarr.json", *kept):
                (store / name).remove()


def copy_files(source: Location, target: Location, names: Sequence[str], spread: Spread) -> None:
    for _ in spread(partial(_copy, source, target), _batches(names)):
        pass


def _copy(source: Location, target: Location, names: Sequence[str]) -> None:
    remote = source if target.is_local else target
    concurrently(lambda name: (source / name).copy_to(target / name), names, remote)


def _batches(names: Sequence[str]) -> list[Sequence[str]]:
    return [names[start : start + _FILES_A_UNIT] for start in range(0, len(names), _FILES_A_UNIT)]


def refuse_overlap(out: Location, source: Location) -> None:
    if source.contains(out) or out.contains(source):
        raise InputError(f"The output {out} overlaps the input {source}. Choose another path.")


@contextmanager
def open_output(url: PathOrUrl, *inputs: Location) -> Iterator[Output]:
    """Claim an output against other runs. A fresh run that meets bad input leaves nothing."""
    root = Location(url)
    for source in inputs:
        refuse_overlap(root, source)
    with locked(root):
        output = Output(root)
        try:
            yield output
        except (InputError, BackendError):
            if output.is_fresh:
                output.abandon()
            raise
