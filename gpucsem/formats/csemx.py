"""Write csemx 0.2 bundles. Rows are streamed, where the csemx package holds all in memory."""

import csv
import json
from collections.abc import Hashable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gpucsem.conventions import MU_0, wrap_heading
from gpucsem.data.gather import Gather
from gpucsem.errors import InputError
from gpucsem.formats.exporting import (
    WRITTEN_BY,
    Provenance,
    SafeNames,
    as_text_cell,
    iso_times,
    source_keys,
    written,
)
from gpucsem.geodesy import grid_convergence, projected_crs

_TX, _RX = "tx_station_id tx_component_id", "rx_station_id rx_component_id"
_COLUMNS = {
    "tx": f"{_TX} geometry_type time_utc",
    "tx_vertices": f"{_TX} vertex_index easting northing elev",
    "rx": f"{_RX} geometry_type azimuth_deg dip_deg notes",
    "rx_vertices": f"{_RX} vertex_index easting northing elev",
    "data": f"{_TX} {_RX} frequency real imag err_real err_imag",
    "groups": "group_kind group_id element_kind station_id",
}
_RECIPROCAL_COLUMNS = {
    "tx": f"{_TX} geometry_type azimuth_deg dip_deg notes point_moment_area_m2",
    "rx": f"{_RX} geometry_type",
}
_LOOP_AREA = 1.0  # m², of a magnetic sensor that transmits
FILES = (*(f"{table}.csv" for table in _COLUMNS), "notes.md", "manifest.yaml")
_NOMINAL_LENGTH = 1.0  # m, of a wire that stands for a point
_SENSOR_LENGTHS = {"Ex": 1.0, "Ey": 1.0, "Ez": 0.02}  # Ez changes fast above the seabed
_SEA_LEVEL = 5714  # EPSG


