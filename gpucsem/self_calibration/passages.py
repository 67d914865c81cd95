"""Choose the few stacks of a receiver that self-calibration fits.

Offsets in this package are stated for a `Scene.scale` of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.conventions import to_frame
from gpucsem.data.estimates import Plane
from gpucsem.data.gather import Gather
from gpucsem.earth import wire
from gpucsem.earth.geometry import is_known, offset_of, over_flat_seabed, with_windows

REACH = 1500.0
"""The offsets that are fitted, in m. Farther ones see geology, and bias the gains."""
FARTHEST_TOW = 4000.0
"""A receiver with no tow nearer than this cannot be calibrated."""
TELLING_OFFSET = 1000.0
"""Within this many m, amplitudes are those of the instruments, and not of the geology."""
FEWEST_DATA = 12
"""Of a channel, over stacks and frequencies, for it to be fitted."""

N_FREQUENCY = 4
MOST_STACKS = 44
PASSAGES = 4
"""How many passages a receiver takes for its own sake. It may be given more for the tows'."""

_BEYOND_NEAREST = 1200.0  # m of offset that even a receiver far from every tow is given
_EVEN_WITHIN = 300.0  # m, within which kept stacks lie evenly
_FULL_PASSAGES, _FEWER_STACKS, _FEWEST_STACKS = 2, 20, 6


@dataclass(frozen=True)
class Passages:
    """One receiver's chosen stacks, nearest passage first. Each is padded to `MOST_STACKS`.

    Attributes
    ----------
    tow, count, course, stack_length : (n_passage,)
        The tow's number, how many stacks are not padding, its course in radians, and as in `Track`.
    scale : (n_passage,)
        That of the `Scene`.
    frequency : (n_passage, N_FREQUENCY)
    geometry : (n_passage, n_stack, 9)
    time : (n_passage, n_stack)
        In Unix seconds; NaN if unknown.
    field, sigma : (n_passage, n_stack, N_FREQUENCY, 2, 3)
        Of E and H, by axis. A missing datum is 0, with an infinite sigma.
    """

    tow: np.ndarray
    count: np.ndarray
    course: np.ndarray
    stack_length: np.ndarray
    scale: np.ndarray
    frequency: np.ndarray
    geometry: np.ndarray
    time: np.ndarray
    field: np.ndarray
    sigma: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Passages"]) -> "Passages":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def real(self) -> np.ndarray:
        """Which stacks (n_passage, n_stack) are not padding."""
        return np.arange(MOST_STACKS) < self.count[:, None]

    @property
    def offset(self) -> np.ndarray:
        """In m, over the scale: what it would be in a survey whose scale is 1."""
        return offset_of(self.geometry) / self.scale[:, None]


def reach_for(nearest: float) -> float:
    """Return the farthest offset to fit, for a receiver whose nearest usable stack is this far."""
    return max(REACH, nearest + _BEYOND_NEAREST)


def choose_stacks(
    tow: int, gather: Gather, plane: Plane, scale: float, offsets: tuple[float, float], rank: int
) -> Passages | None:
    """Thin one passage, so that kept stacks lie about a tenth of their offset apart.

    `rank` counts the receiver's nearer passages. Returns None if too few are between `offsets`.
    """
    track, frequency = gather.track, gather.frequency
    lowest = np.argsort(frequency)[:N_FREQUENCY]
    field, sigma = (array[:, lowest] for array in gather.usable_fields())
    geometry = with_windows(over_flat_seabed(track, gather.place, plane=plane), track)
    offset = offset_of(geometry) / scale
    is_heard = is_known(geometry) & np.isfinite(field).any(axis=(1, 2))
    rows = np.flatnonzero(is_heard & (offset >= offsets[0]) & (offset < offsets[1]))
    if len(rows) < _FEWEST_STACKS:
        return None
    along, _ = to_frame(geometry[rows, wire.NORTH], geometry[rows, wire.EAST], track.course)
    place = np.arcsinh(along / scale / max(offset[rows].min(), _EVEN_WITHIN))
    most = MOST_STACKS if rank < _FULL_PASSAGES else _FEWER_STACKS
    per_unit = min(10.0, (most - 1) / max(np.ptp(place), 1e-9))
    rows = rows[np.unique(((place - place.min()) * per_unit).astype(int), return_index=True)[1]]
    if len(rows) < _FEWEST_STACKS:
        return None

    padded = np.resize(rows, MOST_STACKS)
    shape = (MOST_STACKS, N_FREQUENCY, 6)
    values = np.zeros(shape, complex)
    errors = np.full(shape, np.inf)
    present = np.isfinite(field[rows])
    values[: len(rows), : len(lowest)] = np.where(present, field[rows], 0)
    errors[: len(rows), : len(lowest)] = np.where(present, np.fmax(sigma[rows], 0), np.inf)
    by_field = (1, MOST_STACKS, N_FREQUENCY, 2, 3)
    return Passages(
        tow=np.array([tow]),
        count=np.array([len(rows)]),
        course=np.radians([track.course]),
        stack_length=np.array([track.stack_length]),
        scale=np.array([scale]),
        frequency=np.resize(frequency[lowest], (1, N_FREQUENCY)),
        geometry=geometry[None, padded],
        time=track.time[None, padded],
        field=values.reshape(by_field),
        sigma=errors.reshape(by_field),
    )


def plan_passages(distance: np.ndarray, course: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Decide which tows each receiver fits, so that its cost does not grow with their number.

    Parameters
    ----------
    distance : (n_receiver, n_tow)
        Of the closest approach, in m over the scale; infinite if unknown.
    course : (n_tow,)
        In degrees.

    Returns
    -------
    candidates : for each receiver, its tows in the order to try until it has `PASSAGES`
        The nearest comes first, and the nearest that crosses it second.
    duties : bool (n_receiver, n_tow)
        The passages to fit in any case, so that no tow goes unchecked.
    """
    candidates, duties = [], np.zeros(distance.shape, bool)
    for to_tow in distance:
        order = np.argsort(to_tow, kind="stable")
        order = order[to_tow[order] < FARTHEST_TOW]
        crossing = np.abs(np.sin(np.radians(course[order] - course[order[:1]]))) > 0.5
        if crossing.any():
            second = crossing.argmax()
            order = np.concatenate([order[[0, second]], np.delete(order, [0, second])])
        candidates.append(order)
    witnesses = 3 if len(distance) >= 2 * len(course) else 1
    for tow, to_tow in enumerate(distance.T):
        nearest = np.argsort(to_tow, kind="stable")[:witnesses]
        duties[nearest[to_tow[nearest] < REACH], tow] = True
    return candidates, duties
