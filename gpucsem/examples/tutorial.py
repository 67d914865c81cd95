"""The tutorial's input: logger files and tables, as a cruise would bring them home.

Nine receivers lie along one tow in 900 m of water, with a reservoir under the east of the line.
The survey has some of the faults of a real one: unknown headings, tilts and clock offsets, a
reversed channel, a layback that is 25 m off, a few depths of 9999, and twenty noisy minutes.
"""

import struct
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy.constants import mu_0

from gpucsem import api

WAKE = datetime(2026, 1, 1)  # loggers wake on a whole minute
TOW_START = WAKE + timedelta(seconds=30.37)  # the simulator starts its receivers this much earlier
RATE = 31.25  # Hz
CHANNELS = ("Hx", "Hy", "Ex", "Ey")
E_LENGTH, E_GAIN = 10.0, 100.0  # m, and V/V
H_SENSITIVITY, H_GAIN = 0.003, 1.0  # V/nT, and V/V
SAMPLES_FAST = {"S02": 1, "S08": -2}  # by which two clocks are off
NOISY = ("S03", 6600, 7800)  # a receiver, and seconds after it woke

# The layout of a Scripps logger's 24-bit file, with firmware 9
VOLTS_PER_COUNT, LARGEST_COUNT = 9 / 10485759, 2**23 - 1
BLOCK_BYTES, BLOCK_SAMPLES, FIRST_BLOCK, HEADER = 512, 166, 12, 1024

LOGBOOK = f"""name = "Tutorial line"
crs = "EPSG:32631"
water_conductivity = 3.2
receivers = "receivers.csv"

[transmitter]
navigation = "navigation.csv"
dipole_length = 250
period = 4
waveform = "D"
waveform_start = {TOW_START.isoformat(timespec="milliseconds")}Z
amplitude = 1000
"""


def scenario(n_receiver: int, reach: float) -> dict:
    random = np.random.default_rng(1)
    receivers = [
        {
            "id": f"S{number + 1:02}",
            "position": [1250.0 * (number - n_receiver // 2), random.normal(0, 15)],
            "heading": round(random.uniform(0, 360)),
            "pitch": random.normal(0, 2),
            "roll": random.normal(0, 2),
            "sample_rate": RATE,
            "reversed": ["Ey"] if number == 5 else [],
        }
        for number in range(n_receiver)
    ]
    tow = {"id": "L1", "start": [-reach, 0], "end": [reach, 0], "speed": 1.5}
    return {
        "start_time": TOW_START,
        "earth": {
            "water_depth": 900,
            "water_conductivity": 3.2,
            "conductivities": [1.0],
            "thicknesses": [],
        },
        "reservoir": {"easting": [500, 5000], "northing": [-2500, 2500], "depth": 900},
        "source": {"highest_harmonic": 7},
        "tows": [tow | {"feathering": 3, "wander": 15, "layback": 25}],
        "receivers": receivers,
    }


def logger_file(counts: np.ndarray) -> bytes:
    """Return a logger's file of counts (channel, sample): a header, then a block a channel."""
    n_channel, n_round = len(counts), counts.shape[1] // BLOCK_SAMPLES
    header = bytearray(BLOCK_BYTES * FIRST_BLOCK)
    struct.pack_into(">I", header, HEADER, FIRST_BLOCK + n_round * n_channel)  # the next block
    struct.pack_into(">I", header, HEADER + 60, FIRST_BLOCK)
    struct.pack_into("10s", header, HEADER + 66, b"9.08")
    struct.pack_into(">H2xH6xH", header, HEADER + 156, int(RATE), n_channel, 2)  # 2 is 24 bits

    words = counts[:, : n_round * BLOCK_SAMPLES].astype(">i4")
    samples = words.view(np.uint8).reshape(n_channel, n_round, BLOCK_SAMPLES, 4)[..., 1:]
    blocks = [bytes(header)]
    for number in range(n_round):
        at = WAKE + timedelta(seconds=number * BLOCK_SAMPLES / RATE)
        tag = (
            at.microsecond // 1000,
            at.second,
            at.minute,
            at.hour,
            at.day,
            at.month,
            at.year % 100,
        )
        for channel in range(n_channel):
            blocks.append(struct.pack(">H6BBBH2x", *tag, 0x49, channel, BLOCK_SAMPLES))
            blocks.append(samples[channel, number].tobytes())
    return b"".join(blocks)


def recorded_counts(name: str, receiver: Any) -> np.ndarray:
    """Pass a simulated receiver's fields through its sensors, amplifiers and converter."""
    random, counts = np.random.default_rng(2), []
    for channel in CHANNELS:
        field = receiver[channel][:] * receiver[channel].attrs["scale"]
        if channel[0] == "E":
            volts = field * E_LENGTH * E_GAIN
        else:
            volts = field * mu_0 * 1e9 * H_SENSITIVITY * H_GAIN
        if name == NOISY[0] and channel[0] == "E":
            noisy = volts[int(NOISY[1] * RATE) : int(NOISY[2] * RATE)]
            noisy += random.normal(0, 0.01, len(noisy))
        counts.append(np.clip(np.round(volts / VOLTS_PER_COUNT), -LARGEST_COUNT, LARGEST_COUNT))
    return np.roll(counts, SAMPLES_FAST.get(name, 0), axis=1)


def write_raw_survey(folder: Path, n_receiver: int = 9, reach: float = 12000.0) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        api.simulate_survey(scenario(n_receiver, reach), Path(scratch, "survey.zarr"))
        survey: Any = zarr.open_group(Path(scratch, "survey.zarr"), mode="r")
        rows = []
        for name, receiver in sorted(survey["receivers"].groups()):
            (folder / f"{name}.bin").write_bytes(logger_file(recorded_counts(name, receiver)))
            place = {key: round(receiver.attrs[key], 1) for key in ("easting", "northing", "depth")}
            rows.append({"receiver": name, "file": f"{name}.bin", **place})
        keys = ("time", "easting", "northing", "depth", "heading")
        fixes = pd.DataFrame({key: survey["tows/L1"][key][:] for key in keys})

    sensors = {"channels": " ".join(CHANNELS), "e_length": E_LENGTH, "e_gain": E_GAIN}
    sensors |= {"h_sensitivity": H_SENSITIVITY, "h_gain": H_GAIN}
    pd.DataFrame(rows).assign(**sensors).to_csv(folder / "receivers.csv", index=False)
    fixes = fixes.round(2).assign(time=pd.to_datetime(fixes["time"], unit="s").dt.round("ms"))
    fixes.loc[200:203, "depth"] = 9999
    fixes.assign(tow="L1").to_csv(folder / "navigation.csv", index=False)
    (folder / "logbook.toml").write_text(LOGBOOK)
