"""Read the receivers under a tow as one line, and what its fields can be compared with."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from gpucsem.config import Positive, Section, load
from gpucsem.conventions import COMPLEX_NAN, COMPONENTS, angle_difference, skin_depth, to_frame
from gpucsem.data.gather import usable
from gpucsem.earth import wire
from gpucsem.earth.fields import Earth, layered_fields
from gpucsem.earth.geometry import offset_of
from gpucsem.earth.layered import Seabed
from gpucsem.errors import InputError
from gpucsem.flags import DOUBTFUL
from gpucsem.pipeline.background import (
    antenna_geometry,
    fitted_background,
    level_geometry,
    water_depth,
)
from gpucsem.plot.binning import OFFSET_STEP, OFFSETS, Profiles, at_even_offsets
from gpucsem.rounding import decimals_for, error_text, fixed, percent
from gpucsem.store.results import read_arrays
from gpucsem.store.water import read_water
from gpucsem.wavefield.background import Background

log = logging.getLogger(__name__)

MEDIAN, MODEL = "median", "model"
"""The references that are no receiver."""

_ON_LINE, _BEYOND_TOW = 600.0, 8000.0  # m beside a tow, and from its nearest source
_RECEIVERS_AT_ONCE = 16
_OTHER_WATER, _SAME_LAYER = 1.5, 0.15  # a factor, and a share: both judgements
_LEAST_FIT_ERROR = 0.03  # a share, by which six layers miss the top of a faultless earth
_LISTED_LAYERS = 12
_TELLING_OFFSET = 4.0  # skin depths in 1 S/m


class LayeredModel(Section):
    """A seabed to compare with: horizontal conductivities in S/m and thicknesses in m.

    `anisotropy` is √(σh/σv), the square root of horizontal over vertical conductivity.
    """

    conductivities: list[Positive] = Field(min_length=1, max_length=200)
    thicknesses: list[Positive] = Field(default=[])
    anisotropy: Positive = 1.0
    water_conductivity: Positive | None = None
    water_depth: Positive | None = None

    @model_validator(mode="after")
    def _layers(self) -> Self:
        if len(self.thicknesses) != len(self.conductivities) - 1:
            raise ValueError("thicknesses needs one value fewer than conductivities")
        return self


def model_doubts(layers: LayeredModel, water: float, depth: float) -> Iterator[str]:
    """Yield what speaks against a model of a survey whose sea has this S/m and depth in m."""
    stated = layers.water_conductivity
    if stated and abs(np.log(stated / water)) > np.log(_OTHER_WATER):
        yield (
            f"The model gives the water {stated:g} S/m, and the survey {water:.3g}. Are its values "
            "resistivities? Give conductivities in S/m, which are 1 over those."
        )
    top = np.array([layers.conductivities[0] / water, [*layers.thicknesses, 0][0] / depth])
    if (np.abs(top - 1) < _SAME_LAYER).all():
        yield "The model's first layer is like the sea. Its layers begin at the seabed."


@dataclass(frozen=True)
class Reference:
    """A layered `earth` to compare with. `text` describes it, and `doubts` are of a user's."""

    earth: Earth
    text: str
    doubts: Sequence[str] = ()


def layered_reference(
    results: xr.DataTree, tows: Mapping[str, xr.Dataset], model: Any = None
) -> Reference | None:
    """Return a user's `LayeredModel` under the survey's sea, or else the layers that fit it."""
    table = results["receivers"].to_dataset()
    water, depth = read_water(results.attrs), water_depth(table)
    if model is None:
        background = fitted_background(tows, table, water, 1.0)
        return Reference(background.layered, _of_fit(background)) if background.is_fitted else None
    layers = load(LayeredModel, model)
    doubts = list(model_doubts(layers, water.at(depth), depth))
    for text in doubts:
        log.warning("%s", text)
    seabed = Seabed(tuple(layers.conductivities), tuple(layers.thicknesses), layers.anisotropy)
    earth = Earth(seabed, layers.water_conductivity or water, layers.water_depth or depth)
    return Reference(earth, _of_given(layers), doubts)


def _of_fit(background: Background) -> str:
    """Tell only of the top layer. Many sets of deeper ones would give the same fields."""
    seabed = background.layered.seabed

    def measured(value: float, share: float) -> str:
        error = value * np.fmax(share, _LEAST_FIT_ERROR)
        decimals = decimals_for(error, most=3)
        return f"{fixed(value, decimals)} ± {error_text(error, decimals)}"

    conductivity = measured(seabed.conductivities[0], background.conductivity_error)
    anisotropy = measured(seabed.anisotropy, background.anisotropy_error)
    return (
        f"The layered model is fitted to the survey, and explains the near offsets to "
        f"{percent(background.mismatch)}. Its top has {conductivity} S/m, and an anisotropy "
        f"√(σh/σv) of {anisotropy}. The data do not determine its deeper layers."
    )


