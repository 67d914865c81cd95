"""Choose, resample and floor the data that an export writes."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.data.estimates import SurveyEstimates
from gpucsem.data.gather import ARRAYS, Gather
from gpucsem.data.labels import Subset
from gpucsem.errors import InputError
from gpucsem.execution.runner import Runner, Work
from gpucsem.flags import DOUBTFUL, NEVER_STACKED, UNUSABLE, DataFlag, flag_names
from gpucsem.pipeline.export.errors import (
    heading_leak,
    lacks_partner,
    modelled_partners,
    whole_error,
    with_partners,
)
from gpucsem.pipeline.export.settings import (
    ExportSettings,
    chosen,
    chosen_components,
    chosen_frequencies,
    dropped_flags,
)
from gpucsem.pipeline.export.spacing import SharedTransmitters
from gpucsem.pipeline.export.tally import Counts, Tally
from gpucsem.self_calibration.leftover import leftover_error
from gpucsem.store.results import MUTED_FIELD, Block, Results
from gpucsem.store.tows import StoredTow

_SECONDS_A_PAIR, _SERIAL = 0.012, 0.7  # of one core, and the share that holds the GIL


class Selection:
    """The gathers to export, which workers prepare a few at a time, and their `tally`.

    `for_inversion` drops doubtful data by default, and refuses axes of unknown heading. `chosen`
    has for each kind of label how many are chosen, and of how many.
    """

    def __init__(
        self,
        store: Results,
        estimates: SurveyEstimates,
        options: ExportSettings,
        for_inversion: bool,
        min_snr: float,
        subset: Subset,
        runner: Runner,
    ) -> None:
        self.options = options
        self.for_inversion = for_inversion
        self.min_snr = min_snr if options.min_snr is None else options.min_snr
        self.receivers = chosen(
            options.receivers, estimates.receivers, "receiver", subset.receivers
        )
        tow_ids = chosen(options.tows, store.tow_ids, "tow", subset.tows)
        runner.expect(Work(_SECONDS_A_PAIR * len(tow_ids) * len(self.receivers), _SERIAL))
        self.tows = runner.map_requests(partial(StoredTow.open, store), tow_ids, store.root)
        present = {component: None for tow in self.tows for component in tow.components}
        self.components = chosen_components(options, present, subset)
        known = np.unique(np.concatenate([tow.frequency for tow in self.tows]))
        self.frequency = chosen_frequencies(options, known, subset)
        self.dropped = dropped_flags(options, for_inversion)
        self.tally = Tally()
        self.chosen = {
            "receiver": (len(self.receivers), len(estimates.receivers)),
            "tow": (len(tow_ids), len(store.tow_ids)),
            "frequency": (len(self.frequency), len(known)),
            "component": (len(self.components), len(present)),
        }
        self.estimates = estimates.of(self.receivers, tow_ids)
        # Shared transmitters are counted from the store's first receiver that has a place.
        places = np.array([receiver.place for receiver in estimates.receivers.values()])[:, :2]
        self.origin = tuple(places[np.isfinite(places).all(axis=1).argmax()])

    def gathers(self, runner: Runner) -> Iterator[Gather]:
        """Yield them by tow, and then by receiver."""
        part, batches = self.options.part, []
        for number, tow in enumerate(self.tows):
            if not tow.has(part):
                raise InputError(f"Tow {tow.name} has no {part}. Run gpucsem separate first.")
            if np.isin(tow.frequency, self.frequency).any():
                batches += [(number, names) for names in tow.batches(self.estimates.receivers)]
        for gathers, tally in runner.map(self._batch, batches, "Exported"):
            self.tally.add(tally)
            yield from gathers
        if not self.tally.count:
            summary = self.tally.summary
            raise InputError(
                f"No data are left to export. {summary} Check the selection and the report."
            )

    def _batch(self, batch: tuple[int, list[str]]) -> tuple[list[Gather], Tally]:
        tow, names, spacing = self.tows[batch[0]], batch[1], self.options.spacing
        own, part = copy(self), self.options.part
        own.tally = Tally()
        shared = SharedTransmitters(tow.track, self.origin, spacing) if spacing else None
        others = [MUTED_FIELD, *([part, f"{part}_sigma", f"{part}_error"] * (part != "field"))]
        blocks = tow.read_blocks(names, [*ARRAYS, *filter(tow.has, others)])
        gathers = [
            own._exported(*own._with_errors(tow, name, block), shared)
            for name, block in zip(names, blocks, strict=True)
        ]
        return [gather for gather in gathers if gather], own.tally

    def _with_errors(self, tow: StoredTow, name: str, block: Block) -> tuple[Gather, np.ndarray]:
        """Return the chosen part and frequencies, with what is known to be wrong as its `error`.

        Also return what a wrong heading leaks into it, from partners that may be muted or missing.
        """
        receiver, part = self.estimates.receivers[name], self.options.part
        at_frequency = np.isin(tow.frequency, self.frequency)
        total = tow.gather(name, receiver.place, receiver.heading.used.value, block)
        total = with_partners(total.select(frequencies=at_frequency))
        is_placed = total.track.known & np.isfinite(receiver.place).all()
        total.field[~is_placed] = COMPLEX_NAN

        def stored(array: str, default: np.ndarray) -> np.ndarray:
            values = default.copy()
            if array in block:
                columns = [total.components.index(component) for component in tow.components]
                values[..., columns] = block[array][:, at_frequency]
            return values

        muted_field = stored(MUTED_FIELD, np.full(total.field.shape, COMPLEX_NAN))
        whole = replace(total, field=np.where(np.isnan(total.field), muted_field, total.field))
        unapplied = np.zeros(total.field.shape)
        if tow.is_oriented:
            lacking = lacks_partner(whole)
            if lacking.any() and (receiver.calibration or self._heading_error(name) > 0):
                self.tally.modelled += int(lacking.sum())
                whole.field = modelled_partners(whole, self.estimates)
            unapplied = leftover_error(whole, self.estimates)
        if part == "field":
            return replace(total, error=unapplied), self._leak(whole)

        # A part is a difference, so it keeps the total's error.
        method_error = np.nan_to_num(stored(f"{part}_error", np.zeros(unapplied.shape)))
        separated = replace(
            total,
            field=np.where(is_placed[:, None, None], stored(part, total.field), COMPLEX_NAN),
            sigma=stored(f"{part}_sigma", total.sigma),
            error=np.hypot(unapplied, method_error),
        )
        completed = np.where(np.isnan(separated.field), whole.field, separated.field)
        return separated, self._leak(replace(separated, field=completed))

    def _number(self, gather: Gather, where: np.ndarray) -> int:
        return int((where & np.isin(gather.components, self.components)).sum())

    def _drop(self, gather: Gather, where: np.ndarray, cause: str, counts: Counts) -> None:
        where = np.broadcast_to(where, gather.field.shape)
        counts.left_out[cause] += self._number(gather, where & np.isfinite(gather.field))
        gather.field[where] = COMPLEX_NAN

    def _exported(
        self, gather: Gather, leak: np.ndarray, shared: SharedTransmitters | None
    ) -> Gather | None:
        """Return the data to write, with their whole errors, or None if none are left."""
        options, counts = self.options, self.tally.stored
        is_recorded = np.isfinite(gather.field) | (gather.flags & int(NEVER_STACKED) == 0)
        counts.total += self._number(gather, is_recorded)
        if not options.is_on_line(gather.track, gather.place):
            counts.left_out["off the line"] += self._number(gather, is_recorded)
            return None
        if self.for_inversion and np.isnan(gather.heading) and np.isfinite(gather.field).any():
            raise InputError(
                f"Receiver {gather.receiver} has no heading yet. Run gpucsem process first."
            )
        self._drop_flagged(gather, is_recorded & ~np.isfinite(gather.field))
        self._note_widening(gather)
        # Before resampling, which may fail for a partner and succeed for the datum.
        gather = replace(gather, error=np.hypot(gather.whole_error, leak))
        if shared:
            stacks, gather = gather, shared.resampled(gather)
            unused = self._number(gather, shared.unused(stacks, gather))
            counts.left_out["that could not be resampled"] += unused
            counts = self.tally.resampled
            counts.total += self._number(gather, np.isfinite(gather.field))

        noise_floors = (options.noise_floor_e, options.noise_floor_h)
        error = whole_error(gather, options.error_floor, noise_floors)
        self._drop(gather, ~self._is_in_range(gather), "at other offsets", counts)
        if options.max_azimuth is not None:
            is_aside = gather.track.azimuth_of(gather.place) > options.max_azimuth
            self._drop(gather, is_aside[:, None, None], "at other azimuths", counts)
        is_weak = np.abs(gather.field) < self.min_snr * gather.sigma
        self._drop(gather, is_weak, f"below {self.min_snr:g} sigma", counts)
        has_error = (error > 0) & (gather.field != 0)
        self._drop(gather, self.for_inversion & ~has_error, "without an error", counts)

        is_wanted = np.isin(gather.components, self.components)
        present = np.isfinite(gather.field) & is_wanted
        if not present.any():
            return None
        self.tally.count += int(present.sum())
        self.tally.doubtful += int((present & (gather.flags & int(DOUBTFUL) > 0)).sum())
        return replace(gather, error=error).select(present.any(axis=(1, 2)), components=is_wanted)

    def _drop_flagged(self, gather: Gather, lost: np.ndarray) -> None:
        """Drop the data with an unwanted flag, and find a cause for those that are `lost`."""
        counts = self.tally.stored
        is_muted = gather.flags & int(DataFlag.MUTED) > 0
        counts.left_out["muted"] += self._number(gather, lost & is_muted)
        lost = lost & ~is_muted
        for flag in self.dropped:
            cause = f"flagged {flag_names(flag)[0]}"
            self._drop(gather, gather.flags & int(flag) > 0, cause, counts)
            if self.options.part != "field":  # which one such component takes from all the others
                is_its_doing = lost & (gather.flags & int(flag & UNUSABLE)).any(-1, keepdims=True)
                counts.left_out[cause] += self._number(gather, is_its_doing)
                lost &= ~is_its_doing
        counts.left_out["missing in the store"] += self._number(gather, lost)

    def _is_in_range(self, gather: Gather) -> np.ndarray:
        distance = np.abs(gather.offset).round(6)[:, None, None]
        farthest = self.options.max_offset or np.inf
        return (distance >= self.options.min_offset) & (distance <= farthest)

    def _note_widening(self, gather: Gather) -> None:
        """Take the `error` of the strongest component, as a weak one may be nearly all error."""
        is_chosen = self._is_in_range(gather) & np.isin(gather.components, self.components)
        size = np.where(is_chosen, np.nan_to_num(np.abs(gather.field)), 0)
        strongest = (size == size.max(axis=-1, keepdims=True)) & (size > 0)
        if strongest.any():
            self.tally.widening.append(
                float(np.median(gather.whole_error[strongest] / size[strongest]))
            )

    def _heading_error(self, receiver: str) -> float:
        given = self.options.heading_error
        return self.estimates.receivers[receiver].heading.used.error if given is None else given

    def _leak(self, gather: Gather) -> np.ndarray:
        degrees = self._heading_error(gather.receiver)
        if np.isnan(degrees) and any(name[1] != "z" for name in gather.components):
            self.tally.unrated.add(gather.receiver)
        return heading_leak(gather, self.estimates.receivers[gather.receiver], degrees)
