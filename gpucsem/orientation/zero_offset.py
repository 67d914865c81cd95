"""Polarity and clock offset from the phase at closest approach (Mittet et al. 2007, eqs 24-25).

The table of phases is computed for the antenna's true place, length and heading.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.earth.layered import HORIZONTAL, Seabed, SeabedModel
from gpucsem.earth.wholespace import wire_fields
from gpucsem.orientation.passage import Passage, pair_columns

ZERO_OFFSET = 200.0
"""The distance in m up to which the table hardly depends on the seabed."""

_SIGNAL_TO_NOISE = 3.0
_TABLE_ERROR = np.radians(0.5)  # which is common to all harmonics
_TRIALS_A_CYCLE = 64  # of the highest harmonic


@dataclass(frozen=True)
class ZeroOffset:
    """The comparison of one field with the table.

    Attributes
    ----------
    flipped : bool
        Whether the trial heading is wrong by 180°.
    delay, delay_error : float
        Receiver clock minus true time, in s.
    misfit : float
        The RMS phase, in degrees, that the delay leaves.
    distance : float
        Horizontal, of the stack that was used, in m.
    """

    flipped: bool
    delay: float
    delay_error: float
    misfit: float
    distance: float


def fundamental(frequency: np.ndarray) -> float:
    """Return the highest frequency of which all are harmonics."""
    for divisor in range(1, 65):
        numbers = frequency / frequency.min() * divisor
        if np.abs(numbers - np.round(numbers)).max() < 1e-3:
            return float(frequency.min() / divisor)
    return float(frequency.min())


def table_fields(
    passage: Passage, source: int, frequency: np.ndarray, seabed: Seabed | None
) -> np.ndarray:
    """Model Ex, Ey, Hx, Hy (n_frequency, 4) in the antenna's frame; without a seabed if None."""
    if seabed is None:
        separation = passage.separation()[[source]]
        fields = wire_fields(separation, passage.dipole_length, frequency, passage.conductivity)
        return fields[0][:, HORIZONTAL]
    geometry = tuple(passage.geometry()[source])
    return _layered(tuple(passage.water), seabed, geometry, tuple(frequency)).copy()


@lru_cache(maxsize=64)  # E and H ask for the same table
def _layered(water: tuple, seabed: Seabed, geometry: tuple, frequency: tuple) -> np.ndarray:
    model = SeabedModel(np.array([geometry]), np.array(frequency), water)
    return model.fields(seabed)[0][:, HORIZONTAL]


def compare_with_table(
    passage: Passage, kind: str, heading: float, seabed: Seabed | None
) -> ZeroOffset | None:
    """Compare "E" or "H", at the nearest stack that has signal, for a trial heading."""
    field, power, noise = passage.pair(kind)
    strong = power > _SIGNAL_TO_NOISE**2 * noise
    usable = np.flatnonzero(strong.mean(axis=1) >= 0.5)
    if not usable.size or np.isnan(heading):
        return None
    source = usable[passage.offset[usable].argmin()]
    model = table_fields(passage, source, passage.frequency, seabed)[:, pair_columns(kind)]
    x, y = to_frame(
        field[source, :, 0], field[source, :, 1], passage.antenna_heading[source] - heading
    )
    ratio = (x * model[:, 0].conj() + y * model[:, 1].conj())[strong[source]]
    flipped, delay, error, misfit = fit_delay(np.angle(ratio), passage.frequency[strong[source]])
    return ZeroOffset(flipped, delay, error, misfit, float(passage.offset[source]))


def delay_from_phases(phase: np.ndarray, omega: np.ndarray) -> float:
    """Return the delay Δτ in s, from unwrapped phases less the table's (n,) at ω in rad/s.

    Mittet et al. (2007), eq. 24: ω Δτ = φ − φ_table. Their eq. 25 takes the mean of φ/ω over the
    harmonics. We take the least-squares slope, which does not let the lowest one dominate.
    """
    return float(phase @ omega / (omega @ omega))


def fit_delay(phase: np.ndarray, frequency: np.ndarray) -> tuple[bool, float, float, float]:
    """Explain phases in radians as ωτ, or as that plus 180°.

    A receiver that is turned by 180° adds that phase (Mittet et al. 2007, eq. 21).
    With odd harmonics a flip looks like a delay of half a period, so |τ| is taken to be under
    a quarter. The search over τ does the unwrapping. Returns whether flipped, τ, its standard
    error, and the RMS misfit in degrees.
    """
    omega = 2 * np.pi * frequency
    base = fundamental(frequency)
    trials = (
        np.linspace(-0.25, 0.25, _TRIALS_A_CYCLE // 2 * round(frequency.max() / base) + 1) / base
    )
    match = np.cos(phase - np.outer(trials, omega)).sum(axis=1)
    best = np.abs(match).argmax()
    flipped = bool(match[best] < 0)
    residual = np.angle(np.exp(1j * (phase - np.pi * flipped - omega * trials[best])))
    step = delay_from_phases(residual, omega)
    residual -= omega * step
    scatter = residual @ residual / max(len(omega) - 1, 1) / (omega @ omega)
    error = np.sqrt(scatter + (_TABLE_ERROR * omega.sum() / (omega @ omega)) ** 2)
    misfit = np.degrees(np.sqrt(np.mean(residual**2)))
    return flipped, float(trials[best] + step), float(error), float(misfit)


def navigation_shift(
    passage: Passage, heading: float, delay: float, seabed: Seabed | None
) -> float:
    """Return how far along the course, in m, the closest approach lies beyond navigation's.

    Inline E changes sign under each electrode. The middle of the two flips is compared with the
    model's, which allows for feathering. NaN if the flips are not both seen.
    """
    lowest = passage.frequency.argmin()
    near = np.flatnonzero(passage.offset < passage.dipole_length / 2 + 500)
    if np.isnan(heading) or passage.offset.min() > ZERO_OFFSET:
        return np.nan
    x, y = passage.field[near, lowest, :2].T * np.exp(
        -2j * np.pi * passage.frequency[lowest] * delay
    )
    along = to_frame(passage.north, passage.east, passage.course)[0][near]
    measured = _between_flips(
        along, to_frame(x, y, passage.antenna_heading[near] - heading)[0].real
    )
    if np.isnan(measured):
        return np.nan
    frequency = passage.frequency[[lowest]]
    if seabed is None:
        separation = passage.separation()[near]
        modelled = wire_fields(separation, passage.dipole_length, frequency, passage.conductivity)
    else:
        modelled = SeabedModel(passage.geometry()[near], frequency, passage.water).fields(seabed)
    return measured - _between_flips(along, modelled[:, 0, 0].real)


def _between_flips(along: np.ndarray, field: np.ndarray) -> float:
    deepest = np.nan_to_num(field).argmin()
    outside = np.flatnonzero(~(field < 0))
    before = outside[outside < deepest]
    after = outside[outside > deepest]
    if not (field[deepest] < 0 and before.size and after.size):
        return np.nan
    left = np.array([before[-1], after[0] - 1])
    share = field[left] / (field[left] - field[left + 1])
    return float(np.mean(along[left] + share * (along[left + 1] - along[left])))
