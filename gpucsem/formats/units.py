"""The units that a table's header, or an array's attributes, may name."""

import math
import re
from collections.abc import Mapping

Units = Mapping[str, float]
"""Names as `unit_key` spells them, each with its size in SI units or degrees. "" is for none."""

UNITLESS: Units = {"": 1}
METRES: Units = {
    **dict.fromkeys(["", "m", "metre", "metres", "meter", "meters", "mbsl"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1e3),
    **{"dm": 0.1, "cm": 0.01, "ft": 0.3048, "feet": 0.3048, "foot": 0.3048, "usft": 1200 / 3937},
}
DEGREES: Units = {
    **dict.fromkeys(["", "deg", "degree", "degrees", "degs", "°", "º", "o", "\ufffd"], 1.0),
    **dict.fromkeys(["rad", "radian", "radians"], 180 / math.pi),
    **dict.fromkeys(["gon", "gons"], 0.9),
}
_OF_HEMISPHERE = ["", "°", "º", "\ufffd", "deg", "degree", "degrees", "degree_", "degrees_"]


def _degrees_toward(positive: str, negative: str) -> Units:
    """Add the units that name a hemisphere, such as "°W" or "degrees_north"."""
    signs = {positive: 1.0, positive[0]: 1.0, negative: -1.0, negative[0]: -1.0}
    return {**DEGREES, **{u + side: signs[side] for u in _OF_HEMISPHERE for side in signs}}


LATITUDES, LONGITUDES = _degrees_toward("north", "south"), _degrees_toward("east", "west")
SECONDS: Units = {"": 1, "s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3}
AMPERES: Units = {
    **dict.fromkeys(["", "a", "amp", "amps", "ampere", "amperes"], 1.0),
    **{"ka": 1e3, "ma": 1e-3},
}
UTC: Units = dict.fromkeys(["", "utc", "gmt", "z", "s", "unix", "iso"], 1.0)
"""Marks a column of times, whose unit may also be a zone or a pattern."""


def unit_key(text: str) -> str:
    return re.sub(r"[\s()\[\]*·]", "", text.lower())
