"""Time `gpucsem process --until stack` beside reading the same store with zarr-python alone.

The store has 12 receivers × 4 int32 channels × 4 days at 62.5 Hz: 1.04e9 samples, in Blosc lz4
chunks of 2²⁰. Both sides are whole commands with a warm file cache, and take turns.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

READ = """
import sys, zarr
for _, receiver in zarr.open_group(sys.argv[1], mode="r")["receivers"].groups():
    for _, channel in receiver.arrays():
        channel[:]
"""


def write_survey(path: Path, receivers: int, days: float) -> None:
    import numpy as np
    import zarr

    def wave(rate: float) -> np.ndarray:
        phase = 2 * np.pi * np.arange(4 * rate) / (4 * rate)
        period = sum(np.sin(n * phase) * 1000 / n**0.5 for n in range(1, 14, 2))
        return np.resize(period.astype(np.float32), int(seconds * rate))

    seconds, start = days * 86400, "2026-01-01T00:00:00Z"
    root = zarr.open_group(path, mode="w")
    root.attrs.update(gpucsem_format="survey", format_version=1, water_conductivity=3.3)
    layout = {
        "chunks": (2**20,),
        "compressors": zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle"),
    }
    tow = root.create_group("tows/L1", attributes={"dipole_length": 250, "period": 4})
    tow.create_array(
        "current", data=wave(20), attributes={"sample_rate": 20, "start_time": start}, **layout
    )
    fixes = np.arange(0, seconds + 1, 10.0)
    navigation = {
        "time": 1767225600 + fixes,
        "easting": fixes,
        "northing": 0,
        "depth": 960,
        "heading": 90,
    }
    for name, values in navigation.items():
        tow.create_array(name, data=values + 0 * fixes, chunks=fixes.shape)
    random, signal = np.random.default_rng(0), wave(62.5)
    place = {"easting": 0, "northing": 0, "depth": 1000, "sample_rate": 62.5, "start_time": start}
    for number in range(receivers):
        receiver = root.create_group(f"receivers/R{number}", attributes=place)
        for name in ("Ex", "Ey", "Hx", "Hy"):
            counts = (signal + 300 * random.standard_normal(len(signal), np.float32)).astype(
                np.int32
            )
            receiver.create_array(name, data=counts, attributes={"scale": 1e-9}, **layout)


def measure(*arguments: object) -> tuple[float, float]:
    """Return a Python command's seconds and peak MiB."""
    begin = time.perf_counter()
    child = subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - begin, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--receivers", type=int, default=12)
    parser.add_argument("--days", type=float, default=4)
    parser.add_argument("--survey", type=Path, help="keep the survey here, and reuse it")
    parser.add_argument("--write-only", action="store_true")
    options = parser.parse_args()
    if options.write_only:
        write_survey(options.survey, options.receivers, options.days)
        return
    with tempfile.TemporaryDirectory() as folder:
        survey, results = options.survey or Path(folder, "survey"), Path(folder, "results")
        if not survey.exists():  # in a child, or later children would inherit its peak memory
            measure(__file__, *sys.argv[1:], "--survey", survey, "--write-only")
        reads, runs = [], []
        for _ in range(4):
            reads.append(measure("-c", READ, survey))
            runs.append(measure("-m", "gpucsem", "process", survey, results, "--until", "stack"))
            shutil.rmtree(results)
    # The first turn warms the file cache and compiles the CPU kernels.
    read, run = (statistics.median(s for s, _ in turns[1:]) for turns in (reads, runs))
    print(f"zarr-python, reading: {read:.2f} s")
    print(f"gpucsem, processing:  {run:.2f} s (first run {runs[0][0]:.2f} s)")
    print(f"ratio {run / read:.2f}, peak memory {max(mib for _, mib in runs):.0f} MiB")


if __name__ == "__main__":
    main()
