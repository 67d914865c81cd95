"""The navigation and the recordings of a scenario, which are written a block at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from gpucsem.conventions import COMPONENTS, to_frame, wrap_heading
from gpucsem.data.water import Water
from gpucsem.errors import SettingsError
from gpucsem.location import Location
from gpucsem.simulate.amplifier import Amplifier
from gpucsem.simulate.antenna import AntennaField
from gpucsem.simulate.noise import unit_noise
from gpucsem.simulate.reservoir import ThinSheet
from gpucsem.simulate.scenario import ReceiverModel, Scenario, TowModel
from gpucsem.simulate.slope import Slope
from gpucsem.store.survey import CHUNK, write_receiver, write_tow
from gpucsem.store.water import water_attributes
from gpucsem.timescale import iso_time, unix_seconds
from gpucsem.waveform import named_waveform

_TURN_SECONDS = 600.0
_LEAD_SECONDS = 30.37  # receivers start early, and between the transmitter's ticks
_FIX_SECONDS = 10.0
_MOST_SAMPLES = 1e11
_WANDER_LENGTH = 3700.0  # m
_CONVERTER = 99  # which numbers its random stream, apart from those of the sensors


@dataclass(frozen=True)
class SailedTow:
    """A tow, sailed from `begin` seconds after the scenario's start."""

    tow: TowModel
    begin: float

    @property
    def duration(self) -> float:
        return math.dist(self.tow.start, self.tow.end) / self.tow.speed

    @property
    def course(self) -> float:
        return float(np.degrees(np.arctan2(*np.subtract(self.tow.end, self.tow.start))))

    @property
    def antenna_heading(self) -> float:
        return float(wrap_heading(self.course + self.tow.feathering))

    def position(self, seconds: np.ndarray) -> np.ndarray:
        """Return easting and northing (2, n), at seconds after `begin`."""
        step = np.subtract(self.tow.end, self.tow.start) / self.duration
        starboard = np.array([step[1], -step[0]]) / self.tow.speed
        aside = self.tow.wander * np.sin(2 * np.pi * self.tow.speed * seconds / _WANDER_LENGTH)
        return (self.tow.start + np.outer(seconds, step) + np.outer(aside, starboard)).T


