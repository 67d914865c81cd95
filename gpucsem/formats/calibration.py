"""Sensor calibration tables: output over input against frequency, in exp(+iωt)."""

import re
from typing import Literal

import numpy as np

from gpucsem.errors import InputError
from gpucsem.formats.columns import Column, TableRules
from gpucsem.formats.table import Table, TableOptions
from gpucsem.formats.units import DEGREES, unit_key
from gpucsem.location import Location

MAX_BYTES = 2**22
ResponseColumns = Literal["amplitude degrees", "amplitude radians", "real imaginary"]

_COLUMNS = {
    "frequency": Column({"": 1, "hz": 1, "khz": 1e3}, ["freq", "f", "hz"]),
    "amplitude": Column({}, ["amp", "magnitude", "mag", "gain"]),
    "phase": Column(DEGREES, ["phi"]),
    "real": Column({}, ["re"]),
    "imaginary": Column({}, ["imag", "im"]),
}
_SIZES = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9, "t": 1e9, "ut": 1e3, "nt": 1.0, "pt": 1e-3}


def read_calibration(
    file: Location,
    kind: str,
    units: str | None = None,
    columns: ResponseColumns | None = None,
    options: TableOptions | None = None,
    rules: TableRules | None = None,
) -> dict[str, list[float]]:
    """Return a channel's `response`: in V/V for the kind "E", and in V/nT for "H".

    `units` and `columns` say what the file's header does not.
    """
    first, second = (columns or "amplitude degrees").split()
    positional = ["frequency", first, "phase" if first == "amplitude" else second]
    table = Table(file, _COLUMNS, options, positional, MAX_BYTES, rules=rules)
    if not table.has_header and not columns:
        raise InputError(
            f"{file} has no header. Say what follows the Hz in [[calibrations]]: columns = "
            '"amplitude degrees", "amplitude radians" or "real imaginary".'
        )
    polar = "amplitude" in table or "real" not in table
    keys = ["frequency", *(["amplitude", "phase"] if polar else ["real", "imaginary"])]
    table.require(*keys)
    for key in keys:
        table.refuse_lost(key)
    frequency, a, b = (table.numbers(key) for key in keys)
    table.refuse(np.isnan(frequency + a + b), "a cell is empty. Fill it, or delete the line")
    amplitude, phase = (a, b) if polar else (np.hypot(a, b), np.degrees(np.arctan2(b, a)))
    if polar and not table.units["phase"]:
        if second == "radians":
            phase = np.degrees(phase)
        elif second != "degrees" or (not columns and np.abs(phase).max() < 4 * np.pi):
            raise InputError(f"{file}: are its phases degrees or radians? Put that in the header.")
    table.refuse((frequency <= 0) | (amplitude <= 0), "frequency and amplitude must be positive")

    stated = {_size(text, kind, file) for text in (units, table.units[keys[1]]) if text}
    if len(stated) != 1:
        problem = f"is in {table.units[keys[1]]}, not {units}" if stated else "names no unit"
        example = "V/V" if kind == "E" else "V/nT"
        raise InputError(
            f'{file} {problem}. State it in [[calibrations]], like units = "{example}".'
        )
    factor, per_hertz = stated.pop()
    table.account()
    rows = np.unique([frequency, amplitude * factor * frequency**per_hertz, phase], axis=1)
    twice = np.diff(rows[0]) == 0
    if twice.any():
        raise InputError(f"{file} has two responses at {rows[0, twice.argmax()]:g} Hz. Keep one.")
    return dict(zip(("frequency", "amplitude", "phase"), rows.tolist(), strict=True))


def _size(units: str, kind: str, file: Location) -> tuple[float, bool]:
    """Return the factor to V/V or V/nT, and whether the values are also per Hz."""
    key = unit_key(units).replace("µ", "u").replace("μ", "u")
    parts = re.fullmatch(rf"([mun]?v)/({'[mun]?v' if kind == 'E' else '[unp]?t'})(/?hz)?", key)
    if not parts:
        choices = "V/V or mV/V" if kind == "E" else "V/nT, mV/nT or V/(nT Hz)"
        raise InputError(f"{file}: {units!r:.40} is no unit of an {kind} channel, like {choices}.")
    return _SIZES[parts[1]] / _SIZES[parts[2]], bool(parts[3])
