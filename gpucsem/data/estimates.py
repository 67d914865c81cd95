"""What is known of a receiver, a tow and the water. The annotated fields are the stores' schema.

Angles are in degrees, lengths in m and times in s. A shift is the true value less the stated one,
and a number that could not be found is NaN.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numpy as np

from gpucsem.conventions import COMPONENTS, Array
from gpucsem.data.track import Place
from gpucsem.data.water import Water
from gpucsem.flags import SETTLED_BY_CLOCK, SETTLED_BY_HEADING, ReceiverFlag

N_LAYER = 10
"""Of the seabed that self-calibration fits. The last has no bottom."""

_SURE_DRIFT = 2.0  # standard errors, beyond which the drift of a simple fit is followed


@dataclass(frozen=True)
class Measure:
    """A value with its standard error. Both are numbers, or arrays of one shape."""

    value: Array = np.nan
    error: Array = np.nan

    def __getitem__(self, index: Any) -> "Measure":
        return Measure(self.value[index], self.error[index])

    def exceeds(self, limit: float, errors: float = 2.0) -> Array:
        """Tell whether its size is beyond a limit by more than so many errors."""
        return np.abs(self.value) > limit + errors * self.error


UNKNOWN = Measure()


@dataclass(frozen=True)
class Column:
    """How a field is stored. A `Measure` also has the column `<name>_error`.

    Attributes
    ----------
    units : str or None
        As UDUNITS writes them. A time has None.
    axis : "component", "layer" or None
        What an array runs over. In memory, it has all six components.
    is_internal : bool
        Whether only corrections need it. It is then in `calibration`, and not in `receivers`.
    is_rare : bool
        Whether it is left out if no receiver has a value.
    missing : float, int or str
        What stands for it where it is not known.
    """

    name: str
    long_name: str
    units: str | None
    axis: str | None = None
    is_internal: bool = False
    is_rare: bool = False
    missing: float | str | np.uint32 = np.nan


def _of_channels(name: str, long_name: str, units: str, **options: Any) -> Column:
    return Column(name, long_name, units, axis="component", **options)


@dataclass(frozen=True)
class HeadingEstimate:
    """`used` turns the fields. `estimated` is what the data say, where an edit has set `used`."""

    used: Annotated[
        Measure, Column("heading", "heading of the x channels, clockwise from grid north", "degree")
    ] = UNKNOWN
    of_e: Annotated[Measure, Column("heading_e", "heading from E alone", "degree")] = UNKNOWN
    of_h: Annotated[Measure, Column("heading_h", "heading from H alone", "degree")] = UNKNOWN
    given: Annotated[float, Column("given_heading", "heading in the input", "degree")] = np.nan
    estimated: Annotated[
        Measure, Column("estimated_heading", "heading that the data give", "degree", is_rare=True)
    ] = UNKNOWN


@dataclass(frozen=True)
class ClockEstimate:
    """`estimated` is the offset that the data give, where an edit has set `offset`."""

    offset: Annotated[Measure, Column("clock_offset", "receiver clock less true time", "s")] = (
        UNKNOWN
    )
    drift: Annotated[Measure, Column("clock_drift", "drift of the receiver clock", "s s-1")] = (
        UNKNOWN
    )
    time: Annotated[float, Column("clock_time", "time at which the clock offset holds", None)] = (
        np.nan
    )
    reach: Annotated[
        float,
        Column("drift_reach", "time over which the drift is followed", "s", is_internal=True),
    ] = np.nan
    phase_misfit: Annotated[
        float, Column("phase_misfit", "misfit of the phases at closest approach", "degree")
    ] = np.nan
    estimated: Annotated[
        Measure,
        Column("estimated_clock_offset", "clock offset that the data give", "s", is_rare=True),
    ] = UNKNOWN

    @property
    def beyond_stated(self) -> Measure:
        """What the data give beyond an offset that an edit states. It is never applied."""
        return Measure(self.estimated.value - self.offset.value, self.estimated.error)

    def drifted(self, time: np.ndarray) -> np.ndarray:
        """Return what the clock has gained between `self.time` and some Unix times, in s.

        A faint drift may be noise, so it is followed only for `reach` seconds. Without a reach, it
        is followed all the way if it is sure, and else not at all.
        """
        reach = self.reach
        if np.isnan(reach):
            reach = np.inf if self.drift.exceeds(0.0, _SURE_DRIFT) else 0.0
        return np.nan_to_num(self.drift.value * np.clip(time - self.time, -reach, reach))


def _applied(name: str, units: str) -> Column:
    return Column(f"applied_{name}", f"part of {name} that is corrected", units, is_internal=True)


def _misfit(name: str, long_name: str) -> Column:
    return Column(f"unseen_misfit_{name}", f"median relative misfit of unseen {long_name}", "1")


@dataclass(frozen=True)
class ReceiverShift:
    """How a receiver lies, against how it is stated to."""

    easting: Annotated[float, _applied("easting_shift", "m")]
    northing: Annotated[float, _applied("northing_shift", "m")]
    depth: Annotated[float, _applied("depth_shift", "m")]
    pitch: Annotated[float, _applied("pitch", "degree")]
    roll: Annotated[float, _applied("roll", "degree")]


@dataclass(frozen=True)
class UnseenMisfit:
    """Of offsets beyond the fitted ones, without the corrections and with them."""

    before_e: Annotated[float, _misfit("before_e", "E, uncorrected")] = np.nan
    before_h: Annotated[float, _misfit("before_h", "H, uncorrected")] = np.nan
    after_e: Annotated[float, _misfit("after_e", "E, corrected")] = np.nan
    after_h: Annotated[float, _misfit("after_h", "H, corrected")] = np.nan


@dataclass(frozen=True)
class Plane:
    """The seabed at a receiver, as a plane through it.

    It falls by `north` and `east` m for each m in those directions. `deeper` is the depth that
    soundings give the receiver less the stated one, and is NaN without any near it.
    """

    north: Annotated[
        float, Column("slope_north", "fall of the seabed northward", "1", is_internal=True)
    ] = 0.0
    east: Annotated[
        float, Column("slope_east", "fall of the seabed eastward", "1", is_internal=True)
    ] = 0.0
    deeper: Annotated[
        Measure, Column("sounded_shift", "sounded less stated depth", "m", is_internal=True)
    ] = UNKNOWN

    @property
    def axes(self) -> np.ndarray:
        """Its own north, east and down as rows (3, 3): the level ones, tipped without a twist."""
        normal = np.array([-self.north, -self.east, 1.0])
        normal /= np.linalg.norm(normal)
        lean = normal[:2]
        in_plane = np.column_stack([np.eye(2) - np.outer(lean, lean) / (1 + normal[2]), -lean])
        return np.vstack([in_plane, normal])


@dataclass(frozen=True)
class ReceiverCalibration:
    """What self-calibration alone finds of a receiver.

    `applied` is the part of its shifts and tilts that the data have earned. Releases up to 0.4
    applied them whole, and stored neither that nor a `plane`.
    """

    easting_shift: Annotated[Measure, Column("easting_shift", "true less stated easting", "m")]
    northing_shift: Annotated[Measure, Column("northing_shift", "true less stated northing", "m")]
    depth_shift: Annotated[Measure, Column("depth_shift", "true less stated depth", "m")]
    pitch: Annotated[Measure, Column("pitch", "tilt of the x axis, upward", "degree")]
    roll: Annotated[Measure, Column("roll", "tilt of the y axis, downward", "degree")]
    gain: Annotated[Measure, _of_channels("gain", "recorded over true field", "1")]
    skew: Annotated[
        Measure, _of_channels("skew", "turn of the channel from its axis, clockwise", "degree")
    ]
    delay: Annotated[
        Measure, _of_channels("delay", "delay of the channel beyond the clock offset", "s")
    ]
    wiring: Annotated[np.ndarray, _of_channels("wiring", "fault of wiring", "1", missing="")]
    misfit_before_e: Annotated[
        float, Column("misfit_before_e", "median relative misfit of E, uncalibrated", "1")
    ]
    misfit_before_h: Annotated[
        float, Column("misfit_before_h", "median relative misfit of H, uncalibrated", "1")
    ]
    chi_square: Annotated[float, Column("chi_square", "mean squared residual over its error", "1")]
    azimuth: Annotated[
        np.ndarray,
        _of_channels("azimuth", "direction of the channel by wiring", "degree", is_internal=True),
    ]
    droop: Annotated[
        np.ndarray,
        _of_channels("droop", "dip of the channel out of its plane", "degree", is_internal=True),
    ]
    applied_gain: Annotated[
        np.ndarray, _of_channels("applied_gain", "gain that is corrected", "1", is_internal=True)
    ]
    applied_skew: Annotated[
        np.ndarray,
        _of_channels("applied_skew", "skew that is corrected", "degree", is_internal=True),
    ]
    applied_delay: Annotated[
        np.ndarray, _of_channels("applied_delay", "delay that is corrected", "s", is_internal=True)
    ]
    doubts: Annotated[
        np.ndarray,
        _of_channels(
            "doubts", "data flags of each channel", "1", is_internal=True, missing=np.uint32(0)
        ),
    ]
    seabed_conductivity: Annotated[
        np.ndarray,
        Column(
            "seabed_conductivity",
            "fitted horizontal conductivity",
            "S m-1",
            axis="layer",
            is_internal=True,
        ),
    ]
    anisotropy: Annotated[
        float,
        Column(
            "anisotropy",
            "square root of horizontal over vertical conductivity",
            "1",
            is_internal=True,
        ),
    ]
    applied: ReceiverShift | None = None
    plane: Plane | None = None
    unseen: UnseenMisfit = field(default_factory=UnseenMisfit)

    def skew_between(self, kind: str) -> float:
        """Return the degrees by which x and y of "E" or "H" are more than a right angle apart."""
        x, y = COMPONENTS.index(f"{kind}x"), COMPONENTS.index(f"{kind}y")
        return float(self.skew.value[y] - self.skew.value[x])

    def shift(self, shrunk: bool = True) -> ReceiverShift:
        """Return what is applied, or else the whole estimates."""
        whole = (self.easting_shift, self.northing_shift, self.depth_shift, self.pitch, self.roll)
        return self.applied if shrunk and self.applied else ReceiverShift(*(m.value for m in whole))


@dataclass(frozen=True)
class ReceiverEstimate:
    """A receiver's row of the tables.

    Attributes
    ----------
    place : Place
        The one that goes with the data. If geometry is applied, `given_place` has the stated one.
    calibration : ReceiverCalibration or None
        None if it was not self-calibrated.
    """

    place: Place
    heading: HeadingEstimate = field(default_factory=HeadingEstimate)
    clock: ClockEstimate = field(default_factory=ClockEstimate)
    navigation_shift: Annotated[
        Measure,
        Column("navigation_shift", "closest approach in the data less the navigation's", "m"),
    ] = UNKNOWN
    misfit_e: Annotated[float, Column("fit_misfit_e", "median relative misfit of E", "1")] = np.nan
    misfit_h: Annotated[float, Column("fit_misfit_h", "median relative misfit of H", "1")] = np.nan
    flags: ReceiverFlag = field(default_factory=lambda: ReceiverFlag(0))
    calibration: ReceiverCalibration | None = None
    given_place: Place | None = None

    @property
    def stated_place(self) -> Place:
        return self.given_place or self.place

    @property
    def unstated_clock_offset(self) -> float:
        """The offset that `clock.apply` removes, in s. One that an edit sets is always removed."""
        return np.nan if ReceiverFlag.EDITED_CLOCK in self.flags else self.clock.offset.value

    def flagged(self, flag: ReceiverFlag) -> "ReceiverEstimate":
        return replace(self, flags=self.flags | flag)

    def placed(self, is_corrected: bool) -> "ReceiverEstimate":
        """Return it at its fitted place, or else at the stated one."""
        stated = self.stated_place
        if not is_corrected:
            return replace(self, place=stated, given_place=None)
        if self.calibration is None:
            return replace(self, place=stated, given_place=stated)
        shift = self.calibration.shift()
        fitted = Place(
            stated.easting + shift.easting,
            stated.northing + shift.northing,
            stated.depth + shift.depth,
        )
        return replace(self, place=fitted, given_place=stated)


@dataclass(frozen=True)
class AntennaShift:
    """How an antenna lay, against its log. `depth` is the wire's mean, with that of its sag."""

    layback: Annotated[float, _applied("layback", "m")]
    crossline: Annotated[float, _applied("crossline_shift", "m")]
    depth: Annotated[float, _applied("source_depth_shift", "m")]
    heading: Annotated[float, _applied("heading_bias", "degree")]
    dip: Annotated[float, _applied("dip", "degree")]
    sag: Annotated[float, _applied("sag", "m")]


