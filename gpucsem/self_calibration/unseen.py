"""The misfit of data that the fit has not seen, with the corrections and without them.

They lie beyond the fitted offsets, where the earth matters more than the instruments. So the earth
is fitted to them anew in both cases, as an inversion would do it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucsem.backend import to_host
from gpucsem.self_calibration.misfit import Comparison, uncorrected
from gpucsem.self_calibration.model import BatchModel, predict, seen_by, split_by_receiver
from gpucsem.self_calibration.passages import FEWEST_DATA
from gpucsem.self_calibration.state import ReceiverFit

_NOISE = 0.02  # of the field, beyond which a datum would show the noise and not the corrections
_DATUM_ERROR, _EARTH_STEP = 0.03, 0.7  # of the field, and in log conductivity


def unseen_misfits(fits: Sequence[ReceiverFit], xp: Any) -> list[np.ndarray]:
    """Return (before or after, E or H) for each receiver, as corrected and on unseen passages."""
    if not fits:
        return []
    model = BatchModel(fits, xp, derivatives=True, of_sea=False)
    after = split_by_receiver(fits, model.fields())
    by_earth = split_by_receiver(fits, to_host(model.by_earth()))
    bare = [uncorrected(fit) for fit in fits]
    return [
        np.array([_refitted(*pair, fields, changes) for pair in ((stated, before), (fit, fields))])
        for fit, fields, changes, stated, before in zip(
            fits, after, by_earth, bare, predict(bare, xp), strict=True
        )
    ]


def _refitted(
    fit: ReceiverFit, fields: np.ndarray, linearised_at: np.ndarray, by_earth: np.ndarray
) -> np.ndarray:
    """Return the median misfit of E and of H, after one step of the earth.

    Far fields are nearly exponential in the earth. So the residual is the logarithm of the data's
    part along the model, and their relative part across it. `by_earth` has the unknown first.
    """
    compared = Comparison(fit, fields)
    used = compared.strong & (compared.noise < _NOISE**2) & fit.trusted
    if used.sum() < FEWEST_DATA:
        return np.full(2, np.nan)
    along, across = _resolved(compared.data[used], compared.model[used])
    residual = np.concatenate([np.log(along), across / along])
    both = np.concatenate([linearised_at[None], by_earth.swapaxes(0, 1)])
    seen = seen_by(fit, both)[..., :2][:, used]
    columns = np.concatenate(_resolved(seen[1:], seen[0]), axis=1)
    weights = np.full(len(residual), _DATUM_ERROR**-2)
    for _ in range(2):
        weighted = columns.conj() * weights
        normal = (weighted @ columns.T).real + np.eye(len(columns)) / _EARTH_STEP**2
        left = residual - np.linalg.solve(normal, (weighted @ residual).real) @ columns
        weights = 1 / (_DATUM_ERROR**2 + np.abs(left) ** 2)
    misfit, kinds = np.linalg.norm(left.reshape(2, -1), axis=0), np.nonzero(used)[-1]
    return np.array([np.median(misfit[kinds == k]) if k in kinds else np.nan for k in range(2)])


def _resolved(vectors: np.ndarray, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of vectors (..., n, 2) along a model (n, 2) and across, over its size."""
    power = (np.abs(model) ** 2).sum(axis=-1)
    across = vectors[..., 0] * model[:, 1] - vectors[..., 1] * model[:, 0]
    return (vectors * model.conj()).sum(axis=-1) / power, across / power
