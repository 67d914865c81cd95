"""The last round of a batch of receivers: finish each fit, test it, and judge it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucsem.data.estimates import UnseenMisfit
from gpucsem.self_calibration import evidence, together
from gpucsem.self_calibration.changes import Changes, passage_changes
from gpucsem.self_calibration.earned import earned_fit
from gpucsem.self_calibration.judgement import Judgement, is_explained, judge
from gpucsem.self_calibration.misfit import measure_misfits
from gpucsem.self_calibration.model import predict
from gpucsem.self_calibration.normal_equations import linearise
from gpucsem.self_calibration.passages import Passages
from gpucsem.self_calibration.posterior import Posterior
from gpucsem.self_calibration.state import ReceiverFit
from gpucsem.self_calibration.together import Solution, places_in_survey
from gpucsem.self_calibration.unseen import unseen_misfits


@dataclass(frozen=True)
class Review:
    """A receiver as it is judged, and as it is `earned`. Some tests need further data.

    Attributes
    ----------
    tows, changes
        The numbers of all tows that pass near it, and how it differs on each.
    """

    judged: Judgement
    earned: ReceiverFit
    tows: np.ndarray
    changes: Changes
    unseen: UnseenMisfit


def review(
    fits: Sequence[ReceiverFit],
    others: Sequence[list[Passages]],
    unseen: Sequence[list[Passages]],
    solution: Solution,
    earned_shared: np.ndarray,
    xp: Any,
) -> list[Review | None]:
    """Return None for each receiver that the model does not explain.

    The fits have followed the `solution`. Each has `others`, the near passages that it has not
    fitted, and `unseen` stacks beyond the fitted offsets.
    """
    judgements = _judged(fits, solution, xp)
    explained = {n: judged for n, judged in enumerate(judgements) if judged}
    if not explained:
        return [None] * len(fits)

    def on(fit: ReceiverFit, passages: list[Passages], survey: np.ndarray) -> ReceiverFit:
        joined = Passages.joined(passages)
        return fit.on(joined, survey[places_in_survey(joined.tow)])

    near = [on(fits[n], [fits[n].passages, *others[n]], solution.values) for n in explained]
    reviews: dict[int, Review] = {}
    for (n, judged), fit, fields in zip(explained.items(), near, predict(near, xp), strict=True):
        earned = earned_fit(judged, earned_shared[places_in_survey(judged.fit.passages.tow)])
        reviews[n] = Review(
            judged, earned, fit.passages.tow, passage_changes(fit, fields), UnseenMisfit()
        )

    far = {}
    for n, found in reviews.items():
        odd = found.tows[found.changes.is_changed.any(axis=1)]
        usual = [passage for passage in unseen[n] if passage.tow not in odd]
        if usual:
            far[n] = on(found.earned, usual, earned_shared)
    for n, misfits in zip(far, unseen_misfits(list(far.values()), xp), strict=True):
        misfits[:, ~reviews[n].judged.sound] = np.nan
        reviews[n] = replace(reviews[n], unseen=UnseenMisfit(*misfits.ravel()))
    return [reviews.get(n) for n in range(len(fits))]


def _judged(fits: Sequence[ReceiverFit], solution: Solution, xp: Any) -> list[Judgement | None]:
    """Take a last step with the shared unknowns held, and judge the fits that explain data."""
    linearised = linearise(fits, xp, halves=True)
    all_misfits = measure_misfits(fits, [data.fields for data in linearised], xp)
    judgements: list[Judgement | None] = []
    for fit, data, misfits in zip(fits, linearised, all_misfits, strict=True):
        assert data.halves is not None
        eliminated = together.eliminate(fit, data)
        ratios = evidence.disagreements(fit, data.halves)
        factors = evidence.error_factors(ratios, float(np.nanmean(data.chi_square)))
        together.follow(fit, eliminated, solution.values)
        posterior = Posterior(fit, eliminated, solution, factors)
        judgements.append(judge(fit, posterior, misfits) if is_explained(fit, misfits) else None)
    return judgements
