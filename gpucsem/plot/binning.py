"""A line's data at even offsets, and where they lie in a section."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.plot.gridding import Gridded, Gridding

OFFSET_STEP = 250.0
OFFSETS = OFFSET_STEP * np.arange(-60, 61)
"""The signed offsets of all profiles, in m."""

_NEAREST = 400.0  # m
_LEAST_SNR = 5.0
_TYPICAL_SHARE = 0.6


def at_even_offsets(offset: np.ndarray, field: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Average one receiver's stacks in bins, and interpolate between the bins to `OFFSETS`.

    Parameters
    ----------
    offset : (n_source,)
        Signed, in m.
    field, sigma : (n_source, n_column)
        NaN in `field` is not used.

    Returns
    -------
    complex array, (n_offset, n_column)
        NaN in gaps, and where a bin is not clear of the noise.

    Notes
    -----
    A bin's mean belongs to the mean offset of its stacks, which is not its centre. Fields are
    flattened by the cube of the offset, and their logarithm is interpolated.
    """
    n_bin, n_column = len(OFFSETS), field.shape[1]
    is_inside = (np.abs(offset) >= _NEAREST) & (np.abs(offset) < OFFSETS[-1])
    offset = offset[is_inside]
    field = field[is_inside]
    sigma = sigma[is_inside]
    bins = np.round((offset - OFFSETS[0]) / OFFSET_STEP).astype(int)
    used = np.isfinite(field)
    cube = np.abs(offset[:, None]) ** 3

    def summed(terms: np.ndarray) -> np.ndarray:
        total = np.zeros((n_bin, n_column), terms.dtype)
        np.add.at(total, bins, np.where(used, terms, 0))
        return total

    total = summed(field * cube)
    variance = summed(np.nan_to_num(sigma * cube) ** 2)
    is_heard = np.abs(total) > _LEAST_SNR * np.sqrt(variance)
    count = np.where(is_heard, summed(np.ones(field.shape)), np.inf)
    mean = np.where(is_heard, total / count, 1)
    place = summed(offset[:, None]) / count

    # The nearest bins with a value, on either side of each even offset.
    number = np.arange(n_bin)[:, None]
    centre = OFFSETS[:, None]
    last = np.maximum.accumulate(np.where(is_heard, number, 0))
    following = np.minimum.accumulate(np.where(is_heard, number, n_bin - 1)[::-1])[::-1]
    left = np.where(is_heard & (place <= centre), number, np.roll(last, 1, axis=0))
    right = np.where(is_heard & (place >= centre), number, np.roll(following, -1, axis=0))
    before = (left, np.arange(n_column))
    after = (right, np.arange(n_column))
    left_place, right_place = place[before], place[after]
    steps = np.diff(np.sort(offset))
    longest = 2.2 * max(OFFSET_STEP, np.median(steps) if steps.size else 0)
    is_between = is_heard[before] & is_heard[after]
    is_between &= (left_place <= centre) & (centre <= right_place)
    is_between &= (right_place - left_place <= longest) & (left_place * right_place > 0)
    share = np.where(is_between, (centre - left_place) / np.maximum(right_place - left_place, 1), 0)
    flattened = mean[before] * (mean[after] / mean[before]) ** share
    return np.where(is_between, flattened / np.maximum(np.abs(centre), 1) ** 3, COMPLEX_NAN)


def median_profile(values: np.ndarray) -> np.ndarray:
    """Return the median amplitude and phase at each offset, of both sides of all receivers.

    `values` is (n_receiver, n_offset), on offsets that are symmetric about 0. The median is NaN
    where few receivers rise above the noise, as those are the strongest.
    """
    both = np.ma.masked_invalid(np.concatenate([values, values[:, ::-1]]))
    centre = np.exp(1j * np.angle((both / np.abs(both)).sum(axis=0).filled(1)))
    logs = np.log(both.filled(1) / centre)
    amplitude, phase = (
        np.ma.median(np.ma.array(part, mask=both.mask), axis=0).filled(np.nan)
        for part in (logs.real, logs.imag)
    )
    counts = both.count(axis=0)
    is_typical = counts >= _TYPICAL_SHARE * counts.max()
    return np.where(is_typical, centre * np.exp(amplitude + 1j * phase), COMPLEX_NAN)


def receiver_spacing(places: np.ndarray) -> float:
    """Return the usual distance in m between neighbours among places (n, 1 or 2)."""
    places = np.unique(places[np.isfinite(places).all(axis=1)].round(), axis=0)
    if len(places) < 2:
        return 1000.0
    return max(float(np.median(KDTree(places).query(places, 2)[0][:, 1])), 100.0)


@dataclass(frozen=True)
class Profiles:
    """One field of the receivers of one line, at one frequency.

    Attributes
    ----------
    receivers : list of str
    place : (n_receiver,)
        Along the line, in m.
    offset : (n_offset,)
        Of the source, in m, and negative behind the receiver.
    values : complex, (n_receiver, n_offset)
        NaN where there are no sound data above the noise.
    doubted : list of str
        The receivers of which doubtful data are left out.
    """

    receivers: list[str]
    place: np.ndarray
    offset: np.ndarray
    values: np.ndarray
    doubted: list[str]

    def median(self) -> np.ndarray:
        return median_profile(self.values)

    @property
    def gridding(self) -> Gridding:
        step = float(self.offset[1] - self.offset[0])
        return Gridding.of_section(self.place, receiver_spacing(self.place[:, None]), step)

    @property
    def points(self) -> np.ndarray:
        """Each value's midpoint and unsigned offset, (n_receiver, n_offset, 2)."""
        midpoint = self.place[:, None] + self.offset / 2
        return np.stack(np.broadcast_arrays(midpoint, np.abs(self.offset)), axis=-1)

    def section(self) -> Gridded:
        """Grid the values, which should be ratios, on their `points`."""
        known = np.isfinite(self.values) & (self.values != 0)
        if not known.any():
            distance = self.offset[self.offset > 0]
            return Gridded(self.place[:1], distance, np.full((len(distance), 1), COMPLEX_NAN))
        return self.gridding.gridded(self.points[known], self.values[known])
