"""Turn candidates into points, running only the cells that are not finished yet."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from detenv import checks
from detenv.advice import Advice
from detenv.formats.errors import FilePath
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.catalog import PLANNERS, Recipe, parse_spec
from planners.defaults import EPISODES_PER_POINT
from planners.evaluation.engine import Job, pool, reweighted
from planners.evaluation.trial import Trial
from planners.evaluation.workers import MOST_WORKERS, Workers, local_workers
from planners.sweeps.agents import recipes_of, source_digest
from planners.sweeps.cells import Cell, Failure, Finding, cause_of, run_cell
from planners.sweeps.cluster import dask_workers
from planners.sweeps.folder import Folder, open_folder
from planners.sweeps.points import MEASURES, Point
from planners.sweeps.settings import Candidate, Settings, audit_name, unweighted_fingerprint
from planners.sweeps.weights import checked_weights, default_weights

_MOST_SEEDS = 10_000
_SEED_LIMIT = 2**31  # Learners take seeds up to 2**32, and a budget's fresh ones need room.


@dataclass
class Runner:
    """A sweep under way."""

    problem: Problem
    settings: Settings
    recipes: dict[str, Recipe]
    trial: Trial
    rank_by: str
    workers: Workers
    folder: Folder | None
    progress: bool
    failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, None] = field(default_factory=dict)  # in order, each once
    least_arrival: float = 1.0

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
            self._point(candidate, findings)
            for candidate, own in cells.items()
            if (findings := [done[cell] for cell in own if cell in done])
        ]

    def _point(self, candidate: Candidate, findings: list[Finding]) -> Point:
        (agent, weights), episodic = candidate, len(self.problem.model.terminal) > 0
        for message in (message for finding in findings for message in finding.warnings):
            self.warnings[Advice(f"{agent}: ", message)] = None
        seeds = [finding.measures for finding in findings]
        pooled = pool(seeds, same_episodes=False, same_agent=not self.recipes[agent].seeded)
        self.least_arrival = min(self.least_arrival, pooled["arrival_rate"].mean)
        figures: dict[str, Any] = {name: pooled[name] for name in MEASURES if name in pooled}
        return Point(agent, weights, len(findings), episodic, rank_by=self.rank_by, **figures)

    def _finish(self, cells: list[Cell], task: str) -> dict[Cell, Finding]:
        folder, causes = self.folder, {}
        done = {cell: saved for cell in cells if folder and (saved := folder.load(cell))}
        left = [cell for cell in cells if cell not in done]
        with progress_bar(task, len(cells), shown=self.progress) as report:
            report(len(done))
            for number, result in self.workers(run_cell, list(map(self._job, left))):
                if isinstance(result, BaseException):
                    causes[left[number]] = cause_of(result)
                else:
                    done[left[number]] = result
                    if folder:
                        folder.save(left[number], result)
                report(len(done) + len(causes))
        self.failures += [Failure(cell, causes[cell]) for cell in cells if cell in causes]
        return done

    def _job(self, cell: Cell) -> Job:
        trial = replace(self.trial, seed=cell.seed)
        return Job(self.recipes[cell.agent], cell.seed, trial, cell.weights)


@contextmanager
def running(
    problem: Problem,
    *,
    agents: Iterable[Any] | None,
    weights: Iterable[Any] | None,
    seeds: int,
    rank_by: str,
    out: FilePath | None,
    workers: int | None,
    scheduler: Any,
    progress: bool,
    **played: Any,
) -> Iterator[Runner]:
    """Check `sweep`'s arguments, hold its workers and its folder, and warn at the end."""
    trial = Trial.checked(problem, rank_by=rank_by, most_episodes=EPISODES_PER_POINT, **played)
    checks.integer("episodes", trial.episodes, least=2)  # One would give no interval.
    checks.integer("seed", trial.seed, below=_SEED_LIMIT)
    seeds = checks.integer("seeds", seeds, least=1, below=_MOST_SEEDS)
    if workers is not None:
        workers = checks.integer("workers", workers, least=1, below=MOST_WORKERS)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both: a cluster has its own workers")
    pairs = default_weights(problem.model) if weights is None else checked_weights(weights)
    recipes = recipes_of(agents, reweighted(problem, pairs[0]), rank_by)
    given = {"agents": agents, "weights": weights} | played
    settings = Settings(
        problem=unweighted_fingerprint(problem),
        surprise_cost=problem.given_surprise_cost,
        agents=list(recipes),
        weights=pairs,
        seeds=seeds,
        defaulted=[key for key in ("agents", "weights", "episodes", "steps") if given[key] is None],
        audit=audit_name(trial.audit),
        **trial.settings(),
    )
    with ExitStack() as stack:
        pooled = stack.enter_context(
            local_workers(problem, workers)
            if scheduler is None
            else dask_workers(problem, scheduler)
        )
        folder = None
        if out is not None:
            sources = {name: source_digest(r.maker, r.settings) for name, r in recipes.items()}
            folder = stack.enter_context(open_folder(out, problem, settings, sources))
            settings = folder.settings
            trial = replace(trial, episodes=settings.episodes, steps=settings.steps)
            recipes = {name: recipes.get(name) or _old_default(name) for name in settings.agents}
        runner = Runner(problem, settings, recipes, trial, rank_by, pooled, folder, progress)
        yield runner
    for message in (*runner.warnings, *_summarised(runner.failures)):
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    trial.warn_if_cut_off(problem, runner.least_arrival, stacklevel=5)


def _old_default(spec: str) -> Recipe:
    """A planner that was the default when the folder was begun. A file never names an import."""
    name, settings = parse_spec(spec)
    return Recipe(PLANNERS[checks.choice("default agent in sweep.json", name, PLANNERS)], settings)


def _summarised(failures: list[Failure]) -> Iterator[str]:
    by_cause: dict[str, list[Cell]] = {}
    for cell, cause in failures:
        by_cause.setdefault(cause, []).append(cell)
    for cause, (first, *others) in by_cause.items():
        yield f"{first}{f' and {len(others)} more' if others else ''} failed: {cause}"
