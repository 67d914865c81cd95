"""The sea's conductivity against depth."""

from dataclasses import dataclass, replace

import numpy as np

MOST_LAYERS = 12
"""Into which a cast is divided. That follows a thermocline of 40 % to within 2 %."""

_KEPT_LAYERS = (
    16  # so many steps are taken as they are, which lets a fitted sea be stored as a cast
)
_FINEST_LAYERS = 300
_MIXED_LAYER = 100.0  # m: merging weighs a layer by its thickness over its depth plus this


def may_be_resistivity(conductivity: float) -> bool:
    """Tell whether a water's conductivity in S/m is rather that of a sea in Ωm: 2.5 to 6 S/m."""
    return 1 / 6 <= conductivity <= 1 / 2.5


@dataclass(frozen=True)
class Water:
    """Level layers of water, from the surface down. The last one reaches any seabed.

    Attributes
    ----------
    conductivities : in S/m
    tops : in m below the surface, rising from 0
    """

    conductivities: tuple[float, ...]
    tops: tuple[float, ...] = (0.0,)

    @classmethod
    def of(cls, water: "float | Water") -> "Water":
        """Take a number as the conductivity of a uniform sea."""
        return water if isinstance(water, Water) else cls((float(water),))

    @classmethod
    def from_cast(cls, depth: np.ndarray, conductivity: np.ndarray) -> "Water":
        """Divide a cast into layers that keep its conductance. Its depths may not fall.

        A cast is linear between its points and constant beyond them. A depth that is given twice
        is a step.
        """
        deepest = max(float(depth[-1]), 1.0)
        evenly = np.geomspace(_MIXED_LAYER, _MIXED_LAYER + 1.1 * deepest, _FINEST_LAYERS)
        edges = np.unique(np.concatenate([[0.0], depth[depth > 0], evenly[1:] - _MIXED_LAYER]))
        values = np.interp((edges[1:] + edges[:-1]) / 2, depth, conductivity)
        firsts = np.flatnonzero(np.append(True, np.diff(values) != 0))
        if len(firsts) <= _KEPT_LAYERS:
            return cls(tuple(values[firsts].tolist()), tuple(edges[firsts].tolist()))

        conductance = np.append(0.0, np.cumsum(values * np.diff(edges)))
        kept = np.append(firsts[:: 1 + len(firsts) // (2 * _FINEST_LAYERS)], len(values))
        while len(kept) > MOST_LAYERS + 1:
            kept = np.delete(kept, 1 + _merging_costs(edges[kept], conductance[kept]).argmin())
        means = np.diff(conductance[kept]) / np.diff(edges[kept])
        return cls(tuple(means.tolist()), tuple(edges[kept[:-1]].tolist()))

    def as_cast(self) -> dict[str, list[float]]:
        """Return the `depth` and `conductivity` from which `from_cast` gives it back."""
        return {
            "depth": np.repeat(self.tops, 2)[1:].tolist(),
            "conductivity": np.repeat(self.conductivities, 2)[:-1].tolist(),
        }

    @property
    def is_uniform(self) -> bool:
        return len(self.tops) == 1

    @property
    def described(self) -> str:
        """Its layers, for a text that names the unit."""
        if self.is_uniform:
            return f"{self.conductivities[0]:.3g}"
        layers = zip(self.conductivities, self.tops, strict=True)
        return ", ".join(f"{conductivity:.3g} from {top:.0f} m" for conductivity, top in layers)

    def at(self, depth: float) -> float:
        """Return the conductivity just above a depth in m."""
        return self.conductivities[max(int(np.searchsorted(self.tops, depth)) - 1, 0)]

    def times(self, factor: float) -> "Water":
        return replace(self, conductivities=tuple(factor * c for c in self.conductivities))

    def with_bottom(self, conductivity: float, depth: float) -> "Water":
        """Return the same profile, scaled to have a conductivity at a seabed of this depth."""
        return self.times(conductivity / self.at(depth))

    def stepped(self, depths: np.ndarray, factors: np.ndarray) -> "Water":
        """Return it with the water above each of some depths multiplied by a factor."""
        tops = np.union1d(self.tops, depths)
        stated = np.array(self.conductivities)[np.searchsorted(self.tops, tops, "right") - 1]
        changed = stated * np.where(tops[:, None] < depths, factors, 1.0).prod(axis=1)
        return Water(tuple(changed.tolist()), tuple(tops.tolist()))

    def column(self, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return conductivities and thicknesses (n_depth, n_layer) down to seabeds at `depth`.

        Layers under a seabed have no thickness, and the conductivity of the one above it.
        """
        tops = np.array(self.tops)
        last = np.maximum(np.searchsorted(tops, depth) - 1, 0)
        conductivity = np.array(self.conductivities)[
            np.minimum(np.arange(len(tops)), last[:, None])
        ]
        thickness = np.diff(np.minimum(np.append(tops, np.inf), depth[:, None]), axis=1)
        return conductivity, thickness


def _merging_costs(edges: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """Return the squared error of log conductivity that dropping each inner edge would add."""
    weights = np.diff(np.log(edges + _MIXED_LAYER))
    contrast = np.diff(np.log(np.diff(conductance) / np.diff(edges)))
    return contrast**2 * weights[1:] * weights[:-1] / (weights[1:] + weights[:-1])
