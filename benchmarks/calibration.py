"""Accuracy of self-calibration on stacks with the ordinary errors of a survey, against empymod."""

import logging
import os
import tempfile
from pathlib import Path

import numpy as np

import gpucsem
from tests.self_calibration.surveys import EARTH, EAST, NORTH, field_errors, write_stacks
from tests.support import turn_between

TOW_FAULTS = {"layback": 35, "crossline_shift": 6, "heading_bias": 2.5, "dip": 3}
CHANNELS = ("Ex", "Ey", "Hx", "Hy")


def receivers(faulty: bool) -> list[dict]:
    random = np.random.default_rng(1)
    return [
        {"id": f"R{n}", "position": [250 * n - 900, random.normal(0, 10)]}
        | {"heading": random.uniform(0, 360), "clock_offset": random.uniform(-0.03, 0.03)}
        | {"shift": (faulty * random.normal(0, [12, 12, 0.5])).tolist()}
        | {key: faulty * random.normal(0, 4) for key in ("pitch", "roll")}
        | {"gains": {name: 1 + faulty * random.normal(0, 0.03) for name in CHANNELS}}
        | {"skews": {name: faulty * random.normal(0, 1) for name in CHANNELS}}
        for n in range(8)
    ]


def main(folder: Path) -> None:
    print("| Survey | Method | Heading, RMS ° | Clock, RMS ms | E, % | H, % |\n" + "|---" * 6 + "|")
    for label, tows, faulty in (
        ("no errors, one tow", [EAST], False),
        ("errors, one tow", [EAST | TOW_FAULTS], True),
        ("errors, crossing tows", [EAST | TOW_FAULTS, NORTH | TOW_FAULTS], True),
    ):
        earth = EARTH | {"stated_water_conductivity": 3.3 - 0.15 * faulty}
        write_stacks(folder / "in", true := receivers(faulty), tows, earth=earth)
        for method in ("joint", "fit"):
            settings = {"orientation.method": method}
            tree = gpucsem.process(
                folder / "in", folder / "out", settings, correct=True, overwrite=True
            )
            heading = turn_between(tree["receivers/heading"], [own["heading"] for own in true])
            clock = tree["receivers/clock_offset"].values - [own["clock_offset"] for own in true]
            e, h = 100 * np.median([field_errors(tree, "east", own["id"]) for own in true], axis=0)
            rms = np.sqrt(np.mean(np.square([heading, 1e3 * clock]), axis=1))
            print(f"| {label} | `{method}` | {rms[0]:.2f} | {rms[1]:.2f} | {e:.1f} | {h:.1f} |")

    if data := os.environ.get("GPUCSEM_FIELD_DATA"):
        gpucsem.ingest_emgs(sorted(Path(data).glob("emgs/*.nc")), folder / "real")
        print("\n| Method | Median | Worst |\n|---|---|---|")
        for method in ("joint", "fit", "gamma"):
            settings = {"orientation.method": method}
            table = gpucsem.process(folder / "real", folder / method, settings)["receivers"]
            apart = turn_between(table["heading"], table["given_heading"].values)
            print(f"| `{method}` | {np.median(apart):.1f}° | {apart.max():.1f}° |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
