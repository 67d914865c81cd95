"""CPU time of `process` from stacks, with its reads and writes, and memory for 500 receivers."""

import logging
import multiprocessing
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row, measure, print_rows


def write_grid(path: Path, columns: int, rows: int, n_tow: int, spacing: float) -> None:
    """Write stacks of a grid of receivers, under tows in turn along and across it."""
    import numpy as np

    from tests.self_calibration.surveys import write_stacks

    random, size = np.random.default_rng(0), spacing * (np.array([columns, rows]) - 1)
    receivers = [
        {"id": f"R{n:03}", "position": (spacing * np.array(divmod(n, rows)) + 5).tolist()}
        | {"heading": random.uniform(0, 360), "pitch": random.normal(0, 3)}
        for n in range(columns * rows)
    ]
    tows = []
    for n in range(n_tow):
        axis, share = n % 2, (n // 2 + 0.5) / (n_tow // 2)
        start, end = np.full((2, 2), share * size[1 - axis])
        start[axis], end[axis] = -5000, size[axis] + 5000
        tows.append({"id": f"L{n:02}", "start": start.tolist(), "end": end.tolist(), "layback": 20})
    write_stacks(path, receivers, tows)


def apart(*arguments: object) -> None:
    """Write in a child, as commands that are started later inherit this process's peak memory."""
    child = multiprocessing.get_context("fork").Process(target=write_grid, args=arguments)
    child.start()
    child.join()


def rows(folder: Path) -> Iterator[Row]:
    apart(folder / "large", 25, 20, 20, 1000.0)
    seconds, peak = measure("-m", "gpucsem", "process", folder / "large", folder / "out")
    yield "500 receivers under 20 tows, from stacks", f"{seconds:.0f} s, {peak:.0f} MiB", "1024 MiB"

    import gpucsem
    from gpucsem.config import load_settings
    from gpucsem.pipeline.process import run_process

    kinds = {f"a receiver that {count} tows pass": count for count in (10, 56)}
    for kind, count in kinds.items():
        apart(folder / kind, 6, 4, count, 600.0)
    if data := os.environ.get("GPUCSEM_FIELD_DATA"):
        gpucsem.ingest_emgs(sorted(Path(data).glob("emgs/*.nc")), folder / "a real receiver")
        kinds["a real receiver"] = 1
    for kind in kinds:
        for _ in range(2):
            shutil.rmtree(folder / "out")
            begin = time.process_time()
            run_process(folder / kind, folder / "out", load_settings({"run.threads": 1}), "numpy")
            seconds = time.process_time() - begin
        count = len(gpucsem.info(folder / "out")["receivers"])
        yield f"calibrating and orienting {kind}", f"{seconds / count:.2f} CPU-s", "0.4, then 0.1"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(Path(scratch)))
