"""Run every benchmark, one at a time: `python -m benchmarks [NAME...]`.

Those in `SPEED` print the speed table of docs/measurements.md, with GPU rows if there is a device.
"""

import subprocess
import sys
import tempfile

from benchmarks.timing import HERE

SPEED = ["whole_job", "cpu_split", "process_speed", "window_kernel", "orientation"]
SPEED += ["ingest_speed", "long_tables", "line_speed", "report_speed", "scaling", "growth"]
TABLES = [
    "whole_chain",
    "accuracy",
    "calibration",
    "seas",
    "shallow_bodies",
    "separation",
    "mdd",
    "field_wavefields",
    "waveform_search",
    "kernel_gains",
]
FIGURES = {"stacking_bias": "stacking-bias.png", "reservoir_maps": ""}

if __name__ == "__main__":
    names = sys.argv[1:] or SPEED + TABLES + list(FIGURES)
    if unknown := set(names) - {*SPEED, *TABLES, *FIGURES}:
        sys.exit(
            f"No benchmark {min(unknown)}. Choose from {', '.join([*SPEED, *TABLES, *FIGURES])}."
        )
    if set(names) & set(SPEED):
        print("| Measure | Result | Target |\n|---|---|---|", flush=True)
    failed = []
    for name in names:
        figure = [f"{tempfile.mkdtemp()}/{FIGURES[name]}"] if name in FIGURES else []
        if name not in SPEED:
            print(f"\n## {name}", *figure, "\n", flush=True)
        if subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}", *figure], cwd=HERE.parent
        ).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
