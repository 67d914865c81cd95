"""The vertical field where no channel has measured it, and how far the model of it holds."""

import numpy as np

# The horizontal field's misfit up to which the model holds, and that from which it does not.
_HOLDS, _FAILS = 0.5, 0.8
_DIRECT_REACH = 300.0  # m, within which the field is mostly the direct one, whatever the seabed


def model_trust(
    modelled: np.ndarray, horizontal: np.ndarray, offset: np.ndarray, is_layered: bool
) -> np.ndarray:
    """Return 1 where a model is known to hold, and 0 where it is not: (n_source, n_frequency).

    It is known to hold where it also gives the measured x and y, over a seabed that is layered.

    Parameters
    ----------
    modelled, horizontal : (n_source, n_frequency, 3) and (n_source, n_frequency, 2)
        The model's field, which is zero where there is none, and the data.
    offset : (n_source,)
        In m, over the fit's scale.
    """
    size = np.fmax(_length(modelled), _length(horizontal))
    misfit = _length(horizontal - modelled[..., :2]) / np.where(size > 0, size, np.nan)
    trust = np.nan_to_num(np.clip((_FAILS - misfit) / (_FAILS - _HOLDS), 0, 1))
    return trust * (is_layered | (offset < _DIRECT_REACH))[:, None]


def vertical_field(modelled: np.ndarray, horizontal: np.ndarray) -> np.ndarray:
    """Return the model's z, with the complex factor by which the measured x and y differ from its.

    Where the field is mostly vertical the factor goes to 1, as they then say little of it.
    """
    power = _length(modelled) ** 2
    excess = ((horizontal - modelled[..., :2]) * modelled[..., :2].conj()).sum(axis=-1)
    return modelled[..., 2] * (1 + np.nan_to_num(excess) / np.where(power > 0, power, np.inf))


def _length(vectors: np.ndarray) -> np.ndarray:
    """Return the norm over a short last axis, which a product finds far sooner than a sum."""
    return np.sqrt((vectors.real**2 + vectors.imag**2) @ np.ones(vectors.shape[-1]))
