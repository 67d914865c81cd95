"""Tows from navigation tables, with a recorded current, a SUESI log or a nominal waveform."""

import logging
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpucsem.conventions import course_over_ground
from gpucsem.errors import InputError, SettingsError
from gpucsem.formats.navigation import Navigation, read_navigation
from gpucsem.formats.suesi import SuesiLog, SyncedStretch, snap_waveform
from gpucsem.formats.table import AMPERES, UTC, Column, Table
from gpucsem.pipeline.ingest.logbook import Inputs, Sync, Transmitter
from gpucsem.store.nodes import check_id
from gpucsem.timescale import iso_time, to_continuous, to_unix, unix_seconds
from gpucsem.waveform import Waveform, named_waveform

log = logging.getLogger(__name__)

_CURRENT_COLUMNS = {"time": Column(UTC), "current": Column(AMPERES), "date": Column(UTC)}
_LONGEST_SILENCE = 15.0  # s without a logged current, which comes every 3 s


class TowReader:
    """Reads each navigation table and SUESI log once, however many tows share it."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.book = inputs, inputs.book
        self.navigation = cache(self._read_navigation)
        self.suesi = cache(self._read_suesi)

    def tows(self) -> dict[str, dict[str, Any]]:
        """Return the arguments of `SurveyBuilder.add_tow`, for each tow."""
        shared = self.book.transmitter
        names = list(self.book.tows)
        if shared.navigation:
            listed = [
                name for name in dict.fromkeys(self.navigation(shared.navigation).tows) if name
            ]
            names = list(dict.fromkeys([*map(str, listed), *names])) or ["1"]
        if not names:
            log.warning("The logbook names no navigation, so the survey has no tows to process.")
        tows = {}
        for name in names:
            own = self.book.tows.get(name, Transmitter())
            merged = shared.model_copy(update={k: getattr(own, k) for k in own.model_fields_set})
            tows[check_id(name, "tow")] = self._tow(name, merged)
        return tows

    def _read_navigation(self, name: str) -> Navigation:
        return read_navigation(self.inputs.file(name), self.book.crs, self.book.tables)

    def _read_suesi(self, name: str) -> SuesiLog:
        found = SuesiLog(self.inputs.file(name))
        if found.bad_lines:
            log.warning("%s: skipped %d garbled lines.", found.file, found.bad_lines)
        return found

    def _tow(self, name: str, tow: Transmitter) -> dict[str, Any]:
        fixes = self._fixes(name, tow)
        arguments = {"navigation": fixes, "dipole_length": _needed(tow, "dipole_length", name)}
        if tow.current:
            return arguments | self._recorded(name, tow)
        period, waveform = tow.period, None
        if tow.transitions is not None:
            waveform = Waveform.symmetric(tow.transitions)
        elif tow.waveform:
            waveform = named_waveform(tow.waveform)
        if tow.suesi:
            period, waveform = self._logged(name, tow, fixes, waveform)
        elif tow.amplitude or "amplitude" not in fixes:
            fixes["amplitude"] = _needed(tow, "amplitude", name, "a current or a suesi log")
        waveform = waveform or _needed(tow, "waveform", name, "a current")
        if tow.flip:
            waveform = Waveform(waveform.times, tuple(-level for level in waveform.levels))
        start = unix_seconds(_needed(tow, "waveform_start", name)) + tow.lag
        period = period or _needed(tow, "period", name)
        return arguments | {"period": period, "waveform": waveform, "start_time": iso_time(start)}

    def _fixes(self, name: str, tow: Transmitter) -> dict[str, Any]:
        table = self.navigation(_needed(tow, "navigation", name))
        time = table.fixes["time"]
        kept = (table.tows == name) | (table.tows == "").all()
        kept &= time >= (unix_seconds(tow.start) if tow.start else -np.inf)
        kept &= time <= (unix_seconds(tow.end) if tow.end else np.inf)
        if kept.sum() < 2:
            raise InputError(
                f"Tow {name} has under two fixes in {tow.navigation}, which runs from "
                f"{iso_time(time.min())} to {iso_time(time.max())}. Check its id, start and end."
            )
        fixes = {key: values[kept] for key, values in table.fixes.items()}
        place = fixes["time"], fixes["easting"], fixes["northing"]
        if tow.heading_from_course:
            fixes["heading"] = course_over_ground(*place, np.zeros(1))
        elif "heading" not in fixes:
            raise InputError(
                f"{tow.navigation} has no heading of the antenna. Add that column, or set "
                "transmitter.heading_from_course = true, which ignores feathering."
            )
        return fixes

    def _recorded(self, name: str, tow: Transmitter) -> dict[str, Any]:
        file, sign = self.inputs.file(tow.current or ""), -1 if tow.flip else 1
        blocks: Iterator[np.ndarray]
        if tow.current_channel:
            logger = self.inputs.logger(file)
            if (row := tow.current_channel - 1) >= logger.channels:
                raise SettingsError(f"Tow {name}: {file} has only {logger.channels} channels.")
            scale = sign * _needed(tow, "amperes_per_count", name)
            blocks = ((scale * block[row]).astype(np.float32) for block in logger.blocks())
            start, rate = logger.start_time, logger.sample_rate
        else:
            table = Table(file, _CURRENT_COLUMNS, self.book.tables, positional=["current"])
            table.require("current")
            if "time" in table:
                start, rate, values = _regular_series(table)
            else:
                table.refuse(np.diff(table.lines, prepend=table.lines[0] - 1) > 1,
                             "an empty line precedes. Write NaN for a missing sample")  # fmt: skip
                start = unix_seconds(_needed(tow, "current_start", name, "a time column"))
                rate, values = _needed(tow, "current_rate", name), table.numbers("current")
            blocks = iter([(sign * values).astype(np.float32)])
        return {
            "period": _needed(tow, "period", name),
            "current": blocks,
            "sample_rate": rate,
            "start_time": iso_time(start + tow.lag),
        }

    def _logged(
        self, name: str, tow: Transmitter, fixes: dict[str, Any], given: Waveform | None
    ) -> tuple[float | None, Waveform | None]:
        """Put a SUESI log's currents into `fixes`, and return its period and waveform."""
        suesi, (first, last) = self.suesi(tow.suesi), fixes["time"][[0, -1]]
        pairs, timings, snaps = [], set(), []
        for stretch, zero in _timed_stretches(suesi, tow.sync):
            times = to_unix(zero + np.array(stretch.counters))
            rows = np.flatnonzero((times >= first) & (times <= last))
            pairs += [(times[row], stretch.currents[row]) for row in rows]
            timings |= {stretch.timings[row] for row in rows if stretch.currents[row] > 0}
            snaps += [
                s
                for s in stretch.snaps
                if s.counter >= 0 and first <= to_unix(zero + s.counter) <= last
            ]
        if len(pairs) < 2:
            raise InputError(f"Tow {name}: {suesi.file} has no synced currents then. Check sync.")
        time, current = np.array(sorted(pairs)).T
        # Where the log is silent or unsynced the source counts as off.
        edges = np.concatenate([[-np.inf], time, [np.inf]])
        silent = np.flatnonzero(np.diff(edges) > _LONGEST_SILENCE)
        zeros = np.array([edges[silent] + 1, edges[silent + 1] - 1]).ravel()
        time = np.append(time, zeros := zeros[np.isfinite(zeros)])
        order = np.argsort(time, kind="stable")
        fixes |= {"amplitude_time": time[order], "amplitude": np.append(current, 0 * zeros)[order]}

        if len(timings) > 1:
            raise InputError(f"Tow {name}: {suesi.file} changes its waveform then. Split the tow.")
        period, waveform = next(iter(timings), None) or (tow.period, given)
        if tow.period and period and abs(period / tow.period - 1) > 1e-6:
            raise SettingsError(f"Tow {name}: {suesi.file} has a period of {period:g} s. Use that.")
        if tow.snaps and period and waveform:
            waveform = snap_waveform(snaps, period, waveform)
            if not waveform:
                raise InputError(f"Tow {name}: no snap shows a whole period. Leave out snaps.")
        return period, waveform


