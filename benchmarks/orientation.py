"""Time the default orientation stage on one thread, after imports and with its reads and writes."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import gpucsem
from benchmarks.timing import Row, print_rows


def rows(folder: Path) -> Iterator[Row]:
    gpucsem.simulate_survey(Path(gpucsem.__file__).parent / "simulate/demo.toml", folder / "survey")
    gpucsem.process(folder / "survey", folder / "simulated", until="stack")
    kinds = ["simulated"]
    if data := os.environ.get("GPUCSEM_FIELD_DATA"):
        gpucsem.ingest_emgs(sorted(Path(data).glob("emgs/*.nc")), folder / "real")
        kinds.append("real")
    for kind in kinds:
        for _ in range(2):
            begin = time.perf_counter()
            tree = gpucsem.process(
                folder / kind, folder / "out", {"run.threads": 1}, overwrite=True
            )
            seconds = (time.perf_counter() - begin) / tree["receivers/heading"].size
        yield f"orienting a {kind} receiver, on one core", f"{seconds:.2f} s", "1 s"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(Path(scratch)))
