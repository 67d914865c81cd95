"""Receivers against tows: who lies where, who is deeper, and whether grid metres are metres."""

import re
from collections.abc import Mapping

import numpy as np

from gpucsem.data.track import Place
from gpucsem.errors import InputError
from gpucsem.screening.findings import Screening
from gpucsem.screening.fixes import DEEPEST, PLACEHOLDERS, SiftedFixes

_OUT_OF_REACH = 1e5  # m
_STEEPEST_SEABED, _DEPTH_ERROR = 0.35, 10.0  # a slope of 20°; m
_OVERHEAD = 1000.0  # m, within which a receiver speaks for the seabed under the antenna
_HIGHEST_TOW = 250.0  # m above the seabed; deep tows keep to 25 to 100
_SURFACE_TOW_DEPTH, _SURFACE_TOW_WATER = 30.0, 600.0  # m
_FOOT = 0.3048
_MOST_FIXES = 2000  # of a tow, which places it within a few metres

# At 10 km, an offset that is 0.3 % off is worth 3 % of the field.
_ODD_SCALE, _WRONG_SCALE = 0.003, 0.01
_UTM_CODE = re.compile(r"(?:epsg:)?32[67](?:0[1-9]|[1-5]\d|60)", re.IGNORECASE)
_UTM_SOUND_EASTINGS = (1e5, 9e5)  # between which its scale is within 0.16 % of 1


def screen_places(
    crs: str | int | None,
    receivers: Mapping[str, Place],
    tows: Mapping[str, SiftedFixes],
    screening: Screening,
) -> set[str]:
    """Check the CRS and the receivers' places, and return those whose depth cannot be right."""
    points = [place[:2] for place in receivers.values()]
    points = points or [
        (tow.fixes["easting"][0], tow.fixes["northing"][0]) for tow in tows.values()
    ]
    easting, northing = np.reshape(points, (-1, 2)).T
    screen_crs(crs, easting, northing, screening)
    return _screen_receivers(receivers, tows, screening)


def _screen_receivers(
    receivers: Mapping[str, Place], tows: Mapping[str, SiftedFixes], screening: Screening
) -> set[str]:
    names = list(receivers)
    places = np.reshape(list(receivers.values()), (-1, 3))
    position = places[:, 0] + 1j * places[:, 1]
    depth = places[:, 2]
    misplaced, first_at = set(), dict[complex, str]()
    for name, at, receiver_depth in zip(names, position.tolist(), depth.tolist(), strict=True):
        subject = f"Receiver {name}"
        if receiver_depth > DEEPEST or receiver_depth in PLACEHOLDERS:
            text = f"its depth of {receiver_depth:g} m is impossible. "
            text += "Its data are flagged: correct it."
            if screening.warn("impossible_values", subject, text):
                misplaced.add(name)
        other = first_at.setdefault(at, name)
        if other != name:
            screening.warn("receiver_places", subject, f"it has the position of {other}. Check it.")

    nearest = np.full(len(names), np.inf)
    too_shallow: dict[int, tuple[str, float]] = {}  # by row: a tow, and its depth there
    too_deep: dict[int, tuple[str, float]] = {}
    for tow, sifted in tows.items():
        if not names or sifted.refused & {"time", "position"}:
            continue
        distance, antenna = _closest_approach(position, sifted.fixes)
        nearest = np.minimum(nearest, distance)
        if "depth" not in sifted.refused:
            below, above = _check_heights(f"Tow {tow}", depth, distance, antenna, screening)
            too_shallow |= {row: (tow, antenna[row]) for row in np.flatnonzero(below).tolist()}
            too_deep |= {row: (tow, antenna[row]) for row in np.flatnonzero(above).tolist()}

    for row in np.flatnonzero(np.isfinite(nearest) & (nearest > _OUT_OF_REACH)).tolist():
        text = (
            f"it is {nearest[row] / 1e3:.0f} km from any tow. Check its position, and that easting "
            "and northing are not swapped."
        )
        screening.warn("receiver_places", f"Receiver {names[row]}", text)
    for row, (tow, passing) in (too_deep | too_shallow).items():
        text = (
            f"its depth is {depth[row]:.0f} m, but the antenna of tow {tow} passes at "
            f"{passing:.0f} m, {'below' if row in too_shallow else 'far above'} that seabed. "
            f"{'Its data are flagged: check' if row in too_shallow else 'Check'} its depth."
        )
        is_new = names[row] not in misplaced
        if is_new and screening.warn("seabed", f"Receiver {names[row]}", text):
            misplaced |= {names[row]} if row in too_shallow else set()
    return misplaced


