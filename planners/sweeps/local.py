"""Run cells on this machine's cores.

The workers are plain subprocesses. Those of `multiprocessing` either import the user's script
again or fork its threads, outlive a parent that is killed, and inherit its BLAS thread count.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress

from detenv.problem import Problem
from planners.sweeps.cells import Cell, Finished, Measures, RunCells

# Sums split over threads round differently, and the cores are taken by other workers anyway.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_Answer = tuple[Measures | str, list[str]]  # a result, and the warnings on the way to it


@contextmanager
def local_workers(problem: Problem, count: int | None) -> Iterator[RunCells]:
    """Up to `count` processes, by default one a core, each started when it is first needed."""
    count, pickled = count or _usable_cores(), pickle.dumps(problem)
    workers = [_Worker(pickled) for _ in range(count)]
    idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def ask(cell: Cell) -> _Answer:
        worker = idle.get()
        try:
            return worker.ask(cell)
        finally:
            idle.put(worker)

    def run(cells: Sequence[Cell]) -> Iterator[Finished]:
        futures = {threads.submit(ask, cell): cell for cell in cells}
        for future in as_completed(futures):
            result, messages = future.result()
            yield futures[future], result
            for message in messages:
                warnings.warn(f"{futures[future].agent}: {message}", RuntimeWarning, stacklevel=1)

    threads = ThreadPoolExecutor(count)
    try:
        yield run
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.dismiss()
        threads.shutdown()
        for worker in workers:
            worker.reap()


class _Worker:
    """One process at a time: if it dies its cell fails, and the next cell starts another."""

    def __init__(self, pickled_problem: bytes) -> None:
        self._pickled_problem = pickled_problem
        self._process: subprocess.Popen[bytes] | None = None
        self._dismissed = False
        self._starting = threading.Lock()

    def ask(self, cell: Cell) -> _Answer:
        requests = [pickle.dumps(cell)]
        with self._starting:
            if self._dismissed:
                return "the sweep was stopped", []
            if self._process is None:
                self._process = _start()
                requests.insert(0, self._pickled_problem)
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            for request in requests:
                pickle.dump(request, process.stdin)
            process.stdin.flush()
            answer: _Answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            status = self.reap()
            hint = "killed, perhaps for want of memory" if status == -9 else f"status {status}"
            return f"its worker process died ({hint})", []
        return answer

    def dismiss(self) -> None:
        """Kill the process, from any thread, and start no other."""
        with self._starting:
            self._dismissed = True
            if process := self._process:
                process.kill()

    def reap(self) -> int | None:
        """Close the pipes, which ends the process if it still runs, and return its status."""
        process, self._process = self._process, None
        if process is None:
            return None
        for pipe in filter(None, (process.stdin, process.stdout)):
            with suppress(OSError):  # A request may be stuck in the buffer.
                pipe.close()
        return process.wait()


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "planners.sweeps.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # Ctrl-C is for the sweep alone, which then ends its workers.
    )


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
