"""Coordinate reference systems: checks, latitude and longitude, and true north."""

from typing import Any

import numpy as np
import pyproj

from gpucsem.conventions import Array
from gpucsem.errors import InputError

WGS84 = "EPSG:4326"
_SAME_CONVERGENCE = 100.0  # m, over which it changes by 0.005° at 80° of latitude


def crs_name(name: Any) -> Any:
    """Spell a bare code, such as 32631, as EPSG's."""
    is_code = not isinstance(name, bool) and str(name).strip().isdigit()
    return f"EPSG:{str(name).strip()}" if is_code else name


def parse_crs(name: str | int) -> Any:
    try:
        return pyproj.CRS.from_user_input(name.strip() if isinstance(name, str) else name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{name!r:.80} is not a known CRS. Give one like EPSG:32631.") from None


def projected_crs(name: str | int) -> Any:
    """Return the CRS, if it can hold eastings and northings in metres."""
    crs = parse_crs(name).to_2d()
    axes = {(axis.direction, axis.unit_conversion_factor) for axis in crs.axis_info}
    mirrored = any(direction == "west" for direction, _ in axes)
    if not crs.is_projected or mirrored or any(factor != 1 for _, factor in axes):
        raise InputError(
            f"The CRS {name!r:.80} does not give eastings and northings in metres. "
            "Give a projected one, such as the survey's UTM zone."
        )
    return crs


def lies_outside(longitude: Array, latitude: Array, crs: str | int) -> np.ndarray:
    """Tell which places are over 10° outside the area that a CRS is meant for."""
    area = projected_crs(crs).area_of_use
    if not area:
        return np.zeros(np.shape(longitude), bool)
    width = (area.east - area.west) % 360 or 360
    outside = (longitude - area.west + 10) % 360 > width + 20
    return outside | (latitude < area.south - 10) | (latitude > area.north + 10)


def has_north_first(crs: str | int) -> bool:
    """Tell whether a CRS lists its northing before its easting, as Gauss–Krüger grids do."""
    return [axis.direction for axis in projected_crs(crs).axis_info] == ["north", "east"]


def is_within_area(easting: float, northing: float, crs: str | int) -> bool:
    longitude, latitude = pyproj.Proj(projected_crs(crs))(easting, northing, inverse=True)
    return bool(np.isfinite(longitude) and not lies_outside(longitude, latitude, crs))


def project(
    longitude: Array, latitude: Array, crs: str | int, datum: str = WGS84
) -> tuple[np.ndarray, np.ndarray]:
    """Return easting and northing. Places far outside the CRS's area are refused."""
    source, target = parse_crs(datum), projected_crs(crs)
    if not source.is_geographic:
        raise InputError(f"{datum!r:.80} has no latitude and longitude. Give one like {WGS84}.")
    longitude = np.asarray(longitude, float)
    latitude = np.asarray(latitude, float)
    outside = lies_outside(longitude, latitude, crs)
    if outside.any():
        raise InputError(
            f"Latitude {latitude[outside][0]:g}, longitude {longitude[outside][0]:g} is far "
            f"outside {target.name}. Check the CRS, the signs and the columns' order."
        )
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    easting, northing = transformer.transform(_for_pyproj(longitude), _for_pyproj(latitude))
    return np.array(easting), np.array(northing)


def _for_pyproj(values: np.ndarray) -> Any:
    return values if values.size > 1 else values.tolist()  # it takes an array of one for a number


def unproject(easting: float, northing: float, crs: str | int) -> tuple[float, float]:
    """Return a place's longitude and latitude in WGS 84."""
    transformer = pyproj.Transformer.from_crs(projected_crs(crs), WGS84, always_xy=True)
    longitude, latitude = transformer.transform(easting, northing)
    return float(longitude), float(latitude)


def latitude_at(easting: float, northing: float, crs: str | int) -> float:
    return float(pyproj.Proj(projected_crs(crs))(easting, northing, inverse=True)[1])


def grid_convergence(easting: Array, northing: Array, crs: str | int) -> np.ndarray:
    """Return the degrees to add to a heading from grid north for one from true north."""
    place = np.ravel(easting) + 1j * np.ravel(northing)
    cell = np.round(place / _SAME_CONVERGENCE)
    is_new = np.append(True, cell[1:] != cell[:-1])[: len(place)]  # dense navigation is mostly old
    projection = pyproj.Proj(projected_crs(crs))
    degrees = projection(
        _for_pyproj(place[is_new].real), _for_pyproj(place[is_new].imag), inverse=True
    )
    angle = np.array(projection.get_factors(*degrees).meridian_convergence)[np.cumsum(is_new) - 1]
    if (~np.isfinite(angle) & np.isfinite(place)).sum() * 2 > np.isfinite(place).sum():
        raise InputError(f"The positions lie outside the CRS {crs!r:.80}. Check it.")
    return np.where(np.isfinite(angle), angle, np.nan).reshape(np.shape(easting))


def grid_scale(easting: float, northing: float, crs: str | int) -> float:
    """Return the grid's metres in one on the ground, along whichever axis is further from 1."""
    grid, step = projected_crs(crs), 100.0
    eastings = [easting, easting + step, easting]
    northings = [northing, northing, northing + step]
    longitude, latitude = pyproj.Proj(grid)(eastings, northings, inverse=True)
    ends = ([longitude[0]] * 2, [latitude[0]] * 2, longitude[1:], latitude[1:])
    ground = np.array(grid.get_geod().inv(*ends)[2])
    if not (ground > 0).all():
        raise InputError(
            f"The positions lie outside the CRS {crs!r:.80}. Check it, and that easting and "
            "northing are not swapped."
        )
    return float(max(step / ground, key=lambda scale: abs(np.log(scale))))
