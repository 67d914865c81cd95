"""What to simulate: the schema of a simulation's config file."""

import math
from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gpucsem.config import Count, NonNegative, Number, Positive, RunSettings, Section
from gpucsem.data.water import Water
from gpucsem.store.water import Cast

ChannelName = Literal["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"]
Point = tuple[Number, Number]


class EarthModel(Section):
    """Layers under a sea. A `water_profile` takes the place of `water_conductivity`."""

    water_depth: Positive = 1000.0
    water_conductivity: Positive = 3.3
    stated_water_conductivity: Positive | None = None
    water_profile: Cast | None = None
    conductivities: list[Positive] = Field(default=[1.0, 0.02, 1.0], min_length=1)
    thicknesses: list[Positive] = Field(default=[1000.0, 100.0])

    @model_validator(mode="after")
    def _layers(self) -> Self:
        if len(self.thicknesses) != len(self.conductivities) - 1:
            raise ValueError("thicknesses needs one value fewer than conductivities")
        return self

    @property
    def water(self) -> Water:
        """The true one, down to the seabed."""
        water = (
            self.water_profile.water if self.water_profile else Water.of(self.water_conductivity)
        )
        count = sum(top < self.water_depth for top in water.tops)
        return Water(water.conductivities[:count], water.tops[:count])


class SlopeModel(Section):
    """The seabed falls by `angle` degrees toward `heading`, from the water's depth at the origin.

    The whole earth is tipped, and the sea's surface with it, so this suits deep water. The heights
    and dips of antennas, and the tilts of receivers, are then against the seabed.
    """

    angle: NonNegative = Field(default=0.0, le=20)
    heading: Number = 0.0


class ReservoirModel(Section):
    """A thin resistive rectangle, `depth` m below the seabed. `resistance` is in Ω m²."""

    easting: Point
    northing: Point
    depth: Number = Field(default=1000.0, ge=100)
    resistance: Positive = 2000.0

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        if self.easting[0] == self.easting[1] or self.northing[0] == self.northing[1]:
            raise ValueError("easting and northing must each give two different edges")
        return self


class LoggerModel(Section):
    """The largest field that a channel can record, in V/m and A/m, and what happens beyond it.

    Attributes
    ----------
    limit : str
        "hard" clips, and "soft" bends as tanh does.
    anti_alias : float or None
        The corner in Hz of a filter after the limit, which makes clipped tops ring.
    recovery : float
        The time constant in s with which the gain returns from a half after an overload.
    converter_noise : float
        White noise that is added after the limit, over that of the sensors.
    """

    electric_range: Positive | None = None
    magnetic_range: Positive | None = None
    limit: Literal["hard", "soft"] = "hard"
    anti_alias: Positive | None = None
    recovery: NonNegative = 0.0
    converter_noise: NonNegative = 0.0


class SourceModel(Section):
    waveform: str = "D"
    period: Positive = 4.0
    current: Positive = 1000.0
    dipole_length: Positive = 250.0
    height: Number = Field(default=40.0, ge=5)
    highest_harmonic: Count = Field(default=13, le=127)
    sample_rate: Positive = 50.0


class PeakModel(Section):
    """Noise in a band: swell, microseisms, a strumming line or magnetotelluric bursts.

    Attributes
    ----------
    frequency, width : float
        The centre and the standard deviation of its Gaussian spectrum, in Hz.
    size : float
        Its RMS while it is on, over that of the white noise.
    share : float
        Of the time for which it is on, in spells of some minutes.
    polarised : bool
        Whether all channels of a receiver have one signal, each by its own factor.
    """

    frequency: Positive
    width: Positive = Field(le=1)
    size: Positive
    share: Positive = Field(default=1.0, le=1)
    polarised: bool = False


class NoiseModel(Section):
    """White noise in V/m and A/m. The sizes of bursts and of electrodes' steps are over that."""

    electric: NonNegative = 5e-9
    magnetic: NonNegative = 2e-6
    red_corner: NonNegative = 0.05
    bursts_per_hour: NonNegative = Field(default=0.0, le=3600)
    burst_size: NonNegative = 100.0
    steps_per_hour: NonNegative = Field(default=0.0, le=3600)
    step_size: NonNegative = 100.0
    peaks: list[PeakModel] = Field(default=[])


