"""Whether `--correct` harms faultless data beside shallow bodies, which emg3d models.

The bodies' fields take ten minutes, and are kept in the folder that the argument names.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import gpucsem
from benchmarks import body_fields
from benchmarks.body_fields import Body
from gpucsem.conventions import to_frame
from gpucsem.earth.geometry import geometry_of
from gpucsem.earth.layered import Seabed, SeabedModel
from gpucsem.store.tows import place_of, track_of
from tests.self_calibration.surveys import write_stacks

BODIES = {
    "30 Ωm, under the line": Body(30.0, (-225, 225), (-225, 225), (15, 80)),
    "0.15 Ωm, under the line": Body(0.15, (-225, 225), (-225, 225), (15, 80)),
    "100 Ωm, beside the line": Body(100.0, (-300, 300), (75, 375), (15, 130)),
    "0.2 Ωm, beside the line": Body(0.2, (-150, 150), (0, 225), (15, 40)),
    "50 Ωm, wide and deeper": Body(50.0, (-500, 500), (-375, 375), (80, 200)),
    "10 Ωm, small": Body(10.0, (-75, 75), (-75, 75), (15, 80)),
}
PLACES = [(-110.0, 5.0), (260.0, -8.0), (-550.0, 3.0), (1100.0, -4.0)]
"""Of the receivers, in m along the tow from the body's middle, and to starboard."""
ALONG = np.arange(-4940.0, 4941.0, 20.0)


def scattered(folder: Path, body: Body) -> np.ndarray:
    """Return the body's fields (receiver, `ALONG`, frequency, 4), which are computed once."""
    file = folder / f"body-{list(BODIES.values()).index(body)}.npy"
    if not file.exists():
        np.save(file, [body_fields.scattered(body, place, ALONG) for place in PLACES])
    return np.load(file)


def write_survey(path: Path, added: np.ndarray, chosen: list[int]) -> None:
    """Write the stacks of some faultless receivers under a tow to the east."""
    receivers = [
        {"id": f"R{n}", "position": [PLACES[n][0], -PLACES[n][1]], "heading": 25 + 104 * n}
        for n in chosen
    ]

    def add_the_body(tow: str, arrays: dict) -> None:
        for row, number in enumerate(chosen):
            fields = CubicSpline(ALONG, added[number])(arrays["source_easting"] - 5e5)
            turned = to_frame(fields[..., ::2], fields[..., 1::2], receivers[row]["heading"] - 90)
            arrays["field"][row] += np.stack(turned, axis=-1).reshape(fields.shape)

    tow = {"id": "east", "start": [ALONG[0], 0], "end": [ALONG[-1], 0]}
    tow["feathering"] = body_fields.FEATHERING
    earth = {"conductivities": body_fields.CONDUCTIVITIES, "thicknesses": [body_fields.COVER]}
    write_stacks(path, receivers, [tow], edit=add_the_body, earth=earth)


def inline_errors(stacks, results, name: str) -> np.ndarray:
    """Return the median error of Ex and of Hy at 1 to 4 km, at the geometry that results state.

    The truth there is the recorded one, times the change that the move makes over the host alone.
    """
    host = Seabed(body_fields.CONDUCTIVITIES, (body_fields.COVER,))
    sea = (body_fields.WATER, body_fields.WATER_DEPTH)
    of_host = []
    for tree in (stacks, results):
        geometry = geometry_of(
            track_of(tree["tows/east"].ds), place_of(tree["receivers"].ds, name), 90
        )
        of_host.append(SeabedModel(geometry, body_fields.FREQUENCY, sea).fields(host)[..., [0, 4]])
    recorded, found = (tree["tows/east"].ds.sel(receiver=name) for tree in (stacks, results))
    pairs = recorded["field"].values
    x, y = to_frame(pairs[..., ::2], pairs[..., 1::2], 90 - (25 + 104 * int(name[1:])))
    truth = np.stack([x[..., 0], y[..., 1]], axis=-1) * of_host[1] / of_host[0]
    errors = np.abs(found["field"].values[..., [0, 3]] / truth - 1)
    distance = np.abs(recorded["offset"].values)
    return np.median(errors[(distance > 1000) & (distance < 4000)], axis=(0, 1))


def main(kept: Path, folder: Path) -> None:
    print(
        "| Body | Worst before, % | Worst after, % | Most harm, % | The same alone |\n"
        + "|---" * 5
        + "|"
    )
    for label, body in BODIES.items():
        added, by_survey = scattered(kept, body), []
        for chosen in ([0, 1, 2, 3], [0], [1], [2], [3]):
            write_survey(folder / "in", added, chosen)
            stacks = gpucsem.open_results(folder / "in")
            found = gpucsem.process(stacks, folder / "found", overwrite=True)
            corrected = gpucsem.process(found, folder / "corrected", correct=True, overwrite=True)
            errors = [
                [inline_errors(stacks, tree, f"R{n}") for n in chosen]
                for tree in (found, corrected)
            ]
            by_survey.append(100 * np.array(errors))
        before, after = by_survey[0]
        alone = max((pair[1] - pair[0]).max() for pair in by_survey[1:])
        figures = before.max(), after.max(), (after - before).max(), alone
        print(f"| {label} |", *(f"{figure:.1f} |" for figure in figures))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch), Path(scratch))
