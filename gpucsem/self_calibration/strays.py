"""Gather what all receivers say of their passages, and decide which are in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.data.estimates import PassageChange
from gpucsem.self_calibration.review import Review


@dataclass(frozen=True)
class Testimony:
    """One receiver's, over (tow, E or H) for all tows of the survey.

    Attributes
    ----------
    is_stray : bool
        Where a field is unexplained.
    votes : (n_tow,)
        −1 against a tow on which every sound field is, and +1 for any other that it has compared.
    is_compared, turn, gain
        Where it has looked for a change, and as in `Changes` where it has found one, or else NaN.
    """

    is_stray: np.ndarray
    votes: np.ndarray
    is_compared: np.ndarray
    turn: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, review: Review, n_tow: int) -> "Testimony":
        judged, changes = review.judged, review.changes
        is_stray, is_compared = np.zeros((2, n_tow, 2), bool)
        is_stray[judged.fit.passages.tow] = judged.stray
        is_compared[review.tows] = np.isfinite(changes.gain)
        is_changed = changes.is_changed & judged.sound
        turn, gain = np.full((2, n_tow, 2), np.nan)
        turn[review.tows], gain[review.tows] = np.where(
            is_changed, [changes.turn, changes.gain], np.nan
        )

        votes = np.zeros(n_tow)
        votes[review.tows[~is_changed.any(axis=1)]] = 1
        wholly = judged.stray.any(axis=1) & (judged.stray | ~judged.sound).all(axis=1)
        votes[judged.fit.passages.tow] = np.where(wholly, -1, 1)
        return cls(is_stray, votes, is_compared, turn, gain)


def doubted_passages(
    testimonies: dict[str, Testimony],
    receivers: Sequence[str],
    tows: Sequence[str],
    times: np.ndarray,
) -> tuple[frozenset[tuple[str, str, str]], dict[tuple[str, str, str], PassageChange]]:
    """Return `SurveyEstimates.stray` and `changes`. `times` put the tows in order.

    A tow that most of its witnesses contradict is in doubt for all receivers.
    """
    is_at_fault = sum(testimony.votes for testimony in testimonies.values()) < 0
    stray = {
        (r, tows[t], kind)
        for t in np.flatnonzero(is_at_fault).tolist()
        for r in receivers
        for kind in "EH"
    }
    changes = {}
    for name, testimony in testimonies.items():
        for column, kind in enumerate("EH"):
            is_compared = testimony.is_compared[:, column] & ~is_at_fault
            is_changed = np.isfinite(testimony.gain[:, column]) & is_compared
            in_doubt = testimony.is_stray[:, column] | beside_a_change(
                is_changed, is_compared, times
            )
            stray |= {(name, tows[tow], kind) for tow in np.flatnonzero(in_doubt).tolist()}
            for tow in np.flatnonzero(is_changed).tolist():
                turn, gain = testimony.turn[tow, column], testimony.gain[tow, column]
                changes[name, tows[tow], kind] = PassageChange(float(turn), float(gain))
    return frozenset(stray), changes


def beside_a_change(
    is_changed: np.ndarray, is_compared: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Tell on which tows a receiver had changed, or may have.

    A tow that passed too far away to tell is in doubt if the last one before it that could, or the
    first one after it, shows a change.
    """
    told = np.flatnonzero(is_compared)
    told = told[np.argsort(times[told], kind="stable")]
    shown = np.concatenate([[False], is_changed[told], [False]])
    n_before = np.searchsorted(times[told], times)
    return np.where(is_compared, is_changed, shown[n_before] | shown[n_before + 1])
