"""Validated settings: one schema for config files, `--set` and the Python API."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias, TypeVar, Union

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from gpucsem.errors import SettingsError
from gpucsem.explanations import explain as explain
from gpucsem.settings_files import gathered

if TYPE_CHECKING:
    from gpucsem.location import Location


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Words = TypeVar("Words")
Choice = Annotated[Words, BeforeValidator(_lower_case)]
Number = Annotated[float, BeforeValidator(_refuse_bool)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(_refuse_bool), Field(ge=1)]


class Section(BaseModel):
    """Settings that refuse unknown keys and values that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class InputSettings(Section):
    exclude_receivers: list[str] = Field(default=[], description="Receivers to leave out.")
    exclude_tows: list[str] = Field(default=[], description="Tows to leave out.")
    max_navigation_gap: Positive = Field(
        default=60.0, description="Longest gap in navigation that is interpolated, in s."
    )
    max_offset: Positive | None = Field(
        default=None, description="Recordings are not read while the source is farther, in m."
    )


CHECKS = (
    "impossible_values",
    "stray_times",
    "repeated_times",
    "stale_fixes",
    "jumps",
    "speed",
    "straightness",
    "feathering",
    "seabed",
    "receiver_places",
    "crs_scale",
    "period",
    "clock_checks",
    "time_coordinate",
    "made_up_samples",
    "lost_signal",
    "phase_steps",
    "phase_ramps",
    "saturation",
    "channel_changes",
    "scatter",
)
"""The checks of the input, each of which can be overruled. docs/screening.md explains them."""


class ScreeningSettings(Section):
    skip: list[str] = Field(
        default=[], description='Checks to overrule: "speed", "speed:L1" for one id, or "all".'
    )

    @field_validator("skip", mode="before")
    @classmethod
    def _known_checks(cls, value: Any) -> list[str]:
        # Shells strip the quotes from a list's words.
        entries = value.strip("[]").split(",") if isinstance(value, str) else value
        if not isinstance(entries, list | tuple):
            raise ValueError("should be a list of checks")
        known = []
        for entry in filter(None, (str(entry).strip() for entry in entries)):
            check, colon, subject = entry.partition(":")
            if check.lower() not in CHECKS and entry.lower() != "all":
                raise ValueError(f'should list "all", or checks out of {", ".join(CHECKS)}')
            known.append(check.lower() + colon + subject.strip())
        return sorted(set(known))


class SpectraSettings(Section):
    method: Choice[Literal["triangle", "first-difference"]] = Field(
        default="triangle", description="The window estimator."
    )
    harmonics: list[Count] | None = Field(
        default=None,
        min_length=1,
        max_length=128,
        description="Harmonic numbers. Default: the strong ones, at most 16.",
    )
    min_amplitude: Positive = Field(
        default=0.1,
        le=1,
        description="A strong harmonic has this fraction of the strongest's current.",
    )
    detect_flat: bool = Field(
        default=True, description="Drop windows with constant stretches or flat-topped peaks."
    )

    @field_validator("harmonics")
    @classmethod
    def _sorted(cls, harmonics: list[int] | None) -> list[int] | None:
        return harmonics and sorted(set(harmonics))


class StackSettings(Section):
    method: Choice[Literal["robust", "mean", "median"]] = Field(
        default="robust", description="The estimator."
    )
    seconds: Positive | None = Field(
        default=None, description="Stack length. Default: 60 s, or 6 periods if that is longer."
    )


