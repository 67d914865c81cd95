"""Tows from navigation tables, with a recorded current, a SUESI log or a nominal waveform."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from gpucsem.conventions import course_over_ground
from gpucsem.errors import InputError, SettingsError
from gpucsem.formats.calendars import TIME_COLUMNS, TIME_KEYS, read_row_times
from gpucsem.formats.cells import LOST
from gpucsem.formats.columns import Column
from gpucsem.formats.navigation import Navigation, read_fixes
from gpucsem.formats.scripps import Logger
from gpucsem.formats.suesi import SuesiLog
from gpucsem.formats.table import Table
from gpucsem.formats.units import AMPERES
from gpucsem.pipeline.ingest.logbook import Inputs, Transmitter
from gpucsem.pipeline.ingest.suesi import LoggedTow
from gpucsem.screening import readers_log as log
from gpucsem.screening.fixes import SiftedFixes, sift_fixes
from gpucsem.screening.track import screen_navigation
from gpucsem.store.builder import Blocks
from gpucsem.store.nodes import check_id
from gpucsem.timescale import iso_second, iso_time, to_continuous, unix_seconds
from gpucsem.waveform import Waveform, named_waveform

CURRENT_COLUMNS = {**TIME_COLUMNS, "current": Column(AMPERES, loose=["amps"])}
_AMPLITUDE_TOLERANCE = _LENGTH_TOLERANCE = 0.05
_OF_ANY_TOW = {"navigation", "start", "end", "heading_from_course", "dipole_length", "period"}
_OF_ANY_TOW |= {"lag", "flip"}
_NOMINAL = {"waveform", "transitions", "waveform_start", "amplitude"}
"""The keys that describe a source, and that a record of it rightly takes the place of."""


@dataclass(frozen=True)
class _LoggedCurrent:
    """One channel of a logger file, in blocks of amperes."""

    logger: Logger
    row: int
    scale: float

    def __iter__(self) -> Iterator[np.ndarray]:
        return ((self.scale * block[self.row]).astype(np.float32) for block in self.logger.blocks())


class TowReader:
    """Reads each navigation table and SUESI log once, however many tows share it.

    Attributes
    ----------
    tracks : dict
        What screening keeps of each tow's fixes. The survey holds them all, as they were read.
    conductivities : list of arrays
        The water's, in S/m, from the SUESI logs.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.book = inputs, inputs.book
        self.navigation = cache(self._read_navigation)
        self.suesi = cache(self._read_suesi)
        self.tracks: dict[str, SiftedFixes] = {}
        self.conductivities: list[np.ndarray] = []
        self._has_timed_current: set[str] = set()

    def tows(self) -> dict[str, dict[str, Any]]:
        """Return the arguments of `SurveyBuilder.add_tow`, for each tow that can be read."""
        shared = self.book.transmitter
        names = list(self.book.tows)
        if shared.navigation:
            listed = filter(None, self.navigation(shared.navigation).tow_rows)
            names = list(dict.fromkeys([*listed, *names])) or ["1"]
        if not names:
            log.warning("The logbook names no navigation, so the survey has no tows to process.")
        tows, acting = {}, set[str]()
        for name in names:
            transmitter = self.book.tows.get(name, Transmitter())
            merged = shared.model_copy(
                update={k: getattr(transmitter, k) for k in transmitter.model_fields_set}
            )
            with self.inputs.screening.attempt():
                tows[name] = self._tow(check_id(name, "tow"), self._by_convention(merged))
                own = self._acting_keys(name, merged)
                _tell_of_idle(f"tows.{name}", transmitter, own)
                acting |= own | transmitter.model_fields_set
        if tows and len(tows) == len(names):
            _tell_of_idle("transmitter", shared, acting)
        self.navigation.cache_clear()
        return tows

    def _read_navigation(self, name: str) -> Navigation:
        file, rules = self.inputs.table(name, "navigation")
        table = read_fixes(file, self.book.crs, self.book.tables, rules)
        cuts = [tow for tow in self.book.tows.values() if tow.start or tow.end]
        if table.tows_are_sheets and cuts and not self.book.tows.keys() & table.tow_rows.keys():
            return replace(table, tows=np.full(len(table.tows), "", object))
        return table

    def _acting_keys(self, name: str, tow: Transmitter) -> set[str]:
        """Return the keys of a `Transmitter` that act on a tow with this kind of source."""
        keys = _OF_ANY_TOW | ({"suesi", "sync"} if tow.suesi else set())
        if tow.current and tow.current_channel:
            return keys | {"current", "current_channel", "amperes_per_count"}
        if tow.current:
            is_timed = name in self._has_timed_current
            return keys | {"current"} | (set() if is_timed else {"current_start", "current_rate"})
        keys |= {"waveform_start", "waveform" if tow.transitions is None else "transitions"}
        return keys | {"snaps" if tow.suesi else "amplitude"}

    def _read_suesi(self, name: str) -> SuesiLog:
        found = SuesiLog(self.inputs.file(name))
        if found.bad_lines:
            log.warning("%s: skipped %d garbled lines.", found.file, found.bad_lines)
        return found

    def _by_convention(self, tow: Transmitter) -> Transmitter:
        """WAVE counts a lag the other way."""
        return tow.model_copy(update={"lag": -tow.lag}) if self.book.convention == "wave" else tow

    def _tow(self, name: str, tow: Transmitter) -> dict[str, Any]:
        fixes, logged = self._fixes(name, tow)
        arguments = {"navigation": fixes, "dipole_length": _needed(tow, "dipole_length", name)}
        if tow.current:
            return arguments | self._recorded(name, tow)
        period, waveform = tow.period, None
        if tow.transitions is not None:
            waveform = Waveform.symmetric(tow.transitions)
        elif tow.waveform:
            waveform = named_waveform(tow.waveform)
        if logged:
            fixes |= logged.currents()
            period, waveform = logged.waveform(waveform)
        elif "amplitude" not in fixes:
            fixes["amplitude"] = _needed(tow, "amplitude", name, "a current or a suesi log")
        elif tow.amplitude:
            _compare_amplitudes(name, fixes["amplitude"], tow.amplitude)
        waveform = waveform or _needed(tow, "waveform", name, "a current")
        if tow.flip:
            waveform = Waveform(waveform.times, tuple(-level for level in waveform.levels))
        period = period or _needed(tow, "period", name)
        start = self._waveform_start(name, tow, period) + tow.lag
        return arguments | {"period": period, "waveform": waveform, "start_time": iso_time(start)}

    def _waveform_start(self, name: str, tow: Transmitter, period: float) -> float:
        fits_a_minute = abs(60 / period - round(60 / period)) < 1e-9
        if self.book.convention == "wave" and tow.waveform_start is None and fits_a_minute:
            return self.tracks[name].fixes["time"][0] // 60 * 60
        return unix_seconds(_needed(tow, "waveform_start", name))

    def _fixes(self, name: str, tow: Transmitter) -> tuple[dict[str, Any], LoggedTow | None]:
        """Return a tow's rows of its table, completed and screened, and its part of a SUESI log."""
        fixes_of_tow = self._rows(name, tow)
        subject = f"Tow {name}"
        screening = self.inputs.screening
        fixes = {
            key: values for key, values in fixes_of_tow.fixes.items() if not np.isnan(values).all()
        }
        if tow.current or tow.suesi:
            fixes.pop("amplitude", None)
        needed = {"depth", "dip"} | (set() if tow.heading_from_course else {"heading"})
        needed |= set() if tow.current or tow.suesi else {"amplitude"}
        for key in sorted(needed.intersection(fixes_of_tow.lost) - fixes.keys()):
            for cause in set(fixes_of_tow.lost[key]) - {""}:
                raise InputError(f"Tow {name}: in {tow.navigation}, every {key} {LOST[cause]}.")
        _compare_lengths(name, fixes_of_tow.length, tow.dipole_length)
        logged = None
        if tow.heading_from_course or tow.suesi:
            place = {key: fixes_of_tow.fixes[key] for key in ("time", "easting", "northing")}
            sound = sift_fixes(place, subject, screening.aside()).fixes
            if tow.heading_from_course:
                course = course_over_ground(
                    sound["time"], sound["easting"], sound["northing"], np.zeros(1)
                )
                fixes["heading"] = np.full(len(fixes_of_tow.lines), course)
            if tow.suesi:
                logged = LoggedTow(name, self.suesi(tow.suesi), tow, tuple(sound["time"][[0, -1]]))
                logged.complete(fixes, self.book.crs)
                self.conductivities.append(logged.readings("conductivity")[1])
        if "heading" not in fixes:
            raise InputError(
                f"{tow.navigation} has no heading of the antenna. Add that column, name it under "
                "[columns], or set transmitter.heading_from_course = true, which ignores "
                "feathering."
            )
        if "depth" not in fixes:
            raise InputError(
                f"{tow.navigation} lacks the column depth. Add it, or an elevation, or an altitude "
                "with a water_depth; or name it under [columns]."
            )
        fixes |= {key: fixes_of_tow.fixes[key] for key in ("time", "easting", "northing")}
        self.tracks[name] = screen_navigation(fixes, subject, screening, fixes_of_tow.lines)
        return fixes, logged

    def _rows(self, name: str, tow: Transmitter) -> Navigation:
        table = self.navigation(_needed(tow, "navigation", name))
        time, by_tow = table.fixes["time"], table.tow_rows
        rows = by_tow[""] if list(by_tow) == [""] else by_tow.get(name, np.zeros(0, int))
        if tow.start:
            rows = rows[time[rows] >= unix_seconds(tow.start)]
        if tow.end:
            rows = rows[time[rows] <= unix_seconds(tow.end)]
        if len(rows) < 2:
            first, last = (iso_second(f.reduce(time)) for f in (np.fmin, np.fmax))
            raise InputError(
                f"Tow {name} has under two fixes in {tow.navigation}, which runs from {first} to "
                f"{last}. Check its id, start and end."
            )
        return table if len(rows) == len(time) else table.rows(rows)

    def _recorded(self, name: str, tow: Transmitter) -> dict[str, Any]:
        file, rules = self.inputs.table(tow.current or "", "current")
        sign = -1 if tow.flip else 1
        blocks: Blocks
        if tow.current_channel:
            logger = self.inputs.logger(file)
            row = tow.current_channel - 1
            if row >= logger.channels:
                raise SettingsError(f"Tow {name}: {file} has only {logger.channels} channels.")
            scale = sign * _needed(tow, "amperes_per_count", name)
            blocks = _LoggedCurrent(logger, row, scale)
            start, rate = logger.start_time, logger.sample_rate
        else:
            options = self.book.tables
            table = Table(
                file, CURRENT_COLUMNS, options, ["current"], rules=rules, essential=["current"]
            )
            table.require("current")
            if any(key in table for key in TIME_KEYS):
                self._has_timed_current.add(name)
                start, rate, values = _regular_series(table)
            else:
                table.refuse(
                    np.diff(table.lines, prepend=table.lines[0] - 1) > 1,
                    "an empty line precedes. Write NaN for a missing sample",
                )
                start = unix_seconds(_needed(tow, "current_start", name, "a time column"))
                rate = _needed(tow, "current_rate", name)
                values = table.numbers("current")
            table.account()
            blocks = (sign * values).astype(np.float32)
        return {
            "period": _needed(tow, "period", name),
            "current": blocks,
            "sample_rate": rate,
            "start_time": iso_time(start + tow.lag),
        }


