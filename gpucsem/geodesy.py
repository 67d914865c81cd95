"""Coordinate reference systems: checks, latitude and longitude, and true north."""

from typing import Any

import numpy as np
import pyproj

from gpucsem.conventions import Array
from gpucsem.errors import InputError

WGS84 = "EPSG:4326"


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


def project(
    longitude: Array, latitude: Array, crs: str | int, datum: str = WGS84
) -> tuple[np.ndarray, np.ndarray]:
    """Return easting and northing. Places far outside the CRS's area are refused."""
    source, target = parse_crs(datum), projected_crs(crs)
    if not source.is_geographic:
        raise InputError(f"{datum!r:.80} has no latitude and longitude. Give one like {WGS84}.")
    longitude, latitude = np.asarray(longitude, float), np.asarray(latitude, float)
    if area := target.area_of_use:
        width = (area.east - area.west) % 360 or 360
        outside = (longitude - area.west + 10) % 360 > width + 20
        outside |= (latitude < area.south - 10) | (latitude > area.north + 10)
        if outside.any():
            raise InputError(
                f"Latitude {latitude[outside][0]:g}, longitude {longitude[outside][0]:g} is far "
                f"outside {target.name}. Check the CRS, the signs and the columns' order."
            )
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    easting, northing = transformer.transform(longitude.tolist(), latitude.tolist())
    return np.array(easting), np.array(northing)


def grid_convergence(easting: Array, northing: Array, crs: str | int) -> np.ndarray:
    """Return the degrees to add to a heading from grid north for one from true north."""
    projection = pyproj.Proj(projected_crs(crs))
    place = projection(np.ravel(easting).tolist(), np.ravel(northing).tolist(), inverse=True)
    angle = np.array(projection.get_factors(*place).meridian_convergence)
    if (~np.isfinite(angle) & np.isfinite(np.ravel(easting + northing))).any():
        raise InputError(f"The positions lie outside the CRS {crs!r:.80}. Check it.")
    return angle.reshape(np.shape(easting))
