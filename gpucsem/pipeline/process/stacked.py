"""Stacked or imported responses, as the later steps read them."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpucsem.config import Edit, InputSettings
from gpucsem.conventions import COMPONENTS
from gpucsem.data.gather import Gather
from gpucsem.errors import InputError
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.flags import DataFlag
from gpucsem.location import concurrently
from gpucsem.pipeline.exclusions import without
from gpucsem.pipeline.process.edits import Edits, Labels
from gpucsem.store import groups, results
from gpucsem.store.estimates import read_estimates
from gpucsem.store.tows import StoredTow


class Stacked:
    """Checks a results store when created. `failures` names the unreadable receivers.

    Attributes
    ----------
    estimates : SurveyEstimates
        The stored tables.
    ids : list of str
        The receivers that are not excluded.
    given : dict
        Each receiver's heading in the input, or NaN.
    """

    def __init__(
        self, store: results.Results, excluded: InputSettings, edits: Sequence[Edit] = ()
    ) -> None:
        self.edits = Edits(edits)
        self.store = store
        self.estimates = read_estimates(store)
        self.failures: dict[str, str] = dict(store.attributes.get("unreadable", {}))
        self.ids = without(list(self.estimates.receivers), excluded.exclude_receivers, "receivers")
        receivers = {name: self.estimates.receivers[name] for name in self.ids}
        self.places = {name: receiver.place for name, receiver in receivers.items()}
        for name, place in self.places.items():
            if name not in self.failures and not (np.isfinite(place).all() and place.depth > 0):
                raise InputError(
                    f"Receiver {name} needs an easting, a northing and a positive depth."
                )
        # In imported data, the table's heading is that of the file.
        has_given = "given_heading" in groups.read_receivers(store)
        self.given = {
            name: receiver.heading.given if has_given else receiver.heading.used.value
            for name, receiver in receivers.items()
        }

        names = without(store.tow_ids, excluded.exclude_tows, "tows")
        opened = concurrently(lambda name: StoredTow.open(store, name), names, store.root)
        self.tows = [tow for tow in opened if self.receivers_on(tow)]
        if self.edits:
            self.edits.require_matches(
                self.labels(tow, name) for tow in self.tows for name in self.receivers_on(tow)
            )

    @property
    def components(self) -> list[str]:
        return [name for name in COMPONENTS if any(name in tow.components for tow in self.tows)]

    def receivers_on(self, tow: StoredTow) -> list[str]:
        """Return those of `ids` that a tow has, in its order."""
        return [name for name in tow.rows if name in self.places]

    def labels(self, tow: StoredTow, name: str) -> Labels:
        """Return what edits choose a receiver's stacks by."""
        track = tow.track_at(name)
        offset = np.abs(track.offset_from(self.places[name]))
        return Labels(name, tow.name, track.time, offset, tow.frequency, tow.components)

    def read(
        self,
        tow: StoredTow,
        names: Sequence[str],
        failures: dict[str, str],
        arrays: Sequence[str] | None = None,
        for_fit: bool = True,
    ) -> Iterator[Gather]:
        """Yield the gathers of those receivers that the tow has. An unreadable one is all NaN.

        The edits have acted on them, as `Edits.before_orientation` says.
        """
        present = [name for name in names if name in tow.rows]
        if not present:
            return
        try:
            blocks = tow.read_blocks(present, arrays)
        except UNREADABLE as error:
            if len(present) > 1:  # to find out whose they are
                for name in present:
                    yield from self.read(tow, [name], failures, arrays, for_fit)
                return
            failures.setdefault(present[0], cause_of(error))
            blocks = [results.empty_block(tow.group.block_shape, DataFlag.UNREADABLE)]
        for name, block in zip(present, blocks, strict=True):
            if self.edits:
                self.edits.before_orientation(block, self.labels(tow, name), for_fit)
            yield tow.gather(name, self.places[name], np.nan, block)

    def name_batch(self, start: int, stop: int) -> str:
        return " to ".join(dict.fromkeys([self.ids[start], self.ids[stop - 1]]))

    def batches(self, size: int) -> list[tuple[int, int]]:
        """Return the start and stop, among `ids`, of batches of receivers."""
        return [
            (start, min(start + size, len(self.ids))) for start in range(0, len(self.ids), size)
        ]
