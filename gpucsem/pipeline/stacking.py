"""The first stage: from a survey to stacks in each receiver's own frame."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpucsem.backend import Backend, to_host
from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS, HORIZONTAL_PAIRS
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.location import Location, concurrently
from gpucsem.pipeline.recording import channel_trace, receiver_levelling, receiver_timing
from gpucsem.pipeline.scheduling import UNREADABLE, Runner, cause_of
from gpucsem.pipeline.source import Source, TowPlan, measure_source, plan_tow
from gpucsem.pipeline.summary import log_dropped
from gpucsem.spectra.calibration import level_windows
from gpucsem.spectra.stack import Stacks, remove_curvature_bias, stack_windows
from gpucsem.spectra.triangle import NEIGHBOUR_CORRELATION
from gpucsem.store import results
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.survey import Receiver, Survey

_MEASURED = "Measured"
_BLOCK_BYTES = 2**23  # of one channel's samples


def without(ids: Sequence[str], excluded: Sequence[str], kind: str) -> list[str]:
    """Apply `input.exclude_receivers` or `input.exclude_tows`."""
    if unknown := sorted(set(excluded) - set(ids)):
        raise SettingsError(f"input.exclude_{kind} lists {unknown[0]}, which is not in the input.")
    if not (kept := [name for name in ids if name not in excluded]):
        raise InputError(f"The input has no {kind} to process.")
    return kept


class StackingStage:
    """Checks a survey when created, so that bad input is refused before anything is written.

    `failures` maps each unreadable receiver to the cause.
    """

    def __init__(self, survey: Survey, settings: Settings) -> None:
        self.settings = settings
        self.ids = without(survey.receiver_ids, settings.input.exclude_receivers, "receivers")
        self.receivers: dict[str, Receiver] = {}
        self.failures: dict[str, str] = {}
        self._sources: dict[str, Source] = {}

        def read(name: str) -> Receiver | str:
            try:
                receiver_timing(receiver := survey.receiver(name))
                return receiver
            except UNREADABLE as error:
                return cause_of(error)

        for name, found in zip(self.ids, concurrently(read, self.ids, survey.root), strict=True):
            if isinstance(found, str):
                self.failures[name] = found
            else:
                self.receivers[name] = found
        if not self.receivers:
            raise InputError(" ".join(self.failures.values()))
        readable = list(self.receivers.values())
        self.components = [c for c in COMPONENTS if any(c in r.channels for r in readable)]
        tows = without(survey.tow_ids, settings.input.exclude_tows, "tows")
        self.plans = concurrently(
            lambda name: plan_tow(survey.tow(name), readable, settings), tows, survey.root
        )

    @property
    def layout(self) -> list[Any]:
        """What decides the shape of the results, besides the input's files and the settings."""
        return [self.components, [plan.harmonics for plan in self.plans]]

    def run(self, root: Location, backend: Backend, runner: Runner | None = None) -> None:
        """Write the stacks and the receiver table."""
        runner, tows = runner or Runner(self.settings), [plan.tow.id for plan in self.plans]
        runner.run(_MEASURED, partial(self._measure, root, runner.journal), [(t,) for t in tows])
        units = [(name, tow) for tow in tows for name in self.ids]
        stack = partial(self._stack, root, runner.journal, backend)
        for (name, _), cause in runner.run("Stacked", stack, units, "{} on {}").items():
            self.failures.setdefault(name, cause)

        def column(key: str) -> np.ndarray:
            known = {name: getattr(r.attributes, key) for name, r in self.receivers.items()}
            return np.array([known.get(name) for name in self.ids], float)

        table = {key: column(key) for key in ("easting", "northing", "depth")}
        table |= {key: np.full(len(self.ids), np.nan) for key in ("heading", "clock_offset")}
        table |= {"given_heading": column("heading"), "receiver": np.array(self.ids)}
        unreadable = [ReceiverFlag.UNREADABLE * (name in self.failures) for name in self.ids]
        table["flags"] = np.array(unreadable, np.uint16)
        results.write_table(
            root / "receivers", {k: (["receiver"], v) for k, v in table.items()}, {}
        )

    def _plan(self, tow: str) -> TowPlan:
        return next(plan for plan in self.plans if plan.tow.id == tow)

    def _measure(self, root: Location, journal: Journal, tow: str) -> Outcome:
        plan = self._plan(tow)
        source = measure_source(plan, self.settings)
        labels = {
            "receiver": (["receiver"], self.ids),
            "component": (["component"], self.components),
        }
        attributes = {
            "heading": source.course,
            "dipole_length": plan.tow.attributes.dipole_length,
            "frame": "receiver",
            "period": plan.tow.attributes.period,
            "windows_per_stack": plan.size,
        }
        journal.check()
        results.create_tow(root, tow, {**source.variables, **labels}, attributes)
        return {"inverse_moment": source.inverse_moment, "flags": source.flags}

    def _stack(
        self, root: Location, journal: Journal, backend: Backend, name: str, tow: str
    ) -> Outcome:
        plan, block, cause = self._plan(tow), None, self.failures.get(name)
        if receiver := self.receivers.get(name):
            if not (source := self._sources.get(tow)):  # units come tow by tow
                measured = journal.load(journal.entry(_MEASURED, tow))
                source = Source(measured["inverse_moment"], measured["flags"], {}, np.nan)
                self._sources = {tow: source}
            try:
                block = stack_receiver(
                    receiver, plan, source, self.components, self.settings, backend
                )
            except UNREADABLE as error:
                cause = cause_of(error)
        shape = (plan.n_stack, len(plan.harmonics), len(self.components))
        block = block or results.empty_block(shape, DataFlag.UNREADABLE)
        log_dropped(f"Receiver {name} on {tow}", block["flags"])
        journal.check()
        results.write_block(root, tow, self.ids.index(name), block)
        return {"failure": cause} if cause else {}


def stack_receiver(
    receiver: Receiver,
    plan: TowPlan,
    source: Source,
    components: Sequence[str],
    settings: Settings,
    backend: Backend,
) -> dict[str, np.ndarray]:
    """Stream one receiver on one tow into arrays over (source, frequency, component)."""
    shape = (plan.n_stack, len(plan.harmonics), len(components))
    block = results.empty_block(shape, DataFlag.NOT_RECORDED)
    span = plan.stacks_within(receiver)
    if not span:
        return block
    traces = [channel_trace(receiver, channel, plan.frequency) for channel in receiver.channels]
    levelling = receiver_levelling(receiver)
    stream = plan.windows(
        traces, receiver_timing(receiver), span, backend, settings.spectra.detect_flat
    )
    own = slice(span.start * plan.size, span.stop * plan.size)
    per_block = max(1, int(backend.batch_bytes(_BLOCK_BYTES) / 8 / stream.basis.length / plan.size))
    shaping = (NEIGHBOUR_CORRELATION, 1 / 6) if plan.method == "triangle" else (0.0, 1 / 12)

    parts = []
    with stream.blocks(per_block * plan.size, source.inverse_moment[own]) as blocks:
        for numbers, windows, flags in blocks:
            if levelling is not None:
                windows, flags = level_windows(windows, flags, levelling)
            flags |= backend.xp.asarray(source.flags[own][numbers])[:, None]
            parts.append(stack_windows(windows, flags, plan.size, settings.stack.method, *shaping))
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        stacks = Stacks(*(to_host(backend.xp.concatenate(column)) for column in columns))
    if settings.stack.method == "robust":
        remove_curvature_bias(stacks, plan.size)

    rows, channels = slice(span.start, span.stop), list(receiver.channels)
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
    return block
