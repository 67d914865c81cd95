"""Describe, compare and search for waveforms, as xarray objects."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpucsem.conventions import MU_0
from gpucsem.errors import InputError
from gpucsem.waveform import search as searching
from gpucsem.waveform.series import Waveform, named_waveform, sine_coefficients

log = logging.getLogger(__name__)

_HIGHEST = 200


def parse_numbers(text: str, what: str) -> list[float]:
    """Read numbers that are separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{what} {text!r} should be numbers separated by commas.") from None


def parse_waveform(text: str) -> Waveform:
    """Read a name, ``0.05,0.15`` (transitions), ``0.1/0.02`` (with off time) or ``0:1,0.3:-1``."""
    if text.strip()[:1].isalpha():
        return named_waveform(text)
    if ":" in text:
        if any(part.count(":") != 1 for part in text.split(",")):
            raise InputError(f"The waveform {text!r} should be pairs of time:level.")
        numbers = parse_numbers(text.replace(":", ","), "The waveform")
        return Waveform(tuple(numbers[::2]), tuple(numbers[1::2]))
    transitions, _, off = text.partition("/")
    ticks = parse_numbers(transitions, "The transitions") if transitions else []
    return Waveform.symmetric(ticks, *parse_numbers(off or "0", "The off time")[:1])


def compare(waveforms: Sequence[str | Waveform], period: float = 1.0) -> xr.Dataset:
    """Return each waveform's harmonics, shape and frequency coverage.

    `phase` is that of the cosine series about the quarter period, in degrees. `coverage` is the
    decades from the fundamental to the highest harmonic above each amplitude `threshold`.
    """
    if not 0 < period < math.inf:
        raise InputError("The period must be positive.")
    names = [w if isinstance(w, str) else f"waveform {n}" for n, w in enumerate(waveforms, 1)]
    shapes = [parse_waveform(w) if isinstance(w, str) else w for w in waveforms]
    for name, shape in zip(names, shapes, strict=True):
        if abs(shape.mean) > 1e-9:
            log.warning("%s has a mean of %.3g, which polarises the electrodes.", name, shape.mean)
    harmonic = np.arange(1, _HIGHEST + 1)
    threshold = np.arange(2, 131) / 100
    time = (np.arange(4000) + 0.5) / 4000
    phasors = np.array([shape.phasors(harmonic) for shape in shapes]) * (-1j) ** (harmonic % 4)
    highest = np.where(abs(phasors)[:, None] >= threshold[:, None], harmonic, 0).max(axis=-1)
    variables = {
        "amplitude": (("waveform", "harmonic"), abs(phasors)),
        "phase": (("waveform", "harmonic"), np.angle(phasors, deg=True).round(6) % 360),
        "coverage": (("waveform", "threshold"), np.log10(np.where(highest, highest, np.nan))),
        "level": (("waveform", "time"), [shape.sample(time) for shape in shapes]),
        "mean": ("waveform", [round(shape.mean, 12) + 0.0 for shape in shapes]),
    }
    axes: dict[str, Any] = {"waveform": names, "harmonic": harmonic, "threshold": threshold}
    return xr.Dataset(
        variables, axes | {"time": time * period, "frequency": ("harmonic", harmonic / period)}
    )


def search(
    period: float,
    switch_rate: float,
    min_time: float,
    harmonics: Sequence[int],
    *,
    objective: str = "sum",
    weights: Sequence[float] | None = None,
    method: str = "auto",
    best: int = 5,
    seed: int = 0,
) -> xr.Dataset:
    """Return the best waveforms by `rank`, with transitions in fractions of a period.

    Parameters
    ----------
    objective : "sum", "weakest" or "target"
        For "target", `weights` are the wanted amplitudes.
    method : "auto", "exhaustive" or "stochastic"
    """
    if method not in ("auto", "exhaustive", "stochastic") or not 1 <= best <= 1000 or seed < 0:
        raise InputError("Use method auto, exhaustive or stochastic, best 1-1000, and a seed ≥ 0.")
    switching = searching.Switching.of(period, switch_rate, min_time)
    goal = searching.Objective(switching, harmonics, objective, weights)
    candidates = switching.count()
    feasible = candidates <= searching.MOST_EXHAUSTIVE
    if method == "exhaustive" and not feasible:
        raise InputError(f"{candidates:,} candidates are too many to try. Use method stochastic.")
    if method != "stochastic" and feasible:
        method = "exhaustive"
        found, _ = searching.exhaustive(switching, goal, best)
    else:
        log.info(
            "A seeded Monte Carlo search of about 10^%d candidates; it may miss the best.",
            math.log10(candidates),
        )
        method = "stochastic"
        found = searching.stochastic(switching, goal, best, seed)
    transitions = np.full((len(found), max(len(ticks) for _, ticks in found)), np.nan)
    amplitudes = []
    for row, (_, ticks) in zip(transitions, found, strict=True):
        row[: len(ticks)] = np.array(ticks) / switching.ticks
        amplitudes.append(abs(sine_coefficients(row[: len(ticks)].tolist(), harmonics)))
    variables = {
        "score": ("rank", [score for score, _ in found]),
        "transitions": (("rank", "transition"), transitions),
        "amplitude": (("rank", "harmonic"), amplitudes),
    }
    return xr.Dataset(
        variables, {"harmonic": list(harmonics)}, {"candidates": candidates, "method": method}
    )


def switching_ticks(
    waveform: Waveform, period: float, switch_rate: float
) -> list[tuple[int, float]]:
    """Return each switching tick of a period, with the level that follows it."""
    ticks = np.array([*waveform.times, 1.0]) * period * switch_rate
    if not (switch_rate > 0 and np.abs(ticks - ticks.round()).max() < 1e-6):
        raise InputError(
            f"The waveform does not switch on ticks of {switch_rate:g} Hz with a period of "
            f"{period:g} s. Change either of them."
        )
    return list(zip(map(round, ticks[:-1].tolist()), waveform.levels, strict=True))


def suggest_band(thickness: float, resistivity: float) -> tuple[float, float]:
    """Return the frequencies whose wavelength in the overburden is 50 to 1 times its thickness.

    This is the rule of patent GB 2441787. Thickness is in m and resistivity in Ωm.
    """
    if not (1e-3 < thickness < 1e6 and 0 < resistivity < math.inf):
        raise InputError("The overburden's thickness and resistivity must both be positive.")
    highest = 4 * math.pi * resistivity / (MU_0 * thickness**2)
    return highest / 50**2, highest
