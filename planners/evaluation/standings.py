"""Pool each agent's runs, and set them against the best agent's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np

from detenv.arrays import Floats
from detenv.problem import Problem
from planners.evaluation.engine import Run, pool
from planners.evaluation.evaluate import extent
from planners.evaluation.measures import Measures
from planners.evaluation.suboptimality import distance_from_optimum
from planners.statistics import Estimate, across_seeds

RANKED = {"adversary": "discounted_return", "informed": "audit_return"}
"""The measure that each `rank_by` ranks by."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Standing(Measures):
    """One agent's `Measures` in a comparison: means over its seeds, if it has several.

    Attributes:
        runs: one for each seed, with the `agent` that was made and its `evaluation`.
        ranked_return: `discounted_return`, or `audit_return` if ranked by the informed observer.
        difference_from_best: in that return, paired episode by episode; 0 for the best.
        seed_returns: each seed's mean of it; empty for one agent that depends on no seed.
        distance_from_optimum: with bounds, the most by which its expected return falls short of
            the optimum. It is statistical, and holds with 97.5% confidence.
        seconds_to_prepare: to solve or train once; None for an agent that came ready.
    """

    runs: tuple[Run, ...] = field(repr=False)
    _ranked: str = field(repr=False)
    difference_from_best: Estimate
    distance_from_optimum: float | None
    seconds_to_prepare: float | None

    @property
    def ranked_return(self) -> Estimate:
        return self.estimates()[self._ranked]

    @property
    def seed_returns(self) -> list[float]:
        if len(self.runs) == 1 and self.runs[0].training_seed is None:
            return []
        return [getattr(run.evaluation, self._ranked).mean for run in self.runs]


@dataclass(frozen=True, eq=False)
class Ranking:
    """The figures of a comparison.

    Attributes:
        settings: what is needed to repeat it.
        standings: by name, in the order given.
        optimum: certified (lower, upper) bounds on the optimal return from reset, if asked for.
            Against the informed observer the lower one is minus infinity.
    """

    problem: Problem
    settings: Mapping[str, Any]
    standings: Mapping[str, Standing] = field(repr=False)
    optimum: tuple[float, float] | None

    def __getitem__(self, name: str) -> Standing:
        return self.standings[name]

    @property
    def best(self) -> str:
        """The name of the agent with the highest mean return; the first on a tie."""
        return max(self.standings, key=lambda name: self[name].ranked_return.mean)


def headline(ranking: Ranking) -> str:
    """The world, by its name or else its size, the weights and the episodes."""
    settings, model = ranking.settings, ranking.problem.model
    unnamed = f"A world of {model.n_states:,} state{'s' * (model.n_states > 1)}"
    if model.grid is not None:
        unnamed = "A map of {} × {} cells".format(*model.grid.free.shape)
    return (
        f"{settings.get('world', unnamed)}, weights ({settings['w_nominal']:g}, "
        f"{settings['w_detection']:g}), {extent(settings['episodes'], settings['steps'])}"
    )


def standings(
    runs: Mapping[str, Sequence[Run]],
    problem: Problem,
    rank_by: str,
    optimum: tuple[float, float] | None,
) -> dict[str, Standing]:
    ranked = RANKED[rank_by]
    pooled = {
        name: pool([run.evaluation.estimates() for run in own], same_episodes=True)
        for name, own in runs.items()
    }
    best = runs[max(pooled, key=lambda name: pooled[name][ranked].mean)]
    found = {}
    for name, own in runs.items():
        estimates, distance = pooled[name], None
        if optimum is not None:
            played = estimates[ranked], estimates["arrival_rate"]
            distance = distance_from_optimum(problem, optimum[1], *played, own[0].evaluation.steps)
        seconds = [run.seconds_to_prepare for run in own if run.seconds_to_prepare is not None]
        found[name] = Standing(
            runs=tuple(own),
            _ranked=ranked,
            difference_from_best=_difference(own, best, rank_by),
            seconds_to_prepare=fmean(seconds) if seconds else None,
            seconds_per_decision=fmean(run.evaluation.seconds_per_decision for run in own),
            distance_from_optimum=distance,
            **estimates,
        )
    return found


def _difference(own: Sequence[Run], best: Sequence[Run], rank_by: str) -> Estimate:
    if own is best:
        return Estimate(0.0, 0.0, own[0].evaluation.episodes)
    ours, theirs = _returns(own, rank_by), _returns(best, rank_by)
    paired = Estimate.of(ours.mean(axis=0) - theirs.mean(axis=0))
    return across_seeds(paired, ours.mean(axis=1).tolist(), theirs.mean(axis=1).tolist())


def _returns(runs: Sequence[Run], rank_by: str) -> Floats:
    """[runs, episodes]"""
    name = "audit_returns" if rank_by == "informed" else "returns"
    return np.array([getattr(run.evaluation, name) for run in runs])
