"""Reduce a long recording to an envelope and a spectrogram, reading it once in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from gpucsem.errors import StorageError, UnreachableError
from gpucsem.pipeline.process import Timing, receiver_timing, timing_of
from gpucsem.store.samples import SampleReader
from gpucsem.store.survey import Receiver, Tow
from gpucsem.timescale import to_unix

_SEGMENT_SECONDS = 64.0  # at least, which parts the harmonics of a period of 10 s
_LONGEST_SEGMENT, _FEWEST_SEGMENTS = 2**16, 8
_BLOCK_SAMPLES = 2**20


@dataclass(frozen=True)
class Summary:
    """One channel in columns of time, in V/m or A/m. Sensor responses are not removed.

    Attributes
    ----------
    edges : (n_column + 1,)
        In Unix seconds.
    peak, rms : (n_column,)
        Of the deviation from the mean of each segment. NaN where no sample is known.
    frequency : (n_band + 1,)
        The edges of the bands, in Hz, evenly spaced in their logarithm.
    density : (n_band, n_column)
        The amplitude spectral density, per √Hz.
    failure : str
        Why some of the samples could not be read, if so.
    """

    edges: np.ndarray
    peak: np.ndarray
    rms: np.ndarray
    frequency: np.ndarray
    density: np.ndarray
    failure: str


def channel_reader(receiver: Receiver, channel: str) -> tuple[SampleReader, Callable]:
    """Return a channel's samples, and a function from sample numbers to the field per count."""
    samples = receiver.samples(channel)
    attributes = receiver.channels[channel]
    changes = sorted(attributes.gain_changes)
    starts = [start for start, _ in changes]
    gains = np.array([1.0, *(g for _, g in changes)])

    def scale(numbers: np.ndarray) -> np.ndarray:
        gain = gains[np.searchsorted(starts, numbers, side="right")]
        return attributes.scale * samples.packing.factor / gain

    return samples, scale


def summarise_channel(
    receiver: Receiver, channel: str, shape: tuple[int, int], span: range | None = None
) -> Summary:
    """Summarise the samples in `span`, or all, in up to `shape` (n_band, n_column) cells."""
    samples, scale = channel_reader(receiver, channel)
    span = range(samples.size) if span is None else span
    return _summarise(samples, scale, receiver_timing(receiver), span, shape)


def summarise_current(tow: Tow) -> tuple[np.ndarray, np.ndarray]:
    """Return Unix times, and the recorded current's peak around each in A."""
    assert tow.current
    samples, timing = tow.samples(), timing_of(tow.current)
    found = _summarise(
        samples, lambda n: 0 * n + tow.amperes, timing, range(samples.size), (1, 1000)
    )
    return (found.edges[1:] + found.edges[:-1]) / 2, found.peak


def _summarise(
    samples: SampleReader, scale: Callable, timing: Timing, span: range, shape: tuple[int, int]
) -> Summary:
    """Average Hann-windowed periodograms of adjoining segments, over each column and band."""
    wanted = 2 ** int(np.ceil(np.log2(_SEGMENT_SECONDS * timing.rate)))
    length = max(min(wanted, _LONGEST_SEGMENT, len(span) // _FEWEST_SEGMENTS), 8)
    n_segment = len(span) // length
    per_column = max(-(-n_segment // shape[1]), 1)
    n_column = max(-(-n_segment // per_column), 1)
    taper = np.hanning(length + 1)[:-1].astype(np.float32)  # periodic, as suits an FFT
    harmonics = np.geomspace(min(1.5, length / 4), length / 2, shape[0] + 1)
    first = np.ceil(harmonics[:-1] - 0.5).astype(int)  # a narrow band takes its nearest harmonic
    widths = np.maximum(np.diff(first, append=length // 2 + 1), 1)

    peak, squares, counts = np.zeros((3, n_column))
    power, failure = np.zeros((n_column, shape[0])), ""
    step = max(_BLOCK_SAMPLES // length, 1)
    samples.expect(span.stop)
    for begin in range(0, n_segment, step):
        numbers = np.arange(begin, min(begin + step, n_segment))
        block = np.empty((len(numbers), length), samples.dtype)
        try:
            samples.read_into(span.start + begin * length, block.reshape(-1))
        except UnreachableError:
            raise
        except StorageError as error:
            failure = failure or str(error)
            continue
        means = block.mean(axis=1, dtype=float)
        is_whole = np.isfinite(means)
        deviation = (block[is_whole] - means[is_whole, None]).astype(np.float32)
        columns = numbers[is_whole] // per_column
        size = scale(span.start + numbers[is_whole] * length)
        np.maximum.at(peak, columns, np.abs(deviation).max(axis=1, initial=0) * np.abs(size))
        np.add.at(squares, columns, np.square(deviation).mean(axis=1) * size**2)
        np.add.at(counts, columns, 1)
        spectra = np.square(np.abs(fft.rfft(deviation * taper)))
        np.add.at(power, columns, np.add.reduceat(spectra, first, axis=1) * size[:, None] ** 2)

    counts[counts == 0] = np.nan
    one_sided = 2 / (timing.rate * np.square(taper, dtype=float).sum())
    ends = np.minimum(np.arange(n_column + 1) * per_column, max(n_segment, 1)) * length
    return Summary(
        edges=to_unix(timing.start + (span.start + ends) / timing.rate),
        peak=peak + 0 * counts,
        rms=np.sqrt(squares / counts),
        frequency=harmonics * timing.rate / length,
        density=np.sqrt(one_sided * power / widths / counts[:, None]).T,
        failure=failure,
    )
