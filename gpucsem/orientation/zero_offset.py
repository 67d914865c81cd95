"""Polarity and clock offset from the phase at closest approach (Mittet et al. 2007, eqs 24-25).

The table of phases is computed for the antenna's true place, length and heading.
"""

from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.earth.layered import LayeredEarth, seabed_fields
from gpucsem.earth.wholespace import wire_fields
from gpucsem.orientation.passage import Passage, pair_columns

_SIGNAL_TO_NOISE = 3.0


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


def table_fields(passage: Passage, source: int, seabed: float | None) -> np.ndarray:
    """Model Ex, Ey, Hx, Hy (n_frequency, 4) in the antenna's frame; without a seabed if None."""
    heading = passage.antenna_heading[source]
    x, y = to_frame(-passage.north[source], -passage.east[source], heading)
    separation = np.array([x, y, np.clip(passage.height[source], 2.0, passage.water_depth)])
    length, frequency, water = passage.dipole_length, passage.frequency, passage.water_conductivity
    if seabed is None:
        return wire_fields(separation[None], length, frequency, water)[0][:, [0, 1, 3, 4]]
    earth = LayeredEarth(water, passage.water_depth, (seabed,))
    return seabed_fields(earth, separation, length, frequency)


def compare_with_table(
    passage: Passage, kind: str, heading: float, seabed: float | None
) -> ZeroOffset | None:
    """Compare "E" or "H", at the nearest stack that has signal, for a trial heading."""
    field, power, noise = passage.pair(kind)
    strong = power > _SIGNAL_TO_NOISE**2 * noise
    usable = np.flatnonzero(strong.mean(axis=1) >= 0.5)
    if not usable.size:
        return None
    source = usable[passage.offset[usable].argmin()]
    model = table_fields(passage, source, seabed)[:, pair_columns(kind)]
    x, y = to_frame(
        field[source, :, 0], field[source, :, 1], passage.antenna_heading[source] - heading
    )
    ratio = (x * model[:, 0].conj() + y * model[:, 1].conj())[strong[source]]
    flipped, delay, error, misfit = fit_delay(np.angle(ratio), passage.frequency[strong[source]])
    return ZeroOffset(flipped, delay, error, misfit, float(passage.offset[source]))


def fit_delay(phase: np.ndarray, frequency: np.ndarray) -> tuple[bool, float, float, float]:
    """Explain phases in radians as ωτ, or as that plus 180°.

    With odd harmonics a flip looks like a delay of half a period, so |τ| is taken to be under
    a quarter. The search over τ does the unwrapping. Returns whether flipped, τ, its standard
    error, and the RMS misfit in degrees.
    """
    omega, base = 2 * np.pi * frequency, fundamental(frequency)
    trials = np.linspace(-0.25, 0.25, 32 * round(frequency.max() / base) + 1) / base
    match = np.cos(phase - np.outer(trials, omega)).sum(axis=1)
    best = np.abs(match).argmax()
    flipped = bool(match[best] < 0)
    residual = np.angle(np.exp(1j * (phase - np.pi * flipped - omega * trials[best])))
    step = residual @ omega / (omega @ omega)
    residual -= omega * step
    # The table itself is good to about half a degree, and that error is common to all harmonics.
    scatter = residual @ residual / max(len(omega) - 1, 1) / (omega @ omega)
    error = np.sqrt(scatter + (np.radians(0.5) * omega.sum() / (omega @ omega)) ** 2)
    misfit = np.degrees(np.sqrt(np.mean(residual**2)))
    return flipped, float(trials[best] + step), float(error), float(misfit)
