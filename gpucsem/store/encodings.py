"""What an array's attributes say that its numbers mean: CF packing, gaps, units and times."""

import base64
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucsem.errors import InputError
from gpucsem.formats.units import Units, unit_key
from gpucsem.store.arrays import StoredArray
from gpucsem.timescale import from_datetime64, to_continuous, to_unix

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
_SECONDS |= {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3, "seconds": 1.0}
_SECONDS |= dict.fromkeys(["", "second", "sec", "unix", "unixseconds", "utc"], 1.0)
_CF_SECONDS = {name: size for name, size in _SECONDS.items() if name not in ("", "unix", "utc")}
_CF_SECONDS |= {name.removesuffix("s"): size for name, size in _SECONDS.items() if len(name) > 8}
_CF_SECONDS |= dict.fromkeys(["minutes", "minute", "mins", "min"], 60.0) | {"secs": 1.0}
_CF_SECONDS |= dict.fromkeys(["hours", "hour", "hrs", "hr", "h"], 3600.0)
_CF_SECONDS |= dict.fromkeys(["days", "day", "d"], 86400.0)
# pandas would give "UTC+2" the opposite sign, as POSIX does.
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT)\s*([+-])(\d\d?)(?::?(\d\d))?$")


@dataclass(frozen=True)
class Packing:
    """A value is `factor` times the stored number plus `offset` (CF conventions, section 8.1).

    Stored numbers that are `missing`, or outside `valid`, stand for no value (section 2.5.1).
    """

    factor: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, metadata: Mapping[str, Any], label: str, passes_zero: bool = True) -> "Packing":
        """`passes_zero` says that 0 is an ordinary value, as in a recording that is not offset."""
        attributes = metadata["attributes"]
        if "_Unsigned" in attributes:
            raise InputError(f"{label}: _Unsigned cannot be applied. Store it in its true type.")

        def numbers(key: str, *default: float) -> list[float]:
            try:
                return _numbers(attributes[key]) if key in attributes else list(default)
            except (ValueError, TypeError, struct.error):
                raise InputError(f"{label}: its attribute {key} must be a number.") from None

        missing = numbers("_FillValue") + numbers("missing_value")
        # In v2, xarray keeps _FillValue as the array's fill value. But 0 is also Zarr's default,
        # and a gap of zeros in a recording is found anyway, as a flat stretch.
        fill = metadata.get("v2", {}).get("fill_value")
        is_a_value = fill == 0 and passes_zero and not attributes.get("add_offset")
        if "_ARRAY_DIMENSIONS" in attributes and not is_a_value:
            missing += _numbers(fill)
        valid = numbers(
            "valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf)
        )
        factor = numbers("scale_factor", 1.0)
        offset = numbers("add_offset", 0.0)
        if len(factor + offset + valid) != 4 or not 0 < abs(factor[0]) < np.inf:
            raise InputError(f"{label}: its scale_factor, add_offset or valid_range is unusable.")
        known = tuple(value for value in missing if not np.isnan(value))
        return cls(factor[0], offset[0], known, (valid[0], valid[1]))

    @property
    def has_gaps(self) -> bool:
        return bool(self.missing) or bool(np.isfinite(self.valid).any())

    def mask(self, values: np.ndarray, stored: np.dtype) -> None:
        """Put NaN in the gaps of floats, which hold numbers that were `stored` in another type."""
        for missing in self.missing:
            values[values == (stored.type(missing) if stored.kind == "f" else missing)] = np.nan
        if np.isfinite(self.valid).any():
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan

    def pack(self, value: float) -> float:
        return (value - self.offset) / self.factor


def _numbers(value: Any) -> list[float]:
    if value is None:
        return []
    if isinstance(value, str) and value.endswith("="):  # xarray's way of writing a float
        return list(struct.unpack("<d", base64.b64decode(value)))
    return np.ravel(value).astype(float).tolist()


def unit_size(attributes: Mapping[str, Any], known: Units, label: str) -> float:
    """Return the size of the attribute `units`, times any attribute `scale`."""
    unit = str(attributes.get("units", ""))
    scale = attributes.get("scale", 1.0)
    if unit_key(unit) not in known:
        wanted = next(name for name in known if name)
        raise InputError(f"{label}: its units {unit!r:.40} are not known. Convert it to {wanted}.")
    if not isinstance(scale, int | float) or not 0 < abs(scale) < np.inf:
        raise InputError(f"{label}: its attribute scale must be a number, and not 0.")
    return known[unit_key(unit)] * scale


def read_column(array: StoredArray, known: Units, label: str) -> np.ndarray:
    """Return a 1-D array in SI units and degrees, with NaN in its gaps. Depths are down."""
    values = _unpacked(array, array.read(), label) * unit_size(array.attributes, known, label)
    is_up = str(array.attributes.get("positive")).lower() == "up"
    return -values if is_up and array.node.name == "depth" else values


def read_times(array: StoredArray, label: str, rows: Sequence[int] | None = None) -> np.ndarray:
    """Return Unix seconds, from those, from datetime64, or from CF's "seconds since" a date."""
    stored = array.read(rows)
    units = str(array.attributes.get("units", ""))
    if stored.dtype.kind == "M" and stored.ndim == 1:
        return from_datetime64(stored)
    values = _unpacked(array, stored, label)
    if stored.dtype == np.int64:
        values[stored == np.iinfo(np.int64).min] = np.nan  # NaT
    if not re.search(r"\ssince\s", units):
        return values * unit_size(array.attributes, _SECONDS, label)

    from xarray.coding.times import decode_cf_datetime  # only now, as xarray takes long to import

    calendar = array.attributes.get("calendar", "standard")
    step, date = (part.strip() for part in re.split(r"\ssince\s", units, maxsplit=1))
    date = _NAMED_OFFSET.sub(lambda zone: f"{zone[1]}{int(zone[2]):02}:{zone[3] or '00'}", date)
    try:
        seconds = _CF_SECONDS[step.lower()]
        (origin,) = decode_cf_datetime(np.array([0]), f"seconds since {date}", calendar, False)
    except (ValueError, OverflowError, KeyError):
        raise InputError(
            f"{label}: times in {units!r:.60}, with the calendar {calendar!r:.30}, cannot be read. "
            "Store Unix seconds."
        ) from None
    if re.search(r"leap_seconds:\s*utc", str(array.attributes.get("units_metadata"))):
        return to_unix(to_continuous(from_datetime64(origin)) + values * seconds)
    return from_datetime64(origin) + values * seconds


def _unpacked(array: StoredArray, stored: np.ndarray, label: str) -> np.ndarray:
    if stored.ndim != 1 or stored.dtype.kind not in "iuf":
        raise InputError(f"{label} must be 1-D numbers.")
    packing = Packing.of(array.metadata, label, passes_zero=not stored.any())
    values = stored.astype(float)
    packing.mask(values, stored.dtype)
    return values * packing.factor + packing.offset