@dataclass(frozen=True)
class TowEstimate:
    """How a tow's antenna and current differed from the logged ones.

    `applied` is as in `ReceiverCalibration`.
    """

    layback: Annotated[
        Measure, Column("layback", "true less logged place of the antenna, forward", "m")
    ]
    crossline_shift: Annotated[
        Measure,
        Column("crossline_shift", "true less logged place of the antenna, to starboard", "m"),
    ]
    depth_shift: Annotated[
        Measure, Column("source_depth_shift", "true less logged mean depth of the antenna", "m")
    ]
    heading_bias: Annotated[
        Measure, Column("heading_bias", "true less logged heading of the antenna", "degree")
    ]
    dip: Annotated[Measure, Column("dip", "true less logged dip of the antenna", "degree")]
    lag: Annotated[Measure, Column("lag", "delay of the source behind its logged current", "s")]
    source_gain: Annotated[Measure, Column("source_gain", "true over logged source moment", "1")]
    sag: Annotated[Measure, Column("sag", "depth of the antenna's middle below its ends", "m")] = (
        UNKNOWN
    )
    applied: AntennaShift | None = None

    def shift(self, shrunk: bool = True) -> AntennaShift:
        """Return what is applied, or else the whole estimates."""
        if shrunk and self.applied:
            return self.applied
        whole = (self.layback, self.crossline_shift, self.depth_shift, self.heading_bias, self.dip)
        return AntennaShift(*(m.value for m in whole), sag=float(np.nan_to_num(self.sag.value)))  # type: ignore[misc]


