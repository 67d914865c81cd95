"""Stacked or imported responses, as the later steps read them."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import pairwise

import numpy as np

from gpucsem.config import Edit, Settings
from gpucsem.conventions import COMPONENTS
from gpucsem.data.findings import Finding
from gpucsem.data.gather import Gather
from gpucsem.errors import InputError
from gpucsem.execution.runner import UNREADABLE, cause_of
from gpucsem.flags import DataFlag
from gpucsem.location import concurrently
from gpucsem.pipeline.decisions import recorded_settings, without
from gpucsem.pipeline.process.edits import Edits, Labels, require_headings
from gpucsem.store import groups, results
from gpucsem.store.estimates import read_estimates
from gpucsem.store.tows import StoredTow

_OF_PASSAGE_CHECKS = np.uint32(DataFlag.DOUBTFUL_TIMING | DataFlag.DOUBTFUL_SIGNAL)


def open_tows(store: results.Results) -> list[StoredTow]:
    """Open all tows, which must be in one kind of frame, and hold total fields."""
    tows = concurrently(lambda name: StoredTow.open(store, name), store.tow_ids, store.root)
    if any(tow.has("up") for tow in tows):
        raise InputError(
            f"{store.root} is separated. Process the results that it was made from, and separate "
            "those again."
        )
    if len({tow.is_oriented for tow in tows}) > 1:
        raise InputError(f"Only some tows of {store.root} are oriented. Process each kind apart.")
    return tows


class Stacked:
    """The stacks that some settings choose, checked when created.

    Results that keep no stacks stand in for their own: they are then `is_oriented`.

    Attributes
    ----------
    estimates : SurveyEstimates
        The stored tables.
    ids : list of str
        The receivers that are not excluded. `failures` has the causes of the unreadable ones.
    given : dict
        Each receiver's heading in the input, or NaN.
    rescreened : list of Finding, or None
        What stands in for the stored flags of the checks of passages, once those have run again.
    marks : list of Finding
        Of instruments, whose flags the stacks do not hold.
    error_factors : dict
        By receiver and tow: what sigma (frequency, component) is widened by, where it is.
    """

    def __init__(self, store: results.Results, tows: list[StoredTow], settings: Settings) -> None:
        self.store, self.excluded = store, settings.input
        self.estimates = read_estimates(store)
        self.table = groups.read_receivers(store)
        earlier = recorded_settings(store)
        self.ids = without(
            list(self.estimates.receivers),
            settings.input.exclude_receivers,
            "receivers",
            earlier.input.exclude_receivers,
        )
        names = without(
            store.tow_ids, settings.input.exclude_tows, "tows", earlier.input.exclude_tows
        )
        receivers = {name: self.estimates.receivers[name] for name in self.ids}
        self.failures = {
            name: store.unreadable[name] for name in receivers.keys() & store.unreadable
        }
        self.places = {name: receiver.place for name, receiver in receivers.items()}
        for name, place in self.places.items():
            if name not in self.failures and not (np.isfinite(place).all() and place.depth > 0):
                raise InputError(
                    f"Receiver {name} needs an easting, a northing and a positive depth."
                )
        # In imported data, the table's heading is that of the file.
        self.given = {
            name: known.heading.given if "given_heading" in self.table else known.heading.used.value
            for name, known in receivers.items()
        }
        self.tows = [tow for tow in tows if tow.name in names and self.receivers_on(tow)]
        if not self.tows:
            raise InputError(f"No tow of {store.root} has any of its receivers.")
        self.is_oriented = self.tows[0].is_oriented
        self.rescreened: list[Finding] | None = None
        self.marks: list[Finding] = []
        self.error_factors: dict[tuple[str, str], np.ndarray] = {}

        # Oriented results already hold their own edits.
        held = earlier.edits if self.is_oriented else []
        self.new_edits = [edit for edit in settings.edits if edit not in held]
        self.edits = self._edits(self.new_edits)
        if self.new_edits:
            self.edits.require_matches(self._all_labels(tows))
        if settings.orientation.method == "given" and not self.is_oriented:
            require_headings(self.given, self.edits, self.failures)

    def _edits(self, edits: Sequence[Edit]) -> Edits:
        frequency = np.concatenate([tow.frequency for tow in self.tows])
        return Edits(edits, self.ids, [tow.name for tow in self.tows], frequency, self.excluded)

    def _all_labels(self, tows: Sequence[StoredTow]) -> Iterator[Labels]:
        """Yield those of the excluded too, so that an exclusion cannot make an edit an error."""
        receivers = self.estimates.receivers
        return (self.labels(tow, name) for tow in tows for name in tow.rows if name in receivers)

    def unmuted(self) -> "Stacked":
        """Return the same stacks with only those edits that state a heading or a clock."""
        other = copy(self)
        other.edits = self._edits([edit for edit in self.new_edits if edit.overrides])
        other.rescreened = None
        return other

    @property
    def components(self) -> list[str]:
        return [name for name in COMPONENTS if any(name in tow.components for tow in self.tows)]

    @property
    def has_mutes(self) -> bool:
        """Whether edits take any stacks out of the screening and the fit."""
        return any(not (edit.overrides or edit.is_mask) for edit in self.new_edits)

    @property
    def highest_frequency(self) -> float:
        return max(float(tow.frequency.max()) for tow in self.tows)

    def receivers_on(self, tow: StoredTow) -> list[str]:
        """Return those of `ids` that a tow has, in its order."""
        return [name for name in tow.rows if name in self.places]

    def labels(self, tow: StoredTow, name: str) -> Labels:
        place = self.estimates.receivers[name].place
        return Labels(name, tow.name, place, tow.track_at(name), tow.frequency, tow.components)

    def read(
        self,
        tow: StoredTow,
        names: Sequence[str],
        failures: dict[str, str],
        arrays: Sequence[str] | None = None,
    ) -> Iterator[Gather]:
        """Yield what `read_as_stored` does, with its doubts, its mutes and its stated clock."""
        for gather in self.read_as_stored(tow, names, failures, arrays):
            if self.rescreened is not None:
                lift_passage_doubts(gather)
                for finding in self.rescreened:
                    finding.mark(gather)
            for finding in self.marks:
                finding.mark(gather)
            if (gather.receiver, tow.name) in self.error_factors:
                gather.sigma *= self.error_factors[gather.receiver, tow.name]
            self.edits.mute(gather)
            self.edits.remove_stated_clock(gather)
            yield gather

    def read_as_stored(
        self,
        tow: StoredTow,
        names: Sequence[str],
        failures: dict[str, str],
        arrays: Sequence[str] | None = None,
    ) -> Iterator[Gather]:
        """Yield the gathers of those receivers that the tow has. An unreadable one is all NaN."""
        present = [name for name in names if name in tow.rows]
        if not present:
            return
        try:
            blocks = tow.read_blocks(present, arrays)
        except UNREADABLE as error:
            if len(present) > 1:  # to find out whose they are
                for name in present:
                    yield from self.read_as_stored(tow, [name], failures, arrays)
                return
            failures.setdefault(present[0], cause_of(error))
            blocks = [results.empty_block(tow.group.block_shape, DataFlag.UNREADABLE)]
        for name, block in zip(present, blocks, strict=True):
            yield tow.gather(name, self.places[name], np.nan, block)

    def name_batch(self, start: int, stop: int) -> str:
        return " to ".join(dict.fromkeys([self.ids[start], self.ids[stop - 1]]))

    def batches(self, size: int) -> list[tuple[int, int]]:
        """Return the start and stop, among `ids`, of like batches of at most `size` receivers.

        Several are made an even number, as an odd one leaves a core idle on most machines.
        """
        count = -(-len(self.ids) // size)
        count += count % 2 if count > 1 else 0
        edges = [len(self.ids) * number // count for number in range(count + 1)]
        return list(pairwise(edges))


def lift_passage_doubts(gather: Gather) -> None:
    gather.flags &= ~_OF_PASSAGE_CHECKS
