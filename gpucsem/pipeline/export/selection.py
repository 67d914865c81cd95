"""Choose, resample and floor the data that an export writes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from gpucsem.config import Choice, NonNegative, Number, Positive, ScreeningSettings, Section
from gpucsem.conventions import (
    COMPLEX_NAN,
    HORIZONTAL_PAIRS,
    angle_difference,
    signed_offset,
)
from gpucsem.earth import wire
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DOUBTFUL, NEVER_STACKED, DataFlag, flag_names
from gpucsem.formats.sounding import Sounding
from gpucsem.pipeline.export.spacing import SharedTransmitters, antenna_of
from gpucsem.pipeline.findings import SurveyFindings
from gpucsem.self_calibration.corrections import Axes, unapplied_error
from gpucsem.self_calibration.passages import Track
from gpucsem.store.results import Results, read_block, x_heading

if TYPE_CHECKING:
    import xarray as xr

_UNFIT = [*flag_names(DOUBTFUL), "derived"]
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
    """Iterates over soundings, one at a time, and counts in `left_out` what it drops and why.

    `for_inversion` drops doubtful data by default, and refuses axes of unknown heading.
    """

    def __init__(
        self, store: Results, options: ExportSettings, for_inversion: bool, min_snr: float
    ) -> None:
        self.options = options
        self.for_inversion = for_inversion
        self.table = store.receivers()
        self.min_snr = min_snr if options.min_snr is None else options.min_snr
        self.receivers = _chosen(
            options.receivers, self.table["receiver"].values.tolist(), "receiver"
        )
        self.tows = store.tows(_chosen(options.tows, store.tow_ids, "tow"))
        present = {c: None for tow in self.tows.values() for c in tow["component"].values.tolist()}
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
        self.findings = SurveyFindings.read(store).of(self.receivers, list(self.tows))
        self.widening: list[float] = []  # each sounding's median unapplied error, over its data

    def _frequencies(self) -> np.ndarray:
        known = np.unique(np.concatenate([t["frequency"].values for t in self.tows.values()]))
        matches = np.abs(known / np.array(self.options.frequencies)[:, None] - 1) < 5e-3
        for wanted, found in zip(self.options.frequencies, matches, strict=True):
            if not found.any():
                listed = ", ".join(f"{f:.4g}" for f in known)
                raise SettingsError(f"There are no data at {wanted:g} Hz. Choose from {listed}.")
        return (known[matches.any(axis=0)] if len(matches) else known).astype(float)

    def __iter__(self) -> Iterator[Sounding]:
        for name, tow in self.tows.items():
            if self.options.part not in tow:
                raise InputError(
                    f"Tow {name} has no {self.options.part}. Run gpucsem separate first."
                )
            tow = tow.isel(frequency=np.isin(tow["frequency"].values, self.frequency))
            spacing = self.options.spacing
            shared = SharedTransmitters(tow, self._origin(), spacing) if spacing else None
            for receiver in tow["receiver"].values.tolist():
                if receiver in self.receivers:
                    sounding = self._sounding(name, tow, receiver, shared)
                    if sounding:
                        yield sounding
        if not self.count:
            raise InputError(
                f"No data are left to export. {self.summary} Check the selection and the report."
            )

    @property
    def summary(self) -> str:
        causes = ", ".join(f"{count} {cause}" for cause, count in self.left_out.items() if count)
        return f"Kept {self.count} data" + (f", and left out {causes}." if causes else ".")

    def _origin(self) -> tuple[float, float]:
        """Return the easting and northing of the store's first receiver that has them."""
        places = np.column_stack([self.table[key].values for key in ("easting", "northing")])
        easting, northing = places[np.isfinite(places).all(axis=1).argmax()]
        return easting, northing

    def _sounding(
        self, name: str, tow: "xr.Dataset", receiver: str, shared: SharedTransmitters | None
    ) -> Sounding | None:
        place = self.table.sel(receiver=receiver)
        options = self.options
        sounding = _read(name, tow, place)
        unapplied = self._unapplied(sounding, tow)
        part = options.part
        if part != "field":  # it is a difference, so it keeps the total's error
            sigma = tow.get(f"{part}_sigma", tow["sigma"])
            sounding = _read(name, tow.assign(field=tow[part], sigma=sigma), place)
            if f"{part}_error" in tow:
                whole = _read(name, tow.assign(sigma=tow[f"{part}_error"]), place).sigma
                unapplied = np.hypot(unapplied, np.nan_to_num(whole))
        sounding = replace(sounding, error=unapplied)
        chosen = np.isin(sounding.components, self.components)
        if self.for_inversion and np.isnan(sounding.heading) and np.isfinite(sounding.field).any():
            raise InputError(f"Receiver {receiver} has no heading yet. Run gpucsem process first.")

        def drop(where: np.ndarray, cause: str) -> None:
            where = np.broadcast_to(where, sounding.field.shape)
            self.left_out[cause] += int((where & chosen & np.isfinite(sounding.field)).sum())
            sounding.field[where] = COMPLEX_NAN

        lost = np.isnan(sounding.field) & (sounding.flags & int(NEVER_STACKED) == 0) & chosen
        is_muted = sounding.flags & int(DataFlag.MUTED) > 0
        self.left_out["muted"] += int((lost & is_muted).sum())
        self.left_out["missing in the store"] += int((lost & ~is_muted).sum())
        for flag in self.dropped:
            drop(sounding.flags & int(flag) > 0, f"flagged {flag_names(flag)[0]}")
        if shared:
            window = tow.sel(receiver=receiver).get("window_seconds")
            is_windowed = window is not None and window.notnull().any()
            seconds = float(window.median()) if window is not None and is_windowed else 0.0
            before = sounding
            sounding = shared.resampled(sounding, seconds)
            lost = shared.unused(before, sounding) & chosen
            self.left_out["that could not be resampled"] += int(lost.sum())
        unapplied = sounding.error
        sounding = replace(sounding, error=self._floored(sounding, place))
        distance = np.abs(sounding.sources["offset"])[:, None, None]
        inside = (distance >= options.min_offset) & (distance <= (options.max_offset or np.inf))
        drop(~inside, "at other offsets")
        drop(
            np.abs(sounding.field) < self.min_snr * sounding.sigma, f"below {self.min_snr:g} sigma"
        )
        drop(
            self.for_inversion & ~((sounding.error > 0) & (sounding.field != 0)), "without an error"
        )

        present = np.isfinite(sounding.field) & chosen
        self.count += int(present.sum())
        self.doubtful += int((present & (sounding.flags & int(DOUBTFUL) > 0)).sum())
        rows = present.any(axis=(1, 2))
        if not rows.any():
            return None
        # Of the strongest component, as a weak one may be nearly all error.
        size = np.where(present, np.abs(sounding.field), 0)
        strongest = (size == size.max(axis=-1, keepdims=True)) & (size > 0)
        self.widening += np.median(unapplied[strongest] / size[strongest], keepdims=True).tolist()
        arrays = {
            k: getattr(sounding, k)[rows][..., chosen] for k in ("field", "sigma", "error", "flags")
        }
        sources = {key: values[rows] for key, values in sounding.sources.items()}
        components = [c for c in sounding.components if c in self.components]
        return replace(sounding, sources=sources, components=components, **arrays)

    def _unapplied(self, sounding: Sounding, tow: "xr.Dataset") -> np.ndarray:
        """Return the error that stands for the corrections that were found and not applied."""
        if tow.attrs["frame"] != "tow":
            return np.zeros(sounding.field.shape)
        sources = sounding.sources
        easting, northing, depth = sounding.position
        geometry = np.zeros((len(sounding.field), 8))
        geometry[:, wire.NORTH] = sources["northing"] - northing
        geometry[:, wire.EAST] = sources["easting"] - easting
        geometry[:, wire.HEIGHT] = depth - sources["depth"]
        geometry[:, [wire.HEADING, wire.DIP]] = np.radians([sources["heading"], sources["dip"]]).T
        geometry[:, wire.LENGTH] = sources["length"]
        track = Track(geometry, sources["time"], sounding.heading).over_flat_seabed(depth, False)
        axes = Axes(track, sounding.frequency, sounding.components)
        found = self.findings.calibration(sounding.receiver, sounding.tow)
        return unapplied_error(sounding.field, axes, found, self.findings.applied)

    def _floored(self, sounding: Sounding, place: "xr.Dataset") -> np.ndarray:
        """Raise sigma to a share of the field, joined with two more errors.

        One is what a wrong heading would leak in, and the other is the `error` of `sounding`.
        """
        is_fitted = self.findings.calibration(sounding.receiver, sounding.tow).is_fitted
        options, size = self.options, np.abs(sounding.field)
        leak = np.zeros(size.shape)
        stored = {k: float(place.get(k, np.nan)) for k in ("heading", "heading_h", "heading_error")}
        degrees = (
            stored["heading_error"] if options.heading_error is None else options.heading_error
        )
        for kind, pair in HORIZONTAL_PAIRS.items():
            if not set(pair) <= set(sounding.components):
                continue
            if np.isnan(degrees):
                self.unrated.add(sounding.receiver)
            # H is turned by E's heading, so its own estimate shows how wrong that may be.
            # Self-calibration counts that among its corrections.
            apart = angle_difference(stored["heading_h"], stored["heading"])
            apart = apart if kind == "H" and not is_fitted else 0.0
            angle = np.radians(np.hypot(*np.nan_to_num([degrees, apart])))
            at = [sounding.components.index(name) for name in pair]
            leak[..., at] = min(angle, 1.0) * np.nan_to_num(size[..., at[::-1]])
        noise = [
            options.noise_floor_e if c[0] == "E" else options.noise_floor_h
            for c in sounding.components
        ]
        systematic = np.sqrt((options.error_floor * size) ** 2 + leak**2 + sounding.error**2)
        return np.fmax(np.fmax(sounding.sigma, noise), systematic)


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


def _read(name: str, tow: "xr.Dataset", place: "xr.Dataset") -> Sounding:
    receiver = str(place["receiver"].item())
    block = read_block(tow, receiver, f"Receiver {receiver}, tow {name}")
    row = tow.sel(receiver=receiver)
    easting, northing, depth = (float(place[key]) for key in ("easting", "northing", "depth"))
    sources = antenna_of(row)
    is_placed = np.isfinite([variable for key, variable in sources.items() if key != "time"]).all(
        axis=0
    )
    block["field"][~(is_placed & np.isfinite(easting + northing + depth))] = COMPLEX_NAN
    sources["offset"] = signed_offset(
        sources["northing"] - northing, sources["easting"] - easting, tow.attrs["heading"]
    )
    sources["time"] = sources.pop("time")  # last, as in the files of earlier releases
    return Sounding(
        receiver,
        name,
        (easting, northing, depth),
        x_heading(tow, place),
        (float(row.get("x_dip", 0)), float(row.get("y_dip", 0))),
        sources,
        tow["frequency"].values.astype(float),
        tow["component"].values.tolist(),
        block["field"],
        block["sigma"],
        block["sigma"],
        block["flags"],
    )
