"""Hold a recording's coordinate of time, as xarray writes one, to its start and sample rate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpucsem.store.arrays import StoredArray
from gpucsem.store.encodings import read_times

_PROBES = 5
_JITTER = 0.6  # samples
_FINEST_STAMP = 2e-3  # s: times that were rounded to the millisecond are no fault
_FIRST_UNIX_TIME = 1e8  # s; a smaller one counts from somewhere else


@dataclass(frozen=True)
class Departures:
    """How a coordinate differs from evenly spaced samples. What does not apply is None.

    Attributes
    ----------
    gap : (int, float)
        The first sample that follows a jump, and the jump in s.
    start, rate : float
        The coordinate's own, in Unix seconds and Hz.
    """

    gap: tuple[int, float] | None = None
    start: float | None = None
    rate: float | None = None


def departures(array: StoredArray, start: float, rate: float, label: str) -> Departures:
    """Read a few values, and more only to find a gap. One without units counts samples or s."""
    last = array.shape[0] - 1
    probes = np.unique([0, min(1, last), *np.linspace(0, last, _PROBES).astype(int)])
    values = read_times(array, label, probes.tolist())
    if last < 1 or not np.isfinite(values).all():
        return Departures()
    is_counter = "units" not in array.attributes and values[1] - values[0] == 1
    unit = 1 / rate if is_counter and array.metadata["data_type"] != "datetime64" else 1.0
    is_coarse = values[1] == values[0]
    tolerance = max(_JITTER / rate, _FINEST_STAMP, 1.0 * is_coarse)
    if array.metadata["data_type"] == "float32":
        tolerance += 2 * unit * float(np.spacing(np.float32(np.abs(values).max())))

    def lateness(sample: int) -> float:
        return unit * (read_times(array, label, [sample])[0] - values[0]) - sample / rate

    late = unit * (values - values[0]) - probes / rate
    starts_elsewhere = values[0] > _FIRST_UNIX_TIME and abs(values[0] - start) > tolerance
    own_start = float(values[0]) if starts_elsewhere and not is_counter else None
    gap, is_off = None, np.abs(late) > tolerance
    stop = int(probes[is_off.argmax()])
    while stop and (found := _largest_jump(lateness, stop, tolerance)):
        gap, stop = found, found[0] - 1
    own_rate = last / (last / rate + late[-1]) if is_off.any() and not gap else None
    return Departures(gap, own_start, own_rate)


def _largest_jump(
    lateness: Callable[[int], float], stop: int, tolerance: float
) -> tuple[int, float] | None:
    """Halve the samples up to `stop`, and keep the half over which the lateness changes more."""
    (first, before), (last, after) = (0, 0.0), (stop, lateness(stop))
    while last - first > 1 and abs(after - before) > tolerance:
        middle = (first + last) // 2
        between = lateness(middle)
        if abs(between - before) >= abs(after - between):
            last, after = middle, between
        else:
            first, before = middle, between
    return (last, after - before) if abs(after - before) > tolerance else None
