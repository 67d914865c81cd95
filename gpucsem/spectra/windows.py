"""Stream the channels of one or more recordings, block by block, into window phasors."""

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
from gpucsem.spectra.period_sums import (
    HIGH,
    LOW,
    SMOOTH,
    Bases,
    period_sums,
    period_sums_on_device,
    shared_basis,
)
from gpucsem.spectra.periods import Periods
from gpucsem.spectra.screening import Screen
from gpucsem.spectra.triangle import triangles

_BLOCK_BYTES, _PERIODS_WORTH_LENDING = 2**23, 200
_DEVICE_BLOCK = 4  # times `_BLOCK_BYTES`, as the blocks of many series go up together

WindowBlock = tuple[slice, Array, Array]
"""Window numbers, phasors (n_recording, n_window, n_channel, n_harmonic) and `DataFlag` bits
(n_recording, n_window, n_channel), on the backend. A flagged phasor has no meaning."""


class Samples(Protocol):
    """A long 1-D series that is read in order."""

    size: int
    dtype: np.dtype

    def read_into(self, start: int, out: np.ndarray) -> None: ...


class ChunkedSamples(Samples, Protocol):
    chunk: int

    def view(self, start: int, stop: int) -> np.ndarray:
        """Lend samples of one chunk, until the next read."""


class PerWindow(Protocol):
    """An array over windows, or what can give slices of one."""

    def __getitem__(self, windows: slice) -> np.ndarray: ...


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


@dataclass(frozen=True)
class Recording:
    """Channels that share a clock.

    Attributes
    ----------
    periods : Periods
        They may pass the recording's ends.
    length : float
        Samples per period.
    wanted : range
        The periods to read. The others count as not recorded.
    """

    traces: Sequence[Trace]
    periods: Periods
    length: float
    wanted: range


