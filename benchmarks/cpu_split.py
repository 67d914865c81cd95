"""Where the CPU time of a whole `process` goes, and what stacking would ask of a device.

A timer samples the stack of a warm run on one thread, on the survey of `whole_job`. The traffic is
counted by the tests' stand-in for CuPy, whose kernels do nothing here. Neither is a GPU's speed.
"""

import logging
import shutil
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

import numpy as np

from benchmarks.timing import Row, print_rows
from benchmarks.whole_job import survey_from_arguments
from gpucsem.backend import choice
from gpucsem.config import load_settings
from gpucsem.pipeline.process import run_process
from gpucsem.store.survey import Survey

READING, ARRAY_WORK, WRITING, REST = "reading and decoding", "array work", "writing", "the rest"
SCREENING = "screening"
FUNCTIONS = {
    READING: ["SampleReader.read_into", "SampleReader.view", "StoredArray.read"],
    # These run on the device if there is one, as a kernel or through CuPy.
    ARRAY_WORK: [
        *("period_sums", "triangles", "Screen.flags", "stack_into", "level_windows"),
        "prewhiten",
        *("seabed_admittance", "Sea.__init__", "Sea.spectra", "Sea.derivatives"),
        *("dipole_tables", "wire_response", "_Batch.reduce"),
    ],
    SCREENING: [
        *("screen_navigation", "screen_places", "check_current", "CheckedSurvey._check_receiver"),
        *("passage_of", "find_symptoms", "Faults.of"),
        "Diagnosis.__init__",
    ],
    WRITING: ["TowLayout.write", "write_table", "Journal.save", "Output.commit"],
}
_KIND = {name: kind for kind, names in FUNCTIONS.items() for name in names}


def split_of(survey: Path, results: Path, until: str | None) -> Counter[str]:
    """Return the CPU seconds of each kind of work."""
    seconds: Counter[str] = Counter()
    last = time.process_time()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        while frame and frame.f_code.co_qualname not in _KIND:
            frame = frame.f_back
        now = time.process_time()
        seconds[_KIND[frame.f_code.co_qualname] if frame else REST] += now - last
        last = now

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
    run_process(survey, results, load_settings({"run.threads": 1}), "numpy", until)
    signal.setitimer(signal.ITIMER_PROF, 0)
    shutil.rmtree(results)
    return seconds


def traffic_of(survey: Path, results: Path) -> str:
    from tests.rig.strict_cupy import StrictCupy, traffic

    stand_in = StrictCupy(free_memory=2**34)
    choice._import = lambda name: stand_in
    traffic.emulate = lambda *launch: None
    with np.errstate(all="ignore"):  # the stacks are rubbish
        run_process(survey, results, load_settings({"run.threads": 1}), "cupy", "stack")
    counts = {
        "launches": traffic.launches,
        "uploads": len(traffic.uploads) + len(traffic.streamed),
        "downloads": len(traffic.downloads),
        "other waits": len(traffic.waits),
    }
    store = Survey(survey)
    n_unit = len(store.receiver_ids) * len(store.tow_ids)
    return ", ".join(f"{count / n_unit:.1f} {name}" for name, count in counts.items())


def rows(survey: Path, results: Path) -> Iterator[Row]:
    split_of(survey, results, None)  # start-up: imports and kernels
    for name, until in (("`process`", None), ("`--until stack`", "stack")):
        seconds = split_of(survey, results, until)
        total = sum(seconds.values())
        shares = ", ".join(
            f"{kind} {100 * seconds[kind] / total:.0f} %" for kind in [*FUNCTIONS, REST]
        )
        yield f"CPU time of {name}", f"{total:.1f} s: {shares}", "screening 5 %; the last two 15 %"
    yield "stacking on a device, for each receiver and tow", traffic_of(survey, results), ""


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        print_rows(rows(survey_from_arguments(__doc__, folder), Path(folder, "results")))
