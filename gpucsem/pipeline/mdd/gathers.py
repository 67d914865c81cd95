"""Stream the tows of a results store into the synthetic sources that MDD inverts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from gpucsem.config import Settings
from gpucsem.earth import wire
from gpucsem.earth.fields import Earth, layered_fields
from gpucsem.earth.layered import HORIZONTAL
from gpucsem.execution.runner import Runner
from gpucsem.flags import UNUSABLE
from gpucsem.pipeline.background import chosen_input, level_geometry, trusted_horizontals
from gpucsem.pipeline.mdd.array import find_array
from gpucsem.pipeline.mdd.sources import SourceLine, SourcePlan
from gpucsem.store.journal import Journal, Outcome
from gpucsem.store.results import Results
from gpucsem.wavefield import reference as exact
from gpucsem.wavefield.synthesis import APERTURE_PER_SPACING

_BLOCK_VALUES = 2**19  # receivers × sources × frequencies that are held at once
_NAVIGATION_WAVES = (1500.0, 9000.0)  # the range of wavelengths, in m, of a dry run's errors
_HEIGHT_SHARE, _LEAST_LEVER = 1 / 6, 250.0  # of a position's error; m between the antenna's fixes

# The versions of the data that are summed alike. From `_DRY` on, there is one for each dry run.
_DATA, _VARIANCE, _EXPOSED, _DRY = range(4)
_E, _H = range(2)
_X, _Y = range(2)


@dataclass
class Gathers:
    """Fields of synthetic sources, in the frame of the receiver array.

    `fields`, `variance` and `exposed` are (E or H, frequency, nx, ny, component, source), with
    the components of `split_horizontal_e`. `exposed` is the part of `fields` that a wrong gain
    would scale. `dry` has a further first axis, for the dry runs.
    """

    ids: list[str]
    heading: float
    spacing: np.ndarray
    frequency: np.ndarray
    aperture: float
    fields: np.ndarray
    variance: np.ndarray
    exposed: np.ndarray
    dry: np.ndarray
    warnings: list[str] = field(default_factory=list)


def plan_sources(
    tows: dict[str, xr.Dataset], table: xr.Dataset, mode: str, settings: Settings
) -> SourcePlan:
    array = find_array(table, next(iter(tows.values())).attrs["heading"], mode)
    aperture = settings.mdd.aperture
    if aperture is None:
        aperture = APERTURE_PER_SPACING * float(array.spacing.max())
    return SourcePlan(tows, array, float(table["depth"].mean()), mode, aperture)


def synthesize(
    store: Results, mode: str, settings: Settings, runner: Runner | None = None
) -> Gathers:
    """Sum all tows as they are, at all frequencies. A missing datum counts as zero."""
    tows, table = chosen_input(store, settings)
    runner = runner or Runner(settings)
    plan = plan_sources(tows, table, mode, settings)
    summation = Summation(plan, table, None, [], 0.0)
    runner.run(summation.verb, summation.sum_line, [(name,) for name in plan.lines])
    return summation.gathers(runner.journal, range(len(plan.frequency)))


@dataclass(frozen=True)
class Summation:
    """Sums each tow's data, and the fields of some known earths at the same places and gaps.

    Attributes
    ----------
    reference : Earth or None
        The half-space whose field is taken out before the sums, and put back after them.
    dry_earths : list of Earth
    navigation_error : float
        By how much, in m, the dry runs' antennas and receivers are not where they are said to be.
    """

    plan: SourcePlan
    table: xr.Dataset
    reference: Earth | None
    dry_earths: list[Earth]
    navigation_error: float

    @property
    def verb(self) -> str:
        return "Summed residuals of" if self.reference else "Summed"

    def sum_line(self, name: str) -> Outcome:
        """Return the sums of one tow for each frequency, and counts of its data by receiver.

        The sums are (version, E or H, node, component, sum). The versions are the data, their
        variance, the exposed part, and the dry runs.
        """
        line, array = self.plan.lines[name], self.plan.array
        names = line.data["receiver"].values.tolist()
        nodes = array.nodes[[array.ids.index(receiver) for receiver in names]]
        n_frequency = len(self.plan.frequency)
        n_component = 1 + (self.plan.mode == "3d")
        shape = (_DRY + len(self.dry_earths), 2, array.n_node, n_component, line.weights.shape[1])
        sums = np.zeros((n_frequency, *shape), complex)
        present, doubted = np.zeros((2, n_frequency, array.n_node), int)

        step = max(1, _BLOCK_VALUES // (len(line.shots) * n_frequency))
        for start in range(0, len(names), step):
            rows = slice(start, start + step)
            data = line.data.isel(receiver=rows)
            block_nodes = nodes[rows]
            block = trusted_horizontals(data, f"Tow {name}")
            geometry = None
            if self.reference or self.dry_earths:
                geometry = level_geometry(data, self.table)
            is_finite = np.isfinite(block["field"])
            is_there = is_finite[..., _E, _X] & is_finite[..., _H, _Y]
            if self.plan.mode == "3d":
                is_there = is_there & is_finite[..., _E, _Y] & is_finite[..., _H, _X]
            present[:, block_nodes] = is_there.sum(axis=1).T
            doubted[:, block_nodes] = (
                (block["flags"] & int(UNUSABLE) > 0).any(axis=(3, 4)).sum(axis=1).T
            )
            for f in range(n_frequency):
                observed, sigma = block["field"][:, :, f], block["sigma"][:, :, f]
                versions = self._versions(
                    line, observed, sigma, is_there[..., f], geometry, block_nodes, f
                )
                sums[f][:, :, block_nodes] = self._summed(line, versions)
        outcome = {f"sums{f}": sums[f] for f in range(n_frequency)}
        return outcome | {"present": present, "doubted": doubted}

    def _versions(
        self,
        line: SourceLine,
        observed: np.ndarray,
        sigma: np.ndarray,
        is_there: np.ndarray,
        geometry: np.ndarray | None,
        nodes: np.ndarray,
        f: int,
    ) -> np.ndarray:
        """Return what is summed, as (receiver, source, version, E or H, x or y)."""
        observed = np.nan_to_num(observed)
        frequency = self.plan.frequency[f]
        versions = [observed, np.nan_to_num(sigma) ** 2, observed]
        for number, earth in enumerate(self.dry_earths):
            assert geometry is not None
            truly = self._displaced(geometry, line, nodes, number)
            versions.append(_horizontal_fields(earth, truly, frequency))
        stacked = np.stack(versions, axis=2)
        if not self.reference:
            return stacked * is_there[:, :, None, None, None]

        assert geometry is not None
        uniform = _horizontal_fields(self.reference, geometry, frequency)
        stacked[:, :, _DATA] -= uniform
        stacked[:, :, _DRY:] -= uniform[:, :, None]
        weight = exact.mute(np.hypot(geometry[..., wire.NORTH], geometry[..., wire.EAST]))
        is_there = is_there & np.isfinite(geometry).all(axis=-1)
        # Muted values are known to be zero, and would be no guide across a gap beside them.
        stacked *= weight[:, :, None, None, None]
        stacked[:, :, _VARIANCE] *= weight[:, :, None, None]  # a second time
        for values, known in zip(stacked, is_there | (weight == 0), strict=True):
            flat = values.reshape(len(values), -1)
            values[...] = exact.bridged(flat, known, line.along).reshape(values.shape)
        return stacked

    def _displaced(
        self, geometry: np.ndarray, line: SourceLine, nodes: np.ndarray, run: int
    ) -> np.ndarray:
        """Give the antenna smooth errors of position, height and heading, and each receiver one."""
        if not self.navigation_error:
            return geometry
        random = np.random.default_rng([run, list(self.plan.lines).index(line.name)])
        wavelengths = random.uniform(*_NAVIGATION_WAVES, (4, 8))
        phases = random.random((4, 8))
        waves = np.sin(2 * np.pi * (line.along[:, None, None] / wavelengths + phases))
        lever = max(line.data.attrs["dipole_length"], _LEAST_LEVER)
        sizes = self.navigation_error * np.array([1, 1, _HEIGHT_SHARE, 1 / lever])
        moved = geometry.copy()
        moved[..., : wire.DIP] += sizes * waves.sum(axis=-1) / 2  # eight sines have an RMS of 2
        moved[..., wire.HEIGHT] = np.maximum(moved[..., wire.HEIGHT], wire.LOWEST_HEIGHT)

        shifts = np.random.default_rng([run]).normal(size=(self.plan.array.n_node, 2)) @ [1, 1j]
        shift = self.navigation_error * shifts[nodes, None] * np.exp(1j * np.radians(line.turn))
        moved[..., wire.NORTH] += shift.real
        moved[..., wire.EAST] += shift.imag
        return moved

    def _summed(self, line: SourceLine, versions: np.ndarray) -> np.ndarray:
        """Sum `_versions` over sources, into (version, E or H, receiver, component, sum)."""
        electric, magnetic = versions[..., _E, :], versions[..., _H, :]
        if self.plan.mode == "2d":  # Reversing a tow turns both source and frame, which cancels.
            pairs = np.stack([electric[..., [_X]], magnetic[..., [_Y]]])
        else:  # (Hy, −Hx) is H × z, which lies along E in a downgoing wave, and turns as E does.
            pairs = np.stack([electric, magnetic[..., [_Y, _X]] * [1, -1]])
        # k is E or H, r the receiver, s the source, v the version and c the component.
        by_source = np.einsum("krsvc->vkrcs", pairs)
        sums = np.tensordot(by_source, line.weights, axes=1)
        sums[_VARIANCE] = np.tensordot(np.abs(by_source[_VARIANCE]), line.weights**2, axes=1)
        if self.plan.mode == "2d":
            return sums
        cos, sin = np.cos(np.radians(line.turn)), np.sin(np.radians(line.turn))
        polarity = np.sign(-sin if line.axis else cos)  # so that all sources of an axis agree
        rotation = polarity * np.array([[cos, sin], [-sin, cos]])
        turned = rotation @ sums
        turned[_VARIANCE] = rotation**2 @ sums[_VARIANCE]
        return turned

    def counts(self, journal: Journal) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of data that each (frequency, node) has, and how many were doubtful."""
        outcomes = [
            journal.load(journal.entry(self.verb, name), ["present", "doubted"])
            for name in self.plan.lines
        ]
        n_shot = sum(len(line.shots) for line in self.plan.lines.values())
        present, doubted = (
            np.sum([outcome[key] for outcome in outcomes], 0) for key in outcomes[0]
        )
        return present / n_shot, doubted

    def gathers(self, journal: Journal, frequencies: Sequence[int]) -> Gathers:
        """Join the tows' sums at some frequencies, and put the reference back."""
        plan, array = self.plan, self.plan.array
        total = np.stack([self._joined(journal, f) for f in frequencies], axis=2)
        total = total.reshape(*total.shape[:3], *array.shape, *total.shape[4:])
        frequency = plan.frequency[list(frequencies)]
        about = (array.ids, array.heading, array.spacing, frequency, plan.aperture)
        return Gathers(
            *about,
            total[_DATA],
            total[_VARIANCE].real,
            total[_EXPOSED],
            total[_DRY:],
            plan.warnings,
        )

    def _joined(self, journal: Journal, f: int) -> np.ndarray:
        """Return (version, E or H, node, component, source)."""
        parts, key = [], f"sums{f}"
        for group in self.plan.groups:
            sums = [
                journal.load(journal.entry(self.verb, member.name), [key])[key] for member in group
            ]
            by_line = np.stack(sums, axis=-1)
            shares = np.array([member.shares for member in group])
            part = by_line @ shares
            part[_VARIANCE] = by_line[_VARIANCE] @ shares**2
            parts.append(part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]))
        total = np.concatenate(parts, axis=-1)
        if self.reference:
            uniform = self._reference_fields(self.plan.frequency[f])
            total[_DATA] += uniform
            total[_DRY:] += uniform
        return total

    def _reference_fields(self, frequency: float) -> np.ndarray:
        """Return (E or H, node, component, source), for perfect synthetic sources."""
        plan = self.plan
        assert self.reference
        assert plan.centres is not None
        offset = plan.array.points[:, None] - plan.centres[:, :2]
        lags, index = np.unique(offset.round(3).reshape(-1, 2), axis=0, return_inverse=True)
        index = index.reshape(offset.shape[:2])
        source = (frequency, plan.height, plan.aperture)
        if plan.mode == "2d":
            fields = exact.line_source_fields(self.reference, *source, lags[:, _X])
            return fields[:, index][:, :, None]
        # Over (E or H, lag, component, direction), of which each source has one direction.
        fields = exact.area_source_fields(self.reference, *source, lags)
        direction = plan.centres[:, 2].astype(int)
        return np.einsum("nskc->kncs", fields[:, index, :, direction])


def _horizontal_fields(earth: Earth, geometry: np.ndarray, frequency: float) -> np.ndarray:
    fields = layered_fields([earth], geometry, frequency)[..., 0, 0, HORIZONTAL]
    return fields.reshape(*fields.shape[:-1], 2, 2)