def _needed(tow: Transmitter, key: str, name: str, alternative: str = "") -> Any:
    if (value := getattr(tow, key)) is None:
        other = f", or {alternative}" if alternative else ""
        raise SettingsError(f"Tow {name} needs {key} in [transmitter] or [tows.{name}]{other}.")
    return value


def _timed_stretches(suesi: SuesiLog, syncs: list[Sync]) -> list[tuple[SyncedStretch, float]]:
    """Return the stretches that have a sync, each with the continuous time of its count 0."""
    spans = [(own.counters[0], own.counters[-1]) for own in suesi.stretches]
    listed = "; ".join(f"{n}: S= {a} to {b}" for n, (a, b) in enumerate(spans[:20], 1))
    zeros: dict[int, float] = {}
    for sync in syncs:
        holding = [n for n, (a, b) in enumerate(spans) if a <= sync.counter <= b or len(spans) == 1]
        holding = [sync.stretch - 1] if sync.stretch else holding
        if len(holding) != 1 or holding[0] >= len(spans):
            raise SettingsError(
                f"{suesi.file}: give the sync at {sync.counter} a stretch from these. {listed}."
            )
        zero = float(to_continuous(unix_seconds(sync.time))) - sync.counter
        if abs(zeros.setdefault(holding[0], zero) - zero) > 1.5:
            raise SettingsError(f"{suesi.file}: two syncs of stretch {holding[0] + 1} disagree.")
    if not zeros:
        raise SettingsError(
            f"{suesi.file} needs sync = [{{counter = ..., time = ...}}] for its synced stretches. "
            f"{listed}."
        )
    if len(zeros) < len(spans):
        log.warning("%s: stretches without a sync are left out. %s.", suesi.file, listed)
    return [(suesi.stretches[n], zero) for n, zero in zeros.items()]


def _regular_series(table: Table) -> tuple[float, float, np.ndarray]:
    """Return the start, rate and values of evenly sampled rows, with NaN in gaps."""
    times = table.times("time", dates="date")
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