class TowModel(Section):
    """The true tow. Each fault is the true value minus the logged one, as `process` reports it.

    `sag` is how far the antenna's middle hangs below its ends, whose depth is the one logged.
    """

    id: str
    start: Point
    end: Point
    speed: Positive = 1.0
    feathering: Number = 0.0
    wander: NonNegative = Field(default=0.0, le=100)
    dip: Number = Field(default=0.0, ge=-30, le=30)
    dip_is_logged: bool = False
    altitude_is_logged: bool = False
    sag: Number = 0.0
    layback: Number = 0.0
    crossline_shift: Number = 0.0
    depth_shift: Number = 0.0
    heading_bias: Number = 0.0
    lag: Number = 0.0
    gain: Positive = 1.0

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end must differ")
        return self


class ChangeModel(Section):
    """From `after` s into a tow, a receiver is turned clockwise, and its gains are multiplied."""

    tow: str
    after: NonNegative = 0.0
    turn: Number = 0.0
    gains: dict[ChannelName, NonNegative] = Field(default={})


class ReceiverModel(Section):
    """The true receiver. `shift` is its easting, northing and depth, less those of the store."""

    id: str
    position: Point
    heading: Number = 0.0
    clock_offset: Number = 0.0
    shift: tuple[Number, Number, Number] = (0.0, 0.0, 0.0)
    pitch: Number = Field(default=0.0, ge=-60, le=60)
    roll: Number = Field(default=0.0, ge=-60, le=60)
    gains: dict[ChannelName, Positive] = Field(default={})
    skews: dict[Literal["Ex", "Ey", "Hx", "Hy"], Number] = Field(default={})
    reversed: list[ChannelName] = Field(default=[])
    swapped: list[Literal["E", "H"]] = Field(default=[])
    changes: list[ChangeModel] = Field(default=[])
    sample_rate: Positive = 62.5
    channels: Annotated[list[ChannelName], Field(min_length=1)] = Field(
        default=["Ex", "Ey", "Hx", "Hy"]
    )

    def after(self, change: ChangeModel) -> "ReceiverModel":
        gains = self.gains | {c: self.gains.get(c, 1.0) * gain for c, gain in change.gains.items()}
        return self.model_copy(update={"heading": self.heading + change.turn, "gains": gains})


class Scenario(Section):
    """A layered earth, receivers on its seabed, and tows sailed one after another."""

    name: str = "simulated"
    crs: str = "EPSG:32631"
    origin: Point = (500000.0, 6700000.0)
    start_time: datetime = datetime(2026, 1, 1, tzinfo=UTC)
    seed: int = Field(default=0, ge=0)
    earth: EarthModel = Field(default_factory=EarthModel)
    slope: SlopeModel = Field(default_factory=SlopeModel)
    water_profile_is_stated: bool = False
    source: SourceModel = Field(default_factory=SourceModel)
    noise: NoiseModel = Field(default_factory=NoiseModel)
    logger: LoggerModel = Field(default_factory=LoggerModel)
    reservoir: ReservoirModel | None = None
    tows: list[TowModel] = Field(min_length=1)
    receivers: list[ReceiverModel] = Field(min_length=1)
    run: RunSettings = Field(default_factory=RunSettings, exclude=True)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for ids in ([tow.id for tow in self.tows], [receiver.id for receiver in self.receivers]):
            if len(set(ids)) < len(ids):
                raise ValueError(f"the id {max(ids, key=ids.count)} is used twice")
        if self.source.height >= self.earth.water_depth:
            raise ValueError("source.height must be below earth.water_depth")
        for tow in self.tows:
            drop = abs(math.sin(math.radians(tow.dip))) * self.source.dipole_length / 2
            if not drop + 2 < self.source.height < self.earth.water_depth - drop:
                raise ValueError(f"the dip of tow {tow.id} puts an electrode out of the water")
            if not drop + 2 < self.source.height - tow.sag < self.earth.water_depth - drop:
                raise ValueError(f"the sag of tow {tow.id} puts the antenna out of the water")
        changed = {change.tow for receiver in self.receivers for change in receiver.changes}
        if unknown := changed - {tow.id for tow in self.tows}:
            raise ValueError(
                f"a receiver changes on tow {min(unknown)}, which is not among the tows"
            )
        if self.reservoir and self.slope.angle:
            raise ValueError("a reservoir can only lie under a level seabed")
        slowest = min(self.source.sample_rate, *(r.sample_rate for r in self.receivers))
        if self.source.highest_harmonic / self.source.period >= slowest / 2:
            raise ValueError(f"source.highest_harmonic is past the Nyquist of {slowest:g} Hz")
        if self.logger.anti_alias and self.logger.anti_alias >= slowest / 2:
            raise ValueError(f"logger.anti_alias is past the Nyquist of {slowest:g} Hz")
        return self
