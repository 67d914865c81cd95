"""Separate all receivers of a tow for some sources, with errors and flags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpucsem.backend import Backend, to_host
from gpucsem.conventions import COMPLEX_NAN, COMPONENTS, EX, EY, EZ, HX, HY, HZ, Array
from gpucsem.data.gather import usable
from gpucsem.earth.fields import layered_fields
from gpucsem.earth.geometry import offset_of
from gpucsem.earth.layered import HORIZONTAL
from gpucsem.flags import MOSTLY_ERROR_SHARE, DataFlag
from gpucsem.pipeline.separate.tow import TowToSeparate
from gpucsem.store.results import MUTED_FIELD
from gpucsem.wavefield import dry_run
from gpucsem.wavefield.background import Background
from gpucsem.wavefield.layout import covers_area
from gpucsem.wavefield.separation import PROPERTIES, Medium, Separator

VERTICAL = [EZ, HZ]
PARTS = ("field", "up", "down")
SIGMAS = ("sigma", "up_sigma", "down_sigma")
ERRORS = ("up_error", "down_error")
TYPES = {
    **dict.fromkeys(PARTS, complex),
    **dict.fromkeys((*SIGMAS, *ERRORS), float),
    "flags": np.uint32,
}

_PLANE_WAVE_PARTNER = [HY, HX, EZ, EY, EX, HZ]  # the other component in each one's parts
_BATCH_BYTES, _BYTES_PER_DATUM = 2**28, 4000  # the latter for a receiver and source, with copies
_SHORT_OFFSET = 6  # skin depths
_GAIN_DRAWS = 8


@dataclass(frozen=True)
class Splitting:
    """What all slabs of a run share. Conductivities are in S/m."""

    conductivity: float
    water_conductivity: float
    background: Background
    noise_draws: int
    backend: Backend


class Slab:
    """`block` has `field`, `sigma` and `flags` of the recorded components; `geometry` is level.

    Attributes
    ----------
    out : dict
        The arrays of `TYPES`, over (receiver, source, frequency, all six components).
    """

    def __init__(
        self,
        tow: TowToSeparate,
        block: dict[str, np.ndarray],
        geometry: np.ndarray,
        splitting: Splitting,
    ) -> None:
        self.tow, self.geometry, self.splitting = tow, geometry, splitting
        self.xp = splitting.backend.xp
        self.offset = offset_of(geometry)
        shape = (*block["field"].shape[:3], len(COMPONENTS))
        self.out = {name: np.full(shape, COMPLEX_NAN) for name in PARTS}
        self.out |= {name: np.full(shape, np.nan) for name in (*SIGMAS, *ERRORS)}
        self.out["flags"] = np.full(shape, DataFlag.NOT_RECORDED, np.uint32)
        columns = [COMPONENTS.index(name) for name in tow.recorded]
        if MUTED_FIELD in block:
            self.out[MUTED_FIELD] = np.full(shape, COMPLEX_NAN)
        for name in block.keys() & self.out.keys():
            self.out[name][..., columns] = block[name]
        self._separators: dict[tuple[str, bytes], tuple[Separator, Separator] | None] = {}

    def split(self, methods: Sequence[str], frequency: np.ndarray) -> dict[str, np.ndarray]:
        """Fill and return `out`, with one method for each frequency."""
        for f, method in enumerate(methods):
            conductivities = self.splitting.conductivity, self.splitting.water_conductivity
            medium = Medium(float(frequency[f]), *conductivities)
            out = {name: array[:, :, f] for name, array in self.out.items()}
            fields = self._usable_fields(method, out)
            is_whole = np.isfinite(fields[..., HORIZONTAL]).all(axis=-1)
            is_whole &= np.isfinite(self.offset) & self.tow.placed[:, None]
            for separators, at in self._batches(method, is_whole):
                self._split(separators, medium, fields[at], out, at)
            self._flag(method, medium, out)
        return self.out

    def _usable_fields(self, method: str, out: dict[str, np.ndarray]) -> np.ndarray:
        """Return the fields to separate. An unusable Ez or Hz is derived, as an unrecorded one is.

        The plane wave keeps Ex and Hy apart from Ey and Hx. So a mask of one pair leaves the other
        as it was, with errors to which the masked values still add.
        """
        fields = out["field"]
        if MUTED_FIELD in out and not PROPERTIES[method].passes:
            fields = np.where(np.isnan(fields), out[MUTED_FIELD], fields)
        return usable(fields, out["flags"])

    def _flag(self, method: str, medium: Medium, out: dict[str, np.ndarray]) -> None:
        flags = out["flags"]
        shortest = max(_SHORT_OFFSET * medium.skin_depth, self.tow.reach(method))
        is_short = self.offset < shortest
        flags[is_short] |= int(DataFlag.SHORT_OFFSET)
        if PROPERTIES[method].passes:
            flags[self.tow.near_edge()] |= int(DataFlag.GRID_EDGE)
        else:
            is_missing = np.isnan(out["field"])
            is_missing |= is_missing[..., _PLANE_WAVE_PARTNER]
            is_missing[..., VERTICAL] = True
            for name in (*PARTS[1:], *SIGMAS[1:], *ERRORS):
                out[name][is_missing] *= np.nan
        flags[np.isnan(out["up"])] |= int(DataFlag.NOT_SEPARATED)
        is_mostly_error = np.sqrt(2) * out["up_error"] > MOSTLY_ERROR_SHARE * np.abs(out["up"])
        flags[is_mostly_error & ~is_short[..., None]] |= int(DataFlag.MOSTLY_ERROR)

    def _batches(
        self, method: str, is_whole: np.ndarray
    ) -> Iterator[tuple[tuple[Separator, Separator], tuple]]:
        """Yield the indices of data that can go through one separator together."""
        if not PROPERTIES[method].passes:  # where receivers do not mix, and gaps do not matter
            receivers, sources = np.nonzero(is_whole)
            size = self._batch_size(1)
            separators = self._separator(method, self.tow.placed)
            for start in range(0, len(sources), size):
                assert separators
                yield (
                    separators,
                    (receivers[None, start:][:, :size], sources[None, start:][:, :size]),
                )
            return
        patterns, labels = np.unique(is_whole.T, axis=0, return_inverse=True)
        size = self._batch_size(len(is_whole))
        for label, present in enumerate(patterns):
            separators = self._separator(method, present)
            if separators:
                columns = np.flatnonzero(labels == label)
                for start in range(0, len(columns), size):
                    yield separators, np.ix_(np.flatnonzero(present), columns[start : start + size])

    def _batch_size(self, n_datum: int) -> int:
        budget = self.splitting.backend.batch_bytes(_BATCH_BYTES)
        return max(1, budget // (_BYTES_PER_DATUM * n_datum))

    def _separator(self, method: str, present: np.ndarray) -> tuple[Separator, Separator] | None:
        """Return the method on some receivers: on the true seabed, and on a level one."""
        tow, mask = self.tow, present[self.tow.placed]
        key = (method, mask.tobytes())
        if key not in self._separators:
            if len(self._separators) >= 8:
                self._separators.clear()
            self._separators[key] = None
            is_enough = mask.any() and covers_area(tow.layout.points[mask], tow.layout.spacing)
            if is_enough or not PROPERTIES[method].passes:
                actual = level = Separator(method, tow.layout, tow.depth, mask, self.xp)
                if PROPERTIES[method].follows_seabed and np.ptp(tow.depth):
                    level = Separator(method, tow.layout, np.zeros(len(mask)), mask, self.xp)
                self._separators[key] = actual, level
        return self._separators[key]

    def _split(
        self,
        separators: tuple[Separator, Separator],
        medium: Medium,
        field: np.ndarray,
        out: dict[str, np.ndarray],
        at: tuple,
    ) -> None:
        xp, background = self.xp, self.splitting.background
        missing = ~np.isfinite(field)
        field = np.where(missing, 0, field)
        sigma = np.where(missing | np.isnan(out["field"][at]), 0, out["sigma"][at])
        is_unrated = np.isnan(sigma).any(axis=-1, keepdims=True)
        actual, level = (_Operator(each, medium, missing, self.offset[at]) for each in separators)
        mixes = bool(separators[0].properties.passes)

        earths = [background.half_space, background.with_target(medium.frequency)]
        known = layered_fields(earths, self.geometry[at], medium.frequency, medium.conductivity, xp)
        found = level(xp.ascontiguousarray(known[..., 0, :].swapaxes(1, 2)))
        misses = dry_run.misses(found, known, medium)
        parts = [part[:, 0] for part in actual(xp.asarray(field)[:, None])]
        refers = mixes and background.is_fitted
        if refers:  # The methods are linear, so this is the residual's parts plus the reference's.
            parts = [
                part - miss[:, dry_run.REFERENCE] for part, miss in zip(parts, misses, strict=True)
            ]
        method_error = dry_run.method_error(
            parts[1], misses[1], known, background.is_fitted, refers
        )

        noise = self._variances(actual, np.nan_to_num(sigma), self.splitting.noise_draws)
        wrong_gains = dry_run.gain_errors(field, background.gain_scatter)
        gains = self._variances(actual, wrong_gains, min(self.splitting.noise_draws, _GAIN_DRAWS))

        derived = missing & mixes
        for number, (name, noise_name) in enumerate(zip(PARTS, SIGMAS, strict=True)):
            is_new = derived if name == "field" else True
            standard = np.where(is_unrated, np.nan, np.sqrt(to_host(noise[number])))
            out[name][at] = np.where(is_new, to_host(parts[number]), out[name][at])
            out[noise_name][at] = np.where(is_new, standard, out[noise_name][at])
            if name != "field":
                whole = noise[number] + gains[number] + method_error**2
                out[f"{name}_error"][at] = np.sqrt(to_host(whole))
        out["flags"][at] = np.where(derived, DataFlag.DERIVED, out["flags"][at])

    def _variances(self, operator: "_Operator", errors: np.ndarray, draws: int) -> list[Array]:
        """Pass independent errors (receiver, source, 6) through a method, which is linear.

        That is exact, by component, where receivers do not mix, and else takes seeded phases.
        """
        if operator.separator.properties.passes:
            phases = np.random.default_rng(0).random((len(errors), draws, 1, len(COMPONENTS)))
            probes = np.exp(2j * np.pi * phases) / np.sqrt(draws)
        else:
            probes = np.eye(len(COMPONENTS), dtype=complex)[None, HORIZONTAL, None]
        on_device = self.xp.asarray(errors)[:, None]
        step = self._batch_size(errors[..., 0].size)
        variances: list[Array] = [0.0] * len(PARTS)
        for start in range(0, probes.shape[1], step):
            parts = operator(on_device * self.xp.asarray(probes[:, start : start + step]))
            for number, part in enumerate(parts):
                variances[number] = variances[number] + (part.real**2 + part.imag**2).sum(axis=1)
        return variances


@dataclass(frozen=True)
class _Operator:
    """A separator, with the gaps `missing` (receiver, source, 6) and the offsets of one batch."""

    separator: Separator
    medium: Medium
    missing: np.ndarray
    offset: np.ndarray

    def __call__(self, fields: Array) -> list[Array]:
        """Return the total, up- and downgoing parts of fields (receiver, copy, source, 6)."""
        xp, n_copy = self.separator.xp, fields.shape[1]
        unknown, offset = (
            xp.asarray(np.concatenate([array] * n_copy, axis=1))
            for array in (self.missing[..., VERTICAL], self.offset)
        )
        recorded = fields * xp.asarray(~self.missing)[:, None]
        parts = self.separator(recorded.reshape(len(fields), -1, 6), unknown, offset, self.medium)
        return [part.reshape(fields.shape) for part in parts]
