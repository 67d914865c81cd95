"""A contractor's delivery: the responses of five receivers on one tow, as EMGS netCDF files.

The faults are such as get delivered: a stated heading that is 8° off, a clock 20 ms ahead, a
receiver 40 m from its stated place, weak magnetic sensors, and a layback that is 30 m off.
"""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from gpucsem import api
from gpucsem.data.gather import Gather
from gpucsem.store.estimates import read_estimates
from gpucsem.store.results import Results
from gpucsem.store.tows import StoredTow

RECEIVERS: list[dict[str, Any]] = [
    {"id": "Rx1", "position": [-2000, 10], "heading": 302},
    {"id": "Rx2", "position": [-1000, -15], "heading": 131, "clock_offset": 0.02},
    {"id": "Rx3", "position": [0, 5], "heading": 48, "shift": [35, -20, 0]},
    {"id": "Rx4", "position": [1000, 0], "heading": 260, "gains": {"Hx": 0.7, "Hy": 0.7}},
    {"id": "Rx5", "position": [2000, -10], "heading": 15},
]
HEADING_ERRORS = {"Rx1": 8.0}  # degrees, of the stated ones
_RATE = 10.0  # Hz
_TOW = {"id": "Tx1", "start": [-8000, 0], "end": [8000, 0], "speed": 1.2, "layback": 30}
_SETTINGS = {"stack.seconds": 32}  # short enough to stand for the field at one place
SCENARIO = {
    "name": "Contractor line",
    "earth": {"water_depth": 600, "water_conductivity": 3.3},
    "source": {"highest_harmonic": 7, "sample_rate": _RATE},
    "noise": {"electric": 2e-9, "magnetic": 1e-6},
    "tows": [_TOW | {"feathering": 4, "wander": 15, "altitude_is_logged": True}],
    "receivers": [receiver | {"sample_rate": _RATE} for receiver in RECEIVERS],
}


def write_responses(folder: Path) -> None:
    """Simulate and stack the survey, as its contractor would have."""
    log = logging.getLogger("gpucsem")
    level = log.level
    with tempfile.TemporaryDirectory() as scratch:
        survey, stacks = Path(scratch, "survey.zarr"), Path(scratch, "stacks.zarr")
        log.setLevel(logging.ERROR)
        try:
            api.simulate_survey(SCENARIO, survey)
            api.process(survey, stacks, _SETTINGS, until="stack", backend="numpy")
        finally:
            log.setLevel(level)
        store = Results(stacks)
        tow, places = StoredTow.open(store, "Tx1"), read_estimates(store).receivers
        for receiver in RECEIVERS:
            name = receiver["id"]
            heading = receiver["heading"] + HEADING_ERRORS.get(name, 0.0)
            _write_emgs(folder / f"{name}.nc", tow.read(name, places[name].place, heading))


def _write_emgs(path: Path, gather: Gather) -> None:
    """Write what `formats.emgs` reads. Rows go by frequency, source, and real or imaginary."""
    track = gather.track
    assert gather.current is not None
    assert gather.current_phase is not None
    antenna = [track.easting, track.northing, track.depth, track.seabed, track.heading]
    variables = {
        "emf": gather.field,
        "emf_noise": np.sqrt(2) * gather.sigma,
        "jsrc": (gather.current * np.exp(1j * np.radians(gather.current_phase)))[..., None],
        "srcpos": np.column_stack(antenna)[:, None],
        "time": track.time[:, None, None],
        "sigma_c": np.full((1, 1, 1), gather.water.at(gather.place.depth)),
    }
    with netcdf_file(path, "w") as file:
        file.surveyid, file.recid, file.lineid = SCENARIO["name"], gather.receiver, gather.tow
        file.format_type = "complex_demod"
        file.nf, file.freqs = len(gather.frequency), gather.frequency
        file.x_r, file.y_r, file.z_r = map(np.float64, gather.place)
        file.phi, file.dlength = gather.heading, track.length[0]
        file.createDimension("row", 2 * gather.field[..., 0].size)
        for name, values in variables.items():
            spread = np.broadcast_to(values, (*gather.field.shape[:2], values.shape[-1]))
            parts = np.stack([spread.real, spread.imag], axis=2).swapaxes(0, 1)
            file.createDimension(f"{name}_column", values.shape[-1])
            variable = file.createVariable(name, "d", ("row", f"{name}_column"))
            variable[:] = parts.reshape(-1, values.shape[-1])
        file.variables["emf"].emf_fieldtype = " ".join(gather.components)
        file.variables["srcpos"].srcpos_direction = "x y z wd hd"
