"""Turn candidates into points, running only the cells that are not finished yet."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from detenv import checks
from detenv.formats.errors import FilePath
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.sweeps.cells import Cell, Failure, Measures, RunCells
from planners.sweeps.cluster import dask_workers
from planners.sweeps.folder import Folder, open_folder
from planners.sweeps.local import local_workers
from planners.sweeps.points import Point, pool
from planners.sweeps.settings import Candidate, Settings

_MOST_WORKERS = 10_000


@dataclass
class Runner:
    """A sweep under way."""

    settings: Settings
    episodic: bool
    run_cells: RunCells
    folder: Folder | None
    progress: bool
    failures: list[Failure] = field(default_factory=list)

    def measure(self, candidates: Sequence[Candidate], task: str, *, batch: int = 0) -> list[Point]:
        """A point for each candidate that any seed finishes. Each `batch` has seeds of its own."""
        settings = self.settings
        first = settings.seed + batch * settings.seeds
        cells = {
            candidate: [
                Cell(*candidate, seed, settings.episodes, settings.steps)
                for seed in range(first, first + settings.seeds)
            ]
            for candidate in candidates
        }
        done = self._finish([cell for own in cells.values() for cell in own], task)
        return [
            pool(*candidate, measures, episodic=self.episodic)
            for candidate, own in cells.items()
            if (measures := [done[cell] for cell in own if cell in done])
        ]

    def _finish(self, cells: list[Cell], task: str) -> dict[Cell, Measures]:
        folder, causes = self.folder, {}
        done = {cell: saved for cell in cells if folder and (saved := folder.load(cell))}
        with progress_bar(task, len(cells), shown=self.progress) as report:
            report(len(done))
            for cell, result in self.run_cells([cell for cell in cells if cell not in done]):
                if isinstance(result, str):
                    causes[cell] = result
                else:
                    done[cell] = result
                    if folder:
                        folder.save(cell, result)
                report(len(done) + len(causes))
        self.failures += [Failure(cell, causes[cell]) for cell in cells if cell in causes]
        return done


@contextmanager
def running(
    problem: Problem,
    settings: Settings,
    *,
    out: FilePath | None,
    workers: int | None,
    scheduler: Any,
    progress: bool,
) -> Iterator[Runner]:
    """Hold the workers and the folder, and warn at the end of any cells that failed."""
    if workers is not None:
        workers = checks.integer("workers", workers, least=1, below=_MOST_WORKERS)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both: a cluster has its own workers")
    with ExitStack() as stack:
        run_cells = stack.enter_context(
            local_workers(problem, workers)
            if scheduler is None
            else dask_workers(problem, scheduler)
        )
        folder = None if out is None else stack.enter_context(open_folder(out, settings))
        episodic = len(problem.model.terminal) > 0
        runner = Runner(
            folder.settings if folder else settings, episodic, run_cells, folder, progress
        )
        yield runner
    _warn_of(runner.failures)


def _warn_of(failures: list[Failure]) -> None:
    by_cause: dict[str, list[Cell]] = {}
    for cell, cause in failures:
        by_cause.setdefault(cause, []).append(cell)
    for cause, (first, *others) in by_cause.items():
        cells = f"{first} and {len(others)} more" if others else str(first)
        warnings.warn(f"{cells} failed: {cause}", RuntimeWarning, stacklevel=5)
