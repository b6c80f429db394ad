"""What a sweep's results depend on."""

from dataclasses import dataclass

from detenv import load
from detenv.adversary import Adversary
from detenv.problem import Problem
from planners.evaluation.audit import Audit, compiled
from planners.evaluation.engine import Weights
from planners.search.fingerprint import fingerprint
from planners.sweeps.agents import ignores_weights, source_digest

Candidate = tuple[str, Weights]
"""An agent with its weights: one point of the frontier, once measured."""

WATCHING = {"audit": None, "alarm": None, "deterministic": True, "on_prohibited": None}
"""The settings that format version 1 lacks, as it had them."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `sweep` as its folder holds them, with the defaults filled in."""

    problem: str  # its fingerprint, whatever its own weights
    surprise_cost: float | None
    agents: list[str]
    weights: list[Weights]
    seed: int
    seeds: int
    episodes: int
    steps: int
    defaulted: list[str]  # the names of those above that the user left to the library
    audit: str | None
    alarm: float | None
    deterministic: bool
    on_prohibited: str | None

    def grid(self) -> list[Candidate]:
        """Each agent at each pair of weights, but only once if it ignores them."""
        return [
            (agent, weights)
            for agent in self.agents
            for weights in ([(1.0, 0.0)] if ignores_weights(agent) else self.weights)
        ]


def unweighted_fingerprint(problem: Problem, recipe: int = 2) -> str:
    return fingerprint(load(problem, w_nominal=1.0, w_detection=0.0, surprise_cost=0.0), recipe)


def audit_name(audit: Audit | None) -> str | None:
    """What tells one observer from another."""
    if not isinstance(audit, Adversary):
        return audit
    assumptions = fingerprint(Problem(audit.model, adversary=compiled(audit)))[:16]
    usual = {*vars(Adversary), *Adversary.__annotations__}
    own = {key: value for key, value in vars(audit).items() if key not in usual}
    return f"{type(audit).__name__} {assumptions}{source_digest(type(audit), own) or ''}"
