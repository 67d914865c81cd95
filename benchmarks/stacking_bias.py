"""Redraw Figure 6 of Myer et al. (2011): the bias of a mean over a moving source.

The model is theirs: 1 km of 0.3 Ωm sea over 1 Ωm, and a 250 m antenna 50 m up, towed at 1 m/s.
The third row shows what gpucsem's robust stack leaves of that bias.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from gpucsem.earth.layered import Seabed, SeabedModel, antenna_geometry
from gpucsem.spectra.stack import stack_windows

FREQUENCY, RANGES = np.geomspace(0.1, 10, 31), np.arange(500, 2501, 20)


def ratio_to_centre(field: np.ndarray, seconds: int, method: str) -> np.ndarray:
    """Stack fields that are given every metre from 400 m on, around each of `RANGES`."""
    index = RANGES[:, None] - 400 + np.arange(-seconds // 2, seconds // 2 + 1)
    windows = field[index.ravel(), None]
    stacks = stack_windows(
        windows, np.zeros((len(windows), 1), np.int32), seconds + 1, method, 0, 0
    )
    return (stacks.value[:, 0] / field[RANGES - 400]).T


def main(path: str) -> None:
    x = np.arange(400.0, 2601)
    separation = np.stack([x, 0 * x, 50 + 0 * x], axis=1)
    model = SeabedModel(antenna_geometry(separation, 250), FREQUENCY, (1 / 0.3, 1000))
    field = model.fields(Seabed((1.0,)))[..., 0]
    figure = Figure(figsize=(10, 9), layout="constrained")
    rows = figure.subplots(3, 2, sharex=True, sharey=True)
    for axes, (seconds, method) in zip(
        rows, [(120, "mean"), (180, "mean"), (180, "robust")], strict=True
    ):
        ratio = ratio_to_centre(field, seconds, method)
        biases = {
            "amplitude, %": 100 * abs(abs(ratio) - 1),
            "phase, °": abs(np.angle(ratio, deg=True)),
        }
        for axis, (name, bias) in zip(axes, biases.items(), strict=True):
            levels = [0.003, 0.01, 0.03, 0.1, 0.2, 0.5, 1, 2, 5, 10]
            axis.clabel(
                axis.contour(RANGES, FREQUENCY, bias, levels, colors="C0", linewidths=1), fmt="%g"
            )
            axis.set(title=f"{method} of {seconds} s: {name}", yscale="log")
    figure.supxlabel("Range, m")
    figure.supylabel("Frequency, Hz")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "stacking-bias.png")
