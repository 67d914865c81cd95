"""MDD's accuracy, and its inverse beside PyLops at equal accuracy.

Run: python -m benchmarks.mdd [FIGURE.png]
"""

import os
import sys
import timeit
from pathlib import Path

import numpy as np

import gpucsem
from gpucsem.config import load_settings
from gpucsem.pipeline.mdd.gathers import synthesize
from gpucsem.report.interferometry import reflection_figure
from gpucsem.store.results import Results
from gpucsem.wavefield.deconvolution import invert_in_space, split_horizontal_e
from tests.wavefield.interferometry import grid_survey, l2_error, line_survey, response_2d, sinh


def with_pylops(down: np.ndarray, up: np.ndarray, damp: float) -> np.ndarray:
    os.environ["CUPY_PYLOPS"] = "0"  # both sides run on the CPU
    from pylops.optimization.basic import lsqr
    from pylops.signalprocessing import Fredholm1

    operator = Fredholm1(down.T[None].copy(), nz=len(up), dtype=down.dtype)
    tight = {"niter": 20000, "atol": 1e-10, "btol": 1e-10, "calc_var": False}
    return lsqr(operator, up.T.ravel(), damp=damp, **tight)[0].reshape(len(down), -1).T


def main() -> None:
    settings = {"earth.seabed_conductivity": 1.0}
    store = line_survey("memory://line", sinh())
    tree = gpucsem.mdd(store, "memory://2d", settings)
    truth = response_2d(640.0 * np.arange(-32, 33))
    print(
        f"2-D error: {l2_error(tree['reflection/response'].values[0, 17:48, 32], truth[17:48]):.2%}"
    )
    if sys.argv[1:]:
        Path(sys.argv[1]).write_bytes(reflection_figure(tree, modelled=truth))

    gathers = synthesize(Results(store), "2d", load_settings(settings))
    parts = split_horizontal_e(*gathers.fields, gathers.frequency, gathers.spacing, 1.0)
    down, up = (part.reshape(1, 65, 65) / abs(parts[0]).max() for part in parts)
    ours, singular = invert_in_space(down, up, 1e-3)
    theirs = lambda: with_pylops(down[0], up[0], 1e-3 * singular[0, 0])  # noqa: E731
    print(f"PyLops differs by {l2_error(theirs(), ours[0]):.1e}")
    times = [
        min(timeit.repeat(f, number=1, repeat=3))
        for f in (theirs, lambda: invert_in_space(down, up, 1e-3))
    ]
    print(f"PyLops takes {times[0] / times[1]:.0f} times as long")

    store, truth, offset = grid_survey("memory://grid", 33)
    tree = gpucsem.mdd(
        store, "memory://3d", settings | {"mdd.aperture": 0, "mdd.error_draws": 1}, mode="3d"
    )
    found = tree["reflection/response"].values[0, :, 33 * 33 // 2]
    print(f"3-D error: {l2_error(found[offset <= 1e4], truth[offset <= 1e4]):.2%}")


if __name__ == "__main__":
    main()
