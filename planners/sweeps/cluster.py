"""Run cells on a Dask cluster. Scheduling, retries and the loss of workers are Dask's affair."""

import pickle
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from detenv.problem import Problem
from planners.sweeps.cells import Cell, Finished, RunCells, cause_of, run_cell

_RETRIES = 2
_CONNECT_SECONDS = 10


@contextmanager
def dask_workers(problem: Problem, scheduler: Any) -> Iterator[RunCells]:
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

        def run(cells: Sequence[Cell]) -> Iterator[Finished]:
            futures = {
                client.submit(run_cell, shared, cell, retries=_RETRIES, pure=False): cell
                for cell in cells
            }
            held.extend(futures)
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    result = future.result()
                except CancelledError as error:
                    raise ConnectionError(f"the Dask cluster dropped the sweep: {error}") from None
                except Exception as error:
                    result = cause_of(error)
                yield futures[future], result

        yield run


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
