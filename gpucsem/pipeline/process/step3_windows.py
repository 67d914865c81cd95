"""Stream one receiver on one tow into stacks, in memory that does not grow with the tow."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from gpucsem.backend import Backend, array_module, to_host
from gpucsem.config import Settings
from gpucsem.conventions import HORIZONTAL_PAIRS
from gpucsem.flags import DataFlag
from gpucsem.pipeline.process.step1_source import Source, TowPlan
from gpucsem.pipeline.process.step2_recording import (
    channel_trace,
    receiver_levelling,
    receiver_timing,
)
from gpucsem.spectra.calibration import level_windows
from gpucsem.spectra.stack import Stacks, remove_curvature_bias, stack_windows
from gpucsem.spectra.triangle import NEIGHBOUR_CORRELATION
from gpucsem.store.results import empty_block
from gpucsem.store.survey import Receiver


def stack_in_slabs(
    receiver: Receiver, plan: TowPlan, source: Source, components: Sequence[str],
    settings: Settings, backend: Backend, step: int,
) -> Iterator[dict[str, np.ndarray]]:  # fmt: skip
    """Yield arrays over (source, frequency, component), for `step` sources at a time."""
    span = plan.stacks_within(receiver)
    held: list[Stacks] = []
    first = end = span.start  # the stacks that are held
    with closing(_raw_stacks(receiver, plan, source, span, settings, backend)) as parts:
        for start in range(0, plan.n_stack, step):
            stop = min(start + step, plan.n_stack)
            shape = (stop - start, len(plan.harmonics), len(components))
            block = empty_block(shape, DataFlag.NOT_RECORDED)
            low, high = max(start, span.start), min(stop, span.stop)
            if low < high:
                while end < min(high + 1, span.stop):  # curvature needs a neighbour on each side
                    held.append(next(parts))
                    end += len(held[-1].value)
                joined = _joined(held)
                held = [Stacks(*(array[high - 1 - first :].copy() for array in joined))]
                stacks = Stacks(*map(to_host, joined))
                if settings.stack.method == "robust":
                    remove_curvature_bias(stacks, plan.size)
                own = Stacks(
                    *(array[low - first : high - first] for array in vars(stacks).values())
                )
                _place(
                    own,
                    list(receiver.channels),
                    components,
                    block,
                    slice(low - start, high - start),
                )
                first = high - 1
            yield block


def _joined(parts: list[Stacks]) -> list[Any]:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return [array_module(column[0]).concatenate(column) for column in columns]


class _From:
    """An array from some row on, without reading it."""

    def __init__(self, array: Any, first: int) -> None:
        self.array, self.first = array, first

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.array[self.first + rows.start : self.first + rows.stop]


def _raw_stacks(
    receiver: Receiver,
    plan: TowPlan,
    source: Source,
    span: range,
    settings: Settings,
    backend: Backend,
) -> Generator[Stacks, None, None]:
    """Yield consecutive stacks on the backend. A device's stream stays current meanwhile."""
    traces = [channel_trace(receiver, channel, plan.frequency) for channel in receiver.channels]
    levelling, timing = receiver_levelling(receiver), receiver_timing(receiver)
    stream = plan.windows(traces, timing, span, backend, settings.spectra.detect_flat)
    shaping = (NEIGHBOUR_CORRELATION, 1 / 6) if plan.method == "triangle" else (0.0, 1 / 12)
    moment: Any = _From(source.inverse_moment, span.start * plan.size)
    with stream.blocks(stream.stacks_per_block(plan.size) * plan.size, moment) as blocks:
        for numbers, windows, flags in blocks:
            if levelling is not None:
                windows, flags = level_windows(windows, flags, levelling)
            flags |= backend.xp.asarray(source.flags[span.start * plan.size :][numbers])[:, None]
            yield stack_windows(windows, flags, plan.size, settings.stack.method, *shaping)


def _place(
    stacks: Stacks,
    channels: list[str],
    components: Sequence[str],
    block: dict[str, np.ndarray],
    rows: slice,
) -> None:
    for c, channel in enumerate(channels):
        at = (rows, slice(None), components.index(channel))
        block["field"][at], block["sigma"][at] = stacks.value[:, c], stacks.sigma[:, c]
        block["flags"][at], block["windows"][at] = (
            stacks.flags[:, c, None],
            stacks.count[:, c, None],
        )
        x, y = HORIZONTAL_PAIRS[channel[0]]
        if channel in (x, y) and x in channels and y in channels:
            block["xy_correlation"][at] = stacks.correlation[:, channels.index(x)]