def _of_given(layers: LayeredModel) -> str:
    pairs = list(zip(layers.conductivities, layers.thicknesses, strict=False))
    listed = [f"{conductivity:g} S/m for {thickness:g} m, " for conductivity, thickness in pairs]
    listed[_LISTED_LAYERS:] = ["further layers, "] if len(listed) > _LISTED_LAYERS else []
    return (
        f"The layered model is the given one. It has {''.join(listed)}"
        f"{layers.conductivities[-1]:g} S/m below, and an anisotropy of {layers.anisotropy:g}."
    )


@dataclass(frozen=True)
class Line:
    """The receivers under one tow, at the offsets of `binning.OFFSETS`.

    Attributes
    ----------
    heading : float
        In which places and offsets grow: `line_axis` of the tow's course.
    direction : int
        1 if the tow sails that way, and else -1.
    place : (n_receiver,)
        Along the line from the centre of all receivers, in m.
    position : (n_receiver, 2)
        Easting and northing.
    fields : list of str
        Such as "Ex", or "Ex up" for its upgoing part.
    values, modelled : complex, (n_receiver, n_offset, n_frequency, n_field)
        The data, and a layered earth's fields at the same antennas. `modelled` may be None.
    doubted : list of str
        The receivers of which doubtful data are left out.
    """

    tow: str
    heading: float
    direction: int
    receivers: list[str]
    place: np.ndarray
    position: np.ndarray
    frequency: np.ndarray
    fields: list[str]
    values: np.ndarray
    modelled: np.ndarray | None
    doubted: list[str]

    def profiles(self, values: np.ndarray) -> Profiles:
        return Profiles(self.receivers, self.place, OFFSETS, values, self.doubted)

    @property
    def midpoints(self) -> np.ndarray:
        """Their easting and northing, (n_receiver, n_offset, 2)."""
        north, east = to_frame(OFFSETS / 2, 0.0, -self.heading)
        return self.position[:, None] + np.column_stack([east, north])


def line_axis(heading: float) -> float:
    """Return the direction in which a line is drawn: from west to east, or south to north."""
    return (heading + 22.5) % 180 - 22.5


def along_line(table: xr.Dataset, heading: float) -> np.ndarray:
    """Return each receiver's place along a heading, in m from the centre of them all."""
    north, east = (table[key].values - float(table[key].mean()) for key in ("northing", "easting"))
    return to_frame(north, east, heading)[0]


