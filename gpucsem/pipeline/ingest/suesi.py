"""What a SUESI log adds to a tow: currents, the waveform, and the antenna's depth and altitude."""

from collections.abc import Sequence

import numpy as np

from gpucsem import geodesy
from gpucsem.errors import InputError, SettingsError
from gpucsem.formats.suesi import SuesiLog, SyncedStretch, depth_at_pressure, snap_waveform
from gpucsem.pipeline.ingest.logbook import Sync, Transmitter
from gpucsem.screening import readers_log as log
from gpucsem.timescale import to_continuous, to_unix, unix_seconds
from gpucsem.waveform import Waveform

_LONGEST_SILENCE = 15.0  # s without a logged value, which comes every 3 s
_DEPTH_TOLERANCE = 10.0  # m


class LoggedTow:
    """The part of a log between two Unix times."""

    def __init__(
        self, name: str, suesi: SuesiLog, tow: Transmitter, span: tuple[float, float]
    ) -> None:
        self.name = name
        self.file = suesi.file
        self.tow = tow
        self.span = span
        self.stretches = _timed_stretches(suesi, tow.sync)

    def _during(
        self, zero: float, counters: Sequence[int] | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which counters fall within the tow, and their Unix times."""
        times = to_unix(zero + np.array(counters, float))
        rows = np.flatnonzero((times >= self.span[0]) & (times <= self.span[1]))
        return rows, times[rows]

    def currents(self) -> dict[str, np.ndarray]:
        """Return `amplitude_time` and `amplitude`. Where the log is silent the source is off."""
        pairs: list[tuple[float, float]] = []
        for stretch, zero in self.stretches:
            rows, times = self._during(zero, stretch.counters)
            pairs += zip(times, np.array(stretch.currents)[rows], strict=True)
        if len(pairs) < 2:
            raise InputError(
                f"Tow {self.name}: {self.file} has no synced currents then. Check sync."
            )
        time, current = np.array(sorted(pairs)).T
        edges = np.concatenate([[-np.inf], time, [np.inf]])
        silent = np.flatnonzero(np.diff(edges) > _LONGEST_SILENCE)
        zeros = np.array([edges[silent] + 1, edges[silent + 1] - 1]).ravel()
        zeros = zeros[np.isfinite(zeros)]
        time = np.append(time, zeros)
        order = np.argsort(time, kind="stable")
        return {"amplitude_time": time[order], "amplitude": np.append(current, 0 * zeros)[order]}

    def waveform(self, given: Waveform | None) -> tuple[float | None, Waveform | None]:
        """Return the log's period and waveform, or the logbook's if it has none."""
        timings, snaps, tow = set(), [], self.tow
        for stretch, zero in self.stretches:
            rows = self._during(zero, stretch.counters)[0]
            timings |= {stretch.timings[row] for row in rows if stretch.currents[row] > 0}
            whole = [snap for snap in stretch.snaps if snap.counter >= 0]
            snaps += [whole[row] for row in self._during(zero, [s.counter for s in whole])[0]]
        where = f"Tow {self.name}: {self.file}"
        if len(timings) > 1:
            raise InputError(f"{where} changes its waveform then. Split the tow.")
        period, waveform = next(iter(timings), None) or (tow.period, given)
        if tow.period and period and abs(period / tow.period - 1) > 1e-6:
            raise SettingsError(f"{where} has a period of {period:g} s. Use that.")
        if tow.snaps and period and waveform:
            waveform = snap_waveform(snaps, period, waveform)
            if not waveform:
                raise InputError(f"Tow {self.name}: no snap shows a whole period. Leave out snaps.")
        return period, waveform

    def readings(self, sensor: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and values of "altitude", "pressure" or "conductivity"."""
        found = [np.zeros((2, 0))]
        for stretch, zero in self.stretches:
            counters, values = np.reshape(stretch.readings.get(sensor, []), (-1, 2)).T
            rows, times = self._during(zero, counters)
            found.append(np.array([times, values[rows]]))
        time, values = np.hstack(found)
        order = np.argsort(time, kind="stable")
        return time[order], values[order]

    def at_fixes(self, sensor: str, fix_times: np.ndarray) -> np.ndarray:
        """Return a sensor's value at each fix, or NaN where the log is silent."""
        time, values = self.readings(sensor)
        if not len(time):
            return np.full(len(fix_times), np.nan)
        nearest = np.rint(np.interp(fix_times, time, np.arange(len(time))))
        nearest = np.nan_to_num(nearest).astype(int)
        return np.where(
            np.abs(time[nearest] - fix_times) < _LONGEST_SILENCE, values[nearest], np.nan
        )

    def complete(self, fixes: dict[str, np.ndarray], crs: str | None) -> None:
        """Add the depth and the altitude where the fixes have none, and compare the depths."""
        middle = (float(np.nanmedian(fixes[key])) for key in ("easting", "northing"))
        latitude = geodesy.latitude_at(next(middle), next(middle), crs) if crs else 45.0
        depth = depth_at_pressure(self.at_fixes("pressure", fixes["time"]), latitude)
        for key, values in (
            ("depth", depth),
            ("altitude", self.at_fixes("altitude", fixes["time"])),
        ):
            if key not in fixes and np.isfinite(values).any():
                log.info("Tow %s: took the antenna's %s from %s.", self.name, key, self.file)
                fixes[key] = values
        apart = (fixes.get("depth", depth) - depth)[np.isfinite(fixes.get("depth", depth) - depth)]
        typical = np.median(apart) if apart.size else 0.0
        if abs(typical) > _DEPTH_TOLERANCE:
            log.warning(
                "Tow %s: the navigation's depth differs by %+.0f m from that of the pressure in "
                "%s. The navigation's is used: leave that column out to take the log's.",
                self.name,
                typical,
                self.file,
            )


def _timed_stretches(suesi: SuesiLog, syncs: list[Sync]) -> list[tuple[SyncedStretch, float]]:
    """Return the stretches that have a sync, each with the continuous time of its count 0."""
    spans = [(stretch.counters[0], stretch.counters[-1]) for stretch in suesi.stretches]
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