class BatchStream:
    """Windows of several recordings, which have equally many channels and periods.

    On a device, all of a block's samples go up together, and each kernel is launched once for it.

    Parameters
    ----------
    harmonics : sequence of int
        Cycles per period.
    method : "triangle" or "first-difference"
        A triangle spans two periods, so there is one window fewer than periods.
    detect_flat : int
        As in `Screen`.
    stack_size : int
        Windows in a stack. Blocks hold whole stacks, so flags do not depend on their size.

    Attributes
    ----------
    extremes : array, (n_series, n_window, 2)
        The least and the greatest sample of each window's first period, in the latest block. They
        have no meaning where that period is not recorded.
    """

    extremes: Array

    def __init__(
        self,
        recordings: Sequence[Recording],
        harmonics: Sequence[int],
        method: str,
        backend: Backend,
        detect_flat: int,
        stack_size: int,
    ) -> None:
        self.recordings, self.backend, self.stack_size = recordings, backend, stack_size
        self.detect_flat, xp = detect_flat, backend.xp
        is_triangle = method == "triangle"
        self.ffts = [
            FirstDifference(r.length, harmonics, xp) for r in recordings if not is_triangle
        ]
        summed = tuple(harmonics) if is_triangle else ()
        self.bases = Bases([shared_basis(recording.length, summed) for recording in recordings], xp)
        self.basis = self.bases.each[0]
        self.overlap, self.extra_samples = (1, 0) if is_triangle else (0, 2)
        self.n_window = len(recordings[0].periods) - self.overlap
        self.traces = [trace for recording in recordings for trace in recording.traces]
        self.shape = (len(recordings), len(recordings[0].traces))
        gain = np.array([trace.gain for trace in self.traces], np.complex128)
        self.gain = xp.asarray(gain.reshape(*self.shape, -1))

    def stacks_per_block(self, size: int) -> int:
        """Return how many stacks of `size` windows suit the CPU's cache, or the device's memory."""
        length = max(recording.length for recording in self.recordings)
        if not self.backend.on_device:
            return max(1, int(_BLOCK_BYTES / (8 * length) / size))
        # Two buffers of samples; sums, phasors and the stack's work space; or the FFT's copies.
        per_series = 8 * length + 96 * (self.gain.shape[-1] + 1) + 40 * length * bool(self.ffts)
        budget = self.backend.batch_bytes(_DEVICE_BLOCK * _BLOCK_BYTES)
        return max(1, int(budget / (per_series * len(self.traces)) / size))

    @contextmanager
    def batches(
        self, size: int, source: PerWindow, source_flags: np.ndarray
    ) -> Iterator[Iterator[WindowBlock]]:
        """Open an iterator over about `size` windows at a time. The triangle reads a sample once.

        `source` (n_window, n_harmonic) multiplies the windows, and `source_flags` (n_window,) join
        their flags. On a device, work on the blocks belongs inside the context, in their stream.
        """
        size = min(max(size // self.stack_size, 1) * self.stack_size, self.n_window)
        capacities = [
            (int((size + 1) * recording.length * 1.001) + 8) * trace.samples.dtype.itemsize
            for recording in self.recordings
            for trace in recording.traces
        ]
        capacity = sum(capacities) if self.backend.on_device else max(capacities)
        with sample_stream(self.backend, capacity) as uploader:
            yield self._blocks(uploader, size, source, source_flags)

    def _blocks(
        self, uploader: Uploader, size: int, source: PerWindow, source_flags: np.ndarray
    ) -> Iterator[WindowBlock]:
        xp = self.backend.xp
        rails = np.array([trace.rails for trace in self.traces], np.float64)
        screen = Screen(rails, self.shape, self.overlap, self.stack_size, self.detect_flat, xp)
        carried = None  # the sums and health of the period that two blocks share
        for start in range(0, self.n_window, size):
            stop = min(start + size, self.n_window)
            edges = slice(start, stop + self.overlap + 1)
            first = np.array([recording.periods.first[edges] for recording in self.recordings])
            lag = np.array([recording.periods.lag[edges] for recording in self.recordings])
            periods = Periods(xp.asarray(first), xp.asarray(lag))
            recorded = self._recorded(first, start)
            to_read = np.maximum(recorded, int(carried is not None))
            sums, health, phasors = self._measure(uploader, first, periods, to_read)
            if carried is not None:
                sums[:, 0], health[:, 0] = carried
            if self.overlap and stop < self.n_window:
                carried = (sums[:, -1], health[:, -1])

            self.extremes = health[:, : stop - start, LOW : HIGH + 1]
            flags = screen.flags(sums, health, recorded, source_flags[start:stop])
            factor = xp.asarray(np.ascontiguousarray(source[start:stop]))
            if self.ffts:
                windows = phasors * self.gain[:, None] * factor[:, None]
            else:
                windows = triangles(sums, periods, self.bases, self.gain, factor)
            self._undo_gain_changes(first, windows, flags)
            yield slice(start, stop), windows, flags

    def _recorded(self, first: np.ndarray, start: int) -> np.ndarray:
        """Return each series' first period of a block that it has, and one past its last."""
        spans = []
        for recording, edges in zip(self.recordings, first, strict=True):
            begin = max(int(np.searchsorted(edges, 0)), recording.wanted.start - start)
            begin = min(begin, len(edges) - 1)
            for trace in recording.traces:
                last = trace.samples.size - self.extra_samples
                end = min(
                    int(np.searchsorted(edges, last, "right")) - 1, recording.wanted.stop - start
                )
                spans.append((begin, max(begin, end)))
        return np.array(spans, np.int64)

    def _measure(
        self, uploader: Uploader, first: np.ndarray, periods: Periods, spans: np.ndarray
    ) -> tuple[Array, Array, Array]:
        """Return the periods' sums and health by series, and with an FFT their phasors."""
        xp = self.backend.xp
        n_recording, n_channel = self.shape
        shape = (len(self.traces), first.shape[1] - 1)
        # What is not recorded is flagged, so its values do not matter, but on a CPU could be slow.
        blank = xp.empty if self.backend.on_device else np.zeros
        sums = blank((*shape, len(self.basis.angles), 4))
        health = blank((*shape, 4))
        phasors = None
        if self.ffts:
            phasors = xp.zeros((n_recording, shape[1], *self.gain.shape[1:]), np.complex128)
        load = self._sum_on_device if self.backend.on_device else self._sum_on_host
        for series, begin, end, samples in load(uploader, first, periods, spans, sums, health):
            if phasors is not None:
                recording, channel = divmod(series, n_channel)
                part = Periods(
                    periods.first[recording, begin : end + 1],
                    periods.lag[recording, begin : end + 1],
                )
                phasors[recording, begin:end, channel] = self.ffts[recording].phasors(samples, part)
        return sums, health, phasors

    def _sum_on_host(
        self,
        uploader: Uploader,
        first: np.ndarray,
        periods: Periods,
        spans: np.ndarray,
        sums: Array,
        health: Array,
    ) -> Iterator[tuple[int, int, int, Array]]:
        """Fill `sums` and `health`, and yield each series, run of periods and its samples."""
        for series, (trace, span) in enumerate(zip(self.traces, spans.tolist(), strict=True)):
            recording = series // self.shape[1]
            source = trace.samples
            for a, b in pairwise(self._cuts(source, first[recording], *span)):
                start, stop = int(first[recording, a]), int(first[recording, b])
                if self._lends(source) and start // source.chunk == (stop - 1) // source.chunk:
                    samples = source.view(start, stop)
                else:
                    count = stop - start + self.extra_samples
                    fill = partial(source.read_into, start)
                    samples = uploader.upload(count, source.dtype, fill)
                basis = self.bases.each[recording]
                edges = first[recording, a : b + 1]
                period_sums(samples, edges, basis, sums[series, a:b], health[series, a:b])
                yield series, a, b, samples

    def _sum_on_device(
        self,
        uploader: Uploader,
        first: np.ndarray,
        periods: Periods,
        spans: np.ndarray,
        sums: Array,
        health: Array,
    ) -> Iterator[tuple[int, int, int, Array]]:
        """Do what `_sum_on_host` does, with one upload and one launch for each type of sample."""
        for dtype in dict.fromkeys(trace.samples.dtype for trace in self.traces):
            rows, parts, total = [], [], 0
            for series, (begin, end) in enumerate(spans.tolist()):
                recording = series // self.shape[1]
                source = self.traces[series].samples
                if source.dtype == dtype and end > begin:
                    count = (
                        int(first[recording, end] - first[recording, begin]) + self.extra_samples
                    )
                    rows.append((series, recording, total, begin, end))
                    parts.append(
                        (source, int(first[recording, begin]), slice(total, total + count))
                    )
                    total += count
            if not rows:
                continue
            samples = uploader.upload(total, dtype, partial(_read_parts, parts))
            period_sums_on_device(samples, np.array(rows), periods.first, self.bases, sums, health)
            for (series, _, _, begin, end), (_, _, place) in zip(rows, parts, strict=True):
                yield series, begin, end, samples[place]

    def _lends(self, samples: Samples) -> TypeGuard["ChunkedSamples"]:
        """Tell whether to work on samples where they were decoded, which saves the CPU a copy."""
        long_chunks = getattr(samples, "chunk", 0) > _PERIODS_WORTH_LENDING * self.basis.length
        return long_chunks and not self.ffts

    def _cuts(self, samples: Samples, first: np.ndarray, begin: int, end: int) -> list[int]:
        """Split periods into runs within one chunk, and single ones that straddle two."""
        if end <= begin or not self._lends(samples):
            return sorted({begin, end})
        size = samples.chunk
        edges = np.arange(first[begin] // size * size + size, first[end], size)
        straddling = np.searchsorted(first, edges, "right") - 1
        return sorted({begin, end, *straddling.tolist(), *(straddling + 1).tolist()})

    def _undo_gain_changes(self, first: np.ndarray, windows: Array, flags: Array) -> None:
        xp = self.backend.xp
        for series, trace in enumerate(self.traces):
            if not trace.gain_changes:
                continue
            recording, channel = divmod(series, self.shape[1])
            at, gains = np.array([(-np.inf, 1.0), *sorted(trace.gain_changes)]).T
            last = first[recording, 1 + self.overlap :] - 1 + self.extra_samples
            before = np.searchsorted(at, first[recording, : len(last)], "right") - 1
            straddles = before != np.searchsorted(at, last, "right") - 1
            windows[recording, :, channel] /= xp.asarray(gains[before])[:, None]
            bits = (straddles * int(DataFlag.GAIN_CHANGE)).astype(np.int32)
            flags[recording, :, channel] |= xp.asarray(bits)


def _read_parts(parts: list[tuple[Samples, int, slice]], out: np.ndarray) -> None:
    for samples, start, place in parts:
        samples.read_into(start, out[place])


class WindowStream(BatchStream):
    """Windows of one recording, whose periods have these `edges`, as fractional sample numbers."""

    def __init__(
        self,
        traces: Sequence[Trace],
        edges: np.ndarray,
        harmonics: Sequence[int],
        method: str,
        backend: Backend,
        detect_flat: int = SMOOTH,
        stack_size: int = 1,
    ) -> None:
        periods = Periods.from_edges(edges)
        length = float(edges[-1] - edges[0]) / len(periods)
        recording = Recording(traces, periods, length, range(len(periods)))
        super().__init__([recording], harmonics, method, backend, detect_flat, stack_size)

    @contextmanager
    def blocks(self, size: int, source: PerWindow) -> Iterator[Iterator[WindowBlock]]:
        """Do what `batches` does, without the axis of recordings."""
        with self.batches(size, source, np.zeros(self.n_window, np.int32)) as batches:
            yield ((numbers, windows[0], flags[0]) for numbers, windows, flags in batches)
