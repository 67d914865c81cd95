"""The program of each process in a `ProcessPool`."""

import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from typing import Any

import fsspec

from gpucsem.errors import GpucsemError
from gpucsem.execution.tasks import load_task, run_for_command


def _listen(requests: "queue.SimpleQueue[Any]") -> None:
    """Pass requests on, and end this process at once if the command's has ended."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the command's to handle
    answers = os.fdopen(int(sys.argv[1]), "wb")
    os.set_inheritable(answers.fileno(), False)  # or a child would hide this process's death
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        pickled, units, storage_options = requests.get()
        fsspec.config.conf.update(storage_options)
        answer: Any
        try:
            if pickled is not None:
                task = load_task(pickled)
            answer = run_for_command(task, units)
        except GpucsemError as error:
            answer = error
        except Exception:
            answer = RuntimeError(f"A worker failed:\n{traceback.format_exc()}")
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    main()
