"""Fill a page's template, with its data packed small and users' text kept as text."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from gpucsem.data.estimates import Measure
from gpucsem.formats.exporting import WRITTEN_BY, iso_times
from gpucsem.plot.tracks import TowLog
from gpucsem.rounding import decimals_for, error_text, fixed, heading_text, percent

_ASSETS = Path(__file__).parent / "assets"
_MISSING = -(2**15)
_TRACK_POINTS, _CURVE_POINTS, _MOST_MARKS = 150, 800, 2000


def render(template: str, **values: Any) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"plain": _plain, "number": _number, "capital_field": _capital_field}
    environment.filters |= {"measured": _measured, "heading": _heading, "percent": percent}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template(template).render(written_by=WRITTEN_BY, **values)
    return page.encode(errors="replace")


def packed(*arrays: np.ndarray) -> str:
    """Return arrays as base64 of 16-bit integers, with -32768 for what is missing."""
    planes = np.array(arrays)
    whole = np.where(np.abs(planes) < 2**15 - 1, np.round(planes), _MISSING)
    return base64.b64encode(whole.astype("<i2").tobytes()).decode()


@np.errstate(divide="ignore")
def in_millibels(values: np.ndarray) -> np.ndarray:
    """Return 1000 log₁₀ of amplitudes, which keeps them to 0.1 % as whole numbers."""
    return 1e3 * np.log10(np.abs(values))


def in_centidegrees(values: np.ndarray) -> np.ndarray:
    return 100 * np.angle(values, deg=True)


def days_of(seconds: np.ndarray) -> list[str]:
    """Return the dates on which some Unix times fall."""
    return sorted({time[:10] for time in iso_times(np.unique(seconds // 86400 * 86400)) if time})


def track(name: str, east: np.ndarray, north: np.ndarray, course: float) -> dict[str, Any]:
    """Return a tow for the map, with few enough points and in the order of its course."""
    known = np.isfinite(east + north)
    angle = np.radians(course)
    east, north = east[known], north[known]
    order = np.argsort(east * np.sin(angle) + north * np.cos(angle))
    rows = order[np.linspace(0, len(order) - 1, min(len(order), _TRACK_POINTS)).astype(int)]
    return {"name": name, "course": course, "east": east[rows], "north": north[rows]}


def navigation(log: TowLog) -> dict[str, Any] | None:
    """Return a tow's curves for the page, with times in seconds from its `start`."""
    if not len(log.curves[0].time):
        return None
    start = float(np.floor(log.curves[0].time[0]))
    curves = []
    for curve in log.curves:
        rows = _telling_rows(curve.values)
        samples = {
            "time": (curve.time[rows] - start).round(),
            "values": curve.values[rows].round(3),
        }
        curves.append(vars(curve) | samples)
    dropped = np.unique((log.dropped - start).round())
    return {
        "name": log.name,
        "start": start,
        "curves": curves,
        "n_dropped": len(log.dropped),
        "dropped": dropped[:: 1 + len(dropped) // _MOST_MARKS],
        "doubtful": log.doubtful - start,
    }


def _telling_rows(values: np.ndarray) -> np.ndarray:
    """Thin a long curve to the least and the greatest of each stretch, so that no spike is lost."""
    if len(values) <= _CURVE_POINTS:
        return np.arange(len(values))
    rows = []
    for stretch in np.array_split(np.arange(len(values)), _CURVE_POINTS // 2):
        in_stretch = values[stretch]
        rows += [stretch[in_stretch.argmin()], stretch[in_stretch.argmax()]]
    return np.unique(rows)


def _plain(value: Any) -> Any:
    """Return JSON values, with short numbers and null for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return round(value) if abs(value) > 1e4 or value % 1 == 0 else float(f"{value:.5g}")
    return value


def _capital_field(words: str) -> str:
    return words.capitalize() if words[:2] in ("e ", "h ") else words


def _number(value: Any, digits: int, scale: float = 1.0) -> str:
    if not isinstance(value, int | float) or not math.isfinite(value):
        return "–"
    return fixed(scale * value, digits).replace("-", "−")


def _measured(measure: Measure | tuple[float, float], most: int, scale: float = 1.0) -> Markup:
    """Write a value and its error, to the decimals that this supports and at `most` so many."""
    pair = (measure.value, measure.error) if isinstance(measure, Measure) else measure
    value, error = (scale * float(number) for number in pair)
    decimals = decimals_for(error, most)
    return _with_error(_number(value, decimals), error, decimals)


def _heading(measure: Measure | float) -> Markup:
    """Write a heading to a tenth of a degree, as findings and the terminal do."""
    value, error = (measure.value, measure.error) if isinstance(measure, Measure) else (measure, 0)
    return _with_error(heading_text(value) if math.isfinite(value) else "–", error, 1)


def _with_error(text: str, error: float, decimals: int) -> Markup:
    if text == "–" or not 0 < error < math.inf:
        return Markup("{}").format(text)
    return Markup("{} <small>± {}</small>").format(text, error_text(error, decimals))
