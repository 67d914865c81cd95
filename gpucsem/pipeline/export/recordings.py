"""A receiver's recording along true north, east and down, and on true time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gpucsem.conventions import COMPONENTS
from gpucsem.data.estimates import NOTHING, Measure, SurveyEstimates
from gpucsem.errors import InputError
from gpucsem.pipeline.process import receiver_levelling, receiver_timing
from gpucsem.self_calibration.corrections import FittedPassage
from gpucsem.self_calibration.sensors import frame_axes
from gpucsem.spectra import retiming
from gpucsem.spectra.calibration import interpolate_response
from gpucsem.store.survey import Receiver, Response
from gpucsem.timescale import to_unix

_BLOCK = 2**20
_MARGIN = 2**18  # samples around a block, for one sensor's response over another's to settle
_NO_WEIGHT = 1e-9  # below which a channel does not enter another


class OrientedRecording:
    """The fields in V/m and A/m, at whole multiples of the nominal sampling interval.

    Parameters
    ----------
    north : float
        The heading of true north, in degrees from grid north.

    Attributes
    ----------
    components : list of str
        Those that its channels resolve.
    responses : mapping
        For "E" and "H", the one sensor's response that is left in all of that field, or None.
    numbers : range
        Of its samples. Sample n lies at n / `rate` on the continuous scale of time.
    """

    def __init__(self, receiver: Receiver, estimates: SurveyEstimates, north: float) -> None:
        self.receiver, self.estimate = receiver, estimates.receivers[receiver.id]
        self.rate, self.timing = receiver.attributes.sample_rate, receiver_timing(receiver)
        self.readers = {name: receiver.samples(name) for name in receiver.channels}
        self.weights = _weights(receiver, estimates, north)
        self.components = list(self.weights)
        self.responses = {kind: self._shared_response(kind) for kind in "EH"}
        self.delays = {name: channel.delay for name, channel in receiver.channels.items()}
        if estimates.applied.gains and self.estimate.calibration:
            for name in self.delays:
                of_field = COMPONENTS.index(f"{name[0]}x")
                self.delays[name] += self.estimate.calibration.applied_delay[of_field]
        self.numbers = self._recorded_numbers()

    def _positions(self, channel: str, numbers: np.ndarray) -> np.ndarray:
        """Return the fractional samples of a channel that hold the field at some of ours."""
        clock = self.estimate.clock
        origin = round(self.timing.start * self.rate)  # as seconds since 1970 have too few digits
        seconds = (numbers - origin) / self.rate + (origin / self.rate - self.timing.start)
        ahead = np.nan_to_num(clock.offset.value) + clock.drifted(to_unix(numbers / self.rate))
        return self.timing.sample_numbers(seconds + ahead + self.delays[channel])

    def _recorded_numbers(self) -> range:
        """Return those that every channel surrounds."""
        firsts, lasts = [], []
        for channel, reader in self.readers.items():
            wanted = np.array([retiming.HALF_WIDTH, reader.size - retiming.HALF_WIDTH - 1])
            ends = self.timing.start * self.rate + wanted
            for _ in range(3):  # each gains the digits of the clock's drift
                ends += wanted - self._positions(channel, ends)
            firsts.append(int(np.ceil(ends[0])))
            lasts.append(int(np.floor(ends[1])))
        return range(max(firsts), min(lasts))

    def _shared_response(self, kind: str) -> Response | None:
        """Return the first channel's table, over the frequencies that all of a field's cover."""
        channels = [c for name, c in self.receiver.channels.items() if name[0] == kind]
        tables = [channel.response for channel in channels if channel.response]
        if not tables:
            return None
        low, high = max(min(t.frequency) for t in tables), min(max(t.frequency) for t in tables)
        if not low < high:
            raise InputError(
                f"Receiver {self.receiver.id}: the responses of its {kind} channels share no band "
                "of frequencies. Extend their tables."
            )
        frequency = np.unique(np.clip(tables[0].frequency, low, high))
        response = _response_at(tables[0], frequency).conj()
        phase = np.degrees(np.unwrap(np.angle(response)))
        return Response(
            frequency=frequency.tolist(), amplitude=abs(response).tolist(), phase=phase.tolist()
        )

    def blocks(self, numbers: range) -> Iterator[Mapping[str, np.ndarray]]:
        """Yield consecutive samples of all components. A gap in any channel that enters is NaN."""
        used = {channel for weights in self.weights.values() for channel in weights}
        for start in range(numbers.start, numbers.stop, _BLOCK):
            block = np.arange(start, min(start + _BLOCK, numbers.stop))
            channels = {channel: self._channel(channel, block) for channel in used}
            yield {
                component: np.sum([w * channels[name] for name, w in weights.items()], axis=0)
                for component, weights in self.weights.items()
            }

    def _channel(self, channel: str, numbers: np.ndarray) -> np.ndarray:
        """Return a channel at some of our samples, behind the response that its field shares."""
        own, shared = self.receiver.channels[channel].response, self.responses[channel[0]]
        differs = shared is not None and own != self._first_response(channel[0])
        margin = retiming.HALF_WIDTH + _MARGIN * differs
        positions = self._positions(channel, numbers)
        start = max(int(positions[0]) - margin, 0)
        stop = min(int(positions[-1]) + margin + 2, self.readers[channel].size)
        values = self._in_units(channel, start, stop)
        if shared and differs:

            def ratio(frequency: np.ndarray) -> np.ndarray:
                covered = np.clip(frequency, shared.frequency[0], shared.frequency[-1])
                return _response_at(shared, covered) / (_response_at(own, covered) if own else 1.0)

            values = retiming.filtered(values, self.rate, ratio)
        return retiming.at_positions(values, positions - start)

    def _first_response(self, kind: str) -> Response | None:
        channels = self.receiver.channels.items()
        return next((c.response for name, c in channels if name[0] == kind and c.response), None)

    def _in_units(self, channel: str, start: int, stop: int) -> np.ndarray:
        reader, attributes = self.readers[channel], self.receiver.channels[channel]
        counts = np.empty(stop - start, reader.dtype)
        reader.expect(stop)
        reader.read_into(start, counts)
        packing = reader.packing
        values = attributes.scale * (packing.factor * counts.astype(float) + packing.offset)
        if attributes.gain_changes:
            at, gains = np.array([(-np.inf, 1.0), *sorted(attributes.gain_changes)]).T
            values /= gains[np.searchsorted(at, np.arange(start, stop), "right") - 1]
        return values


def _response_at(table: Response, frequency: np.ndarray) -> np.ndarray:
    return interpolate_response(frequency, table.frequency, table.amplitude, table.phase)


def _weights(
    receiver: Receiver, estimates: SurveyEstimates, north: float
) -> dict[str, dict[str, float]]:
    """Return for each component that can be resolved the weight of each channel in it.

    A vertical field that was not recorded counts as zero, as a plane wave's is.
    """
    channels = list(receiver.channels)
    levelling = receiver_levelling(receiver)
    levelled = np.eye(len(channels)) if levelling is None else levelling
    sensors = _sensors(receiver.id, estimates, north)
    weights = {}
    for number, kind in enumerate("EH"):
        names = [name for name in COMPONENTS if name[0] == kind and name in channels]
        if not {f"{kind}x", f"{kind}y"} <= set(names):  # one of a pair cannot be turned
            continue
        count = len(names)
        rows = levelled[[channels.index(name) for name in names]]
        turned = np.linalg.solve(sensors[number][:count, :count], rows)
        for name, row in zip(names, turned, strict=True):
            entering = np.flatnonzero(np.abs(row) > _NO_WEIGHT)
            weights[name] = {channels[column]: float(row[column]) for column in entering}
    return weights


def _sensors(name: str, estimates: SurveyEstimates, north: float) -> np.ndarray:
    """Return the matrices (E or H, 3, 3) from the fields to levelled channels."""
    receiver = estimates.receivers[name]
    fitted = FittedPassage.of(estimates, name, next(iter(estimates.tows), ""))
    if not fitted or estimates.applied.of_sensors == NOTHING:
        turn = np.radians(receiver.heading.used.value - north)
        return np.array([frame_axes(turn, 0.0, 0.0)] * 2)
    no_source = replace(fitted.tow, source_gain=Measure(1.0))  # that gain is the transmitter's
    return replace(fitted, tow=no_source).sensors(estimates.applied, north)
