"""Receivers from MTH5 stations, whose runs are joined on one time axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucsem import geodesy
from gpucsem.conventions import HORIZONTAL_PAIRS, MU_0, wrap_heading
from gpucsem.errors import InputError, SettingsError
from gpucsem.formats.mth5 import Channel, Override, Station, read_stations
from gpucsem.location import Location
from gpucsem.pipeline.ingest.logbook import Inputs, Mth5Channel
from gpucsem.pipeline.ingest.receivers import ReceiverTable
from gpucsem.screening import readers_log as log
from gpucsem.timescale import iso_time, to_continuous

_TIME_TOLERANCE = 2e-5  # s, by which a later run may miss the first one's samples
_LONGEST_GAP = 7 * 86400.0


def mth5_receivers(
    files: Sequence[Location], inputs: Inputs, sizes: dict[str, int] | None = None
) -> dict[str, dict[str, Any]]:
    """Return the arguments of `SurveyBuilder.add_receiver`, and put the lengths into `sizes`."""
    overrides = {
        key.lower(): Override(
            channel_entry.component and channel_entry.component.capitalize(),
            channel_entry.azimuth,
            partial(_calibration, key, channel_entry, inputs)
            if channel_entry.is_calibrated
            else None,
        )
        for key, channel_entry in inputs.book.channels.items()
    }
    sheet = ReceiverTable(inputs, inputs.book.receivers) if inputs.book.receivers else None
    stations: dict[str, Station] = {}
    for station in (station for file in files for station in read_stations(file, overrides)):
        first = stations.setdefault(station.name, station)
        if (first.latitude, first.longitude) != (station.latitude, station.longitude):
            raise InputError(f"Two stations at different places are named {station.name}.")
        if first is not station:
            first.channels.extend(station.channels)
            first.named.update(station.named)
    unknown = sorted(sheet.rows.keys() - stations.keys()) if sheet else []
    if sheet and unknown:
        raise sheet.table.error(sheet.rows[unknown[0]], f"no file has the station {unknown[0]}")

    receivers = {}
    for name, station in stations.items():
        listed = sheet.attributes(sheet.rows[name]) if sheet and name in sheet.rows else {}
        if sheet and not listed:
            log.warning(
                "%s lacks the station %s, whose own place is used.", sheet.table.label, name
            )
        place = listed or _place(station, inputs.book.crs)
        groups = _joinable_runs(station)
        if len(groups) > 1:
            log.warning(
                "Station %s becomes %d receivers, named after runs that overlap or differ in "
                "rate, sampling instants or calibration.",
                name,
                len(groups),
            )
        for channels in groups:
            receiver_id = name if len(groups) == 1 else f"{name}_{channels[0].run}"
            if receiver_id in receivers:
                raise InputError(f"The run {channels[0].run} of station {name} is there twice.")
            receivers[receiver_id] = _receiver(station, channels, place, inputs.book.crs) | place
            if sizes is not None:
                sizes[receiver_id] = max(
                    round(_position(c, channels[0])) + c.size for c in channels
                )
    if sheet:
        sheet.account({name for receiver in receivers.values() for name in receiver["channels"]})
    for key in overrides.keys() - {key for station in stations.values() for key in station.named}:
        raise SettingsError(f"[channels] has {key}, and no file has that channel. Correct it.")
    return receivers


def _calibration(
    key: str, given: Mth5Channel, inputs: Inputs, component: str, volts: float | None, length: float
) -> dict[str, Any]:
    """Return the scale and response that the logbook gives a channel, in place of its filters."""
    volts, length = given.volts_per_count or volts, given.length or length
    sensitivity = given.sensitivity or (1.0 if given.calibration else None)
    needs = {
        "volts_per_count, as it is not stored in volts": volts,
        "a gain that is not 0": given.gain != 0,
        "the dipole's length": length > 0 or component[0] == "H",
        "a calibration table, or a sensitivity in V/nT": sensitivity or component[0] == "E",
    }
    for lacking in (words for words, value in needs.items() if not value):
        raise SettingsError(f"The channel {key} under [channels] needs {lacking}.")
    assert volts
    per_volt = 1 / length if component[0] == "E" else 1e-9 / MU_0 / (sensitivity or 1.0)
    found: dict[str, Any] = {"scale": volts / (given.gain or 1.0) * per_volt}
    if given.calibration:
        found["response"] = inputs.response(given.calibration, component[0], None)
    return found


def _place(station: Station, crs: str | None) -> dict[str, Any]:
    if not crs:
        raise InputError("MTH5 has latitudes and longitudes. Give a --crs, like EPSG:32631.")
    if not station.elevation < 0 or station.latitude == station.longitude == 0:
        raise InputError(
            f"Station {station.name} has no place on the seabed (elevation {station.elevation:g})."
            " Give its position and depth in a receiver table."
        )
    easting, northing = geodesy.project([station.longitude], [station.latitude], crs, station.datum)
    return {"easting": easting[0], "northing": northing[0], "depth": -station.elevation}


def _position(channel: Channel, origin: Channel) -> float:
    """Return where a channel starts, in samples after another's start."""
    return float(to_continuous(channel.start) - to_continuous(origin.start)) * origin.sample_rate