@dataclass(frozen=True)
class WaterEstimate:
    """`applied` is the profile that goes with the applied depths. Releases up to 0.4 have none."""

    conductivity: Annotated[
        Measure, Column("water_conductivity", "fitted conductivity at the seabed", "S m-1")
    ]
    applied: Water | None = None


@dataclass(frozen=True)
class PassageChange:
    """How a field's channels differed on one tow: a clockwise turn, and recorded over expected."""

    turn: float
    gain: float


@dataclass(frozen=True)
class Stated:
    """What the user knows of a receiver, and the fit must keep to."""

    heading: Measure | None = None
    clock_offset: float | None = None

    def imposed_on(self, receiver: ReceiverEstimate) -> ReceiverEstimate:
        """Put these in the row of a receiver that was fitted under them, beside the data's own.

        Its fit saw phases from which the stated offset had been removed.
        """
        heading, clock, flags = receiver.heading, receiver.clock, receiver.flags
        if self.heading:
            heading = replace(heading, used=self.heading)
            flags = flags & ~SETTLED_BY_HEADING | ReceiverFlag.EDITED_HEADING
        if self.clock_offset is not None:
            estimated = Measure(self.clock_offset + clock.offset.value, clock.offset.error)
            clock = replace(clock, offset=Measure(self.clock_offset), estimated=estimated)
            flags = flags & ~SETTLED_BY_CLOCK | ReceiverFlag.EDITED_CLOCK
        return replace(receiver, heading=heading, clock=clock, flags=flags)


