"""Run jobs on this machine's cores, with loky.

A worker imports this module before it can be stopped cleanly, so it imports nothing slow.
"""

import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from typing import Any

Task = Callable[[Any, Any], Any]
"""(problem, job) -> result"""

Workers = Callable[[Task, Sequence[Any]], Iterator[tuple[int, Any]]]
"""Does a task for each job somewhere, and yields its number with its result or its exception."""

MOST_WORKERS = 10_000
# Sums split over threads round differently, and the cores are taken by other workers anyway.
_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
) | {"PYTHONSAFEPATH": "1"}

_problem: Any = None  # In a worker.


@contextmanager
def local_workers(problem: Any, count: int | None) -> Iterator[Workers]:
    """Up to `count` processes, by default one a core, each started when it is first needed.

    Each has an executor to itself, so that its death costs one job and not all that are running.
    """
    import cloudpickle
    import loky

    count, pickled = count or loky.cpu_count(), cloudpickle.dumps(problem)
    lifeline, held = Pipe(duplex=False)
    idle: list[Any] = []
    busy: dict[Future[Any], tuple[int, Any]] = {}

    def submit(task: Task, number: int, job: Any) -> None:
        while True:
            settings = {"initializer": _begin, "initargs": (lifeline, pickled), "env": _ENVIRONMENT}
            executor = idle.pop() if idle else loky.ProcessPoolExecutor(1, **settings)
            with suppress(loky.BrokenProcessPool):  # Its process has died.
                busy[executor.submit(_do, task, job)] = number, executor
                return

    def run(task: Task, jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        waiting, finished = deque(enumerate(jobs)), list[tuple[int, Any]]()
        while waiting or busy or finished:
            while waiting and len(busy) < count:
                submit(task, *waiting.popleft())
            yield from finished
            finished = []
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                number, executor = busy.pop(future)
                idle.append(executor)
                error = future.exception()
                if isinstance(error, loky.process_executor.TerminatedWorkerError):
                    hint = " (killed, perhaps for want of memory)" * ("SIGKILL(" in str(error))
                    error = ChildProcessError(f"its worker process died{hint}")
                finished.append((number, error or future.result()))

    with lifeline, held:
        try:
            yield run
        finally:
            for _, executor in busy.values():
                executor.shutdown(kill_workers=True)
            for executor in idle:
                executor.shutdown()


def _begin(lifeline: Any, pickled_problem: bytes) -> None:
    global _problem
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends us.
    with suppress(OSError):
        os.dup2(2, 1)  # What an agent prints is not part of the results.
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    _problem = pickled_problem


def _end_with_parent(lifeline: Any) -> None:
    """The pipe closes however the parent ends, even by SIGKILL."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(0)


def _do(task: Task, job: Any) -> Any:
    global _problem
    if isinstance(_problem, bytes):  # Here, where a failure is reported with its cause.
        _problem = pickle.loads(_problem)
    return task(_problem, job)
