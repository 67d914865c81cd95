"""Choose, resample and floor the data that an export writes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gpucsem.config import Choice, NonNegative, Number, Positive, ScreeningSettings, Section
from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS
from gpucsem.data.gather import Gather
from gpucsem.data.labels import named_frequencies
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DOUBTFUL, NEVER_STACKED, UNUSABLE, DataFlag, flag_names
from gpucsem.location import concurrently
from gpucsem.pipeline.export.errors import heading_leak, whole_error
from gpucsem.pipeline.export.spacing import SharedTransmitters
from gpucsem.self_calibration.unapplied import unapplied_error
from gpucsem.store.estimates import read_estimates
from gpucsem.store.results import Results
from gpucsem.store.tows import StoredTow

_UNFIT = [*flag_names(DOUBTFUL), *flag_names(UNUSABLE & ~DOUBTFUL), "derived"]
_UNFIT_SEPARATED = ["short_offset", "grid_edge"]


def default_drop_flags(part: str, for_inversion: bool) -> list[str]:
    """Tables keep every datum with its flags. Inversion formats have no place for flags."""
    if not for_inversion:
        return []
    if part == "field":
        return _UNFIT
    return [*_UNFIT, *_UNFIT_SEPARATED, *(["mostly_error"] if part == "up" else [])]


class ExportSettings(Section):
    """docs/export.md explains each. None stands for a default that depends on the format."""

    receivers: list[str] = Field(default=[])
    tows: list[str] = Field(default=[])
    components: list[str] = Field(default=[])
    frequencies: list[Positive] = Field(default=[])
    min_offset: NonNegative = 0.0
    max_offset: Positive | None = None
    min_snr: NonNegative | None = None
    drop_flags: list[str] | None = None
    spacing: Positive | None = Field(default=None, ge=1)
    reciprocal: bool = False
    strike: Number | None = Field(default=None, ge=-360, le=360)
    error_floor: NonNegative = Field(default=0.02, lt=1)
    noise_floor_e: NonNegative = 0.0
    noise_floor_h: NonNegative = 0.0
    heading_error: NonNegative | None = Field(default=None, le=45)
    part: Choice[Literal["field", "up", "down"]] = "field"
    form: Choice[Literal["log-amplitude", "amplitude", "real-imaginary"]] = "log-amplitude"
    contractor: str = Field(default="not stated", pattern=r"\S")
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)


class Selection:
    """Iterates over gathers, one at a time, and counts in `left_out` what it drops and why.

    `for_inversion` drops doubtful data by default, and refuses axes of unknown heading.
    """

    def __init__(
        self, store: Results, options: ExportSettings, for_inversion: bool, min_snr: float
    ) -> None:
        self.options = options
        self.for_inversion = for_inversion
        estimates = read_estimates(store)
        self.min_snr = min_snr if options.min_snr is None else options.min_snr
        self.receivers = _chosen(options.receivers, list(estimates.receivers), "receiver")
        tow_ids = _chosen(options.tows, store.tow_ids, "tow")
        self.tows = concurrently(lambda name: StoredTow.open(store, name), tow_ids, store.root)
        present = {component: None for tow in self.tows for component in tow.components}
        wanted = [name.capitalize().replace("B", "H") for name in options.components]
        self.components = _chosen(wanted, list(present), "component")
        self.frequency = self._frequencies()
        default = default_drop_flags(options.part, for_inversion)
        names = default if options.drop_flags is None else [n.lower() for n in options.drop_flags]
        _chosen(names, [*flag_names(~DataFlag(0)), "none"], "flag")
        self.dropped = [DataFlag[name.upper()] for name in names if name != "none"]
        self.left_out: Counter[str] = Counter()
        self.count = self.doubtful = 0
        self.unrated: set[str] = set()
        self.estimates = estimates.of(self.receivers, tow_ids)
        self.widening: list[float] = []  # each gather's median unapplied error, over its data
        # Shared transmitters are counted from the store's first receiver that has a place.
        places = np.array([receiver.place for receiver in estimates.receivers.values()])[:, :2]
        self.origin = tuple(places[np.isfinite(places).all(axis=1).argmax()])

    def _frequencies(self) -> np.ndarray:
        known = np.unique(np.concatenate([tow.frequency for tow in self.tows]))
        is_chosen = np.full(len(known), not self.options.frequencies)
        for wanted in self.options.frequencies:
            named = named_frequencies(known, wanted)
            if not named.any():
                listed = ", ".join(f"{f:.4g}" for f in known)
                raise SettingsError(f"There are no data at {wanted:g} Hz. Choose from {listed}.")
            is_chosen |= named
        return known[is_chosen]

    def __iter__(self) -> Iterator[Gather]:
        part, spacing = self.options.part, self.options.spacing
        for tow in self.tows:
            if not tow.has(part):
                raise InputError(f"Tow {tow.name} has no {part}. Run gpucsem separate first.")
            if not np.isin(tow.frequency, self.frequency).any():
                continue
            shared = SharedTransmitters(tow.track, self.origin, spacing) if spacing else None
            for receiver in tow.rows:
                if receiver in self.estimates.receivers:
                    gather = self._exported(self._read(tow, receiver), shared)
                    if gather:
                        yield gather
        if not self.count:
            raise InputError(
                f"No data are left to export. {self.summary} Check the selection and the report."
            )

    @property
    def summary(self) -> str:
        causes = ", ".join(f"{count} {cause}" for cause, count in self.left_out.items() if count)
        return f"Kept {self.count} data" + (f", and left out {causes}." if causes else ".")

    def _read(self, tow: StoredTow, name: str) -> Gather:
        """Read the chosen part and frequencies, with what is known to be wrong as its `error`."""
        receiver, part = self.estimates.receivers[name], self.options.part
        at_frequency = np.isin(tow.frequency, self.frequency)
        total = tow.read(name, receiver.place, receiver.heading.used.value)
        total = total.select(frequencies=at_frequency)
        is_placed = total.track.known & np.isfinite(receiver.place).all()
        total.field[~is_placed] = COMPLEX_NAN
        unapplied = np.zeros(total.field.shape)
        if tow.is_oriented:
            unapplied = unapplied_error(total, self.estimates)
        if part == "field":
            return replace(total, error=unapplied)

        def stored(array: str, default: np.ndarray) -> np.ndarray:
            return tow.read_array(name, array)[:, at_frequency] if tow.has(array) else default

        # A part is a difference, so it keeps the total's error.
        method_error = np.nan_to_num(stored(f"{part}_error", np.zeros(unapplied.shape)))
        return replace(
            total,
            field=np.where(is_placed[:, None, None], stored(part, total.field), COMPLEX_NAN),
            sigma=stored(f"{part}_sigma", total.sigma),
            error=np.hypot(unapplied, method_error),
        )

    def _drop(self, gather: Gather, where: np.ndarray, cause: str) -> None:
        where = np.broadcast_to(where, gather.field.shape)
        self._count(gather, where & np.isfinite(gather.field), cause)
        gather.field[where] = COMPLEX_NAN

    def _count(self, gather: Gather, where: np.ndarray, cause: str) -> None:
        self.left_out[cause] += int((where & np.isin(gather.components, self.components)).sum())

    def _exported(self, gather: Gather, shared: SharedTransmitters | None) -> Gather | None:
        """Return the data to write, with their whole errors, or None if none are left."""
        options = self.options
        if self.for_inversion and np.isnan(gather.heading) and np.isfinite(gather.field).any():
            raise InputError(
                f"Receiver {gather.receiver} has no heading yet. Run gpucsem process first."
            )
        lost = np.isnan(gather.field) & (gather.flags & int(NEVER_STACKED) == 0)
        is_muted = gather.flags & int(DataFlag.MUTED) > 0
        self._count(gather, lost & is_muted, "muted")
        self._count(gather, lost & ~is_muted, "missing in the store")
        for flag in self.dropped:
            self._drop(gather, gather.flags & int(flag) > 0, f"flagged {flag_names(flag)[0]}")
        if shared:
            stacks, gather = gather, shared.resampled(gather)
            self._count(gather, shared.unused(stacks, gather), "that could not be resampled")

        unapplied = gather.whole_error
        noise_floors = (options.noise_floor_e, options.noise_floor_h)
        error = whole_error(gather, self._leak(gather), options.error_floor, noise_floors)
        distance = np.abs(gather.offset).round(6)[:, None, None]
        inside = (distance >= options.min_offset) & (distance <= (options.max_offset or np.inf))
        self._drop(gather, ~inside, "at other offsets")
        is_weak = np.abs(gather.field) < self.min_snr * gather.sigma
        self._drop(gather, is_weak, f"below {self.min_snr:g} sigma")
        has_error = (error > 0) & (gather.field != 0)
        self._drop(gather, self.for_inversion & ~has_error, "without an error")

        chosen = np.isin(gather.components, self.components)
        present = np.isfinite(gather.field) & chosen
        if not present.any():
            return None
        self.count += int(present.sum())
        self.doubtful += int((present & (gather.flags & int(DOUBTFUL) > 0)).sum())
        # Of the strongest component, as a weak one may be nearly all error.
        size = np.where(present, np.abs(gather.field), 0)
        strongest = (size == size.max(axis=-1, keepdims=True)) & (size > 0)
        self.widening += np.median(unapplied[strongest] / size[strongest], keepdims=True).tolist()
        return replace(gather, error=error).select(present.any(axis=(1, 2)), components=chosen)

    def _leak(self, gather: Gather) -> np.ndarray:
        receiver = self.estimates.receivers[gather.receiver]
        degrees = self.options.heading_error
        if degrees is None:
            degrees = receiver.heading.used.error
        has_pair = any(set(pair) <= set(gather.components) for pair in HORIZONTAL_PAIRS.values())
        if np.isnan(degrees) and has_pair:
            self.unrated.add(gather.receiver)
        return heading_leak(gather, receiver, degrees)


def _chosen(wanted: Sequence[str], known: list[str], kind: str) -> list[str]:
    wanted = [  # an id may itself hold a comma
        part.strip() for name in wanted for part in ([name] if name in known else name.split(","))
    ]
    unknown = [name for name in wanted if name not in known]
    if unknown:
        raise SettingsError(
            f"There is no {kind} {unknown[0]}. Choose from {', '.join(known):.400}."
        )
    return [name for name in known if name in wanted or not wanted]
