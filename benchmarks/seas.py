"""The fields' error before and after `--correct` in each kind of sea, against empymod."""

import logging
import tempfile
from pathlib import Path

import empymod
import numpy as np

import gpucsem
from benchmarks.calibration import TOW_FAULTS, receivers
from gpucsem.config import load
from gpucsem.simulate.scenario import Scenario
from gpucsem.simulate.slope import Slope
from gpucsem.store.tows import place_of, track_of
from tests.self_calibration.surveys import EARTH, EAST, NORTH, write_stacks

THERMOCLINE = {"depth": [0, 40, 200, 300], "conductivity": [5.2, 5.0, 3.7, 3.5]}
HYDRATE = {"conductivities": [1.0, 0.2, 0.8], "thicknesses": [30.0, 50.0]}
SOUNDED = {"altitude_is_logged": True}
# Each is keys of the scenario, keys of its tows, and the size of its layout.
SEAS = {
    "1000 m of uniform water": ({}, [EAST], 1.0),
    "300 m with a thermocline that is not stated": (
        {"earth": EARTH | {"water_depth": 300, "water_profile": THERMOCLINE}}, [EAST], 1.0,
    ),
    "8 m of mud on 30 Ωm, under 80 m": (
        {"earth": {"water_depth": 80, "conductivities": [1, 1 / 30, 0.2], "thicknesses": [8, 400]}},
        [EAST], 1.0,
    ),
    "an antenna that sags by 10 m": ({}, [EAST | {"sag": 10}], 1.0),
    "a slope of 4° across the line, and a crossing tow": (
        {"earth": EARTH | {"water_depth": 3000}, "slope": {"angle": 4}},
        [EAST | SOUNDED, NORTH | SOUNDED], 1.0,
    ),
    "5 to 35 Hz from 50 m": (
        {"earth": HYDRATE, "source": {"period": 0.2, "dipole_length": 50, "height": 20}},
        [EAST], 0.2,
    ),
    "0.05 to 0.35 Hz from 800 m": (
        {"source": {"period": 20, "dipole_length": 800, "height": 60}}, [EAST], 2.2,
    ),
}  # fmt: skip
OFFSETS = np.array([-3000, -2000, -1200, 1200, 2000, 3000])


def scenario_of(sea: dict, tows: list[dict], size: float, faulty: bool) -> dict:
    """The faults of position are those of `calibration`, times the size if that is under 1."""
    small = min(size, 1.0)
    own = [
        r | {"position": np.multiply(size, r["position"]).tolist(), "clock_offset": 0}
        | {"shift": np.multiply(small, r["shift"]).tolist(), "sample_rate": 200}
        for r in receivers(faulty)[2:6]
    ]  # fmt: skip
    faults = TOW_FAULTS | {key: small * TOW_FAULTS[key] for key in ("layback", "crossline_shift")}
    sailed = [
        tow | {key: np.multiply(size, tow[key]).tolist() for key in ("start", "end")}
        | {"speed": size} | (faults if faulty else {})
        for tow in tows
    ]  # fmt: skip
    source = sea.get("source", {}) | {"highest_harmonic": 7, "sample_rate": 200}
    return {"earth": EARTH} | sea | {"source": source, "tows": sailed, "receivers": own}


def modelled(scenario: Scenario, separation, heading: float, dip: float, frequency) -> np.ndarray:
    """Return a straight wire's level Ex, Ey, Hx and Hy (frequency, 4), with x to the east.

    `separation` is north, east and down from the receiver to the wire's middle.
    """
    earth, to_map = scenario.earth, Slope(scenario.slope).to_map

    def angles(on_map) -> list[float]:
        north, east, down = on_map @ to_map
        return np.degrees([np.arctan2(east, north), np.arcsin(down)]).tolist()

    a, d = np.radians([heading, dip])
    along = np.array([np.cos(a) * np.cos(d), np.sin(a) * np.cos(d), np.sin(d)])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    points = (separation + np.outer(nodes, along) * scenario.source.dipole_length / 2) @ to_map
    depths = [*earth.water.tops, *np.cumsum([earth.water_depth, *earth.thicknesses])]
    resistivities = [2e14, *1 / np.array([*earth.water.conductivities, *earth.conductivities])]
    return np.array([
        empymod.bipole(
            [*(points + np.array([0, 0, earth.water_depth])).T, *angles(along)],
            [0, 0, earth.water_depth, *angles(np.array(axis))],
            depths, resistivities, frequency, mrec=magnetic, verb=0,
        ) @ (weights / 2)
        for magnetic in (False, True) for axis in ([0, 1, 0], [-1, 0, 0])
    ]).T.conj()  # fmt: skip


def median_error(tree, scenario: Scenario, size: float) -> float:
    """Return that of E or of H, whichever is larger, at the geometry that the results state."""
    tow, errors = tree["tows/east"].ds, []
    track = track_of(tow)
    for name in tow["receiver"].values:
        place = place_of(tree["receivers"].ds, name)
        for n in np.abs(track.offset_from(place) - size * OFFSETS[:, None]).argmin(axis=1):
            source = np.array([track.northing[n], track.easting[n], track.depth[n]])
            separation = source - [place.northing, place.easting, place.depth]
            truth = modelled(
                scenario, separation, track.heading[n], track.dip[n], tow["frequency"].values
            )
            pairs = np.array([tow["field"].sel(receiver=name)[n].values - truth, truth])
            wrong, whole = np.linalg.norm(pairs.reshape(2, -1, 2, 2), axis=-1)
            errors.append(wrong / whole)
    return float(np.median(errors, axis=(0, 1)).max())


def main(folder: Path) -> None:
    print("| Sea | Faultless: before | after | With faults: before | after |\n" + "|---" * 5 + "|")
    for label, (sea, tows, size) in SEAS.items():
        figures = []
        for faulty in (False, True):
            keys = scenario_of(sea, tows, size, faulty)
            scenario = load(Scenario, keys)
            found = gpucsem.process(
                write_stacks(folder / "in", **keys), folder / "a", overwrite=True
            )
            corrected = gpucsem.process(found, folder / "b", correct=True, overwrite=True)
            figures += [median_error(tree, scenario, size) for tree in (found, corrected)]
        print(f"| {label} |", *(f"{100 * figure:.1f} |" for figure in figures), flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