class OrientationSettings(Section):
    method: Choice[Literal["joint", "fit", "gamma", "given"]] = Field(
        default="joint", description="Where headings come from."
    )
    fit_min_offset: Positive = Field(default=700.0, description="Fit: nearest offset, in m.")
    fit_max_offset: Positive = Field(
        default=5000.0, le=1e5, description="Fit: farthest offset, in m."
    )
    weights: Choice[Literal["bins", "inverse-square"]] = Field(
        default="bins", description="Γ sums: a median over offset bins, or weights of 1/model²."
    )
    min_offset: NonNegative = Field(default=2000.0, description="Γ sums: nearest offset, in m.")
    max_offset: Positive = Field(
        default=10000.0, le=1e5, description="Γ sums: farthest offset, in m."
    )
    bin_width: Number = Field(default=400.0, ge=10, description="Γ sums: width of a bin, in m.")
    tolerance: Positive = Field(
        default=5.0, description="Headings that differ by more than this, in degrees, are flagged."
    )
    navigation_tolerance: Positive = Field(
        default=50.0, description="A closest approach this far from navigation's, in m, is flagged."
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for prefix in ("", "fit_"):
            if getattr(self, f"{prefix}min_offset") >= getattr(self, f"{prefix}max_offset"):
                raise ValueError(f"{prefix}min_offset must be below {prefix}max_offset")
        return self


class ClockSettings(Section):
    apply: bool = Field(default=False, description="Correct the responses by the estimated offset.")
    table: Choice[Literal["layered", "whole-space"]] = Field(
        default="layered", description="The model behind the zero-offset phases."
    )


CORRECTIONS = ("geometry", "tilt", "wiring", "gains")


class CalibrationSettings(Section):
    apply: bool | list[str] = Field(
        default=False, description="Apply what self-calibration finds: all of it, or some parts."
    )

    @field_validator("apply", mode="before")
    @classmethod
    def _known_parts(cls, value: Any) -> bool | list[str]:
        if isinstance(value, bool):
            return value
        # Shells strip the quotes from a list's words.
        words = re.findall(r"[^\s,\[\]]+", value) if isinstance(value, str) else value
        words = list(map(_lower_case, words)) if isinstance(words, list | tuple) else [words]
        if words in (["true"], ["false"]):
            return words == ["true"]
        if any(word not in CORRECTIONS for word in words):
            raise ValueError(f"should be true, false or a list out of {', '.join(CORRECTIONS)}")
        return [part for part in CORRECTIONS if part in words]

    @property
    def parts(self) -> list[str]:
        return list(CORRECTIONS) if self.apply is True else self.apply or []


class EarthSettings(Section):
    seabed_conductivity: Positive | None = Field(
        default=None,
        le=100,
        description="In S/m. `mdd` and `--side below` need it; unfitted models take 1 without it.",
    )


class SeparateSettings(Section):
    noise_draws: Count = Field(
        default=24, le=1000, description="Draws that carry `sigma` through a separation."
    )


class MddSettings(Section):
    aperture: NonNegative | None = Field(
        default=None,
        description="The Gaussian's standard deviation in m; 0 skips it. Default: 1.56 spacings.",
    )
    damping: Positive = Field(default=1e-3, le=1, description="ε over the largest singular value.")
    domain: Choice[Literal["space", "wavenumber"]] = Field(
        default="space", description="Of the inverse."
    )
    gain_uncertainty: NonNegative = Field(
        default=0.001,
        le=1,
        description="Relative, of all E against all H, and the least of each channel.",
    )
    navigation_uncertainty: NonNegative = Field(
        default=5.0, le=1000, description="Of the antenna's and the receivers' positions, in m."
    )
    reference: Choice[Literal["auto", "half-space", "none"]] = Field(
        default="auto", description="Sum only the residual from a half-space, or all of the data."
    )
    fit_conductivity: bool = Field(
        default=True, description="In 2d and 3d, take the data's seabed where it is not the stated."
    )
    max_crossline: Positive = Field(
        default=400.0, le=2000, description="In line mode, how far beside a tow a receiver may lie."
    )
    error_draws: Count = Field(default=4, le=1000, description="Draws behind `response_sigma`.")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_id(value: Any) -> Any:
    """Take the id 12 as "12"."""
    return str(value) if type(value) is int else value


def _as_component(value: Any) -> Any:
    return value.strip().capitalize().replace("B", "H") if isinstance(value, str) else value


def _as_moment(value: Any) -> Any:
    if isinstance(value, str):
        value = value.strip()
    if not (isinstance(value, datetime) or re.match(r"\d{4}-\d\d-\d\d.\d\d:", str(value))):
        raise ValueError("should be a date and a time, like 2026-01-31T14:05:00Z")
    return value


Ids = Annotated[list[Annotated[str, BeforeValidator(_as_id)]], BeforeValidator(_as_list)]
Component = Annotated[Literal["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"], BeforeValidator(_as_component)]
Components = Annotated[list[Component], BeforeValidator(_as_list)]
Moment = Annotated[datetime, BeforeValidator(_as_moment)]


class Edit(Section):
    """One `[[edits]]` table. It mutes the data that meet all of its keys, or else overrides."""

    receiver: Ids = Field(default=[], description="One id or pattern, or a list.")
    tow: Ids = Field(default=[], description="One id or pattern, or a list.")
    component: Components = Field(default=[], description="In the tow's frame, as in the results.")
    channel: Components = Field(default=[], description="As the receiver recorded it.")
    frequency: Annotated[list[Positive], BeforeValidator(_as_list)] = Field(
        default=[], description="In Hz."
    )
    start: Moment | None = Field(default=None, description="UTC, unless it has a zone.")
    end: Moment | None = None
    min_offset: NonNegative | None = Field(default=None, description="On both sides, in m.")
    max_offset: Positive | None = None
    side: Choice[Literal["in-tow", "out-tow"]] | None = Field(
        default=None, description="While the antenna approaches, or once it has passed."
    )
    heading: Number | None = Field(default=None, ge=-360, le=360, description="In degrees.")
    heading_error: NonNegative | None = Field(default=None, le=45)
    clock_offset: Number | None = Field(default=None, description="Clock less true time, in s.")
    reason: str = Field(default="", max_length=500)

    @property
    def overrides(self) -> bool:
        return self.heading is not None or self.clock_offset is not None

    @property
    def is_mask(self) -> bool:
        """Whether it mutes components of the results, which takes nothing from the fit."""
        return bool(self.component)

    @model_validator(mode="before")
    @classmethod
    def _no_empty_lists(cls, value: Any) -> Any:
        """Drop the unset keys of a dumped edit, and refuse a list that would mean everything."""
        if not isinstance(value, dict):
            return value
        if value.keys() | {"side"} == cls.model_fields.keys():  # which 0.3 did not have
            return {key: inner for key, inner in value.items() if inner not in (None, [], "")}
        for key in value:
            if isinstance(value[key], list) and not value[key]:
                raise ValueError(f"{key} is an empty list, which matches nothing")
        return value

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        given = self.model_dump(exclude_defaults=True).keys()
        choosing = given - {"heading", "heading_error", "clock_offset", "reason"}
        if self.overrides and (len(self.receiver) != 1 or choosing != {"receiver"}):
            raise ValueError("a heading or a clock_offset is for one receiver, on all of its data")
        if not choosing:
            raise ValueError("say what to mute, as by receiver, tow, start and end")
        if self.heading_error is not None and self.heading is None:
            raise ValueError("heading_error needs a heading")
        if self.component and self.channel:
            raise ValueError("give either component or channel")
        return self


class RunSettings(Section):
    """How the work is done. These do not change results."""

    threads: Count | None = Field(
        default=None, le=1024, description="In each process. Default: one for each core."
    )
    processes: Count | None = Field(
        default=None, le=1024, description="Of one thread each. Default: as many as pay off."
    )
    workers: Count | None = Field(
        default=None, le=1024, description="Start a local Dask cluster of this many processes."
    )
    scheduler: str | None = Field(
        default=None, min_length=1, description="Join the Dask cluster at this address."
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give either workers or a scheduler")
        if self.processes and (self.workers or self.scheduler):
            raise ValueError("give processes only without workers or a scheduler")
        return self


class Settings(Section):
    """All settings of the computing commands, in the sections that the manual lists.

    Examples
    --------
    >>> from gpucsem.config import Settings
    >>> Settings(stack={"seconds": 120}).stack.method
    'robust'
    """

    input: InputSettings = Field(default_factory=InputSettings)
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    spectra: SpectraSettings = Field(default_factory=SpectraSettings)
    stack: StackSettings = Field(default_factory=StackSettings)
    orientation: OrientationSettings = Field(default_factory=OrientationSettings)
    clock: ClockSettings = Field(default_factory=ClockSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    earth: EarthSettings = Field(default_factory=EarthSettings)
    separate: SeparateSettings = Field(default_factory=SeparateSettings)
    mdd: MddSettings = Field(default_factory=MddSettings)
    run: RunSettings = Field(default_factory=RunSettings)
    edits: Annotated[list[Edit], BeforeValidator(_as_list)] = Field(default=[], max_length=10_000)

    def sections(self, *names: str) -> dict[str, Any]:
        """Return some sections as plain JSON values."""
        sections = self.model_dump(mode="json", include=set(names))
        # Later settings are left out while unset, so that earlier releases' jobs stay the same.
        if "input" in sections and self.input.max_offset is None:
            del sections["input"]["max_offset"]
        if not self.screening.skip:
            sections.pop("screening", None)
        if sections.pop("edits", None):
            sections["edits"] = [
                edit.model_dump(mode="json", exclude_defaults=True) for edit in self.edits
            ]
        return sections


Schema = TypeVar("Schema", bound=BaseModel)
SettingsLike: TypeAlias = Union[
    BaseModel, Mapping[str, Any], str, PathLike[str], "Location", Sequence[Any], None
]


def load_settings(source: SettingsLike = None, overrides: Iterable[str] = ()) -> Settings:
    """Build settings from a TOML file or a mapping, then apply `section.key=VALUE` texts.

    A mapping may be nested, ``{"stack": {"seconds": 30}}``, or dotted, ``{"stack.seconds": 30}``.
    A list of files and mappings adds up, and so do their edits.
    """
    return load(Settings, source, overrides)


def on_cluster(source: SettingsLike, workers: int | None, scheduler: str | None) -> Settings:
    """Load settings, with `workers` or a `scheduler` in place of any that they name."""
    settings = load_settings(source)
    if workers is None and scheduler is None:
        return settings
    cluster = {"run.workers": workers, "run.scheduler": scheduler}
    return load_settings(settings.model_dump(exclude_unset=True) | cluster)


def with_corrections(settings: Settings, correct: bool) -> Settings:
    """Do what `--correct` does: set `clock.apply`, and `calibration.apply` unless it is a list."""
    if not correct:
        return settings
    wanted = {"clock.apply": True, "calibration.apply": settings.calibration.apply or True}
    return load_settings(settings.model_dump(exclude_unset=True) | wanted)


def load(schema: type[Schema], source: SettingsLike, overrides: Iterable[str] = ()) -> Schema:
    """Do what `load_settings` does, for any schema."""
    sources = [
        one.model_dump(exclude_unset=True) if isinstance(one, BaseModel) else one
        for one in (source if isinstance(source, list | tuple) else [source])
        if one is not None
    ]
    try:
        return schema.model_validate(gathered(sources, overrides))
    except ValidationError as error:
        raise SettingsError(explain(error, schema, "setting")) from None
