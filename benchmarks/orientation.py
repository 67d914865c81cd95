"""Time the default orientation stage on one thread, after imports and with its reads and writes."""

import logging
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import gpucsem
from benchmarks.timing import Row, print_rows
from gpucsem.orientation import zero_offset


def rows(folder: Path) -> Iterator[Row]:
    lines = [
        {"id": f"L{y}", "start": [-6000, y], "end": [6000, y]} for y in range(-4000, 6000, 1000)
    ]
    scenarios = {
        "simulated receiver": Path(gpucsem.__file__).parent / "simulate/demo.toml",
        "receiver under ten tows": {
            "tows": lines,
            "receivers": [
                {"id": f"R{n}", "position": [500 * n, 9], "heading": 70 * n} for n in range(4)
            ],
        },
    }
    for kind, scenario in scenarios.items():
        gpucsem.simulate_survey(scenario, folder / "survey", overwrite=True)
        gpucsem.process(folder / "survey", folder / kind, until="stack")
    kinds = list(scenarios)
    if data := os.environ.get("GPUCSEM_FIELD_DATA"):
        gpucsem.ingest_emgs(sorted(Path(data).glob("emgs/*.nc")), folder / "real receiver")
        kinds.append("real receiver")
    for kind in kinds:
        for _ in range(2):
            zero_offset._layered.cache_clear()  # or the second turn would find its tables ready
            begin = time.perf_counter()
            tree = gpucsem.process(
                folder / kind, folder / "out", {"run.threads": 1}, overwrite=True
            )
            seconds = (time.perf_counter() - begin) / tree["receivers/heading"].size
        yield f"orienting a {kind}, on one core", f"{seconds:.2f} s", "1 s"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        print_rows(rows(Path(scratch)))
