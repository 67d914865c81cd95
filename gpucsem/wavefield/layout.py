"""Recognise the grid, if any, that receivers were meant to lie on."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from gpucsem.conventions import to_frame

_LARGEST_SCATTER, _LEAST_FILLED = 0.4, 0.6


@dataclass(frozen=True)
class Layout:
    """Receivers in a frame of their own, turned clockwise by `angle` from the one given.

    Attributes
    ----------
    points : array, (n_receiver, 2)
        On a grid, these count from node (0, 0) along its axes.
    spacing : array, (2,)
    nodes : int array, (n_receiver, 2), or None without a grid
    """

    points: np.ndarray
    angle: float
    spacing: np.ndarray
    nodes: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (0, 0) if self.nodes is None else tuple(int(n) + 1 for n in self.nodes.max(axis=0))

    def near_edge(self) -> np.ndarray:
        """Tell which receivers lie in the outer three rows."""
        scaled = self.points / self.spacing
        planes = ConvexHull(scaled).equations
        return (scaled @ planes[:, :2].T + planes[:, 2]).max(axis=1) > -2.5


def covers_area(points: np.ndarray, spacing: np.ndarray) -> bool:
    """Tell whether there are enough receivers, in about three rows or more, for gradients."""
    if len(points) < 12:
        return False
    return bool(np.linalg.eigvalsh(np.cov((points / spacing).T))[0] > 0.55)


def find_layout(points: np.ndarray) -> Layout:
    """Fit a rectangular grid at any angle to positions (n_receiver, 2)."""
    if len(points) < 4:
        return Layout(points, 0.0, np.ones(2))
    distance, neighbour = KDTree(points).query(points, k=2)
    nearest = max(float(np.median(distance[:, 1])), 1.0)
    steps = (points[neighbour[:, 1]] - points) @ [1, 1j]
    angle = float(np.angle(np.exp(4j * np.angle(steps)).sum(), deg=True) / 4)
    for _ in range(3):
        turned = np.stack(to_frame(points[:, 0], points[:, 1], angle), axis=1)
        nodes = np.stack([_rows(values, nearest) for values in turned.T], axis=1)
        if not nodes.max(axis=0).all() or len(np.unique(nodes, axis=0)) < len(nodes):
            break
        spacing, origin = np.array(
            [np.polyfit(n, v, 1) for n, v in zip(nodes.T, turned.T, strict=True)]
        ).T
        ideal, actual = ((a - a.mean(axis=0)) @ [1, 1j] for a in (nodes * spacing, turned))
        correction = float(np.angle(np.vdot(ideal, actual), deg=True))
        layout = Layout(turned - origin, angle, spacing, nodes)
        angle += correction
    else:
        scatter = np.abs(layout.points / layout.spacing - nodes).max()
        if scatter < _LARGEST_SCATTER and len(points) >= _LEAST_FILLED * np.prod(layout.shape):
            return layout
    return Layout(points, 0.0, np.full(2, 1.5 * nearest))


def _rows(values: np.ndarray, nearest: float) -> np.ndarray:
    """Number the rows along one axis, counting the ones that are missing."""
    order = np.argsort(values)
    label = np.empty(len(values), int)
    label[order] = np.concatenate([[0], np.cumsum(np.diff(values[order]) > 0.25 * nearest)])
    gaps = np.diff(np.bincount(label, values) / np.bincount(label))
    if not gaps.size:
        return label
    return np.concatenate([[0], np.cumsum(np.round(gaps / np.median(gaps)))]).astype(int)[label]