@dataclass(frozen=True)
class HeadingEvidence:
    """What the Γ sums of E and H show: `bin_heading` (2, n_bin) and `misfit` (2, n_angle)."""

    bin_heading: np.ndarray
    misfit: np.ndarray


@dataclass(frozen=True)
class Corrections:
    """Which parts of the estimates are applied to data."""

    clock: bool = False
    geometry: bool = False
    tilt: bool = False
    wiring: bool = False
    gains: bool = False

    @classmethod
    def named(cls, names: Iterable[str]) -> "Corrections":
        return cls(**dict.fromkeys(names, True))

    @property
    def names(self) -> list[str]:
        return [part.name for part in fields(self) if getattr(self, part.name)]

    @property
    def of_calibration(self) -> list[str]:
        """The names of those that `calibration.apply` lists."""
        return replace(self, clock=False).names

    @property
    def of_sensors(self) -> "Corrections":
        """Those that mix or scale the channels."""
        return replace(self, clock=False, geometry=False)


NOTHING = Corrections()
EVERYTHING = Corrections(clock=True, geometry=True, tilt=True, wiring=True, gains=True)


@dataclass(frozen=True)
class SurveyEstimates:
    """The tables `receivers` and `calibration`.

    Attributes
    ----------
    receivers, tows : mappings by id
        Without self-calibration there are no tows, and `water` is None.
    components : sequence of str
        Those that were recorded.
    stray : set of (receiver, tow, "E" or "H")
        The passages on which a field contradicts the other tows.
    applied : Corrections
        What the data and the places hold.
    changes : mapping
        Those of `stray` on which the receiver is seen to have turned or changed a gain.
    thicknesses, scale : (9,) and float
        Of the fitted layers in m, and the factor on all lengths of the fit.
    """

    receivers: Mapping[str, ReceiverEstimate]
    tows: Mapping[str, TowEstimate] = field(default_factory=dict)
    water: WaterEstimate | None = None
    components: Sequence[str] = ()
    stray: frozenset[tuple[str, str, str]] = frozenset()
    applied: Corrections = NOTHING
    changes: Mapping[tuple[str, str, str], PassageChange] = field(default_factory=dict)
    thicknesses: tuple[float, ...] = ()
    scale: float = 1.0

    def of(self, receivers: Sequence[str], tows: Sequence[str]) -> "SurveyEstimates":
        """Keep some receivers and tows."""
        kept_receivers = {name: self.receivers[name] for name in receivers}
        kept_tows = {name: self.tows[name] for name in tows if name in self.tows}
        stray = {key for key in self.stray if key[0] in kept_receivers and key[1] in kept_tows}
        changes = {key: change for key, change in self.changes.items() if key in stray}
        return replace(
            self, receivers=kept_receivers, tows=kept_tows, stray=frozenset(stray), changes=changes
        )

    def unseen_misfit(self) -> tuple[float, float] | None:
        """Return the medians over receivers and fields, before and after, if there are any."""
        fitted = [r.calibration.unseen for r in self.receivers.values() if r.calibration]
        pairs = np.array([[(m.before_e, m.after_e), (m.before_h, m.after_h)] for m in fitted])
        pairs = pairs.reshape(-1, 2)[np.isfinite(pairs.reshape(-1, 2)).all(axis=1)]
        return tuple(np.median(pairs, axis=0).tolist()) if len(pairs) else None

    def applying(self, parts: Corrections) -> "SurveyEstimates":
        """Return the tables that go with data which hold these corrections."""
        if parts.geometry == self.applied.geometry:
            return replace(self, applied=parts)
        placed = {name: known.placed(parts.geometry) for name, known in self.receivers.items()}
        return replace(self, receivers=placed, applied=parts)


@cache
def columns_of(kind: type) -> dict[str, tuple[Column, bool]]:
    """Return the stored fields of one of these classes, and whether each is a `Measure`."""
    hints = get_type_hints(kind, include_extras=True)
    annotated = {
        name: get_args(hint) for name, hint in hints.items() if get_origin(hint) is Annotated
    }
    return {name: (column, base is Measure) for name, (base, column) in annotated.items()}


STORED_KINDS = (
    HeadingEstimate,
    ClockEstimate,
    ReceiverEstimate,
    ReceiverCalibration,
    ReceiverShift,
    UnseenMisfit,
    Plane,
    TowEstimate,
    AntennaShift,
    WaterEstimate,
)
