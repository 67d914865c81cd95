"""Put the numbers of one receiver's finished fit to the rules of `verdicts`."""

from dataclasses import dataclass

import numpy as np

from gpucsem.flags import ReceiverFlag
from gpucsem.orientation.zero_offset import ZERO_OFFSET
from gpucsem.self_calibration import verdicts
from gpucsem.self_calibration.misfit import Misfits
from gpucsem.self_calibration.passages import FEWEST_DATA, TELLING_OFFSET
from gpucsem.self_calibration.posterior import Posterior
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.unknowns import DEGREE, E, H, Own

_X, _Y, _Z = range(3)


@dataclass(frozen=True)
class Judgement:
    """A fit, and what is held against it.

    Attributes
    ----------
    layered : bool
        Whether the seabed near the receiver is as good as layered.
    doubted : bool (E or H, axis)
    """

    fit: ReceiverFit
    posterior: Posterior
    misfits: Misfits
    layered: bool
    flags: ReceiverFlag
    doubted: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """Whether E, and H, had enough data to be fitted."""
        return self.fit.used[:, _X]

    @property
    def sound(self) -> np.ndarray:
        """Whether E, and H, are trusted and in no doubt."""
        return self.fit.trusted & ~self.doubted[:, _X]

    @property
    def correctable(self) -> np.ndarray:
        """The channels (E or H, axis) whose gains may be applied.

        Over a seabed that is not layered, only gross faults are surely the instrument's.
        """
        return self.fit.used & self.fit.trusted[:, None] & (self.layered | self.doubted)

    @property
    def leader(self) -> int:
        """The field that gives the heading, if only one can."""
        candidates = self.sound if self.sound.any() else self.fit.trusted
        return E if candidates[E] else H

    @property
    def timekeeper(self) -> int:
        """The field that gives the clock: the leader, or that which suits a stated clock."""
        if self.fit.is_timed and self.sound.all():
            offsets = self.posterior.of(self.posterior.clocks).value
            if abs(offsets[E]) - abs(offsets[H]) > verdicts.ODD_DELAY / 2:
                return H
        return self.leader

    @property
    def stray(self) -> np.ndarray:
        """Where (n_passage, E or H) a field that is sound on other passages is unexplained."""
        is_over = self.fit.passages.offset.min(axis=1) < ZERO_OFFSET
        misfits = self.misfits
        return self.sound & verdicts.stray_passages(misfits.by_passage, misfits.after, is_over)


def is_explained(fit: ReceiverFit, misfits: Misfits) -> bool:
    """Tell whether the model explains enough for its estimates to mean anything."""
    fits_a_field = (misfits.after[fit.trusted] < verdicts.WORST_MISFIT).any()
    return bool(np.isfinite(fit.own).all() and fits_a_field)


def judge(fit: ReceiverFit, posterior: Posterior, misfits: Misfits) -> Judgement:
    """Judge each of a receiver's channels."""
    fields = [
        verdicts.FieldFit(
            is_trusted=bool(fit.trusted[kind]),
            gains=posterior.of(posterior.gains[kind, :_Z]),
            skew=posterior.of(posterior.skews[kind, _Y] - posterior.skews[kind, _X], DEGREE),
            misfit=misfits.after[kind],
            phase_misfit=misfits.phase[kind],
            chi_square=posterior.eliminated.chi_square[kind],
        )
        for kind in (E, H)
    ]
    layered = verdicts.is_layered(fields[E] if fit.trusted[E] else fields[H])
    by_field = [
        verdicts.judge_electric(fields[E], layered),
        verdicts.judge_magnetic(fields[H], layered, fields[E].chi_square),
    ]

    flags = ReceiverFlag(0) if layered else ReceiverFlag.NOT_LAYERED
    doubted = np.zeros((2, 3), bool)
    present = fit.used[:, _X]
    for kind in np.flatnonzero(present).tolist():
        flags |= by_field[kind].flags
        doubted[kind, :_Z] = by_field[kind].doubts_horizontal
        doubted[kind, _Z] = by_field[kind].doubts_vertical
        if _has_faulty_vertical(fit, posterior, kind):
            flags |= ReceiverFlag.VERTICAL_FAULT
            doubted[kind, _Z] = True
    if present.all() and posterior.of(posterior.unit[Own.DELAY]).exceeds(verdicts.ODD_DELAY):
        flags |= ReceiverFlag.PHASE_UNEXPLAINED
    if not verdicts.has_converged(posterior.eliminated.promise, posterior.chi_square):
        flags |= ReceiverFlag.NOT_CONVERGED
    return Judgement(fit, posterior, misfits, layered, flags, doubted)


def _has_faulty_vertical(fit: ReceiverFit, posterior: Posterior, kind: int) -> bool:
    near = fit.passages.offset < TELLING_OFFSET
    n_recorded = np.isfinite(fit.passages.sigma[near][..., kind, _Z]).sum()
    if n_recorded < FEWEST_DATA or not fit.trusted[kind]:
        return False
    return verdicts.vertical_is_faulty(posterior.of(posterior.gains[kind, _Z]), fit.used[kind, _Z])
