"""Finish each receiver's stacks on one tow: what needs the whole passage, or its samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.backend import Backend
from gpucsem.config import Settings
from gpucsem.conventions import COMPLEX_NAN, HORIZONTAL_PAIRS
from gpucsem.data.gather import Gather
from gpucsem.data.water import Water
from gpucsem.flags import DataFlag
from gpucsem.pipeline.process.step1_source import Source, TowPlan
from gpucsem.pipeline.process.step2_recording import OpenReceiver, uncovered_by_response
from gpucsem.pipeline.process.step3_windows import Share, Streamed, stream_stacks
from gpucsem.screening import saturation
from gpucsem.screening.saturation import Peaks
from gpucsem.spectra.noise_spectrum import BANDS, SEGMENTS, noise_density, segment_samples
from gpucsem.spectra.slow_noise import match_sigma_to_scatter
from gpucsem.spectra.stack import Stacks, remove_curvature_bias
from gpucsem.store.results import Block, empty_block
from gpucsem.timescale import to_unix

_LENGTHS_TO_FOOT = 6.0  # antenna lengths, within which a passage has a top that could saturate


@dataclass(frozen=True)
class StackedReceiver:
    """One receiver on one tow.

    Attributes
    ----------
    block : Block
        Over (source, frequency, component).
    neighbour_correlation : (n_frequency, n_component)
        That of x and y is their mean, which holds however they are turned.
    peaks : Peaks or None
        Near the antenna, if that came near.
    """

    block: Block
    neighbour_correlation: np.ndarray
    peaks: Peaks | None

    def gather(
        self, opened: OpenReceiver, plan: TowPlan, components: Sequence[str], water: Water
    ) -> Gather:
        """Label the block's own arrays."""
        return Gather(
            receiver=opened.receiver.id,
            tow=plan.tow.id,
            place=opened.receiver.place,
            heading=np.nan,
            water=water,
            track=plan.antenna,
            frequency=plan.frequency,
            components=components,
            **self.block,  # type: ignore[arg-type]
        )


def stack_together(
    receivers: Sequence[OpenReceiver],
    plan: TowPlan,
    source: Source,
    components: Sequence[str],
    settings: Settings,
    backend: Backend,
) -> list[StackedReceiver]:
    """Stack receivers that have equally many channels."""
    limit = settings.input.max_offset
    shares = [share_of(opened, plan, limit) for opened in receivers]
    active = [share for share in shares if share.stacks]
    streamed = iter(stream_stacks(active, plan, source, settings, backend) if active else [])
    finished = []
    for share in shares:
        shape = (plan.n_stack, len(plan.harmonics), len(components))
        block, neighbours = empty_block(shape, DataFlag.NOT_RECORDED), np.zeros(shape[1:])
        peaks = None
        if share.stacks:
            own = next(streamed)
            columns = [components.index(channel) for channel in share.opened.channels]
            if settings.stack.method == "robust":
                neighbours[:, columns] = _refine(own.stacks, share.opened.channels, plan.size).T
            _place(own.stacks, share, components, block)
            peaks = _peaks(own, share, plan)
        _blank_uncovered(share.opened, plan.frequency, components, block)
        block["flags"] |= plan.navigation_flags[:, None, None]
        beyond = plan.out_of_range(share.opened.receiver, limit)
        for name, blank in empty_block((), DataFlag.OUT_OF_RANGE).items():
            block[name][beyond] = blank
        finished.append(StackedReceiver(block, neighbours, peaks))
    return finished


def share_of(opened: OpenReceiver, plan: TowPlan, max_offset: float | None) -> Share:
    recorded = plan.stacks_within(opened.receiver)
    distance = plan.antenna.distance_from(opened.receiver.place)
    within = np.flatnonzero(~plan.out_of_range(opened.receiver, max_offset))
    if not within.size:
        return Share(opened, range(0), range(0))
    # One more on each side, for the curvature, so that a limit biases no stack within it.
    stacks = range(max(recorded.start, within[0] - 1), min(recorded.stop, within[-1] + 2))
    near = stacks.start + np.flatnonzero(distance[stacks.start : stacks.stop] < saturation.REACH)
    is_close = near.size and distance.min() < _LENGTHS_TO_FOOT * plan.tow.attributes.dipole_length
    return Share(opened, stacks, range(near[0], near[-1] + 1) if is_close else range(0))


