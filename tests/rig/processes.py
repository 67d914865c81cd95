"""Run gpucsem as users do: as a command, in a process of its own."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time

import psutil

QUICK = {"orientation.method": "gamma", "clock.table": "whole-space"}
QUICK_FLAGS = [word for pair in QUICK.items() for word in ("--set", "=".join(pair))]


@contextlib.contextmanager
def running(*arguments, module="gpucsem", **options):
    """Start a command, and kill it with all its children on leaving."""
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True} | options
    with subprocess.Popen([sys.executable, "-m", module, *map(str, arguments)], **options) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def read_until(child, pattern):
    lines = []
    for line in child.stderr:
        if found := re.search(pattern, line):
            return found
        lines.append(line)
    raise AssertionError(f"{pattern} never came:\n{''.join(lines)}")


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def listening(pid):
    """Return the addresses on which a process and its descendants listen."""
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return {c.laddr.ip for one in family for c in one.net_connections() if c.status == "LISTEN"}


def contents(folder):
    """Return every file of a store, the hidden ones too."""
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
