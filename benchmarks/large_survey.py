"""Write a survey of 196 receivers under 56 tows of 6 hours, at 8 Hz: large_survey.py PATH [PATCHES]

Each of four patches has 7 × 7 receivers, towed along its rows and columns. A chunk lasts one tow,
and pairs of receiver and tow that lie alike share their files, so 7.6e9 samples take under 1 GB.
"""

import os
import sys
import tempfile
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import zarr

from benchmarks.grid_survey import NOISE_COUNTS, SCALE, QuickSimulation
from gpucsem.pipeline.simulation import write_simulation
from gpucsem.simulate.scenario import Scenario

SIDE, SPACING, SPEED, RATE = 7, 2500.0, 1.25, 8.0
HALF_TOW = HEARD = 5  # spacings
TOW_SECONDS, HEADING = 21600, 37.0  # from one start to the next; of all receivers
CHUNK, A_SPACING = int(TOW_SECONDS * RATE), int(SPACING / SPEED * RATE)  # samples
CHANNELS = ("Ex", "Ey", "Hx", "Hy")
EAST, NORTH = 90, 0
ORIGIN, START = (500000.0, 6700000.0), "2026-01-01T00:00:00Z"
ROOT_KEYS = ("gpucsem_format", "format_version", "name", "crs", "water_conductivity")


def one_passage(folder: Path, course: int, starboard: int) -> zarr.Group:
    """Simulate a tow that passes a receiver from `HEARD` spacings before it to as many after."""
    receiver = {"id": "R", "position": [starboard * SPACING + 5, 0], "sample_rate": RATE}
    scenario = {
        "start_time": START,
        "source": {"highest_harmonic": 13, "sample_rate": RATE},
        "receivers": [receiver | {"heading": (HEADING - course) % 360}],
        "tows": [
            {"id": "L", "start": [0, -HEARD * SPACING], "end": [0, HEARD * SPACING], "speed": SPEED}
        ],
    }
    path = folder / f"{course} {starboard}"
    write_simulation(Passage(Scenario.model_validate(scenario)), path, overwrite=False)
    return zarr.open_group(path)


class Passage(QuickSimulation):
    """Its samples begin with the tow."""

    lead = 0.0


def write_survey(path: Path, patches: int, scratch: Path) -> None:
    passage = cache(lambda course, starboard: one_passage(scratch, course, starboard))
    model, random = passage(NORTH, 0), np.random.default_rng(0)
    root = zarr.create_group(path, attributes={k: model.attrs[k] for k in ROOT_KEYS})
    middle = SIDE // 2
    tows = []
    for west in range(0, SIDE * patches, SIDE):
        tows += [(west + middle, row, EAST) for row in range(SIDE)]
        tows += [(west + column, middle, NORTH) for column in range(SIDE)]

    @cache
    def chunk(course: int, ahead: int, starboard: int, channel: str) -> Path:
        """Return the file of a receiver that lies so many spacings from the tow's middle."""
        counts = (NOISE_COUNTS * random.standard_normal(CHUNK)).astype(np.int32)
        if abs(starboard) < HEARD:
            heard = passage(course, starboard)["receivers/R"][channel][:]
            at = np.arange(2 * HALF_TOW * A_SPACING) + (HEARD - HALF_TOW - ahead) * A_SPACING
            (is_heard,) = np.nonzero((at >= 0) & (at < 2 * HEARD * A_SPACING))
            counts[is_heard] = heard[at[is_heard]]
        folder = scratch / f"{course} {ahead} {starboard} {channel}"
        new_channel(zarr.create_group(folder), channel, 1)[:] = counts
        return folder / channel / "c/0"

    for number, (east, north) in enumerate(product(range(SIDE * patches), range(SIDE))):
        place = {"easting": ORIGIN[0] + east * SPACING, "northing": ORIGIN[1] + north * SPACING}
        attributes = dict(model["receivers/R"].attrs) | place | {"start_time": START}
        receiver = root.create_group(f"receivers/R{number:03}", attributes=attributes)
        for channel in CHANNELS:
            files = path / new_channel(receiver, channel, len(tows)).path / "c"
            files.mkdir()
            for n, (tow_east, tow_north, course) in enumerate(tows):
                apart = east - tow_east, north - tow_north
                ahead, starboard = (apart[0], -apart[1]) if course == EAST else apart[::-1]
                if abs(ahead) >= HALF_TOW + HEARD or abs(starboard) >= HEARD:
                    ahead, starboard = n, HEARD  # noise alone
                os.link(chunk(course, ahead, starboard, channel), files / str(n))
    for number, tow in enumerate(tows):
        write_tow(root, model["tows/L"], number, *tow)


def new_channel(group: zarr.Group, name: str, n_chunk: int) -> zarr.Array:
    return group.create_array(
        name,
        shape=(n_chunk * CHUNK,),
        chunks=(CHUNK,),
        dtype="int32",
        compressors=zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
        attributes={"scale": SCALE[name[0]]},
    )


def write_tow(root: zarr.Group, model: zarr.Group, number: int, east, north, course) -> None:
    """Copy the model's tow to its place and time. The antenna lies 5 m to port of the grid."""
    tow = root.create_group(f"tows/L{number:02}", attributes=dict(model.attrs))
    time = model["time"][:]
    along = SPEED * (time - time[0]) - HALF_TOW * SPACING
    to_east, to_north = (along, 5.0 + 0 * along) if course == EAST else (0 * along - 5.0, along)
    columns = {
        "time": time + number * TOW_SECONDS,
        "easting": ORIGIN[0] + east * SPACING + to_east,
        "northing": ORIGIN[1] + north * SPACING + to_north,
        "depth": model["depth"][:],
        "heading": (model["heading"][:] + course) % 360,
    }
    for name, values in columns.items():
        tow.create_array(name, data=values)
    start = np.datetime64(START[:-1]) + np.timedelta64(number * TOW_SECONDS, "s")
    clock = {"sample_rate": RATE, "start_time": f"{start}Z"}
    tow.create_array("current", data=model["current"][:], chunks=(2**20,), attributes=clock)


if __name__ == "__main__":
    survey = Path(sys.argv[1])
    with tempfile.TemporaryDirectory(dir=survey.parent) as folder:
        write_survey(survey, int(sys.argv[2]) if sys.argv[2:] else 4, Path(folder))