def write_bundle(
    folder: Path,
    gathers: Iterable[Gather],
    about: Provenance,
    contractor: str,
    reciprocal: bool = False,
) -> None:
    """Write `FILES` into a folder. With `reciprocal`, the seabed's sensors transmit."""
    epsg = projected_crs(about.crs).to_epsg() if about.crs else None
    if not about.crs or not epsg:
        raise InputError("csemx needs the positions' EPSG code. Give it like --crs EPSG:32631.")
    with ExitStack() as stack:
        tables = {}
        for name, columns in (_COLUMNS | (_RECIPROCAL_COLUMNS if reciprocal else {})).items():
            file = stack.enter_context(
                (folder / f"{name}.csv").open("w", encoding="utf-8", newline="")
            )
            tables[name] = csv.writer(file, lineterminator="\n")
            tables[name].writerow(columns.split())
        bundle = _Bundle(tables, about.crs, reciprocal)
        for gather in gathers:
            bundle.add(gather)

    if not bundle.days:
        about.warn("The data have no times, so 1970-01-01 stands for their dates.")
    notes = [WRITTEN_BY, *about.notes, "Electric sensors are short nominal wires."]
    days = sorted(bundle.days) or ["1970-01-01"]
    name = about.name.strip() or "unnamed"
    manifest: dict[str, Any] = {
        "format": {"name": "csemx", "version": "0.2"},
        "domain": "frequency",
        "survey": {
            "name": name,
            "revision": 1,
            "acquired_start": days[0],
            "acquired_end": days[-1],
            "contractor": contractor,
            "contractor_reference": name,
        },
        "coordinate_system": {"epsg_horizontal": epsg},
        "elevation": {"epsg_vertical": _SEA_LEVEL},
        "sign": {"time_dependence": "exp(-iwt)"},
    }
    lines = []
    for key, value in manifest.items():
        inner = value.items() if isinstance(value, dict) else ()
        lines += [
            f"{key}:" if inner else f"{key}: {value}",
            *(f"  {k}: {_yaml(v)}" for k, v in inner),
        ]
    (folder / "notes.md").write_text("\n\n".join(notes) + "\n", encoding="utf-8")
    (folder / "manifest.yaml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _yaml(value: str | int) -> str:
    if isinstance(value, str):
        value = "".join(letter if letter.isprintable() else " " for letter in value)
    return json.dumps(value, ensure_ascii=False)


def _direction(heading: float, dip: float) -> np.ndarray:
    """Return a unit vector east, north and up."""
    heading, dip = np.radians([heading, dip])
    return np.array([np.sin(heading) * np.cos(dip), np.cos(heading) * np.cos(dip), -np.sin(dip)])


class _Bundle:
    def __init__(self, tables: dict[str, Any], crs: str, reciprocal: bool) -> None:
        self.tables = tables
        self.crs = crs
        self.names = SafeNames()
        self.line_names = SafeNames()
        self.reciprocal = reciprocal
        self.antenna_side, self.sensor_side = ("rx", "tx") if reciprocal else ("tx", "rx")
        self.stations: dict[Hashable, str] = {}
        self.lines: dict[str, str] = {}
        self.sensors: set[tuple[str, str]] = set()
        self.days: set[str] = set()

    def add(self, gather: Gather) -> None:
        source, frequency, component = at = written(gather)
        lengths = np.where(gather.track.length > 0, gather.track.length, _NOMINAL_LENGTH)
        antennas = self._antennas(gather, lengths)
        sensors = {c: self._sensor(gather, gather.components[c]) for c in np.unique(component)}
        # Data are per ampere: volts across the receiver's wire, or teslas.
        units = np.array([_SENSOR_LENGTHS.get(name, MU_0) for name in gather.components])
        scale = lengths[source] * units[component] + 0j
        if self.reciprocal:  # A loop induces iωBA volts in the antenna, by Faraday's law.
            is_loop = np.array([name[0] == "H" for name in gather.components])[component]
            scale[is_loop] *= 2j * np.pi * gather.frequency[frequency[is_loop]] * _LOOP_AREA
        values = scale * gather.field[at]
        errors = np.abs(scale) * gather.whole_error[at]
        hertz = gather.frequency.tolist()
        for s, f, c, value, error in zip(*at, values.tolist(), errors.tolist(), strict=True):
            antenna = (antennas[s], "E")
            ends = (*sensors[c], *antenna) if self.reciprocal else (*antenna, *sensors[c])
            self.tables["data"].writerow((*ends, hertz[f], value.real, value.imag, error, error))

    def _vertices(self, table: str, ids: tuple[str, str], points: list[np.ndarray]) -> None:
        self.tables[table].writerows(
            [*ids, n, *(f"{v:.6f}" for v in p)] for n, p in enumerate(points)
        )

    def _antennas(self, gather: Gather, lengths: np.ndarray) -> list[str]:
        keys, track = source_keys(gather), gather.track
        times = iso_times(track.time)
        if gather.tow not in self.lines:
            self.lines[gather.tow] = self.line_names(gather.tow)
        for n, key in enumerate(keys):
            if key in self.stations:
                continue
            station = self.stations[key] = self.names(f"{gather.tow[:40]}_{len(self.stations) + 1}")
            middle = np.array([track.easting[n], track.northing[n], -track.depth[n]])
            half = lengths[n] / 2 * _direction(track.heading[n], track.dip[n])
            side = self.antenna_side
            time = [] if self.reciprocal else [times[n]]
            self.tables[side].writerow([station, "E", "wire", *time])
            self.tables["groups"].writerow(["line", self.lines[gather.tow], side, station])
            self._vertices(f"{side}_vertices", (station, "E"), [middle - half, middle + half])
        self.days |= {time[:10] for time in times if time}
        return [self.stations[key] for key in keys]

    def _sensor(self, gather: Gather, component: str) -> tuple[str, str]:
        # Each tow has its own axes, so a receiver is a station for each heading.
        key = (gather.receiver, round(gather.heading, 6))
        if key not in self.stations:
            self.stations[key] = self.names(gather.receiver)
        ids = (self.stations[key], component.replace("H", "B"))
        if ids in self.sensors:
            return ids
        self.sensors.add(ids)
        heading, dip = gather.direction(component)
        easting, northing, depth = gather.place
        place = np.array([easting, northing, -depth])
        shape: list[Any]
        if component[0] == "H":
            azimuth = heading + grid_convergence(easting, northing, self.crs)
            shape = ["point", wrap_heading(round(float(azimuth), 6)), dip]
            points = [place]
        else:
            half = _SENSOR_LENGTHS[component] / 2 * _direction(heading, dip)
            if component == "Ez":  # which jumps at the seabed, and is measured above it
                place = place - half
            shape = ["wire", "", ""]
            points = [place - half, place + half]
        row = [*ids, *shape, as_text_cell(gather.receiver)]
        if self.reciprocal:
            row.append(_LOOP_AREA if component[0] == "H" else "")
        self.tables[self.sensor_side].writerow(row)
        self._vertices(f"{self.sensor_side}_vertices", ids, points)
        return ids
