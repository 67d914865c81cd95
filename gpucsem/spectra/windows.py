"""Stream the channels of one recording, block by block, into window phasors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Protocol, TypeGuard

import numpy as np

from gpucsem.backend import Backend
from gpucsem.backend.streaming import Uploader, sample_stream
from gpucsem.conventions import Array
from gpucsem.flags import DataFlag
from gpucsem.spectra.first_difference import FirstDifference
from gpucsem.spectra.period_sums import Basis, period_sums
from gpucsem.spectra.periods import Periods
from gpucsem.spectra.screening import screen_periods
from gpucsem.spectra.triangle import triangle

_BLOCK_BYTES, _PERIODS_WORTH_LENDING = 2**23, 200

Block = tuple[slice, Array, Array]
"""Window numbers, phasors (n_window, n_channel, n_harmonic) and `DataFlag` bits (n_window,
n_channel), on the backend. A flagged phasor has no meaning."""


class Samples(Protocol):
    """A long 1-D series that is read in order."""

    size: int
    dtype: np.dtype

    def read_into(self, start: int, out: np.ndarray) -> None: ...


class ChunkedSamples(Samples, Protocol):
    chunk: int

    def view(self, start: int, stop: int) -> np.ndarray:
        """Lend samples of one chunk, until the next read."""


@dataclass(frozen=True)
class Trace:
    """One channel.

    Attributes
    ----------
    gain : complex array, (n_harmonic,)
        Turns phasors of counts into physical units.
    rails : (float, float)
        The counts at or beyond which it clips.
    gain_changes : sequence of (int, float)
        From this sample on, the counts are larger by this factor.
    """

    samples: Samples
    gain: np.ndarray
    rails: tuple[float, float] = (-np.inf, np.inf)
    gain_changes: Sequence[tuple[int, float]] = field(default=())


class WindowStream:
    """Windows of several channels that share a clock.

    Parameters
    ----------
    edges : array, (n_period + 1,)
        The periods' boundaries as fractional sample numbers; they may pass the recording's ends.
    harmonics : sequence of int
        Cycles per period.
    method : "triangle" or "first-difference"
        A triangle spans two periods, so there is one window fewer than periods.
    """

    def __init__(
        self,
        traces: Sequence[Trace],
        edges: np.ndarray,
        harmonics: Sequence[int],
        method: str,
        backend: Backend,
        detect_flat: bool = True,
    ) -> None:
        self.traces, self.backend, self.detect_flat = traces, backend, detect_flat
        self.periods = Periods.from_edges(edges)
        length = float(edges[-1] - edges[0]) / len(self.periods)
        xp = backend.xp
        self.fft = None if method == "triangle" else FirstDifference(length, harmonics, xp)
        self.basis = Basis.build(length, () if self.fft else harmonics, xp)
        self.overlap, self.extra_samples = (0, 2) if self.fft else (1, 0)
        self.n_window = len(self.periods) - self.overlap
        self.gain = xp.asarray(np.array([trace.gain for trace in traces], np.complex128))
        self.rails = xp.asarray(np.array([trace.rails for trace in traces], np.float64))

    def stacks_per_block(self, size: int) -> int:
        """Return how many stacks of `size` windows suit the CPU's cache, or the device's memory."""
        per_window = 8 * self.basis.length
        if self.backend.on_device:  # sums, phasors and the stack's work space; or the FFT's copies
            per_window += len(self.traces) * (len(self.gain[0]) + 1) * 96
            per_window += 40 * self.basis.length * bool(self.fft)
        return max(1, int(self.backend.batch_bytes(_BLOCK_BYTES) / per_window / size))

    @contextmanager
    def blocks(self, size: int, source: np.ndarray) -> Iterator[Iterator[Block]]:
        """Open an iterator over `size` windows at a time. The triangle reads each sample once.

        `source` (n_window, n_harmonic) multiplies the windows. On a device, work on the blocks
        belongs inside the context, where it shares their stream.
        """
        size = min(size, self.n_window)
        itemsize = max(trace.samples.dtype.itemsize for trace in self.traces)
        capacity = (int((size + 1) * self.basis.length * 1.001) + 8) * itemsize
        with sample_stream(self.backend, capacity) as uploader:
            yield self._blocks(uploader, size, source)

    def _blocks(self, uploader: Uploader, size: int, source: np.ndarray) -> Iterator[Block]:
        xp = self.backend.xp
        carried = None
        for start in range(0, self.n_window, size):
            stop = min(start + size, self.n_window)
            span = slice(start, stop + self.overlap + 1)
            first = self.periods.first[span]
            periods = Periods(xp.asarray(first), xp.asarray(self.periods.lag[span]))
            sums, flags, phasors = self._measure(uploader, first, periods, carried)
            factor = xp.asarray(np.ascontiguousarray(source[start:stop]))
            if self.fft:
                windows = phasors * self.gain * factor[:, None]
            else:
                carried = (sums[:, -1].copy(), flags[:, -1].copy())
                windows = triangle(sums, periods, self.basis, self.gain, factor)
                flags = flags[:, :-1] | flags[:, 1:]
            self._undo_gain_changes(first, windows, flags)
            yield slice(start, stop), windows, xp.ascontiguousarray(flags.T)

    def _measure(
        self, uploader: Uploader, first: np.ndarray, periods: Periods, carried: Array
    ) -> tuple[Array, Array, Array]:
        xp = self.backend.xp
        shape = (len(self.traces), len(periods))
        sums = xp.zeros((*shape, len(self.basis.angles), 4))
        health = xp.zeros((*shape, 4))
        phasors = xp.zeros((shape[1], *self.gain.shape), np.complex128) if self.fft else None
        recorded = np.zeros(shape, bool)
        for c, trace in enumerate(self.traces):
            begin = max(int(np.searchsorted(first, 0)), int(carried is not None))
            end = int(np.searchsorted(first, trace.samples.size - self.extra_samples, "right")) - 1
            if end <= begin:
                continue
            recorded[c, begin:end] = True
            for a, b in pairwise(self._cuts(trace.samples, first, begin, end)):
                samples = self._load(uploader, trace.samples, int(first[a]), int(first[b]))
                part = Periods(periods.first[a : b + 1], periods.lag[a : b + 1])
                period_sums(samples, part.first, self.basis, sums[c, a:b], health[c, a:b])
                if self.fft and phasors is not None:
                    phasors[a:b, c] = self.fft.phasors(samples, part)
        if not recorded.all():
            health = xp.where(xp.asarray(recorded)[..., None], health, np.nan)
        flags = screen_periods(sums, health, self.rails, self.detect_flat)
        if not recorded.all():
            flags[...] = xp.where(xp.asarray(recorded), flags, int(DataFlag.NOT_RECORDED))
        if carried is not None:
            sums[:, 0], flags[:, 0] = carried
        return sums, flags, phasors

    def _lends(self, samples: Samples) -> TypeGuard["ChunkedSamples"]:
        """Tell whether to work on samples where they were decoded, which saves the CPU a copy."""
        long_chunks = getattr(samples, "chunk", 0) > _PERIODS_WORTH_LENDING * self.basis.length
        return long_chunks and not self.fft and not self.backend.on_device

    def _cuts(self, samples: Samples, first: np.ndarray, begin: int, end: int) -> list[int]:
        """Split periods into runs within one chunk, and single ones that straddle two."""
        if not self._lends(samples):
            return [begin, end]
        size = samples.chunk
        edges = np.arange(first[begin] // size * size + size, first[end], size)
        straddling = np.searchsorted(first, edges, "right") - 1
        return sorted({begin, end, *straddling.tolist(), *(straddling + 1).tolist()})

    def _load(self, uploader: Uploader, samples: Samples, start: int, stop: int) -> Array:
        if self._lends(samples) and start // samples.chunk == (stop - 1) // samples.chunk:
            return samples.view(start, stop)
        fill = partial(samples.read_into, start)
        return uploader.upload(stop - start + self.extra_samples, samples.dtype, fill)

    def _undo_gain_changes(self, first: np.ndarray, windows: Array, flags: Array) -> None:
        xp = self.backend.xp
        for c, trace in enumerate(self.traces):
            if not trace.gain_changes:
                continue
            at, gains = np.array([(-np.inf, 1.0), *sorted(trace.gain_changes)]).T
            last = first[1 + self.overlap :] - 1 + self.extra_samples
            before = np.searchsorted(at, first[: len(last)], "right") - 1
            straddles = before != np.searchsorted(at, last, "right") - 1
            windows[:, c] /= xp.asarray(gains[before])[:, None]
            flags[c] |= xp.asarray((straddles * int(DataFlag.GAIN_CHANGE)).astype(np.int32))