def _refine(stacks: Stacks, channels: list[str], size: int) -> np.ndarray:
    """Use each stack's neighbours, in place, and return their correlation (channel, harmonic)."""
    neighbours = match_sigma_to_scatter(stacks, [channel[0] for channel in channels])
    remove_curvature_bias(stacks, size)
    for pair in HORIZONTAL_PAIRS.values():
        rows = [channels.index(name) for name in pair if name in channels]
        if neighbours[rows].any():
            power = np.nansum(stacks.sigma[:, rows] ** 2, axis=0)
            total = power.sum(axis=0)
            neighbours[rows] = (power * neighbours[rows]).sum(axis=0) / np.where(total, total, 1)
    return neighbours


def _peaks(streamed: Streamed, share: Share, plan: TowPlan) -> Peaks | None:
    if not share.extremes:
        return None
    opened = share.opened
    numbers = np.arange(share.extremes.start * plan.size, share.extremes.stop * plan.size)
    seconds = plan.start - opened.timing.start + plan.step * numbers
    # With a period to spare, as the two kinds of window start half a step apart.
    first, last = opened.timing.sample_numbers(seconds + np.array([[0.0], [2 * plan.step]]))
    low, high = {}, {}
    for name, reader, extremes in zip(
        opened.channels, opened.readers, streamed.extremes, strict=True
    ):
        is_recorded = (first >= 0) & (last < reader.size)
        is_recorded &= np.isfinite(extremes[:, 0]) & np.isfinite(extremes[:, 1])
        low[name], high[name] = np.where(is_recorded, extremes.T, np.nan)
    switched = [name for name, channel in opened.receiver.channels.items() if channel.gain_changes]
    return Peaks(to_unix(plan.start + plan.step * (numbers + 0.5)), low, high, frozenset(switched))


def _blank_uncovered(
    opened: OpenReceiver, frequency: np.ndarray, components: Sequence[str], block: Block
) -> None:
    """Make the frequencies missing that a sensor's response does not reach."""
    for number, (channel, attributes) in enumerate(opened.receiver.channels.items()):
        if not attributes.response:
            continue
        outside = uncovered_by_response(attributes, frequency)
        if outside.any():
            entered = [channel]
            if opened.levelling is not None:
                entered = [
                    opened.channels[row] for row in np.flatnonzero(opened.levelling[:, number])
                ]
            for column in map(components.index, entered):
                block["field"][:, outside, column] = COMPLEX_NAN
                block["sigma"][:, outside, column] = np.nan
                block["flags"][:, outside, column] |= int(DataFlag.NO_SENSOR_RESPONSE)


def _place(stacks: Stacks, share: Share, components: Sequence[str], block: Block) -> None:
    channels, rows = share.opened.channels, slice(share.stacks.start, share.stacks.stop)
    for c, channel in enumerate(channels):
        at = (rows, slice(None), components.index(channel))
        block["field"][at] = stacks.value[:, c]
        block["sigma"][at] = stacks.sigma[:, c]
        block["flags"][at] = stacks.flags[:, c, None]
        block["windows"][at] = stacks.count[:, c, None]
        x, y = HORIZONTAL_PAIRS[channel[0]]
        if channel in (x, y) and x in channels and y in channels:
            block["xy_correlation"][at] = stacks.correlation[:, channels.index(x)]


class NoiseSample:
    """The samples at the far end of a passage, which are copied while they are stacked."""

    def __init__(self, share: Share, plan: TowPlan) -> None:
        self.opened, self.period = share.opened, plan.tow.attributes.period
        timing = share.opened.timing
        edges = np.array([share.stacks.start, share.stacks.stop])
        first, last = timing.sample_numbers(
            plan.start - timing.start + edges * plan.size * plan.step
        )
        first, last = max(int(first) + 1, 0), min(int(last), self.opened.receiver.n_sample)
        count = min(SEGMENTS * segment_samples(self.period, timing.rate), max(last - first, 0))
        self.length = count // (2 * SEGMENTS) * 2
        distance = plan.antenna.distance_from(self.opened.receiver.place)[edges - [0, 1]]
        self.start = first if distance[0] > distance[1] else last - count
        self.copies = [reader.copy_in_passing(self.start, count) for reader in self.opened.readers]

    def density(self, components: Sequence[str]) -> np.ndarray:
        """Return (component, band) in V/m or A/m per √Hz, once the passage has been stacked."""
        density = np.full((len(components), len(BANDS)), np.nan)
        opened = self.opened
        traces = opened.traces(BANDS) if self.length else []
        for name, trace, samples in zip(opened.channels, traces, self.copies, strict=False):
            gains = [1.0, *(gain for at, gain in sorted(trace.gain_changes) if at <= self.start)]
            counts = noise_density(samples, self.length, self.period, opened.timing.rate)
            is_uncovered = uncovered_by_response(opened.receiver.channels[name], BANDS)
            in_units = counts * np.abs(trace.gain / gains[-1])
            density[components.index(name)] = np.where(is_uncovered, np.nan, in_units)
        return density
