"""A local worker: reads a problem and then cells from standard input, and answers each."""

import os
import pickle
import queue
import sys
import threading
import warnings
from typing import Any, NoReturn


def serve() -> NoReturn:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What an agent prints is not an answer.
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()

    from planners.sweeps.cells import Measures, cause_of, run_cell  # Slow, so listen first.

    problem = pickle.loads(requests.get())
    while True:
        cell = pickle.loads(requests.get())
        with warnings.catch_warnings(record=True) as caught:
            try:
                result: Measures | str = run_cell(problem, cell)
            except Exception as error:
                result = cause_of(error)
        pickle.dump((result, [str(warning.message) for warning in caught]), answers)
        answers.flush()


def _listen(requests: "queue.SimpleQueue[Any]") -> NoReturn:
    """The pipe closes however the sweep ends, even by SIGKILL, and that ends the worker."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    serve()
