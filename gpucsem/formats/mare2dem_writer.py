"""Write MARE2DEM's EMData 2.2. Its x is the model's strike, and y the profile."""

import shutil
import tempfile
import textwrap
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from gpucsem.conventions import EY, MU_0, angle_difference, to_frame
from gpucsem.data.gather import Gather
from gpucsem.formats.exporting import WRITTEN_BY, Provenance, SafeNames, source_keys, written
from gpucsem.formats.mare2dem import quarter_turns
from gpucsem.formats.mare2dem_columns import TYPE_CODES
from gpucsem.geodesy import projected_crs

_OFF_PROFILE = 25.0  # degrees
_OFF_LINE = 500.0  # m across the first tow: a judgement, half the depth of a usual target
EZ_HEIGHT = 0.1
"""In m above the seabed. Ez jumps there, and a sensor on the boundary may be put on either side."""
_COMMENT_WIDTH = 200
_IN_ASCII = str.maketrans(
    {"°": " deg", "±": "+-", "χ": "chi", "²": "^2", "Γ": "Gamma", "σ": "sigma"}
)


def write_emdata(
    path: Path,
    gathers: Iterable[Gather],
    about: Provenance,
    form: str,
    course: float,
    strike: float | None = None,
    reciprocal: bool = False,
    advice_if_askew: str | None = None,
) -> None:
    """Write a file.

    Parameters
    ----------
    form : "log-amplitude", "amplitude" or "real-imaginary"
    course, strike : float
        In degrees from grid north. The profile runs along the course, unless a strike is given.
    reciprocal : bool
        Make each channel of a receiver a transmitter, and each place of the antenna a receiver.
    advice_if_askew : str, optional
        What to add to the warning of tows that cross the profile. Without it there is none.
    """
    with tempfile.TemporaryFile("w+", dir=path.parent) as rows:
        model_strike = round(course - 90 if strike is None else strike, 4) % 360
        tables = _Tables(model_strike, form, strike is None, reciprocal)
        across: list[float] = []
        for gather in gathers:
            tables.add(gather, rows)
            across += _across_line(gather, course)
        if np.ptp(across) > _OFF_LINE:
            about.warn(
                "MARE2DEM's earth is 2-D, but these tows and receivers are spread over "
                f"{np.ptp(across):.0f} m across the line. Choose one line with --tow and "
                "--max-crossline."
            )
        if tables.has_ez:
            about.notes.append(f"Receivers with Ez stand {EZ_HEIGHT:g} m above the seabed.")
        if tables.askew and advice_if_askew:
            askew = ", ".join(sorted(tables.askew))
            about.warn(
                f"MARE2DEM's earth is 2-D, but tow {askew} crosses the profile. {advice_if_askew}"
            )
        rows.seek(0)
        with path.open("w", encoding="ascii", errors="replace", newline="\n") as out:
            out.writelines(f"{line}\n" for line in tables.header(about))
            shutil.copyfileobj(rows, out)


def _across_line(gather: Gather, course: float) -> list[float]:
    """Return where a receiver and its nearest source lie across a course, in m."""
    track, place = gather.track, gather.place
    nearest = track.distance_from(place).argmin()
    north = np.array([place.northing, track.northing[nearest]])
    east = np.array([place.easting, track.easting[nearest]])
    return to_frame(north, east, course)[1].tolist()


def _comments(notes: Iterable[str]) -> list[str]:
    """Return notes as comment lines of plain ASCII."""
    wrapper = textwrap.TextWrapper(_COMMENT_WIDTH, "! ", "!   ", break_on_hyphens=False)
    return [line for note in notes for line in wrapper.wrap(note.translate(_IN_ASCII))]


@dataclass(frozen=True)
class _Keys:
    """For each datum of a gather: its numbers in the file, its axis there, and a sign."""

    transmitter: np.ndarray
    receiver: np.ndarray
    axis: np.ndarray
    sign: np.ndarray