class Simulation:
    """The noise-free fields and the recordings of a scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, source = scenario, scenario.source
        self.tracks, self.duration = [], -_TURN_SECONDS
        for tow in scenario.tows:
            self.tracks.append(SailedTow(tow, round(self.duration + _TURN_SECONDS)))
            self.duration = self.tracks[-1].begin + self.tracks[-1].duration
        self.n_sample = samples = self.duration * sum(
            r.sample_rate * len(r.channels) for r in scenario.receivers
        )
        if samples > _MOST_SAMPLES:
            raise SettingsError(f"The scenario has {samples:.1e} samples; the limit is 1e11.")
        harmonics = np.arange(1, source.highest_harmonic + 1)
        phasors = named_waveform(source.waveform).phasors(harmonics)
        present = np.abs(phasors) > 1e-9
        self.frequency = harmonics[present] / source.period
        self.current = source.current * phasors[present]
        ends = [end for tow in scenario.tows for end in (tow.start, tow.end)]
        reach = max(math.dist(end, r.position) for end in ends for r in scenario.receivers)
        steepest = max(abs(tow.dip) for tow in scenario.tows)
        sags = [tow.sag for tow in scenario.tows]
        reach /= math.cos(math.radians(scenario.slope.angle))
        self.field = AntennaField(scenario.earth, source, self.frequency, reach, steepest, sags)
        self.slope = Slope(scenario.slope)
        self.sheet = scenario.reservoir and ThinSheet(
            scenario.reservoir, scenario.earth, source, self.frequency, 2 * reach
        )

    def states(self, receiver: ReceiverModel) -> list[tuple[float, float, ReceiverModel]]:
        """Return from when to when a receiver is in each state, in s after the scenario's start."""
        begins = {track.tow.id: track.begin for track in self.tracks}
        changes = sorted(receiver.changes, key=lambda change: begins[change.tow] + change.after)
        times = [-np.inf, *(begins[change.tow] + change.after for change in changes), np.inf]
        unchanging = receiver.model_copy(update={"changes": []})
        states = accumulate(changes, ReceiverModel.after, initial=unchanging)
        return list(zip(times[:-1], times[1:], states, strict=True))

    def depth_of(self, receiver: ReceiverModel) -> float:
        east, north = np.array(receiver.position)
        return float(self.scenario.earth.water_depth + self.slope.depth(north, east))

    @property
    def stated_water(self) -> dict[str, Any]:
        """The root attributes of the water, with their fault."""
        earth = self.scenario.earth
        water, depth = earth.water, earth.water_depth
        stated = (
            water.with_bottom(earth.stated_water_conductivity, depth)
            if earth.stated_water_conductivity
            else water
        )
        return water_attributes(
            stated if self.scenario.water_profile_is_stated else Water.of(stated.at(depth)), depth
        )

    def response(
        self, receiver: ReceiverModel, track: SailedTow, seconds: np.ndarray
    ) -> np.ndarray:
        """Return what the six channels record (n, n_frequency, 6), per unit of logged moment."""
        east, north = np.array(receiver.position)[:, None] - track.position(seconds)
        heading = self.slope.heading_on_seabed(track.antenna_heading)
        on_seabed = self.slope.along_seabed(north, east)
        ahead, aside = to_frame(on_seabed[0], on_seabed[1], heading)
        field = self.field(ahead, aside, track.tow.dip, track.tow.sag)
        if self.sheet:  # whose field varies no faster than over its depth
            metres = track.duration * track.tow.speed
            knots = np.linspace(0, track.duration, int(8 * metres / self.sheet.depth) + 4)
            east, north = track.position(knots)
            place = complex(*receiver.position[::-1])
            added = self.sheet(place, north + 1j * east, track.antenna_heading)
            field += CubicSpline(knots, added)(seconds)
        late = np.exp(2j * np.pi * self.frequency * track.tow.lag)[:, None]
        for start, stop, state in self.states(receiver):
            during = (track.begin + seconds >= start) & (track.begin + seconds < stop)
            field[during] @= _sensors(
                state, self.slope.heading_on_seabed(state.heading) - heading
            ).T
        return track.tow.gain * late * field

    def navigation(self, track: SailedTow, epoch: float) -> dict[str, np.ndarray]:
        """Return the log of a tow, with its faults."""
        scenario, tow = self.scenario, track.tow
        seconds = np.linspace(0, track.duration, int(track.duration / _FIX_SECONDS) + 2)
        east, north = track.position(seconds)
        seabed = scenario.earth.water_depth + self.slope.depth(north, east)
        up_north, up_east, up = -scenario.source.height * self.slope.to_map[:, 2]
        off_north, off_east = to_frame(tow.layback, tow.crossline_shift, -track.course)
        heading, dip = self.slope.attitude(track.antenna_heading, tow.dip)
        steady = {"heading": wrap_heading(heading - tow.heading_bias)}
        if tow.dip_is_logged:
            steady["dip"] = dip
        if tow.altitude_is_logged:
            steady["altitude"] = self.slope.depth(up_north, up_east) - up
        return {
            "time": epoch + track.begin + seconds,
            "easting": scenario.origin[0] + east + up_east - off_east,
            "northing": scenario.origin[1] + north + up_north - off_north,
            "depth": seabed + up - tow.depth_shift,
            **{key: np.full(len(seconds), value) for key, value in steady.items()},
        }

    def write_tow(self, root: Location, number: int) -> None:
        source, track = self.scenario.source, self.tracks[number]
        epoch = unix_seconds(self.scenario.start_time)
        times = _blocks(track.duration, source.sample_rate)
        current = (self._sum(self.current, t).astype(np.float32) for t in times)
        clock = {"sample_rate": source.sample_rate, "start_time": iso_time(epoch + track.begin)}
        attributes = source.model_dump(include={"dipole_length", "period"})
        write_tow(root, track.tow.id, attributes, self.navigation(track, epoch), (current, clock))

    def write_receiver(self, root: Location, number: int) -> None:
        scenario, receiver = self.scenario, self.scenario.receivers[number]
        easting, northing = np.add(scenario.origin, receiver.position) - receiver.shift[:2]
        start = unix_seconds(scenario.start_time) - _LEAD_SECONDS + receiver.clock_offset
        attributes = {
            "easting": easting,
            "northing": northing,
            "depth": self.depth_of(receiver) - receiver.shift[2],
            "sample_rate": receiver.sample_rate,
            "start_time": iso_time(start),
        }
        write_receiver(root, receiver.id, attributes, self._channels(receiver, number))

    def _channels(self, receiver: ReceiverModel, number: int) -> dict[str, tuple[Iterator, dict]]:
        source = self.scenario.source
        noise = self.scenario.noise
        logger = self.scenario.logger
        amplitudes = []
        for track in self.tracks:
            metres = track.duration * track.tow.speed
            seconds = np.linspace(0, track.duration, int(metres * 10 / source.height) + 4)
            moment = self.current[:, None] * source.dipole_length
            for start, stop, state in self.states(receiver):
                if start <= track.begin + track.duration and stop > track.begin:
                    span = (track, start - track.begin, stop - track.begin)
                    amplitudes.append(
                        (span, seconds, self.response(state, track, seconds) * moment)
                    )

        def counts(column: int, scale: float, white: float, limit: float) -> Iterator[np.ndarray]:
            splines = [(*span, CubicSpline(s, a[..., column])) for span, s, a in amplitudes]
            length = self.duration + 2 * _LEAD_SECONDS
            rate = receiver.sample_rate
            sizes = [len(block) for block in _blocks(length, rate)]
            seed = [self.scenario.seed, number]
            noises = unit_noise(noise, rate, sizes, seed, column)
            amplifier = Amplifier(logger, limit, white, rate, [*seed, _CONVERTER, column])
            for times, values in zip(_blocks(length, rate), noises, strict=True):
                values *= white
                for track, start, stop, spline in splines:
                    since_start = times - _LEAD_SECONDS - track.begin
                    on = (since_start >= 0) & (since_start <= track.duration)
                    on &= (since_start >= start) & (since_start < stop)
                    values[on] += self._sum(spline(since_start[on]), since_start[on])
                recorded = np.round(amplifier(times, values) / scale)
                yield np.clip(recorded, -(2**31), 2**31 - 1).astype(np.int32)

        channels: dict[str, tuple[Iterator, dict]] = {}
        for name in receiver.channels:
            column = COMPONENTS.index(name)
            white = noise.electric if name[0] == "E" else noise.magnetic
            kind = slice(0, 3) if name[0] == "E" else slice(3, 6)
            peak = max(np.abs(a[..., kind]).sum(axis=1).max() for _, _, a in amplitudes)
            limit = (logger.electric_range if name[0] == "E" else logger.magnetic_range) or np.inf
            scale = float(max(min(peak, limit) / 2**30, white / 1000))
            channels[name] = (counts(column, scale, white, limit), {"scale": scale})
        return channels

    def _sum(self, phasors: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        total = np.zeros(len(seconds))
        for phasor, frequency in zip(phasors.T, self.frequency, strict=True):
            total += (phasor * np.exp(-2j * np.pi * frequency * seconds)).real
        return total


def _sensors(receiver: ReceiverModel, turn: float) -> np.ndarray:
    """Return the matrix (6, 6) from E and H in the antenna's frame to the receiver's channels.

    `turn` is the receiver's heading less the antenna's, in degrees.
    """
    angles = [turn, receiver.pitch, receiver.roll]
    body = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix().T
    matrix = np.zeros((6, 6))
    for row, name in enumerate(COMPONENTS):
        skew = Rotation.from_euler("z", receiver.skews.get(name, 0.0), degrees=True)  # type: ignore[call-overload]
        axis = "xyz".index(name[1])
        if name[0] in receiver.swapped and axis < 2:
            axis = 1 - axis
        gain = receiver.gains.get(name, 1.0) * (-1 if name in receiver.reversed else 1)  # type: ignore[call-overload]
        first = 3 * (row // 3)
        matrix[row, first : first + 3] = gain * skew.apply(np.eye(3)[axis]) @ body
    return matrix


def _blocks(seconds: float, rate: float) -> Iterator[np.ndarray]:
    count = int(seconds * rate) + 1
    for start in range(0, count, CHUNK):
        yield np.arange(start, min(start + CHUNK, count)) / rate
