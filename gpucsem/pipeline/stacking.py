"""The first stage: from a survey to stacks in each receiver's own frame."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpucsem.backend import Backend, to_host
from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS, HORIZONTAL_PAIRS
from gpucsem.errors import InputError, SettingsError
from gpucsem.flags import DataFlag, ReceiverFlag
from gpucsem.location import Location
from gpucsem.pipeline.recording import channel_trace, receiver_levelling, receiver_timing
from gpucsem.pipeline.scheduling import UNREADABLE, run_units
from gpucsem.pipeline.source import Source, TowPlan, measure_source, plan_tow
from gpucsem.pipeline.summary import log_dropped
from gpucsem.spectra.calibration import level_windows
from gpucsem.spectra.stack import Stacks, remove_curvature_bias, stack_windows
from gpucsem.spectra.triangle import NEIGHBOUR_CORRELATION
from gpucsem.store import results
from gpucsem.store.survey import Receiver, Survey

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
        for name in self.ids:
            try:
                receiver = survey.receiver(name)
                receiver_timing(receiver)
                self.receivers[name] = receiver
            except UNREADABLE as error:
                self.failures[name] = str(error)
        if not self.receivers:
            raise InputError(" ".join(self.failures.values()))
        readable = list(self.receivers.values())
        self.components = [c for c in COMPONENTS if any(c in r.channels for r in readable)]
        tows = without(survey.tow_ids, settings.input.exclude_tows, "tows")
        self.plans = [plan_tow(survey.tow(name), readable, settings) for name in tows]

    def run(self, root: Location, backend: Backend) -> None:
        """Write the stacks and the receiver table."""
        labels = {
            "receiver": (["receiver"], self.ids),
            "component": (["component"], self.components),
        }
        for plan in self.plans:
            source = measure_source(plan, self.settings)
            attributes = {
                "heading": source.course,
                "dipole_length": plan.tow.attributes.dipole_length,
                "frame": "receiver",
                "period": plan.tow.attributes.period,
                "windows_per_stack": plan.size,
            }
            results.create_tow(root, plan.tow.id, {**source.variables, **labels}, attributes)
            unit = partial(self._unit, root, plan, source, backend)
            units = {f"{name} on {plan.tow.id}": partial(unit, name) for name in self.ids}
            run_units("Stacked", units, self.settings)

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

    def _unit(
        self, root: Location, plan: TowPlan, source: Source, backend: Backend, name: str
    ) -> None:
        shape = (plan.n_stack, len(plan.harmonics), len(self.components))
        block = None
        if receiver := self.receivers.get(name):
            try:
                block = stack_receiver(
                    receiver, plan, source, self.components, self.settings, backend
                )
            except UNREADABLE as error:
                self.failures[name] = str(error)
        block = block or results.empty_block(shape, DataFlag.UNREADABLE)
        log_dropped(f"Receiver {name} on {plan.tow.id}", block["flags"])
        results.write_block(root, plan.tow.id, self.ids.index(name), block)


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
