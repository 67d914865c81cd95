"""`--spacing`: bring all receivers of a tow to the same, evenly spaced transmitters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, angle_difference, to_frame, wrap_heading
from gpucsem.data.gather import Gather, missing_arrays
from gpucsem.data.track import Track
from gpucsem.flags import DataFlag
from gpucsem.spectra import resampling

# How far a receiver's own antenna may be from the shared one, in m or degrees. Each limit changes
# the field by well under 1 % at the offsets that are inverted.
_SAME_ANTENNA = {
    "easting": 10.0,
    "northing": 10.0,
    "depth": 2.0,
    "heading": 2.0,
    "dip": 2.0,
    "length": 5.0,
}
_RESAMPLED = (*_SAME_ANTENNA, "time")
_CLEARANCE = 1.5  # spacings or antenna lengths, within which even the quintic cannot tell


class SharedTransmitters:
    """Transmitters at whole multiples of `spacing` along a tow's course, from an `origin`.

    They depend on the whole tow, and not on which receivers are exported. Imported receivers each
    know the track at times of their own, so the median of their accounts is taken.

    Attributes
    ----------
    centres : (n_transmitter,)
        Along the course from the origin, in m.
    track : Track
        Over the transmitters, and NaN where the tow has too few stacks.
    """

    def __init__(self, tow: Track, origin: tuple[float, float], spacing: float) -> None:
        self.course = tow.course
        self.origin = origin
        self.spacing = spacing
        self._bins = lru_cache(maxsize=8)(self._find_bins)
        along = np.atleast_2d(self._along(tow))
        known = along[np.isfinite(along)] if np.isfinite(along).any() else np.zeros(1)
        steps = np.arange(np.round(known.min() / spacing), np.round(known.max() / spacing) + 1)
        self.centres = spacing * steps
        accounts = [self._at_centres(tow.of_receiver(row)) for row in range(len(along))]
        self._median = np.ma.median(np.ma.masked_invalid(accounts), axis=0).filled(np.nan)
        columns = dict(zip(_RESAMPLED, self._median, strict=True))
        columns["heading"] = wrap_heading(columns["heading"] + self.course)
        zeros = np.zeros(len(self.centres))
        self.track = Track(**columns, altitude=zeros + np.nan, window=zeros, course=self.course)

    def _along(self, track: Track) -> np.ndarray:
        easting, northing = self.origin
        return to_frame(track.northing - northing, track.easting - easting, self.course)[0]

    def _find_bins(self, along: bytes) -> list[tuple[int, resampling.Bin]]:
        return list(resampling.bins(np.frombuffer(along), self.centres, self.spacing))

    def _at_centres(self, track: Track) -> np.ndarray:
        """Pass one track through the weights that its data go through.

        Returns the columns `_RESAMPLED` over the transmitters, with the heading from the course.
        """
        feathered = replace(track, heading=angle_difference(track.heading, self.course))
        columns = np.array([getattr(feathered, name) for name in _RESAMPLED])
        # Times and places are large, so the weights act on their differences from the first.
        first = np.nan_to_num(np.fmin.reduce(columns, axis=1, initial=np.nan))[:, None]
        differences = columns - first
        resampled = np.full((len(columns), len(self.centres)), np.nan)
        for number, used in self._bins(self._along(track).tobytes()):
            resampled[:, number] = differences[:, used.rows] @ used.weights
        return resampled + first

    def resampled(self, gather: Gather) -> Gather:
        """Return one receiver's data at the shared transmitters, with NaN where that is unsafe.

        Its `error` is systematic, and so is averaged. The cubic's bias is added to it.
        """
        arrays = missing_arrays((len(self.centres), *gather.field.shape[1:]), DataFlag(0))
        error = np.zeros(arrays["field"].shape)
        new = replace(gather, track=self.track, current=None, current_phase=None, error=error)
        new = new.with_arrays(arrays)
        field, sigma, flags, systematic = _by_source(gather)
        new_field, new_sigma, new_flags, new_systematic = _by_source(new)
        bias = np.full(new_field.shape, np.nan)
        windows = gather.track.window[gather.track.window > 0]
        window = float(np.median(windows)) if windows.size else 0.0
        neighbours = gather.neighbour_correlation
        for number, used, columns in self._bins_by_gaps(gather.track, np.isfinite(field)):
            rows, at = np.ix_(used.rows, columns), (number, columns)
            correlation = _overlap(gather.track.time[used.rows], window)[..., None]
            if neighbours is not None:
                apart = np.abs(used.rows[:, None] - used.rows)
                correlation = neighbours.ravel()[columns] ** apart[..., None]
            combined = resampling.combine(used, field[rows], sigma[rows], correlation)
            new_field[at], new_sigma[at], bias[at] = combined
            sizes = np.abs(used.weights)
            new_systematic[at] = sizes @ systematic[rows] / sizes.sum()
            new_flags[at] = np.bitwise_or.reduce(flags[rows][used.weights != 0])
        is_kept = resampling.is_followed(new_field, bias, new_systematic)
        new_field[~(is_kept & self._is_safe(gather)[:, None])] = COMPLEX_NAN
        new_systematic[...] = np.hypot(new_systematic, np.nan_to_num(bias))
        return new

    def _is_safe(self, gather: Gather) -> np.ndarray:
        """Tell which transmitters are clear of a receiver, and where its own antenna was."""
        distance = self.track.distance_from(gather.place).round(6)
        is_clear = distance > _CLEARANCE * np.fmax(self.spacing, self.track.length)
        apart = np.abs(self._at_centres(gather.track) - self._median)[: len(_SAME_ANTENNA)]
        limits = np.array(list(_SAME_ANTENNA.values()))
        return is_clear & (apart <= limits[:, None]).all(axis=0)

    def _bins_by_gaps(
        self, track: Track, is_known: np.ndarray
    ) -> Iterator[tuple[int, resampling.Bin, np.ndarray]]:
        """Yield each bin, once for all columns of `is_known` that have the same gaps."""
        along = self._along(track)
        patterns, labels = np.unique(is_known.T, axis=0, return_inverse=True)
        for label, known in enumerate(patterns):
            columns = np.flatnonzero(labels == label)
            for number, used in self._bins(np.where(known, along, np.nan).tobytes()):
                yield number, used, columns

    def unused(self, old: Gather, new: Gather) -> np.ndarray:
        """Tell which data of `old` have no resampled value at the transmitter nearest to them."""
        steps = np.round(np.nan_to_num(self._along(old.track) - self.centres[0]) / self.spacing)
        nearest = np.clip(steps, 0, len(self.centres) - 1).astype(int)
        return np.isfinite(old.field) & np.isnan(new.field[nearest])


def _by_source(gather: Gather) -> list[np.ndarray]:
    """Return views of field, sigma, flags and error, with one row for each source."""
    arrays = (gather.field, gather.sigma, gather.flags, gather.whole_error)
    return [array.reshape(len(array), -1) for array in arrays]


def _overlap(time: np.ndarray, window: float) -> np.ndarray:
    """Return the correlation of the noise in windows of this length, at some times in s."""
    if not window:
        return np.eye(len(time))
    return np.fmax(np.eye(len(time)), 1 - np.abs(time[:, None] - time) / window)