class _Tables:
    """The blocks that come before the data, numbered as the data first use them."""

    def __init__(self, strike: float, form: str, follows_tow: bool, reciprocal: bool) -> None:
        self.strike, self.form, self.count = strike, form, 0
        self.follows_tow, self.reciprocal = follows_tow, reciprocal
        self.origin: np.ndarray | None = None
        self.frequencies: dict[str, int] = {}
        self.transmitters: dict[Hashable, tuple[int, str]] = {}
        self.receivers: dict[Hashable, tuple[int, str]] = {}
        self.names = SafeNames()
        self.askew: set[str] = set()
        self.has_ez = False

    def _place(self, easting: float, northing: float, depth: float) -> str:
        assert self.origin is not None
        x, y = to_frame(northing - self.origin[1], easting - self.origin[0], self.strike)
        return f"{x:12.3f} {y:12.3f} {depth:10.3f}"

    def _sensor_place(self, gather: Gather, is_raised: bool) -> str:
        self.has_ez |= is_raised
        easting, northing, depth = gather.place
        return self._place(easting, northing, depth - EZ_HEIGHT * is_raised)

    def _turns(self, gather: Gather) -> int:
        """Return the right angles from the data's axes to the file's: 3, unless x is on strike."""
        quarters = angle_difference(self.strike, gather.heading) / 90
        is_along_strike = abs(quarters - round(quarters)) < 1e-6 and round(quarters) % 2 == 0
        return round(quarters) % 4 if is_along_strike and not self.follows_tow else 3

    def _receiver(self, gather: Gather, dips: list[float]) -> int:
        x_heading = gather.heading + 90 * self._turns(gather)
        theta = round(angle_difference(x_heading, self.strike), 4) + 0.0
        has_ez = bool(np.isfinite(gather.field[..., np.equal(gather.components, "Ez")]).any())
        key = (gather.receiver, theta, has_ez)
        if key not in self.receivers:
            angles = f"{theta:9.4f} {dips[0] + 0.0:8.3f} {dips[1] + 0.0:8.3f}"
            row = f"{self._sensor_place(gather, has_ez)} {angles} 0 {self.names(gather.receiver)}"
            self.receivers[key] = (len(self.receivers) + 1, row)
        return self.receivers[key][0]

    def _antennas(self, gather: Gather) -> np.ndarray:
        """Return the number of each source: as a transmitter, or as a receiver with y along it."""
        keys, track = source_keys(gather), gather.track
        table = self.receivers if self.reciprocal else self.transmitters
        azimuths = angle_difference(track.heading, self.strike)
        if np.median(np.abs(angle_difference(azimuths, 90, 180))) > _OFF_PROFILE:
            self.askew.add(gather.tow)
        for n, key in enumerate(keys):
            if key in table:
                continue
            number = len(table) + 1
            place = self._place(track.easting[n], track.northing[n], track.depth[n])
            shape = f"{track.dip[n] + 0.0:8.3f} {track.length[n]:9.3f}"
            if self.reciprocal:
                theta = angle_difference(azimuths[n], 90)
                table[key] = (number, f"{place} {theta:9.4f} {0:8.3f} {shape} TX{number}")
            else:
                table[key] = (number, f"{place} {azimuths[n]:9.4f} {shape} edipole TX{number}")
        return np.array([table[key][0] for key in keys])

    def _channel(self, gather: Gather, component: str) -> int:
        """Return the number of the point dipole that transmits in a channel's place."""
        heading, dip = gather.direction(component)
        azimuth = round(angle_difference(heading, self.strike), 4) + 0.0
        key = (gather.receiver, component, azimuth if abs(dip) < 90 else None)
        if key not in self.transmitters:
            kind = "edipole" if component[0] == "E" else "bdipole"
            name = self.names(f"{gather.receiver[:45]}_{component.replace('H', 'B')}")
            place = self._sensor_place(gather, component == "Ez")
            row = f"{place} {azimuth:9.4f} {dip:8.3f} {0:9.3f} {kind} {name}"
            self.transmitters[key] = (len(self.transmitters) + 1, row)
        return self.transmitters[key][0]

    def _keys(self, gather: Gather, source: np.ndarray, component: np.ndarray) -> _Keys:
        ones = np.ones(len(source), int)
        if self.reciprocal:
            # Every datum is then an Ey. A bdipole is normalised so that B keeps its value.
            channels = np.zeros(len(gather.components), int)
            for column in np.unique(component):
                channels[column] = self._channel(gather, gather.components[column])
            return _Keys(channels[component], self._antennas(gather)[source], EY * ones, ones)
        axes = np.array(gather.columns)[component]
        axis, sign, dips = quarter_turns(axes, self._turns(gather), list(gather.dips or (0.0, 0.0)))
        receiver = self._receiver(gather, dips)
        return _Keys(self._antennas(gather)[source], receiver * ones, axis, sign)

    def add(self, gather: Gather, out: IO[str]) -> None:
        if self.origin is None:
            self.origin = np.round([gather.place.easting, gather.place.northing], 1)
        source, frequency, component = at = written(gather)
        keys = self._keys(gather, source, component)
        units = np.array([1.0 if name[0] == "E" else MU_0 for name in gather.components])
        field = keys.sign * units[component] * gather.field[at]
        error = units[component] * gather.whole_error[at]
        size = np.abs(field)
        parts = {
            "real": (field.real, error),
            "imaginary": (field.imag, error),
            "amplitude": (size, error),
            "log": (np.log10(size), error / size / np.log(10)),
            "phase": (np.angle(field, deg=True), np.degrees(error / size)),
        }
        first = self.form.partition("-")[0]
        hertz = {
            f: self.frequencies.setdefault(f"{gather.frequency[f]:.9g}", len(self.frequencies) + 1)
            for f in np.unique(frequency)
        }
        for n in range(len(field)):
            where = f"{hertz[frequency[n]]:6} {keys.transmitter[n]:7} {keys.receiver[n]:6}"
            for kind in (first, "imaginary" if first == "real" else "phase"):
                value, spread = parts[kind]
                code = TYPE_CODES[kind][keys.axis[n]]
                out.write(f"{code:4} {where} {value[n]:16.9g} {spread[n]:13.6g}\n")
        self.count += 2 * len(field)

    def header(self, about: Provenance) -> list[str]:
        assert self.origin is not None
        crs = projected_crs(about.crs) if about.crs else None
        zone = (crs and crs.utm_zone) or "0N"
        lines = ["Format: EMData_2.2", f"! {WRITTEN_BY}", *_comments(about.notes)]
        if crs and crs.to_epsg():
            lines.append(f"! CRS: EPSG:{crs.to_epsg()}")
        return [
            *lines,
            "UTM of x,y origin (UTM zone, N, E, 2D strike): "
            f"{zone[:-1]} {zone[-1]} {self.origin[1]:.1f} {self.origin[0]:.1f} {self.strike:.4f}",
            "Phase Convention: lag",
            f"Reciprocity Used: {'yes' if self.reciprocal else 'no'}",
            f"# CSEM Frequencies: {len(self.frequencies)}",
            *self.frequencies,
            f"# Transmitters: {len(self.transmitters)}",
            "! X Y Z Azimuth Dip Length Type Name",
            *(row for _, row in self.transmitters.values()),
            f"# CSEM Receivers: {len(self.receivers)}",
            "! X Y Z Theta Alpha Beta Length Name",
            *(row for _, row in self.receivers.values()),
            f"# Data: {self.count}",
            "! Type Freq# Tx# Rx# Data StdErr",
        ]