def _closest_approach(
    position: np.ndarray, fixes: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each receiver's least distance from a tow, and the antenna's depth there."""
    time = np.linspace(fixes["time"][0], fixes["time"][-1], _MOST_FIXES)
    track = np.interp(time, fixes["time"], fixes["easting"] + 1j * fixes["northing"])
    at = np.array([np.abs(track - coordinate).argmin() for coordinate in position])
    return np.abs(track[at] - position), np.interp(time[at], fixes["time"], fixes["depth"])


def _check_heights(
    subject: str, seabed: np.ndarray, distance: np.ndarray, antenna: np.ndarray, found: Screening
) -> tuple[np.ndarray, np.ndarray]:
    """Blame the tow if most receivers under it contradict its depth, or else return which do."""
    leeway = _DEPTH_ERROR + _STEEPEST_SEABED * distance
    overhead = distance < _OVERHEAD
    at_surface = (antenna < _SURFACE_TOW_DEPTH) & (seabed < _SURFACE_TOW_WATER)
    below = antenna > seabed + leeway
    above = overhead & ~at_surface & (antenna < seabed - leeway - _HIGHEST_TOW)
    if not found.applies("seabed", subject):
        return below & False, above & False
    for wrong in (below, above):
        if 2 * wrong.sum() <= (overhead | wrong).sum():
            continue
        antenna_depth = np.median(antenna[wrong])
        floor = np.median(seabed[wrong])
        text = f"the antenna's depth is {antenna_depth:.0f} m "
        text += f"where the receivers' seabed is at {floor:.0f}. "
        if wrong is below:
            in_feet = floor - _HIGHEST_TOW < antenna_depth * _FOOT < floor
            cause = "Its depths seem to be in feet." if in_feet else "Check both, and their units."
            found.refuse("seabed", subject, text + cause)
        else:
            cause = "Is it an altitude, or are the receivers' depths in feet?"
            found.warn("seabed", subject, text + cause)
        wrong[:] = False
    return below, above


def screen_crs(
    crs: str | int | None, easting: np.ndarray, northing: np.ndarray, screening: Screening
) -> None:
    """Check that a metre of the grid is a metre of seabed at the survey, in any direction."""
    known = np.isfinite(easting + northing)
    if crs in (None, "") or not known.any() or not screening.applies("crs_scale"):
        return
    assert crs is not None
    middle = float(np.median(easting[known])), float(np.median(northing[known]))
    low, high = _UTM_SOUND_EASTINGS
    if _UTM_CODE.fullmatch(str(crs).strip()) and low < middle[0] < high:
        return  # without pyproj, whose import would be 3 % of a small job
    from gpucsem import geodesy

    try:
        geodesy.parse_crs(crs)
    except InputError as error:
        screening.warn("crs_scale", "", f"{error} Its scale could not be checked.")
        return
    try:
        scale = geodesy.grid_scale(*middle, crs)
    except InputError as error:
        screening.refuse("crs_scale", "", str(error))
        return
    text = (
        f"In the CRS {crs!s:.60}, a metre of seabed at the survey measures {scale:.4g} m, which "
        "scales every offset. Use the survey's UTM zone, and check that easting and northing are "
        "not swapped."
    )
    if abs(scale - 1) > _WRONG_SCALE:
        screening.refuse("crs_scale", "", text)
    elif abs(scale - 1) > _ODD_SCALE:
        screening.warn("crs_scale", "", text)
