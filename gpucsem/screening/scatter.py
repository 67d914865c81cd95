"""Compare the errors that came with imported responses with the scatter of those responses."""

from collections.abc import Iterator, Mapping

import numpy as np

from gpucsem.conventions import MU_0
from gpucsem.data.findings import NOTE, WARNING, Finding, about_receiver
from gpucsem.data.gather import Gather, usable

CHECK = "scatter"

_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)  # which keeps white noise's power
_WEAKEST_SHARE = 0.4  # of the differences, where the signal's own roughness counts least
_FEWEST = 24
_UNEVEN = 0.03  # of a step, by which the places of five stacks may miss even spacing
_ABOVE_SIGNAL = 3.0  # times the difference of a field that decays as in 1 Ωm
_CHANCE = 2.2  # over √n: the scatter of the logarithm of a median of n overlapping squares
_CLEAR = 3.5  # standard errors
_LEAST_FACTOR, _GRAVE_FACTOR = 1.2, 2.0


def error_factors(gather: Gather) -> np.ndarray:
    """Return by how much sigma is too small, over (frequency, component); 1 unless that is clear.

    The fourth differences of stacks whose windows hardly overlap are noise, where the signal is
    weak and smooth. A frequency takes its field's factor, unless it has clearly another.
    """
    factors = np.ones(gather.field.shape[1:])
    ratios = _squared_ratios(gather)
    for kind in "EH":
        columns = [c for c, name in enumerate(gather.components) if name[0] == kind]
        by_frequency = [part[np.isfinite(part)] for part in ratios[..., columns].swapaxes(0, 1)]
        count = sum(map(len, by_frequency))
        if count < _FEWEST:
            continue
        of_field = _variance(np.concatenate(by_frequency))
        for f, own in enumerate(by_frequency):
            variance, n = of_field, count
            if len(own) >= _FEWEST and _is_clear(abs(np.log(_variance(own) / of_field)), len(own)):
                variance, n = _variance(own), len(own)
            if variance > _LEAST_FACTOR**2 and _is_clear(np.log(variance), n):
                factors[f, columns] = np.sqrt(variance)
    return factors


def _variance(squares: np.ndarray) -> float:
    """Return the mean of exponentially distributed values from their median."""
    return max(float(np.median(squares)) / np.log(2), 1e-12)


def _is_clear(log_ratio: float, count: int) -> bool:
    return bool(log_ratio > _CLEAR * _CHANCE / np.sqrt(count))


def _squared_ratios(gather: Gather) -> np.ndarray:
    """Return squared differences over their stated variance, and NaN where they tell nothing."""
    track = gather.track
    rows = np.flatnonzero(track.known)[:: track.independent_stride()]
    count = len(rows) - len(_DIFFERENCE) + 1
    if count < 1:
        return np.zeros((0, *gather.field.shape[1:]))

    def filtered(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return sum(w * values[n : n + count] for n, w in enumerate(weights))  # type: ignore[return-value]

    field, offset = usable(gather.field[rows], gather.flags[rows]), gather.offset[rows]
    squares = np.abs(filtered(field, _DIFFERENCE)) ** 2 / 2
    stated = filtered(gather.sigma[rows] ** 2, _DIFFERENCE**2)
    step, distance = np.abs(offset[4:] - offset[:-4]) / 4, np.maximum(np.abs(offset[2:-2]), 1.0)
    is_even = np.abs(filtered(offset, _DIFFERENCE)) < _UNEVEN * step
    wavenumber = np.sqrt(2 * np.pi * MU_0 * gather.frequency) + 5 / distance[:, None]
    of_signal = (wavenumber * step[:, None]) ** 4 * _DIFFERENCE[0]
    is_far = distance >= np.quantile(distance, 1 - _WEAKEST_SHARE)
    tells = (is_even & is_far)[:, None, None] & (stated > 0) & np.isfinite(squares)

    # Whether the signal could give the scatter is decided for a whole series, so as not to bias it.
    power = np.nan_to_num(np.abs(filtered(field, np.full(5, 0.2))) ** 2)
    kinds = np.array([name[0] for name in gather.components])
    swing = filtered(np.unwrap(np.radians(track.heading[rows])), _DIFFERENCE)
    signal = power * of_signal[..., None] ** 2
    signal += power @ np.equal.outer(kinds, kinds) * swing[:, None, None] ** 2
    totals = [np.where(tells, np.log(a + 1e-300), 0.0).sum(axis=0) for a in (squares, signal)]
    tells &= totals[0] - totals[1] > 2 * np.log(_ABOVE_SIGNAL) * tells.sum(axis=0)
    return np.where(tells, squares / np.where(tells, stated, 1.0), np.nan)


def scatter_findings(receiver: str, factors: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    """Yield what to say of one receiver's `error_factors`, by tow."""
    widened = {tow: values[values > 1] for tow, values in factors.items() if (values > 1).any()}
    if not widened:
        return
    values = np.concatenate(list(widened.values()))
    sizes = " to ".join(dict.fromkeys(f"{factor:.1f}" for factor in (values.min(), values.max())))
    tows = f"tow {next(iter(widened))}" if len(widened) == 1 else f"{len(widened)} tows"
    text = (
        f"its weakest data on {tows} scatter by {sizes} times their stated errors. Where they do, "
        "sigma is widened by that factor."
    )
    is_grave = (
        np.median(np.concatenate([part.ravel() for part in factors.values()])) > _GRAVE_FACTOR
    )
    yield Finding(WARNING if is_grave else NOTE, CHECK, about_receiver(receiver), text)
