"""Which shots of which tows make up each synthetic source (Hunziker et al. 2012)."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpucsem.conventions import angle_difference, to_frame
from gpucsem.data.labels import same_frequencies
from gpucsem.errors import InputError
from gpucsem.pipeline.mdd.array import USE_LINE_MODE, ReceiverArray
from gpucsem.wavefield.synthesis import aperture_weights, line_weights, trapezoid_weights

_PARALLEL = 5.0  # degrees
_EDGE_RINGS = 3  # of a grid, on which a source would spoil the inverse
_ENOUGH_LINES = 25
# Beyond these a survey is not the faultless one of the paper: m, degrees, and antenna heights.
_STRAIGHT, _IN_LINE, _DENSE = 0.5, 0.2, 0.51


@dataclass
class SourceLine:
    """A tow, placed along one `axis` of the array. `turn` leads from its course to x, in degrees.

    Attributes
    ----------
    shots : (n_source, 2)
        From the array's origin, in its frame.
    weights : (n_source, n_sum)
        Of its shots, in its sums.
    shares : (n_share,)
        Of each of its sums, in the synthetic sources of its group.
    """

    name: str
    data: xr.Dataset
    axis: int
    turn: float
    shots: np.ndarray
    height: float
    weights: np.ndarray = field(init=False)
    shares: np.ndarray = field(init=False)

    @property
    def along(self) -> np.ndarray:
        return self.shots[:, self.axis]

    @property
    def across(self) -> float:
        return float(np.nanmedian(self.shots[:, 1 - self.axis]))

    @property
    def is_sparse(self) -> bool:
        step = np.nanmax(np.diff(np.sort(self.along)), initial=0)
        return bool(step > _DENSE * max(self.height, self.data.attrs["dipole_length"]))

    @property
    def is_steady(self) -> bool:
        """Whether it is straight, level and without feathering, as only a modelled tow is."""
        feathering = angle_difference(
            self.data["source_heading"].values, self.data.attrs["heading"]
        )
        wander = np.ptp(self.shots[:, 1 - self.axis]), np.ptp(self.data["source_depth"].values)
        return bool(np.max(wander) < _STRAIGHT and np.abs(feathering).max() < _IN_LINE)


class SourcePlan:
    """The weights of all tows, which are checked when it is created.

    Attributes
    ----------
    groups : list of lists of SourceLine
        The lines that are summed together. Their sources follow one another in the gathers.
    centres : (n_source, 3), or None without an aperture
        The x and y of each synthetic source, and the axis that it points along.
    """

    def __init__(
        self,
        tows: Mapping[str, xr.Dataset],
        array: ReceiverArray,
        depth: float,
        mode: str,
        aperture: float,
    ) -> None:
        self.array, self.mode, self.aperture = array, mode, aperture
        self.frequency = next(iter(tows.values()))["frequency"].values.astype(float)
        self.warnings: list[str] = []
        self.lines = {name: self._placed(name, tow, depth) for name, tow in tows.items()}
        margin = _EDGE_RINGS if mode == "3d" else 0
        self._nodes = [
            step * np.arange(margin, n - margin)
            for step, n in zip(array.spacing, array.shape, strict=True)
        ]
        axes = (0, 1) if mode == "3d" else (0,)
        self.groups = [[line for line in self.lines.values() if line.axis == n] for n in axes]
        if not all(self.groups):
            raise InputError(
                f"--mode 3d needs tows along both axes of the receiver grid. {USE_LINE_MODE}"
            )
        self.centres: np.ndarray | None = None
        if mode == "3d" and not aperture:
            self._take_shots_as_they_are()
            return
        for group in self.groups:
            self._share_lines(group)
            self._weigh_shots(group)
        if aperture:
            self.centres = np.concatenate([self._centres_along(axis) for axis in axes])

    @property
    def height(self) -> float:
        return float(np.median([line.height for line in self.lines.values()]))

    def as_shared_by_sources(self, noise: np.ndarray) -> np.ndarray:
        """Correlate unit noise (..., source) as the apertures do, whose shots overlap.

        The inverse amplifies what differs between neighbouring sources, so noise that was drawn
        for each on its own would seem ten times as harmful as it is.
        """
        if self.centres is None:
            return noise
        x, y, axis = (coordinate[:, None] - coordinate for coordinate in self.centres.T)
        overlap = np.exp(-0.5 * (x**2 + y**2) / self.aperture**2) * (axis == 0)
        return noise @ (overlap / np.linalg.norm(overlap, axis=0))

    def _placed(self, name: str, data: xr.Dataset, depth: float) -> SourceLine:
        is_2d = self.mode == "2d"
        turn = float(angle_difference(self.array.heading, data.attrs["heading"]))
        needed = {"Ex", "Hy"} if is_2d else {"Ex", "Ey", "Hx", "Hy"}
        is_placed = np.isfinite(data["source_easting"].values + data["source_northing"].values)
        if data.attrs["frame"] != "tow":
            raise InputError(f"Tow {name} is not oriented. Run gpucsem process on it first.")
        problem = ""
        if data["source_easting"].ndim > 1:
            problem = "has source positions of its own for each receiver"
        elif abs(angle_difference(turn, 0, 180 if is_2d else 90)) > _PARALLEL:
            problem = "does not run along the receivers"
        elif not same_frequencies(data["frequency"].values, self.frequency):
            problem = "has other frequencies than the first tow"
        elif not needed <= set(data["component"].values.tolist()):
            problem = f"lacks one of {', '.join(sorted(needed))}"
        elif not is_placed.any():
            problem = "has no source position"
        if problem:
            raise InputError(
                f"Tow {name} {problem}, so --mode {self.mode} cannot sum it. List it in "
                f"input.exclude_tows. Or: {USE_LINE_MODE}"
            )
        data = data if is_placed.all() else data.isel(source=is_placed)
        north = data["source_northing"].values
        east = data["source_easting"].values
        shots = np.stack(to_frame(north, east, self.array.heading), axis=1) - self.array.origin
        height = max(depth - float(data["source_depth"].median()), 1.0)
        return SourceLine(name, data, round(turn / 90) % 2, turn, shots, height)

    def _take_shots_as_they_are(self) -> None:
        half_step = self.array.spacing / 2
        first, last = np.array([nodes[[0, -1]] for nodes in self._nodes]).T
        for line in self.lines.values():
            inside = (line.shots > first - half_step) & (line.shots < last + half_step)
            line.weights = np.eye(len(inside))[:, inside.all(axis=1)]
            line.shares = np.ones(1)
        self.groups = [[line] for line in self.lines.values()]
        if not any(line.weights.size for line in self.lines.values()):
            raise InputError("No source lies inside the outer three rings of receivers.")

    def _share_lines(self, lines: list[SourceLine]) -> None:
        across = np.array([line.across for line in lines])
        if len(lines) > 1 and np.diff(np.sort(across)).min() < _STRAIGHT:
            raise InputError(
                "Two tows follow the same line. List one of them in input.exclude_tows."
            )
        if self.mode == "2d":
            shares = line_weights(across, float(np.median([line.height for line in lines])))[
                :, None
            ]
        elif len(lines) < 2:
            raise InputError(
                "--mode 3d needs two or more tows along each axis, or mdd.aperture = 0. "
                + USE_LINE_MODE
            )
        else:
            centres = self._nodes[1 - lines[0].axis]
            shares = aperture_weights(across, centres, self.aperture, trapezoid_weights(across))
        for line, share in zip(lines, shares, strict=True):
            line.shares = share
        if self.mode == "2d" and (len(lines) < _ENOUGH_LINES or across.min() * across.max() >= 0):
            self.warnings.append(
                f"Too few source lines: {len(lines)}, where 25 or more, on both sides, are needed. "
                + USE_LINE_MODE
            )
        elif self.mode == "3d" and np.diff(np.sort(across)).max() > self.aperture:
            self.warnings.append(
                f"Too few source lines: some lie over an aperture ({self.aperture:.0f} m) apart."
            )

    def _weigh_shots(self, lines: list[SourceLine]) -> None:
        centres, short = self._nodes[lines[0].axis], []
        for line in lines:
            along = line.along
            if not self.aperture:
                line.weights = np.eye(len(along))[:, np.argsort(along)]
                if len(along) != len(lines[0].along):
                    raise InputError(
                        f"With mdd.aperture = 0, tow {line.name} needs the others' sources."
                    )
                continue
            line.weights = aperture_weights(along, centres, self.aperture, trapezoid_weights(along))
            if min(centres[0] - along.min(), along.max() - centres[-1]) < 5.5 * self.aperture:
                short.append(line.name)
        if short:
            self.warnings.append(
                f"Short tows: {len(short)}, such as {short[0]}, end less than 6 apertures "
                f"({6 * self.aperture:.0f} m) past the last source."
            )

    def _centres_along(self, axis: int) -> np.ndarray:
        """List the sources of one direction as the sums do: by centre along, and then across."""
        across = self._nodes[1 - axis] if self.mode == "3d" else np.zeros(1)
        pairs = np.stack(np.meshgrid(self._nodes[axis], across, indexing="ij"), -1).reshape(-1, 2)
        return np.column_stack([pairs[:, axis], pairs[:, 1 - axis], np.full(len(pairs), axis)])
