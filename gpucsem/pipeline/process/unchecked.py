"""Mutes can take away the very data that showed a fault. What is not checked is not sound.

Where they leave self-calibration too little near the antenna, the survey is fitted without them
too, and the doubts that only that fit has are kept.
"""

from collections.abc import Iterator

import numpy as np

from gpucsem.config import Settings
from gpucsem.conventions import COMPONENTS
from gpucsem.data.estimates import NOTHING, ReceiverEstimate, SurveyEstimates
from gpucsem.data.findings import NOTE, WARNING, Finding, about_receiver
from gpucsem.execution.runner import Runner
from gpucsem.flags import DataFlag
from gpucsem.pipeline.process.doubts import UNCHECKED
from gpucsem.pipeline.process.near_stacks import scene_of
from gpucsem.pipeline.process.stacked import Stacked
from gpucsem.pipeline.process.step5_calibration import calibrate
from gpucsem.self_calibration.doubts import receiver_doubts, tow_doubts
from gpucsem.self_calibration.passages import TELLING_OFFSET

_AS_NEAR = 200.0  # m, by which the nearest stack may recede and tell as much as before


def unchecked_findings(
    stacked: Stacked, estimates: SurveyEstimates, settings: Settings, runner: Runner
) -> Iterator[Finding]:
    """Say which checks the mutes have blinded, with the doubts that their data keep."""
    whole, left, is_touched = _nearest_offsets(stacked)
    scale = scene_of(stacked).scale
    whole, left = whole / scale, left / scale
    is_fitted = np.array([_fitted(estimates.receivers[name]) for name in stacked.ids])
    has_data = np.isfinite(left)
    of_receiver = _has_receded(whole.min(axis=1), left.min(axis=1))
    of_receiver |= is_touched.any(axis=1) & ~is_fitted
    of_receiver &= has_data.any(axis=1)
    of_tow = _has_receded(whole.min(axis=0), left.min(axis=0))
    of_passage = (_has_receded(whole, left) | of_tow) & has_data
    if not (of_receiver.any() or of_passage.any()):
        return
    unmuted = calibrate(stacked.unmuted(), settings, runner, " without mutes")
    if unmuted is None:
        return
    before, now = unmuted.estimates, estimates.applying(NOTHING)

    for row, name in enumerate(stacked.ids):
        if name not in before.receivers:
            continue
        if of_receiver[row].any():
            earlier, present = (
                receiver_doubts(e.receivers[name], False, False) for e in (before, now)
            )
            yield from _kept(name, "", of_receiver[row], earlier & ~present, says_if_sound=True)
        for column in np.flatnonzero(of_passage[row].any(axis=1)).tolist():
            tow = stacked.tows[column].name
            earlier, present = (tow_doubts(e, name, tow) for e in (before, now))
            yield from _kept(name, tow, of_passage[row, column], earlier & ~present)


def _nearest_offsets(stacked: Stacked) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nearest offset in m of all stacks, and of those that are left, or infinity.

    The third array tells where any are muted. All are over (receiver, tow, Ex … Hz).
    """
    shape = (len(stacked.ids), len(stacked.tows), len(COMPONENTS))
    whole, left = np.full((2, *shape), np.inf)
    is_touched = np.zeros(shape, bool)
    for column, tow in enumerate(stacked.tows):
        components = [COMPONENTS.index(name) for name in tow.components]
        for row, name in enumerate(stacked.ids):
            if name not in tow.rows or name in stacked.failures:
                continue
            at, labels = (row, column, components), stacked.labels(tow, name)
            offset = np.nan_to_num(labels.track.distance_from(labels.place), nan=np.inf)
            whole[at] = left[at] = offset.min()
            if stacked.edits.takes_from_fit(name, tow.name):
                muted = stacked.edits.out_of_fit(labels)
                left[at] = np.where(muted.all(axis=1), np.inf, offset[:, None]).min(axis=0)
                is_touched[at] = muted.any(axis=(0, 1))
    return whole, left, is_touched


def _has_receded(whole: np.ndarray, left: np.ndarray) -> np.ndarray:
    return left > np.maximum(TELLING_OFFSET, whole + _AS_NEAR)


def _fitted(receiver: ReceiverEstimate) -> np.ndarray:
    """Tell which of Ex … Hz belong to a field that self-calibration has compared with its model."""
    by_field = np.isfinite([receiver.misfit_e, receiver.misfit_h])
    return np.repeat(by_field & (receiver.calibration is not None), 3)


def _kept(
    name: str, tow: str, is_unchecked: np.ndarray, doubts: np.ndarray, says_if_sound: bool = False
) -> Iterator[Finding]:
    """`is_unchecked`, and the `DataFlag` bits `doubts`, are over Ex … Hz."""
    for bits in np.unique(doubts[is_unchecked]).tolist():
        components = tuple(np.array(COMPONENTS)[is_unchecked & (doubts == bits)].tolist())
        text = (
            f"the mutes leave too little near the antenna to check {', '.join(components)}"
            f"{f' on tow {tow}' if tow else ''}. "
        )
        if bits:
            text += "Without the mutes they are in doubt, and so they stay."
            yield Finding(
                WARNING,
                UNCHECKED,
                about_receiver(name),
                text,
                DataFlag(bits),
                tow,
                components=components,
            )
        elif says_if_sound:
            text += "The fit without the mutes holds nothing more against them."
            yield Finding(NOTE, UNCHECKED, about_receiver(name), text, components=components)
