"""The options of `export`, and the labels that they choose."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gpucsem.config import (
    Choice,
    NonNegative,
    Number,
    Positive,
    RunSettings,
    ScreeningSettings,
    Section,
)
from gpucsem.data.findings import Finding
from gpucsem.data.labels import Subset, is_among, named_frequencies, named_ids
from gpucsem.data.track import Place, Track
from gpucsem.errors import SettingsError
from gpucsem.flags import DOUBTFUL, UNUSABLE, DataFlag, flag_names
from gpucsem.pipeline.decisions import unused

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
    max_crossline: NonNegative | None = None
    max_azimuth: NonNegative | None = Field(default=None, le=90)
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
    survey: str | None = None
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    run: RunSettings = Field(default_factory=RunSettings)

    @property
    def given(self) -> dict[str, Any]:
        """Those options that are not at their defaults, and bear on what is written."""
        return self.model_dump(exclude_defaults=True, exclude={"screening", "run"})

    def unused(self, used: Iterable[str], what: str) -> list[Finding]:
        """Name the given options that are not among those which apply to `what` is exported."""
        idle = [key for key in self.given if key not in used]
        return unused(idle, f"They do not apply to {what}.")

    def is_on_line(self, track: Track, place: Place) -> bool:
        """Tell whether a tow passes a receiver within `max_crossline`."""
        if self.max_crossline is None:
            return True
        return bool(round(abs(track.crossline_from(place)), 6) <= self.max_crossline)


def chosen(
    typed: Sequence[str], known: Iterable[str], kind: str, among: Sequence[str] | None = None
) -> list[str]:
    """Return the labels that are typed, or all, of those that are `among` a subset's."""
    labels = [name for name in known if among is None or name in among]
    entries = [  # an id may itself hold a comma
        part.strip()
        for entry in typed
        for part in ([entry] if entry in labels else entry.split(","))
    ]
    wanted = set()
    for entry in entries:
        named = named_ids(labels, entry)
        if not named:
            raise SettingsError(
                f"There is no {kind} {entry}. Choose from {', '.join(labels):.400}."
            )
        wanted.update(named)
    return [name for name in labels if name in wanted or not entries]


def chosen_components(options: ExportSettings, known: Iterable[str], subset: Subset) -> list[str]:
    typed = [name.capitalize().replace("B", "H") for name in options.components]
    return chosen(typed, known, "component", subset.components)


def chosen_frequencies(options: ExportSettings, known: np.ndarray, subset: Subset) -> np.ndarray:
    known = known[is_among(known, subset.frequencies)]
    is_chosen = np.full(len(known), not options.frequencies)
    for typed in options.frequencies:
        named = named_frequencies(known, typed)
        if not named.any():
            listed = ", ".join(f"{f:.4g}" for f in known)
            raise SettingsError(f"There are no data at {typed:g} Hz. Choose from {listed}.")
        is_chosen |= named
    return known[is_chosen]


def dropped_flags(options: ExportSettings, for_inversion: bool) -> list[DataFlag]:
    """Return the flags that exclude a datum, in the order in which they are counted."""
    if options.drop_flags is None:
        return [DataFlag[name.upper()] for name in default_drop_flags(options.part, for_inversion)]
    known = [*flag_names(~DataFlag(0)), "none"]
    names = [
        name for typed in options.drop_flags for name in chosen([typed.lower()], known, "flag")
    ]
    return [DataFlag[name.upper()] for name in names if name != "none"]
