"""Bring receivers that have source positions of their own to common ones, and back.

Imported data were stacked in windows that differ between receivers, but methods that mix
receivers need them all to have heard one source.
"""

import numpy as np

from gpucsem.conventions import COMPLEX_NAN
from gpucsem.earth import wire
from gpucsem.flags import DataFlag
from gpucsem.pipeline.separate.slab import ERRORS, SIGMAS, VERTICAL

_SAME_PLACE = 0.5  # m
# A cubic through stacks this share of their offset apart is good to about 1 %. Farther out, the
# field varies over a skin depth of the seabed instead.
_STEP_PER_OFFSET, _LONGEST_STEP = 0.25, 400.0
_POINTS = 4


class CommonSources:
    """`geometry` (receiver, source, 9) is in the tow's frame; `places` (receiver,) are along it.

    Attributes
    ----------
    geometry : (receiver, common source, 9)
    """

    def __init__(self, geometry: np.ndarray, places: np.ndarray) -> None:
        self.given_along = geometry[..., wire.NORTH] + places[:, None]
        self.given_along[~np.isfinite(geometry).all(axis=-1)] = np.nan
        self.given_offset = np.hypot(geometry[..., wire.NORTH], geometry[..., wire.EAST])
        self.along = _common_positions(self.given_along)
        self.geometry = np.full((len(places), len(self.along), wire.N_COLUMN), np.nan)
        for row, along in enumerate(self.given_along):
            known = np.flatnonzero(np.isfinite(along))
            known = known[np.argsort(along[known])]
            columns = geometry[row, known].T
            columns[wire.HEADING] = np.unwrap(columns[wire.HEADING])
            for column in range(wire.N_COLUMN if known.size else 0):
                self.geometry[row, :, column] = np.interp(self.along, along[known], columns[column])
        self.geometry[..., wire.NORTH] = self.along - places[:, None]
        self.offset = np.hypot(self.geometry[..., wire.NORTH], self.geometry[..., wire.EAST])

    def gather(self, block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return `field`, `sigma` and `flags` at the common sources."""
        rows = [
            _Interpolation(along, self.along, offset).of({key: block[key][row] for key in _INPUT})
            for row, (along, offset) in enumerate(zip(self.given_along, self.offset, strict=True))
        ]
        return {key: np.array([row[key] for row in rows]) for key in _INPUT}

    def scatter(self, common: dict[str, np.ndarray], out: dict[str, np.ndarray]) -> None:
        """Fill `out`, which holds the input at each receiver's own sources, from the separated."""
        for row, (along, offset) in enumerate(
            zip(self.given_along, self.given_offset, strict=True)
        ):
            back = _Interpolation(self.along, along, offset).of(
                {k: v[row] for k, v in common.items()}
            )
            field, flags = out["field"][row], out["flags"][row]
            derived = back["flags"] & int(DataFlag.DERIVED) > 0
            derived &= np.isin(np.arange(6), VERTICAL) & np.isfinite(back["field"])
            field[derived] = back["field"][derived]
            out["sigma"][row][derived] = back["sigma"][derived]
            # Half of what interpolation smoothed away goes to each part, which keeps their sum.
            for name in ("up", "down"):
                out[name][row] = back[name] + (field - back["field"]) / 2
            is_separated = np.isfinite(out["up"][row])
            for name in (*SIGMAS[1:], *ERRORS):
                out[name][row] = np.where(is_separated, back[name], np.nan)
            flags[derived] = DataFlag.DERIVED
            flags |= back["flags"] & _PASSED_BACK
            flags[~is_separated] |= int(DataFlag.NOT_SEPARATED)


_INPUT = ("field", "sigma", "flags")
_PASSED_BACK = np.uint32(DataFlag.SHORT_OFFSET | DataFlag.GRID_EDGE | DataFlag.MOSTLY_ERROR)


def _common_positions(positions: np.ndarray) -> np.ndarray:
    """Return the positions that the receivers share, or else even ones at their usual step."""
    every = np.sort(positions[np.isfinite(positions)])
    if every.size < 2:
        return np.append(every, 0.0)[:1]
    distinct = every[np.append(True, np.diff(every) > _SAME_PLACE)]
    steps = np.diff(np.sort(positions, axis=1), axis=1)
    step = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    if len(distinct) <= 2 + 1.5 * np.ptp(every) / step:
        return distinct
    return np.arange(every[0], every[-1] + step, step)


class _Interpolation:
    """Cubic weights from positions `old`, of which NaN are unused, to `new` at these offsets."""

    def __init__(self, old: np.ndarray, new: np.ndarray, offset: np.ndarray) -> None:
        order = np.flatnonzero(np.isfinite(old))
        order = order[np.unique(old[order], return_index=True)[1]]
        self.rows = np.zeros((len(new), _POINTS), int)
        self.weights = np.full(self.rows.shape, np.nan)
        if not order.size:
            return
        if len(order) >= _POINTS:
            first = np.clip(np.searchsorted(old[order], new) - 2, 0, len(order) - _POINTS)
            self.rows = order[first[:, None] + np.arange(_POINTS)]
            nodes = old[self.rows]
            weights = np.ones(self.rows.shape)
            for point in range(_POINTS):
                for other in set(range(_POINTS)) - {point}:
                    weights[:, point] *= (new - nodes[:, other]) / (
                        nodes[:, point] - nodes[:, other]
                    )
            longest = np.minimum(_STEP_PER_OFFSET * offset, _LONGEST_STEP)
            is_safe = np.diff(nodes, axis=1).max(axis=1) <= longest
            is_safe &= (nodes[:, 0] <= new) & (new <= nodes[:, -1])
            self.weights[is_safe] = weights[is_safe]

        after = np.clip(np.searchsorted(old[order], new - _SAME_PLACE), 0, len(order) - 1)
        coincides = np.abs(old[order[after]] - new) <= _SAME_PLACE
        self.rows[coincides] = order[after[coincides], None]
        self.weights[coincides] = 1 / _POINTS

    def of(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Interpolate fields (source, ...). Errors are averaged, and flags joined."""
        weights, found = self.weights[:, :, None, None], {}
        for name, values in arrays.items():
            near = values[self.rows]
            if name == "flags":
                joined = np.bitwise_or.reduce(near, axis=1)
                unreached = np.isnan(weights[:, 0])
                found[name] = np.where(unreached, np.uint32(DataFlag.NOT_RECORDED), joined)
            elif np.iscomplexobj(values):
                total = (weights * near).sum(axis=1)
                found[name] = np.where(np.isnan(total), COMPLEX_NAN, total)
            else:
                found[name] = (np.abs(weights) * near).sum(axis=1) / np.abs(weights).sum(axis=1)
        return found
