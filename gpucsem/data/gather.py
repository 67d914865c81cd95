"""One receiver's responses on one tow, and the rule for which of them may be used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucsem.conventions import COMPLEX_NAN, COMPONENTS
from gpucsem.data.track import Place, Track
from gpucsem.data.water import Water
from gpucsem.flags import UNUSABLE, DataFlag

ARRAYS: dict[str, tuple[Any, Any]] = {
    "field": (np.complex128, COMPLEX_NAN),
    "sigma": (np.float64, np.nan),
    "xy_correlation": (np.float32, 0.0),
    "flags": (np.uint32, 0),
    "windows": (np.uint16, 0),
}
"""The arrays of `Responses`, each with its type and its value for "missing"."""
FULLEST_NEIGHBOUR_CORRELATION = 0.9
"""Noise that is slower than this cannot be told from the signal, and so is not measured."""


def usable(field: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Return a copy of `field` with NaN for the data on which no fit, figure or inversion rests."""
    return np.where(flags & int(UNUSABLE) > 0, COMPLEX_NAN, field)


def sigma_in_a_fit(sigma: np.ndarray, neighbour_correlation: np.ndarray | None) -> np.ndarray:
    """Return the errors of independent data that would tell as much of a smooth curve.

    A correlation ρ of neighbours that dies away as ρⁿ multiplies the variance of a long mean by
    (1 + ρ) / (1 − ρ). A negative one earns no credit.
    """
    if neighbour_correlation is None:
        return sigma
    rho = np.clip(neighbour_correlation, 0.0, FULLEST_NEIGHBOUR_CORRELATION)
    return sigma * np.sqrt((1 + rho) / (1 - rho))


@dataclass(kw_only=True)
class Responses:
    """Arrays of one shape, whose last axis is the component. docs/stores.md describes each."""

    field: np.ndarray
    sigma: np.ndarray
    xy_correlation: np.ndarray
    flags: np.ndarray
    windows: np.ndarray

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays themselves, by their stored names."""
        return {name: getattr(self, name) for name in ARRAYS}

    def with_arrays(self, arrays: Mapping[str, Any]) -> Self:
        """Return a copy that has some other arrays, given by their stored names."""
        return replace(self, **arrays)

    def blank(self, where: Any, reason: DataFlag) -> None:
        """Make some data missing, in place. `where` is any index into the arrays."""
        self.field[where] = COMPLEX_NAN
        self.sigma[where] = np.nan
        self.flags[where] |= int(reason)


def missing_arrays(shape: tuple[int, ...], reason: DataFlag) -> dict[str, np.ndarray]:
    """Return the arrays of `Responses`, by name, all missing for a reason."""
    arrays = {name: np.full(shape, fill, dtype) for name, (dtype, fill) in ARRAYS.items()}
    arrays["flags"][...] = reason
    return arrays


def imported_arrays(field: np.ndarray, sigma: np.ndarray) -> dict[str, Any]:
    """Return the arrays of `Responses`, by name, for a file that has only values and errors."""
    arrays = missing_arrays(field.shape, DataFlag.NOT_RECORDED)
    arrays["flags"][np.isfinite(field)] = 0
    return arrays | {"field": field, "sigma": sigma}


@dataclass(kw_only=True)
class Gather(Responses):
    """One receiver on one tow. The arrays are over (source, frequency, component).

    Attributes
    ----------
    heading : float
        Of the data's x axis, in degrees. It is NaN in the frame of a receiver not yet oriented.
    dips : (float, float), or None
        Of its x and y axes, in degrees downward, where an imported file states them.
    water : Water
        The one that goes with the depths.
    frequency : (n_frequency,)
        In Hz.
    current, current_phase : (n_source, n_frequency), or None
        Of the source, in A and degrees.
    neighbour_correlation : (n_frequency, n_component), or None
        Of the noise in consecutive stacks, where that was found to be significant.
    error : shaped like `sigma`, or None
        The whole error, once an export has added to `sigma` what is not noise.
    """

    receiver: str
    tow: str
    place: Place
    heading: float
    dips: tuple[float, float] | None = None
    water: Water
    track: Track
    frequency: np.ndarray
    components: Sequence[str]
    current: np.ndarray | None = None
    current_phase: np.ndarray | None = None
    neighbour_correlation: np.ndarray | None = None
    error: np.ndarray | None = None

    @property
    def offset(self) -> np.ndarray:
        """The source's distance in m, negative while it approaches."""
        return self.track.offset_from(self.place)

    @property
    def whole_error(self) -> np.ndarray:
        return self.sigma if self.error is None else self.error

    @property
    def columns(self) -> list[int]:
        """Where its components lie among all six."""
        return [COMPONENTS.index(name) for name in self.components]

    def direction(self, component: str) -> tuple[float, float]:
        """Return the heading and the dip of a component's axis, in degrees."""
        x_dip, y_dip = self.dips or (0.0, 0.0)
        turn, dip = {"x": (0.0, x_dip), "y": (90.0, y_dip), "z": (0.0, 90.0)}[component[1]]
        return self.heading + turn, dip + 0.0  # which is never -0

    def on_all_components(self, values: np.ndarray, missing: complex) -> np.ndarray:
        """Spread an array (..., component) over Ex … Hz."""
        spread = np.full((*values.shape[:-1], len(COMPONENTS)), missing, values.dtype)
        spread[..., self.columns] = values
        return spread

    def usable_fields(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `usable` field, and its sigma in a fit, over (source, frequency, Ex … Hz)."""
        field = self.on_all_components(usable(self.field, self.flags), COMPLEX_NAN)
        return field, self.on_all_components(
            sigma_in_a_fit(self.sigma, self.neighbour_correlation), np.nan
        )

    def select(
        self,
        sources: np.ndarray | None = None,
        frequencies: np.ndarray | None = None,
        components: np.ndarray | None = None,
    ) -> Self:
        """Return a copy with the entries of each axis that a mask chooses, or with all of them."""
        masks = (sources, frequencies, components)
        source, frequency, component = (
            np.arange(size) if mask is None else np.flatnonzero(mask)
            for mask, size in zip(masks, self.field.shape, strict=True)
        )
        changes: dict[str, Any] = {}
        for name in (*ARRAYS, "error", "current", "current_phase"):
            values = getattr(self, name)
            if values is not None:
                changes[name] = values[np.ix_(*(source, frequency, component)[: values.ndim])]
        if self.neighbour_correlation is not None:
            changes["neighbour_correlation"] = self.neighbour_correlation[
                np.ix_(frequency, component)
            ]
        return replace(
            self,
            track=self.track.with_columns(lambda column: column[source]),
            frequency=self.frequency[frequency],
            components=[self.components[number] for number in component.tolist()],
            **changes,
        )
