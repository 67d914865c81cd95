"""Messages on stderr: progress bars on a terminal, and plain lines elsewhere."""

import logging
import os
import shutil
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.draws_bars = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self.bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        progress = getattr(record, "progress", None)
        if self.draws_bars and progress:
            self._advance(progress)
        elif record.levelno >= logging.INFO:
            line = record.getMessage()
            if record.levelno >= logging.WARNING:
                line = f"Warning: {line}"
            if self.draws_bars:  # A file keeps each message on one line, to be searched.
                width = min(shutil.get_terminal_size().columns, 100)
                line = textwrap.fill(
                    line,
                    width,
                    subsequent_indent="  ",
                    break_long_words=False,
                    break_on_hyphens=False,
                )
            print(line, file=sys.stderr, flush=True)  # which a bar moves above itself

    def _advance(self, progress: Any) -> None:
        if self.bar is None:
            from rich import console
            from rich import progress as bars

            self.bar = bars.Progress(
                bars.TextColumn("{task.description:<12}"),
                bars.BarColumn(),
                bars.MofNCompleteColumn(),
                bars.TimeRemainingColumn(elapsed_when_finished=True),
                bars.TextColumn("{task.fields[tense]}"),
                console=console.Console(stderr=True),
                redirect_stdout=False,
                speed_estimate_period=3600,  # a unit can take minutes
            )
            self.bar.add_task(
                progress.stage, total=progress.total, completed=progress.done, tense="left"
            )
            self.bar.start()
        finished = progress.done >= progress.total
        self.bar.update(0, completed=progress.done, tense="taken" if finished else "left")
        if finished:
            self.close_bar()

    def close_bar(self) -> None:
        if self.bar is not None:
            self.bar.stop()
            self.bar = None


@contextmanager
def logging_to(handler: Console) -> Iterator[None]:
    log = logging.getLogger("gpucsem")
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield
    finally:
        handler.close_bar()
        log.removeHandler(handler)