def _tell_of_idle(section: str, given: Transmitter, acting: set[str]) -> None:
    idle = sorted(given.model_dump(exclude_defaults=True).keys() - acting)
    is_recorded = bool({"current", "suesi"} & acting)
    if idle:
        tell = log.info if is_recorded and set(idle) <= _NOMINAL else log.warning
        source = ", ".join(sorted(acting & {"current", "suesi", "transitions", "waveform"}))
        tell("[%s]: %s cannot act on a source given by %s.", section, ", ".join(idle), source)


def _compare_lengths(name: str, between_ends: np.ndarray | None, stated: float | None) -> None:
    if between_ends is None or not stated or np.isnan(between_ends).all():
        return
    typical = float(np.nanmedian(between_ends))
    if abs(typical / stated - 1) > _LENGTH_TOLERANCE:
        log.warning(
            "Tow %s: the antenna's head and tail lie %.0f m apart, and the logbook's "
            "dipole_length of %g m is used. Check that they are its electrodes.",
            *(name, typical, stated),
        )


def _compare_amplitudes(name: str, column: np.ndarray, stated: float) -> None:
    typical = np.median(column[column > 0]) if (column > 0).any() else 0.0
    if abs(typical / stated - 1) > _AMPLITUDE_TOLERANCE:
        log.warning(
            "Tow %s: took the navigation's column amplitude, about %g A, and not the logbook's %g "
            "A.",
            name,
            typical,
            stated,
        )


