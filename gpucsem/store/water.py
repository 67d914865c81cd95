"""The root attributes that describe the water."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gpucsem.config import NonNegative, Positive, explain
from gpucsem.data.water import Water
from gpucsem.errors import InputError

CONDUCTIVITY, PROFILE = "water_conductivity", "water_profile"
GIVEN = {CONDUCTIVITY: f"given_{CONDUCTIVITY}", PROFILE: f"given_{PROFILE}"}
"""Where results keep the stated ones, once the fitted water has taken their place."""
WATER_KEYS = (*GIVEN, *GIVEN.values())


class Cast(BaseModel):
    """The attribute `water_profile`, in m and S/m. `Water.from_cast` says what it means."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    depth: list[NonNegative] = Field(min_length=1)
    conductivity: list[Positive]

    @model_validator(mode="after")
    def _is_profile(self) -> Self:
        if len(self.depth) != len(self.conductivity) or (np.diff(self.depth) < 0).any():
            raise ValueError("needs depths from the top down, each with a conductivity")
        return self

    @property
    def water(self) -> Water:
        return Water.from_cast(np.array(self.depth), np.array(self.conductivity))


def read_water(attributes: Mapping[Any, Any], label: str = "The store") -> Water:
    """Return the water of a root's attributes: its profile, or else a uniform sea."""
    if not attributes.get(PROFILE):
        return Water.of(attributes[CONDUCTIVITY])
    try:
        return Cast.model_validate(attributes[PROFILE]).water
    except ValidationError as error:
        raise InputError(f"{label}, {PROFILE}: {explain(error, Cast, 'key')}") from None


def water_attributes(water: Water, seabed_depth: float) -> dict[str, Any]:
    """Return the root attributes of this water, over a seabed of this usual depth in m."""
    profile = {} if water.is_uniform else {PROFILE: water.as_cast()}
    return {CONDUCTIVITY: water.at(seabed_depth), **profile}


def stated_water(attributes: Mapping[Any, Any], fitted: Water | None = None) -> dict[str, Any]:
    """Return the water's attributes as they were before the `fitted` water took their place.

    One that is no longer the fitted water's has been changed by hand, and so is stated anew.
    """
    stated = {key: attributes[key] for key in GIVEN if attributes.get(key)}
    if GIVEN[CONDUCTIVITY] not in attributes or fitted is None:
        return stated
    given = {key: attributes[name] for key, name in GIVEN.items() if name in attributes}
    if stated[CONDUCTIVITY] not in fitted.conductivities:
        given[CONDUCTIVITY] = stated[CONDUCTIVITY]
    if PROFILE in stated and read_water(stated) != fitted:
        given[PROFILE] = stated[PROFILE]
    return given


def with_fitted_water(
    stated: Mapping[str, Any], fitted: Water, seabed_depth: float
) -> dict[str, Any]:
    """Return the attributes of the fitted water, with the `stated` ones beside them."""
    given = {GIVEN[key]: value for key, value in stated.items()}
    return water_attributes(fitted, seabed_depth) | given


def with_water(attributes: Mapping[str, Any], water: Mapping[str, Any]) -> dict[str, Any]:
    """Return a root's attributes with those of the water replaced."""
    return {key: value for key, value in attributes.items() if key not in WATER_KEYS} | dict(water)
