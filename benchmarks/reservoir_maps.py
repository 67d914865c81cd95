"""Maps after Zhdanov and Wang (2009, Figures 3 and 4), for a finite reservoir modelled with emg3d.

It takes minutes. Run: python -m benchmarks.reservoir_maps FOLDER
The paper does not give the reservoir's size; this one is 5 × 5 km.
"""

import sys
from pathlib import Path

import emg3d
import numpy as np

import gpucsem
from gpucsem.report.maps import separation_maps
from tests.wavefield.truth import grid, layered, write_results

RESERVOIR = np.array([[1500, -2500], [6500, -2500], [6500, 2500], [1500, 2500]])
BACKGROUND = ([2.5, 1.0], [340])


def solve(x: np.ndarray, y: np.ndarray, conductivity: float) -> np.ndarray:
    """Return Ex … Hz at receivers on the seabed, in gpucsem's conventions. emg3d has z up."""
    outer = 250 * 1.55 ** np.arange(1, 9)
    across = np.r_[outer[::-1], np.full(80, 250.0), outer]
    below = np.r_[np.full(12, 50.0), 50 * 1.35 ** np.arange(1, 17)]
    vertical = np.r_[below[::-1], np.full(8, 42.5), 42.5 * 1.65 ** np.arange(1, 13)]
    mesh = emg3d.TensorMesh(
        [across, across, vertical], (-across.sum() / 2,) * 2 + (-340 - below.sum(),)
    )
    cx, cy, cz = np.meshgrid(
        mesh.cell_centers_x, mesh.cell_centers_y, mesh.cell_centers_z, indexing="ij"
    )
    values = np.where(cz > 0, 1e-7, np.where(cz > -340, 2.5, 1.0))
    values[(abs(cx - 4000) < 2500) & (abs(cy) < 2500) & (abs(cz + 890) < 50)] = conductivity
    model = emg3d.Model(mesh, values, mapping="Conductivity")
    electric = emg3d.solve_source(model, (0, 0, -290, 0, 0), 0.5, verb=1)
    magnetic = emg3d.get_magnetic_field(model, electric)
    axes = [(0, 0), (-90, 0), (0, -90)]
    parts = [
        field.get_receiver((x, -y, -340, *axis), "linear")
        for field in (electric, magnetic)
        for axis in axes
    ]
    return np.conj(parts).T * [1, 1, 1, -1, -1, -1]  # its H has the opposite sign


def main(folder: str) -> None:
    x, y = grid(39)
    # The difference of two runs cancels most of the grid's error; the background is exact.
    background, plain = layered(x, y, model=BACKGROUND), solve(x, y, 1.0)
    far = (np.hypot(x, y) > 2000) & (x * y != 0)
    check = np.median((plain[far] / background[far]).real, axis=0)[[0, 1, 3, 4]]
    print("emg3d over the exact background, for Ex, Ey, Hx and Hy:", check)
    trees = []
    for name, field in (
        ("reservoir", background + solve(x, y, 0.01) - plain),
        ("plain", background),
    ):
        store = write_results(f"memory://{name}", x, y, field[:, None], components=[0, 1, 3, 4])
        trees.append(gpucsem.separate(store, f"{store}-up", method="gradient2"))
    for component in ("Ex", "Hy"):
        png = separation_maps(trees[0], component=component, reference=trees[1], outline=RESERVOIR)
        Path(folder, f"reservoir-{component}.png").write_bytes(png)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else ".")
