"""A survey that is processed in a second or two, with a choice of faults in receiver B."""

import csv

import numpy as np

import gpucsem
from gpucsem.flags import DOUBTFUL

B_HEADING = 131.0
B_CLOCK = -0.05
RATE = 5  # Hz
GAMMA = {"orientation.method": "gamma"}


def simulate(path, tows=1, **faults_of_b):
    """Tows at 0.25 and 0.75 Hz over A, which is tilted, B, which is late, and C."""
    receivers = [
        {"id": "A", "position": [-700, -10], "heading": 302, "roll": 4},
        {"id": "B", "position": [100, 25], "heading": B_HEADING, "clock_offset": B_CLOCK},
        {"id": "C", "position": [800, 0], "heading": 48, "gains": {"Ex": 1.04}},
    ]
    receivers[1] |= faults_of_b
    lines = [
        {"id": "L1", "start": [-3200, 0], "end": [3200, 0], "layback": 20, "feathering": 2},
        {"id": "L2", "start": [3200, 60], "end": [-3200, 60]},
    ]
    scenario = {
        "source": {"highest_harmonic": 3, "sample_rate": RATE},
        "tows": [line | {"speed": 2} for line in lines[:tows]],
        "receivers": [receiver | {"sample_rate": RATE} for receiver in receivers],
    }
    gpucsem.simulate_survey(scenario, path)
    return path


class Runs:
    """Calls `process`, each time into a new store of one folder."""

    def __init__(self, folder):
        self.folder, self.last = folder, None
        self._count = 0

    def new_path(self, suffix=".zarr"):
        self._count += 1
        return self.folder / f"{self._count}{suffix}"

    def __call__(self, source, settings=None, **options):
        self.last = self.new_path()
        return gpucsem.process(source, self.last, {"run.threads": 1} | (settings or {}), **options)

    def exported(self, source, **options):
        """Return the CSV's rows, by tow, receiver, component, frequency and time."""
        path = self.new_path(".csv")
        gpucsem.export("csv", source, path, **options)
        keys = ("tow", "receiver", "component", "frequency", "time")
        with path.open() as file:
            return {tuple(row[key] for key in keys): row for row in csv.DictReader(file)}


def on_l1(tree, name="field", **where):
    return tree[f"tows/L1/{name}"].sel(**where).values


def is_doubted(tree, **where):
    return on_l1(tree, "flags", **where) & np.uint32(DOUBTFUL) > 0


def findings(tree, check=None):
    """Return the stored findings as lines of text, of one check or of all."""
    stored = [entry for entry in tree.attrs["findings"] if check in (None, entry["check"])]
    return [f"{entry['subject']}: {entry['text']}".removeprefix(": ") for entry in stored]
