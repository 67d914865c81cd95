"""A recording's place in time, and what its counts mean."""

from dataclasses import dataclass

import numpy as np

from gpucsem.errors import InputError
from gpucsem.screening.period import PROBED_PERIODS, measured_period
from gpucsem.spectra.calibration import interpolate_response, levelling_matrix, lies_outside_table
from gpucsem.spectra.windows import Trace
from gpucsem.store.samples import SampleReader
from gpucsem.store.survey import ChannelAttributes, Receiver, SeriesAttributes
from gpucsem.timescale import to_continuous, unix_seconds

_LARGEST_DRIFT = 1e-3
_SAME_CHECK = 3600.0  # s, within which clock checks are repeats of one


@dataclass(frozen=True)
class Timing:
    """The true time of sample 0, on the continuous scale, and the true mean sample rate.

    `bends` (2, n_check) has the seconds from that start to each clock check, and how far the
    clock was then ahead of its steady drift. It is None with fewer than three checks.
    """

    start: float
    rate: float
    bends: np.ndarray | None = None

    def sample_numbers(self, seconds: np.ndarray) -> np.ndarray:
        """Return the fractional sample numbers at these true seconds after `start`."""
        ahead = 0.0 if self.bends is None else np.interp(seconds, *self.bends)
        return (seconds + ahead) * self.rate


def timing_of(series: SeriesAttributes, label: str = "") -> Timing:
    """Apply logbook clock checks. The clock runs evenly from each to the next."""
    start = float(to_continuous(unix_seconds(series.start_time)))
    if not series.clock_checks:
        return Timing(start, series.sample_rate)
    times, offsets = series.continuous_checks()
    seconds = times - start
    drift = 0.0
    offset = offsets.mean()
    if np.ptp(times) > 0:
        drift, offset = np.polyfit(seconds, offsets, 1)
    visit = np.append(0, np.cumsum(np.diff(times) > _SAME_CHECK))
    residual = offsets - offset - drift * seconds
    bends = np.array([np.bincount(visit, values) for values in (seconds, residual)])
    bends = bends / np.bincount(visit)
    steepest = np.abs(drift + np.diff(bends[1]) / np.diff(bends[0])).max(initial=abs(drift))
    if steepest > _LARGEST_DRIFT:
        raise InputError(
            f"{label}: its clock_checks imply a drift of {steepest:.2g} s/s. Check their times, "
            "and that their offsets are in seconds."
        )
    rate = series.sample_rate * (1 + drift)
    return Timing(start - offset / (1 + drift), rate, bends if visit[-1] > 1 else None)


def period_near(samples: SampleReader, middle: float, stated: float) -> float:
    """Return `measured_period` around one sample of a recording."""
    count = min(round(PROBED_PERIODS * stated), samples.size)
    values = np.empty(count, samples.dtype)
    if count:
        samples.read_into(int(np.clip(middle - count / 2, 0, samples.size - count)), values)
    return measured_period(values.astype(float), stated)


def uncovered_by_response(channel: ChannelAttributes, frequency: np.ndarray) -> np.ndarray:
    """Tell which frequencies lie outside a channel's table. Nothing is extrapolated."""
    if not channel.response:
        return np.zeros(len(frequency), bool)
    return lies_outside_table(frequency, channel.response.frequency)


def receiver_timing(receiver: Receiver) -> Timing:
    return timing_of(receiver.attributes, f"Receiver {receiver.id}")


def channel_trace(
    receiver: Receiver, channel: str, frequency: np.ndarray, samples: SampleReader | None = None
) -> Trace:
    """Return a channel with the gain that removes its scale, response and delay.

    `samples` is its reader, if one is open.
    """
    samples = samples or receiver.samples(channel)
    attributes = receiver.channels[channel]
    packing = samples.packing
    gain = attributes.scale * packing.factor * np.exp(-2j * np.pi * frequency * attributes.delay)
    table = attributes.response
    if table:
        try:
            gain /= interpolate_response(frequency, table.frequency, table.amplitude, table.phase)
        except InputError as error:
            raise InputError(f"{samples.label}: {error}") from None
    rail = attributes.clip_level or np.inf
    low, high = sorted([packing.pack(-rail), packing.pack(rail)])
    if samples.stored.kind in "iu":
        limits = np.iinfo(samples.stored)
        low, high = max(low, limits.min), min(high, limits.max)
    return Trace(samples, gain, (low, high), attributes.gain_changes)


def receiver_levelling(receiver: Receiver) -> np.ndarray | None:
    """Return `levelling_matrix` for a receiver's channels."""
    azimuths = {name: c.azimuth for name, c in receiver.channels.items() if c.azimuth is not None}
    tilt = receiver.attributes.pitch, receiver.attributes.roll
    try:
        return levelling_matrix(list(receiver.channels), azimuths, *tilt)
    except InputError as error:
        raise InputError(f"Receiver {receiver.id}: {error}") from None


class OpenReceiver:
    """A receiver whose readers stay open from tow to tow, so that no chunk is decoded twice."""

    def __init__(self, receiver: Receiver) -> None:
        self.receiver = receiver
        self.channels = list(receiver.channels)
        self.readers = [receiver.samples(channel) for channel in self.channels]
        self.levelling = receiver_levelling(receiver)
        self.timing = receiver_timing(receiver)

    def traces(self, frequency: np.ndarray) -> list[Trace]:
        """Return each `channel_trace`, with a finite gain also where `uncovered_by_response`."""
        traces = []
        for channel, samples in zip(self.channels, self.readers, strict=True):
            attributes, covered = self.receiver.channels[channel], frequency
            if attributes.response:
                outside = uncovered_by_response(attributes, frequency)
                covered = np.where(outside, attributes.response.frequency[0], frequency)
            traces.append(channel_trace(self.receiver, channel, covered, samples))
        return traces
