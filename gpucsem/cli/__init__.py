"""The `gpucsem` command."""

import atexit
import gc
import io
import os
import sys

from gpucsem.cli.commands import app
from gpucsem.cli.console import Console, logging_to
from gpucsem.errors import GpucsemError


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one message and exit status 1."""
    if arguments is None:  # a process of its own, in which imports need little garbage collection
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
        os.environ["MPLBACKEND"] = "agg"  # a notebook hands down one that this Python may lack
    if isinstance(sys.stdout, io.TextIOWrapper):  # ids may hold letters that the locale lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with logging_to(Console()):
            app(arguments, prog_name="gpucsem")
    except GpucsemError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
