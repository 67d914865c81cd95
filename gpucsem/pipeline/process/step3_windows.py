"""Stream receivers on one tow into stacks. Samples and windows are held a block at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.backend import Backend, array_module, to_host
from gpucsem.config import Settings
from gpucsem.conventions import Array
from gpucsem.pipeline.process.step1_source import Source, TowPlan
from gpucsem.pipeline.process.step2_recording import OpenReceiver
from gpucsem.screening import Screening
from gpucsem.spectra.calibration import level_windows
from gpucsem.spectra.period_sums import CONSTANT, SMOOTH
from gpucsem.spectra.prewhitening import prewhiten, spell_stacks
from gpucsem.spectra.stack import Stacks, stack_into
from gpucsem.spectra.triangle import NEIGHBOUR_CORRELATION
from gpucsem.spectra.windows import BatchStream, PerWindow

# Of each kind of window: the correlation of neighbours, and the variance of its weights in time.
_SHAPES = {"triangle": (NEIGHBOUR_CORRELATION, 1 / 6), "first-difference": (0.0, 1 / 12)}
_MOST_WAITING = 2**22  # values of finished stacks on a device, beyond which they come down


@dataclass(frozen=True)
class Share:
    """A receiver's part in a tow: the `stacks` to compute, and those to keep the `extremes` of."""

    opened: OpenReceiver
    stacks: range
    extremes: range


@dataclass(frozen=True)
class Streamed:
    """A share's stacks on the host, and periods' extremes (n_channel, n_window, 2) in counts."""

    stacks: Stacks
    extremes: np.ndarray


