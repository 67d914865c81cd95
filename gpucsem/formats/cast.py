"""A cast: the water's conductivity against depth, from a table."""

from dataclasses import dataclass

import numpy as np

from gpucsem.data.water import Water
from gpucsem.errors import InputError
from gpucsem.formats.columns import Column, TableRules
from gpucsem.formats.table import Table, TableOptions
from gpucsem.formats.units import METRES
from gpucsem.location import Location
from gpucsem.screening import readers_log as log
from gpucsem.screening.fixes import PLACEHOLDERS

_METRES_A_DECIBAR = 0.99  # to within 1 % down to 2 km
_SIEMENS = {"": 1.0, "s/m": 1.0, "sm-1": 1.0, "ms/cm": 0.1, "mscm-1": 0.1, "mmho/cm": 0.1}
_SIEMENS |= {"ms/m": 1e-3, **dict.fromkeys(["us/cm", "µs/cm", "μs/cm"], 1e-4)}
COLUMNS = {
    "depth": Column(METRES, ["depsm"], ["z", "dep"]),
    "pressure": Column(
        dict.fromkeys(["dbar", "db", "decibar"], _METRES_A_DECIBAR), ["pres"], ["press", "p"]
    ),
    "conductivity": Column(_SIEMENS, ["cond", "cndc", "water_conductivity"], ["sigma", "c"]),
    "resistivity": Column(
        dict.fromkeys(["", "ohmm", "ohm-m", "ohm.m", "ωm", "ω-m"], 1.0), loose=["rho", "res"]
    ),
}
_SALTIEST_SEA = 12.0  # S/m; only pools of brine are beyond it, and a sea in mS/cm always is
_IN_AIR = 0.01  # S/m, below which the sensor is out of the water
_SHORT = 0.2  # of the water's depth, by which a cast may end above the seabed without a word
_TOLERANCE = 0.03  # between a cast and a stated conductivity: what 1 °C makes


@dataclass(frozen=True)
class CastTable:
    """Depths in m from the top down, and conductivities in S/m."""

    name: str
    depth: np.ndarray
    conductivity: np.ndarray

    def water(self, seabed: float, stated: float | None) -> Water:
        """Return the sea over a seabed of this depth, where a conductivity may be `stated`."""
        depth, conductivity = self.depth, self.conductivity
        if depth[-1] < (1 - _SHORT) * seabed:
            below = (
                f"runs to the stated {stated:.3g}" if stated else f"stays {conductivity[-1]:.3g}"
            )
            log.warning(
                "%s ends at %.0f m, and the seabed is at %.0f m. Between them the water %s S/m.",
                *(self.name, depth[-1], seabed, below),
            )
            if stated:
                depth, conductivity = np.append(depth, seabed), np.append(conductivity, stated)
        at_seabed = np.interp(seabed, depth, conductivity)
        if stated and abs(at_seabed / stated - 1) > _TOLERANCE:
            log.warning(
                "%s gives %.3g S/m at the seabed, which is used in place of the stated %.3g.",
                *(self.name, at_seabed, stated),
            )
        return Water.from_cast(depth, conductivity)


def read_cast(
    file: Location, options: TableOptions | None = None, rules: TableRules | None = None
) -> CastTable:
    """Read a cast that was taken on the way down, on the way up, or on both."""
    table = Table(file, COLUMNS, options, rules=rules, essential=("conductivity", "resistivity"))
    depth_key, key = (
        second if first not in table and second in table else first
        for first, second in (("depth", "pressure"), ("conductivity", "resistivity"))
    )
    table.require(depth_key, key)
    depth, values = (table.numbers(name, PLACEHOLDERS) for name in (depth_key, key))
    table.account()
    is_read = np.isfinite(depth + values) & ~np.isin(values, PLACEHOLDERS) & (values > 0)
    if np.mean(depth[is_read] <= 0) == 1:  # elevations
        depth = -depth
    conductivity = values if key == "conductivity" else 1 / np.where(is_read, values, np.nan)
    is_used = is_read & (depth >= 0) & (conductivity > _IN_AIR)
    if not is_used.any():
        raise InputError(f"{file} has no row with both a depth and the water's {key}.")
    if not is_used.all():
        lines = table.name_lines(np.flatnonzero(~is_used))
        log.warning("%s: left out %s, as blank or out of the water.", file, lines)
    depth, conductivity = depth[is_used], conductivity[is_used]
    if np.median(conductivity) > _SALTIEST_SEA:
        raise InputError(
            f"{file} gives the water {np.median(conductivity):.3g} S/m, which no sea has. Put the "
            'unit in the title, as in "conductivity (mS/cm)".'
        )
    downward = np.arange(len(depth))[:: -1 if depth[0] > depth[-1] else 1]
    order = downward[np.argsort(depth[downward], kind="stable")]
    return CastTable(str(file), depth[order], conductivity[order])