def receivers_under(tow: xr.Dataset, table: xr.Dataset) -> np.ndarray:
    """Return the rows of the receivers that a tow passes over, or else of the nearest ones."""
    few = tow.isel(source=slice(None, None, 1 + tow.sizes["source"] // 200))
    geometry = antenna_geometry(few, table, tow.attrs["heading"])
    offset = np.nan_to_num(offset_of(geometry), nan=np.inf)
    nearest = (np.arange(len(offset)), offset.argmin(axis=1))
    aside = np.abs(geometry[..., wire.EAST][nearest])
    aside = np.where(offset[nearest] < _BEYOND_TOW, aside, np.inf)
    return np.flatnonzero(np.isfinite(aside) & (aside <= max(_ON_LINE, 1.5 * aside.min())))


def telling_offset(frequency: float, median: np.ndarray) -> float:
    """Return an offset at which a target would show, and a `median` profile is clear of noise."""
    reach = OFFSETS[np.isfinite(median)].max(initial=1000.0)
    offset = min(_TELLING_OFFSET * skin_depth(frequency, 1.0), 0.75 * reach)
    return OFFSET_STEP * max(round(offset / OFFSET_STEP), 2)


def read_line(
    name: str, tow: xr.Dataset, table: xr.Dataset, fields: Sequence[str], earth: Earth | None = None
) -> Line:
    """Read the receivers under a tow at all of its frequencies, less the unusable data."""
    if tow.attrs["frame"] != "tow":
        raise InputError(f"Tow {name} is not oriented. Run gpucsem process on it first.")
    for component, _, part in (field_name.partition(" ") for field_name in fields):
        if component not in tow["component"].values.tolist():
            known = ", ".join(tow["component"].values.tolist())
            raise InputError(f"Tow {name} has no component {component}. Choose from {known}.")
        if part and part not in tow:
            raise InputError(f"Tow {name} has no {part}going field. Run gpucsem separate first.")
    rows = receivers_under(tow, table)
    heading = line_axis(tow.attrs["heading"])
    direction = 1 if abs(angle_difference(heading, tow.attrs["heading"])) < 90 else -1
    shape = (len(rows), len(OFFSETS), tow.sizes["frequency"], len(fields))
    values, modelled = np.full((2, *shape), COMPLEX_NAN)
    doubted: list[str] = []
    for start in range(0, len(rows), _RECEIVERS_AT_ONCE):
        data = tow.isel(receiver=rows[start : start + _RECEIVERS_AT_ONCE])
        geometry = level_geometry(data, table)
        along = direction * geometry[..., wire.NORTH]
        across = geometry[..., wire.EAST]
        offset = np.copysign(np.hypot(along, across), along)
        observed, sigma, is_doubtful = _sound_data(data, fields, f"Tow {name}")
        doubted += data["receiver"].values[is_doubtful.any(axis=(1, 2, 3))].tolist()
        layers = [(values, observed, sigma)]
        if earth:
            geometry[~(np.abs(offset) < OFFSETS[-1])] = np.nan
            layered = _layered(earth, geometry, data["frequency"].values, fields)
            layers.append((modelled, np.where(np.isnan(observed), observed, layered), 0 * sigma))
        for out, response, noise in layers:
            for row in range(len(response)):
                columns = (array[row].reshape(offset.shape[1], -1) for array in (response, noise))
                out[start + row] = at_even_offsets(offset[row], *columns).reshape(shape[1:])

    names = tow["receiver"].values[rows].tolist()
    places = table.assign(along=("receiver", along_line(table, heading))).sel(receiver=names)
    return Line(
        tow=name,
        heading=heading,
        direction=direction,
        receivers=names,
        place=places["along"].values,
        position=np.column_stack([places["easting"], places["northing"]]),
        frequency=tow["frequency"].values,
        fields=list(fields),
        values=values,
        modelled=modelled if earth else None,
        doubted=doubted,
    )


def _sound_data(data: xr.Dataset, fields: Sequence[str], label: str) -> list[np.ndarray]:
    """Return field, sigma and where doubts are, over (receiver, source, frequency, field)."""
    blocks, columns = {}, []
    for component, _, part in (field.partition(" ") for field in fields):
        if part not in blocks:
            sigma = data.get(f"{part}_sigma", data["sigma"])
            blocks[part] = read_arrays(data.assign(field=data[part or "field"], sigma=sigma), label)
        number = data["component"].values.tolist().index(component)
        field, noise, flags = (
            blocks[part][key][..., number] for key in ("field", "sigma", "flags")
        )
        columns.append((usable(field, flags), noise, flags & int(DOUBTFUL) > 0))
    return [np.stack(arrays, axis=-1) for arrays in zip(*columns, strict=True)]


def _layered(
    earth: Earth, geometry: np.ndarray, frequency: np.ndarray, fields: Sequence[str]
) -> np.ndarray:
    """Return an earth's fields over (receiver, source, frequency, field)."""
    is_split = any(" " in field for field in fields)
    found = np.empty((*geometry.shape[:2], len(frequency), len(fields)), complex)
    for f, hertz in enumerate(frequency):
        split_in = earth.water_conductivity if is_split else None
        parts = layered_fields([earth], geometry, hertz, split_in)[:, :, 0]
        for column, (component, _, part) in enumerate(field.partition(" ") for field in fields):
            total, up = (parts[:, :, n, COMPONENTS.index(component)] for n in (0, -1))
            found[:, :, f, column] = {"": total, "up": up, "down": total - up}[part]
    return found


def nearest_tows(tows: Mapping[str, xr.Dataset], table: xr.Dataset) -> dict[str, str]:
    """Return for each receiver the tow that comes nearest."""
    best: dict[str, tuple[float, str]] = {}
    for name, tow in tows.items():
        offset = offset_of(antenna_geometry(tow, table, 0.0))
        distances = np.nan_to_num(offset, nan=np.inf).min(axis=1)
        for receiver, distance in zip(tow["receiver"].values.tolist(), distances, strict=True):
            best[receiver] = min(best.get(receiver, (np.inf, name)), (distance, name))
    return {receiver: name for receiver, (_, name) in best.items()}


def noise_floor(offset: np.ndarray, field: np.ndarray, sigma: np.ndarray) -> float:
    """Return the median `sigma` of the farther half of one receiver's stacks."""
    known = np.flatnonzero(np.isfinite(field) & (sigma > 0))
    farther = known[np.argsort(np.abs(offset[known]))][len(known) // 2 :]
    return float(np.median(sigma[farther])) if known.size else np.nan