def stream_stacks(
    shares: Sequence[Share], plan: TowPlan, source: Source, settings: Settings, backend: Backend
) -> list[Streamed]:
    """Stack receivers that have equally many channels, and some stacks each."""
    # Spells are counted from the tow's start, so that no receiver's depend on the others.
    spell = spell_stacks(plan.size)
    span = _hull(share.stacks for share in shares)
    span = range(span.start // spell * spell, span.stop)
    peaked = _hull(share.extremes for share in shares)
    traces = [share.opened.traces(plan.frequency) for share in shares]
    recordings = [
        plan.recording(own, share.opened.timing, span, share.stacks)
        for own, share in zip(traces, shares, strict=True)
    ]
    flatness = _flatness(settings, shares)
    stream = BatchStream(recordings, plan.cycles, plan.method, backend, flatness, plan.size)
    count = stream.stacks_per_block(plan.size)
    size = (count // spell * spell or count) * plan.size
    first = span.start * plan.size
    stacks, extremes, shapes = _Downloads(), _Downloads(), []

    def levelled(blocks: Iterable[tuple[slice, Array, Array]]) -> Iterator[tuple[Array, Array]]:
        for numbers, windows, flags in blocks:
            start, stop = ((n - span.start) * plan.size - numbers.start for n in _ends(peaked))
            if stop > 0 and start < windows.shape[1]:
                extremes.add(stream.extremes[:, max(start, 0) : stop].swapaxes(0, 1))
            for number, share in enumerate(shares):
                if share.opened.levelling is not None:
                    windows[number], flags[number] = level_windows(
                        windows[number], flags[number], share.opened.levelling
                    )
            yield windows, flags

    # A device's stream stays current within this context.
    with stream.batches(size, _From(source.inverse_moment, first), source.flags[first:]) as blocks:
        for windows, flags in _whole_spells(levelled(blocks), spell * plan.size, stream.n_window):
            shapes.append((len(shares) * windows.shape[1] // plan.size, *windows.shape[2:]))
            stacks.add(_stacked(windows, flags, shapes[-1], plan, settings.stack.method))
        whole = _joined(stacks.on_host(), shapes, len(shares))
        peaks = np.concatenate([np.empty(0), *extremes.on_host()])

    peaks = peaks.reshape(-1, len(shares), len(traces[0]), 2)
    streamed = []
    for number, share in enumerate(shares):
        rows = slice(*(n - span.start for n in _ends(share.stacks)))
        periods = slice(*((n - peaked.start) * plan.size for n in _ends(share.extremes)))
        own = Stacks(*(array[number, rows] for array in whole))
        streamed.append(Streamed(own, peaks[periods, number].swapaxes(0, 1)))
    return streamed


def _ends(numbers: range) -> tuple[int, int]:
    return numbers.start, numbers.stop


def _hull(ranges: Iterable[range]) -> range:
    filled = [numbers for numbers in ranges if numbers] or [range(0)]
    return range(min(numbers.start for numbers in filled), max(numbers.stop for numbers in filled))


def _whole_spells(
    blocks: Iterable[tuple[Array, Array]], spell: int, n_window: int
) -> Iterator[tuple[Array, Array]]:
    """Join and cut blocks of windows and flags, so that each ends with a spell or with the last."""
    held: list[tuple[Array, Array]] = []
    for block in blocks:
        held.append(block)
        count = sum(windows.shape[1] for windows, _ in held)
        ready = count if count == n_window else count // spell * spell
        if not ready:
            continue
        xp = array_module(block[0])
        both = block if len(held) == 1 else [xp.concatenate(a, 1) for a in zip(*held, strict=True)]
        windows, flags = (xp.ascontiguousarray(array[:, :ready]) for array in both)
        held = [(both[0][:, ready:], both[1][:, ready:])] if ready < count else []
        n_window -= ready
        yield windows, flags


def _stacked(
    windows: Array, flags: Array, shape: tuple[int, ...], plan: TowPlan, method: str
) -> Array:
    """Return the memory of `Stacks`. To the kernel, each receiver's are simply more stacks."""
    memory = array_module(windows).empty(Stacks.words(shape))
    stacks, shaping = Stacks.within(memory, shape), _SHAPES[plan.method]
    flat = windows.reshape(-1, *shape[1:]), flags.reshape(-1, shape[1])
    used = stack_into(stacks, *flat, method, *shaping)
    if method == "robust":
        prewhiten(windows, used.reshape(flags.shape), stacks, *shaping)
    return memory


def _joined(
    memories: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]], n_receiver: int
) -> list[np.ndarray]:
    """Return the arrays of `Stacks` over (receiver, stack, …), from consecutive memories."""
    parts = [vars(Stacks.within(*pair)).values() for pair in zip(memories, shapes, strict=True)]
    return [
        np.concatenate(
            [array.reshape(n_receiver, -1, *array.shape[1:]) for array in column], axis=1
        )
        for column in zip(*parts, strict=True)
    ]


class _Downloads:
    """Arrays of float64 on the backend, which come to the host flat, many in one copy."""

    def __init__(self) -> None:
        self.waiting: list[Array] = []
        self.arrived: list[np.ndarray] = []

    def add(self, values: Array) -> None:
        self.waiting.append(values.reshape(-1))
        if sum(map(len, self.waiting)) > _MOST_WAITING:
            self.on_host()

    def on_host(self) -> list[np.ndarray]:
        waiting, self.waiting = self.waiting, []
        if waiting and array_module(waiting[0]) is not np:
            whole = to_host(array_module(waiting[0]).concatenate(waiting))
            waiting = np.split(whole, np.cumsum([len(values) for values in waiting])[:-1])
        self.arrived += waiting
        return self.arrived


@dataclass(frozen=True)
class _From:
    """Values over windows, from some window on, without reading them."""

    values: PerWindow
    first: int

    def __getitem__(self, windows: slice) -> np.ndarray:
        return self.values[self.first + windows.start : self.first + windows.stop]


def _flatness(settings: Settings, shares: Sequence[Share]) -> int:
    """Return how flat a period must be to count as dead, for receivers that go together."""
    if not settings.spectra.detect_flat:
        return 0
    subject = f"Receiver {shares[0].opened.receiver.id}"
    applies = Screening(settings.screening.skip).applies("made_up_samples", subject)
    return SMOOTH if applies else CONSTANT
