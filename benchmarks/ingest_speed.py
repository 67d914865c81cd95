"""The CPU time of `ingest scripps`, beside that of zarr-python's writing the same arrays.

Run: python -m benchmarks.ingest_speed

Eight loggers record four channels of 24 bits for five days. Both times include start-up.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import print_rows
from tests.formats.raw_files import logger_bytes

N_LOGGER, N_SAMPLE = 8, 166 * 162_650
LOGBOOK = """crs = "EPSG:32631"
water_conductivity = 3.3
receivers = "receivers.csv"
"""
WRITE = """
import sys, time, zarr
source, target = zarr.open_group(sys.argv[1] + "/receivers"), zarr.create_group(sys.argv[2])
seconds = 0
for name, receiver in source.groups():
    for _, array in receiver.arrays():
        values, begin = array[:], time.process_time()
        layout = {"chunks": array.chunks, "compressors": array.compressors}
        target.create_array(array.path, data=values, **layout)
        seconds += time.process_time() - begin
print(seconds)
"""


def write_loggers(folder: Path) -> None:
    counts = np.random.default_rng(0).normal(0, 300, (4, N_SAMPLE)).astype(np.int32)
    (folder / "R0.bin").write_bytes(logger_bytes(counts))
    rows = ["id,file,easting,northing,depth,channels,e length,e gain,h gain,h sensitivity"]
    for n in range(N_LOGGER):
        if n:  # no two receivers may have the same file
            (folder / f"R{n}.bin").write_bytes(logger_bytes(np.roll(counts, n, axis=1)))
        rows.append(f"R{n},R{n}.bin,{500000 + 1000 * n},6700000,1000,Hx Hy Ex Ey,10,1e6,1,0.3")
    (folder / "receivers.csv").write_text("\n".join(rows))
    (folder / "logbook.toml").write_text(LOGBOOK)


def main(folder: Path) -> None:
    write_loggers(folder)
    samples = 4 * N_LOGGER * N_SAMPLE
    command = ["-m", "gpucsem", "ingest", "scripps", folder / "logbook.toml", folder / "survey"]
    before, begin = sum(os.times()[2:4]), time.perf_counter()
    subprocess.run([sys.executable, *command], check=True, capture_output=True)
    cpu, seconds = sum(os.times()[2:4]) - before, time.perf_counter() - begin
    plain = float(subprocess.check_output([sys.executable, "-c", WRITE, command[-1], folder / "z"]))
    outcome = f"{1e9 * cpu / samples:.1f} CPU-ns, on {cpu / seconds:.1f} cores"
    print_rows(
        [
            ("`ingest scripps`, for each sample", outcome, "12"),
            ("the same over zarr-python's writing", f"{cpu / plain:.2f}", "2"),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
