"""What a comparison found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from detenv.arrays import Floats
from detenv.formats.errors import FilePath
from detenv.problem import Problem
from planners.evaluation.evaluate import Evaluation, Measures
from planners.evaluation.records import json_ready, versions, write_csv, write_json
from planners.evaluation.suboptimality import CONFIDENCE, distance_from_optimum
from planners.statistics import Estimate, across_seeds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("comparison.csv", "comparison.json", "comparison.png")


class Run(NamedTuple):
    """One agent's evaluation. A learner has one for each training seed."""

    agent: Any
    evaluation: Evaluation
    seconds_to_prepare: float | None
    training_seed: int | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing(Measures):
    """One agent's `Measures` in a comparison. A learner's are means over its training seeds.

    Attributes:
        difference_from_best: in discounted return, paired episode by episode; 0 for the best.
        distance_from_optimum: with bounds, the most by which its expected return falls short of
            the optimum. It is statistical, and holds with 97.5% confidence.
        seconds_to_prepare: to solve or train once; None for an agent that came ready.
    """

    runs: tuple[Run, ...] = field(repr=False)
    difference_from_best: Estimate
    distance_from_optimum: float | None
    seconds_to_prepare: float | None

    @property
    def seed_returns(self) -> list[float]:
        """The mean discounted return of each training seed; empty if it was not trained here."""
        trained = [run for run in self.runs if run.training_seed is not None]
        return [run.evaluation.discounted_return.mean for run in trained]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` measured. Print it for a table; `comparison[name]` is one agent's figures.

    Attributes:
        settings: what is needed to repeat it.
        standings: by name, in the order given.
        optimum: certified (lower, upper) bounds on the optimal return from reset, if asked for.
    """

    problem: Problem
    settings: Mapping[str, Any]
    standings: Mapping[str, Standing] = field(repr=False)
    optimum: tuple[float, float] | None

    def __getitem__(self, name: str) -> Standing:
        return self.standings[name]

    @property
    def best(self) -> str:
        """The name of the agent with the highest mean discounted return; the first on a tie."""
        return max(self.standings, key=lambda name: self[name].discounted_return.mean)

    def __str__(self) -> str:
        from planners.evaluation.table import tabulate

        return tabulate(self)

    def plot(self) -> "Figure":
        """Each agent's return, its paired difference from the best, and its detection."""
        from planners.evaluation.plot import plot_comparison

        return plot_comparison(self)

    def summary(self) -> dict[str, Any]:
        """The settings, the versions and every figure, ready for JSON."""
        agents = [
            {"agent": name, **_figures(standing), "runs": list(map(_run_summary, standing.runs))}
            for name, standing in self.standings.items()
        ]
        found = {"best": self.best, "bounds": self._bounds(), "agents": agents}
        return {"settings": json_ready(self.settings), "versions": versions(), **found}

    def save(self, folder: FilePath) -> None:
        """Write comparison.csv, comparison.json and comparison.png into `folder`."""
        from detenv.drawing.style import save_figure

        Path(folder).mkdir(parents=True, exist_ok=True)
        csv, json, png = (Path(folder, name) for name in FILES)
        write_csv(csv, self._rows())
        write_json(json, self.summary())
        save_figure(self.plot(), png)

    def _bounds(self) -> dict[str, Any] | None:
        if self.optimum is None:
            return None
        lower, upper = self.optimum
        return {
            "optimum": {"kind": "certified", "lower": lower, "upper": upper},
            "distance_from_optimum": {"kind": "statistical", "confidence": CONFIDENCE},
        }

    def _rows(self) -> list[dict[str, Any]]:
        """One for each agent. Each stands alone, so that files can be joined."""
        shared = {key: value for key, value in self.settings.items() if key != "agents"}
        shared |= _flat({"bounds": self._bounds() or {}, "version": versions()})
        return [
            {"agent": name, **_flat(_figures(self[name])), "spec": spec, **shared}
            for name, spec in self.settings["agents"].items()
        ]


def standings(
    runs: Mapping[str, Sequence[Run]], problem: Problem, optimum: tuple[float, float] | None
) -> dict[str, Standing]:
    """Pool each agent's runs, and set them against the best agent's."""
    pooled = {name: _pooled([run.evaluation for run in own]) for name, own in runs.items()}
    best = runs[max(pooled, key=lambda name: pooled[name]["discounted_return"].mean)]
    found = {}
    for name, own in runs.items():
        estimates, distance = pooled[name], None
        if optimum is not None:
            played = estimates["discounted_return"], estimates["arrival_rate"]
            distance = distance_from_optimum(problem, optimum[1], *played, own[0].evaluation.steps)
        seconds = [run.seconds_to_prepare for run in own if run.seconds_to_prepare is not None]
        found[name] = Standing(
            runs=tuple(own),
            difference_from_best=_difference(own, best),
            seconds_to_prepare=_mean(seconds) if seconds else None,
            seconds_per_decision=_mean([run.evaluation.seconds_per_decision for run in own]),
            distance_from_optimum=distance,
            **estimates,
        )
    return found


def _pooled(evaluations: Sequence[Evaluation]) -> dict[str, Estimate]:
    pooled = {}
    for measure in evaluations[0].estimates():
        estimates = [getattr(evaluation, measure) for evaluation in evaluations]
        means = [estimate.mean for estimate in estimates]
        # However the seeds' errors are correlated, that of their mean is at most the mean one.
        stderr = _mean([estimate.stderr for estimate in estimates])
        pooled[measure] = across_seeds(Estimate(_mean(means), stderr, estimates[0].samples), means)
    return pooled


def _difference(own: Sequence[Run], best: Sequence[Run]) -> Estimate:
    if own is best:
        return Estimate(0.0, 0.0, own[0].evaluation.episodes)
    ours, theirs = _returns(own), _returns(best)
    paired = Estimate.of(ours.mean(axis=0) - theirs.mean(axis=0))
    return across_seeds(paired, ours.mean(axis=1).tolist(), theirs.mean(axis=1).tolist())


def _returns(runs: Sequence[Run]) -> Floats:
    """[runs, episodes]"""
    return np.array([run.evaluation.returns for run in runs])


def _mean(values: Sequence[float]) -> float:
    return float(np.mean(values))


def _figures(standing: Standing) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for name, value in vars(standing).items():
        if isinstance(value, Estimate):
            figures[name] = {"mean": value.mean, "stderr": value.stderr}
            if name in ("discounted_return", "difference_from_best"):
                figures[name]["low"], figures[name]["high"] = value.interval
        elif name != "runs" and not name.startswith("audit"):
            figures[name] = value
    seeds = standing.seed_returns
    spread = {
        "count": len(seeds),
        "min": min(seeds, default=None),
        "max": max(seeds, default=None),
        "std": float(np.std(seeds, ddof=1)) if len(seeds) > 1 else None,
    }
    return figures | {"seed_returns": spread}


def _run_summary(run: Run) -> dict[str, Any]:
    trained = run.training_seed is not None
    training = {
        "training_seed": run.training_seed,
        "timesteps": run.agent.num_timesteps if trained else None,
        "seconds_to_prepare": run.seconds_to_prepare,
    }
    return training | run.evaluation.summary()


def _flat(nested: Mapping[str, Any]) -> dict[str, Any]:
    """{"a": {"mean": 1, "stderr": 2}} as {"a": 1, "a_stderr": 2}."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}_{k}".removesuffix("_mean"): v for k, v in _flat(value).items()}
        else:
            flat[name] = value
    return flat
