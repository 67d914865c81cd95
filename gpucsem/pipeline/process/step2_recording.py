"""A recording's place in time, and what its counts mean."""

from dataclasses import dataclass

import numpy as np

from gpucsem.errors import InputError
from gpucsem.spectra.calibration import interpolate_response, levelling_matrix
from gpucsem.spectra.windows import Trace
from gpucsem.store.samples import SampleReader
from gpucsem.store.survey import Receiver, SeriesAttributes
from gpucsem.timescale import to_continuous, unix_seconds

_LARGEST_DRIFT = 1e-3


@dataclass(frozen=True)
class Timing:
    """The true time of sample 0, on the continuous scale, and the true sample rate."""

    start: float
    rate: float


def timing_of(series: SeriesAttributes, label: str = "") -> Timing:
    """Apply logbook clock checks, as a straight line once leap seconds are taken out."""
    stamped = unix_seconds(series.start_time)
    start, offset, drift = float(to_continuous(stamped)), 0.0, 0.0
    if series.clock_checks:
        times = np.array([unix_seconds(check.time) for check in series.clock_checks])
        leaps = (to_continuous(times) - times) - (start - stamped)
        offsets = np.array([check.offset for check in series.clock_checks]) - leaps
        offset = offsets.mean()
        if np.ptp(times) > 0:
            drift, offset = np.polyfit(to_continuous(times) - start, offsets, 1)
    if abs(drift) > _LARGEST_DRIFT:
        raise InputError(f"{label}: its clock_checks imply a drift of {drift:.2g} s/s. Check them.")
    return Timing(start - offset / (1 + drift), series.sample_rate * (1 + drift))


def receiver_timing(receiver: Receiver) -> Timing:
    return timing_of(receiver.attributes, f"Receiver {receiver.id}")


def channel_trace(
    receiver: Receiver, channel: str, frequency: np.ndarray, samples: SampleReader | None = None
) -> Trace:
    """Return a channel with the gain that removes its scale, response and delay.

    `samples` is its reader, if one is open.
    """
    samples, attributes = samples or receiver.samples(channel), receiver.channels[channel]
    gain = attributes.scale * np.exp(-2j * np.pi * frequency * attributes.delay)
    if table := attributes.response:
        try:
            gain /= interpolate_response(frequency, table.frequency, table.amplitude, table.phase)
        except InputError as error:
            raise InputError(f"{samples.label}: {error}") from None
    rail = attributes.clip_level or np.inf
    rails = (-rail, rail)
    if samples.stored.kind in "iu":
        limits = np.iinfo(samples.stored)
        rails = (max(-rail, limits.min), min(rail, limits.max))
    return Trace(samples, gain, rails, attributes.gain_changes)


def receiver_levelling(receiver: Receiver) -> np.ndarray | None:
    """Return `levelling_matrix` for a receiver's channels."""
    azimuths = {name: c.azimuth for name, c in receiver.channels.items() if c.azimuth is not None}
    tilt = receiver.attributes.pitch, receiver.attributes.roll
    try:
        return levelling_matrix(list(receiver.channels), azimuths, *tilt)
    except InputError as error:
        raise InputError(f"Receiver {receiver.id}: {error}") from None