def _needed(tow: Transmitter, key: str, name: str, alternative: str = "") -> Any:
    value = getattr(tow, key)
    if value is None:
        other = f", or {alternative}" if alternative else ""
        raise SettingsError(f"Tow {name} needs {key} in [transmitter] or [tows.{name}]{other}.")
    return value


def _regular_series(table: Table) -> tuple[float, float, np.ndarray]:
    """Return the start, rate and values of evenly sampled rows, with NaN in gaps."""
    times = read_row_times(table)
    table.refuse(np.isnan(times), "the time is empty")
    seconds = to_continuous(times) - to_continuous(times[0])
    steps = np.diff(seconds, prepend=-np.inf)
    table.refuse(steps <= 0, "the time does not increase. Save times with all their decimals")
    if len(times) < 3:
        raise InputError(f"{table.file} has too few samples.")
    typical = steps[steps < 1.5 * np.median(steps[1:])].mean()
    index = np.append(0, np.cumsum(np.round(steps[1:] / typical)))
    interval, offset = np.polyfit(index, seconds, 1)
    uneven = np.abs(seconds - offset - interval * index) > 0.3 * interval
    table.refuse(uneven | (index > 10 * len(index)), "the samples are not evenly spaced")
    values = np.full(int(index[-1]) + 1, np.nan)
    values[index.astype(int)] = table.numbers("current")
    return float(times[0] + offset), float(1 / interval), values