def _follows(channel: Channel, earlier: list[Channel]) -> bool:
    if channel.sample_rate != earlier[0].sample_rate:
        return False
    same = [other for other in earlier if other.component == channel.component]
    if not same:
        return _position(channel, earlier[0]) < _LONGEST_GAP * channel.sample_rate
    gap = _position(channel, same[-1]) - same[-1].size
    at = _position(channel, same[0])
    return (
        (channel.calibration, channel.azimuth) == (same[0].calibration, same[0].azimuth)
        and -0.5 < gap < _LONGEST_GAP * channel.sample_rate
        and abs(at - round(at)) < _TIME_TOLERANCE * channel.sample_rate
    )


def _joinable_runs(station: Station) -> list[list[Channel]]:
    runs: dict[tuple[str, str], list[Channel]] = {}
    for channel in sorted(station.channels, key=lambda channel: channel.start):
        runs.setdefault((channel.file.path, channel.run), []).append(channel)
    groups: list[list[Channel]] = []
    for run in runs.values():
        if len({c.sample_rate for c in run}) > 1 or len({c.component for c in run}) < len(run):
            raise InputError(
                f"Station {station.name}, run {run[0].run} mixes rates or repeats a channel."
            )
        group = next((g for g in groups if all(_follows(c, g) for c in run)), None)
        if group:
            group += run
        else:
            groups.append(run)
    return groups


def _receiver(
    station: Station, channels: list[Channel], place: dict[str, Any], crs: str | None
) -> dict[str, Any]:
    origin = channels[0]
    firsts = {channel.component: channel for channel in reversed(channels)}
    level = {name: firsts[name].azimuth for name in sorted(firsts) if name[1] != "z"}
    for x, y in HORIZONTAL_PAIRS.values():  # azimuths that were never set are zero
        if level.get(x, 0) == level.get(y, 0) == 0 and (y in level or not any(level.values())):
            level = {name: azimuth for name, azimuth in level.items() if name not in (x, y)}
    x_axis = next((a - 90 * (n[1] == "y") for n, a in level.items()), 0.0)
    described, samples = {}, {}
    for name, first in firsts.items():
        late = _position(first, origin) - round(_position(first, origin))
        delay = first.calibration.get("delay", 0.0) - late / origin.sample_rate
        described[name] = first.calibration | {"delay": delay}
        if name in level:
            described[name]["azimuth"] = wrap_heading(level[name] - x_axis)
        samples[name] = _Joined([c for c in channels if c.component == name], origin)
    found = {"samples": samples, "channels": described, "sample_rate": origin.sample_rate}
    if level and station.reference == "geographic" and crs:
        turn = geodesy.grid_convergence(place["easting"], place["northing"], crs)
        found["heading"] = float(wrap_heading(x_axis - turn))
    return found | {"start_time": iso_time(origin.start)}


@dataclass(frozen=True)
class _Joined:
    """The blocks of one channel's runs, on the samples of `origin`, with NaN between the runs."""

    parts: list[Channel]
    origin: Channel

    def __iter__(self) -> Iterator[np.ndarray]:
        parts, origin = self.parts, self.origin
        starts = [round(_position(parts[0], origin)) + round(_position(p, parts[0])) for p in parts]
        ends = [0, *(start + part.size for start, part in zip(starts, parts, strict=True))]
        gaps = [np.float32] if starts != ends[:-1] else []
        dtype = np.result_type(*(part.dtype for part in parts), *gaps)
        for done, start, part in zip(ends, starts, parts, strict=False):
            for at in range(done, start, 2**20):
                yield np.full(min(2**20, start - at), np.nan, dtype)
            yield from (block.astype(dtype, copy=False) for block in part.blocks())
