"""Run cells on a Dask cluster. Scheduling, retries and the loss of workers are Dask's affair."""

import pickle
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from detenv.problem import Problem
from planners.evaluation.engine import Job
from planners.evaluation.workers import Task, Workers
from planners.rl.extra import needing_rl_extra

_RETRIES = 2
_CONNECT_SECONDS = 10
# Learners and sampling functions draw from global generators, which a worker's threads share.
_ALONE = threading.Lock()


@contextmanager
def dask_workers(problem: Problem, scheduler: Any) -> Iterator[Workers]:
    """The workers of `scheduler`: an address, or a `Client`, which is left open."""
    distributed = _import_distributed()
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            client = _connect(distributed, scheduler)
            stack.callback(client.close)
        elif not isinstance(scheduler, distributed.Client):
            raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}")
        if client.status != "running":
            raise ValueError(f"scheduler must be a running Client, and this one is {client.status}")
        if not client.nthreads():
            warnings.warn("the Dask cluster has no workers yet", RuntimeWarning, stacklevel=1)

        # A task, since scattered data is lost for good with the worker that holds it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = client.submit(pickle.loads, pickle.dumps(problem), pure=False)
        held = [shared]
        stack.callback(lambda: [future.release() for future in held])

        def run(task: Task, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
            futures = {
                client.submit(run_cell, task, shared, _Opaque(job), retries=_RETRIES, pure=False): i
                for i, job in enumerate(jobs)
            }
            held.extend(futures)
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    result = future.result()
                except CancelledError as error:
                    raise ConnectionError(f"the Dask cluster dropped the sweep: {error}") from None
                except Exception as error:
                    result = error
                yield futures[future], result

        yield run


class _Opaque:
    """Keeps Dask from looking for tasks inside a job."""

    def __init__(self, job: Job) -> None:
        self.job = job


def run_cell(task: Task, problem: Problem, sealed: _Opaque) -> Any:
    """Do the task as a local worker would, with one thread and the global generators to itself."""
    job = sealed.job
    with ExitStack() as stack:
        if job.agent.learns or not job.trial.deterministic:
            stack.enter_context(_ALONE)
        if job.agent.learns:
            with needing_rl_extra():
                import torch
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)  # Sums split over threads round differently.
        return task(problem, job)


def _connect(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, set_as_default=False, timeout=_CONNECT_SECONDS)
    except OSError:
        raise OSError(f"no Dask scheduler answered at {address!r}") from None
    except ValueError as error:
        raise ValueError(
            f"scheduler must be an address such as tcp://HOST:8786, got {address!r} ({error})"
        ) from None


def _import_distributed() -> Any:
    try:
        import distributed
    except ModuleNotFoundError:
        raise ImportError(
            "a scheduler needs Dask, which comes with detenv's cluster extra: "
            "run pip install '.[cluster]' in detenv's source folder"
        ) from None
    return distributed
