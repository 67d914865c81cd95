"""Separation and MDD on surveys with the faults of the field, against a layered earth's truth.

Run: python -m benchmarks.field_wavefields

The antenna wanders by 15 m and feathers by 3°. Receivers lie 15 m from their places, have gains
that scatter by 1 %, and clip within 300 m of the antenna. One is dead.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np

import gpucsem
from benchmarks.timing import print_rows
from gpucsem.examples import CONFIGS
from gpucsem.wavefield.separation import METHODS
from tests.wavefield.field_survey import field_survey
from tests.wavefield.interferometry import response_2d, sinh
from tests.wavefield.test_field_mdd import ROW, SEABED, line_errors, rms
from tests.wavefield.test_field_separation import misses, square


def separation_table() -> None:
    methods = ("auto", *METHODS)
    print("| Error, % (and over the stated one) |", " | ".join(methods), "|\n|" + "---|" * 7)
    for spacing, count in ((500, 27), (1000, 13), (2000, 13)):
        known = field_survey("memory://in", square(count, spacing), [0], 3000, 900, dead=[40])
        cells = []
        for method in methods:
            tree = gpucsem.separate("memory://in", "memory://out", method=method, overwrite=True)
            error, over_stated = misses(tree, *known)
            cells.append(f"{100 * error:.2g} ({np.median(over_stated):.1f})")
        print_rows([(f"{spacing} m", *cells)])


def mdd_table(folder: Path) -> None:
    print("\n| Case | RMS error at 2–6 km | Over `response_sigma` |\n|---|---|---|")

    def row(name: str, error: float, over_sigma: float) -> None:
        print_rows([(name, f"{100 * error:.2g} %", f"{over_sigma:.1f}")])

    field_survey(folder / "line", ROW, [0], 12000, dead=[2])
    row("line", *line_errors(gpucsem.mdd(folder / "line", folder / "a", SEABED, mode="line")))

    gpucsem.simulate_survey(CONFIGS / "shallow-line.toml", folder / "survey")
    gpucsem.process(folder / "survey", folder / "results", correct=True)
    tree = gpucsem.mdd(folder / "results", folder / "b", SEABED, mode="line")
    row("from time series", *line_errors(tree, ([3.2, 1, 0.7, 0.02, 0.7], [200, 400, 600, 50])))

    x = 640.0 * np.arange(-16, 17)
    field_survey(folder / "lines", x + 0j, sinh(), 16500, step=120, dead=[3])
    found = gpucsem.mdd(folder / "lines", folder / "c", SEABED)["reflection"].ds.isel(frequency=0)
    band = np.abs(np.abs(x) - 4000) <= 2000
    truth = response_2d(x[band])
    miss = found["response"].values[band, 16] - truth
    row("2d", rms(miss / truth), rms(miss / found["response_sigma"].values[band, 16]) / 2**0.5)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    separation_table()
    with tempfile.TemporaryDirectory() as scratch:
        mdd_table(Path(scratch))
