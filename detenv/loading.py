"""`load`: a problem from a name, with overrides."""

import os
from typing import Any, TypeAlias

from detenv import checks
from detenv.adversary import Adversary
from detenv.model import Model
from detenv.problem import Problem
from detenv.worlds.builtin import WORLDS

Source: TypeAlias = Problem | Model | str | os.PathLike[str]

_WEIGHTS = ("w_nominal", "w_detection", "surprise_cost")
_ADVERSARY = ("prior", "ties", "temperature", "policy")


def load(source: Source | None, /, **overrides: Any) -> Problem:
    """The problem that `source` names. Keywords override its weights and its adversary."""
    if source is None:
        raise ValueError("problem= is needed: a Problem, a built-in name or a path")
    checks.keys("option", overrides, (*_WEIGHTS, *_ADVERSARY))
    if isinstance(source, Model):
        source = Problem(source)
    if not isinstance(source, Problem):
        source = WORLDS[checks.choice("world", source, WORLDS)]()
    if not overrides:
        return source
    adversary = source.adversary
    if changes := {key: overrides.pop(key) for key in _ADVERSARY if key in overrides}:
        adversary = Adversary(source.model, **{"prior": adversary.prior} | changes)
    weights = {
        "w_nominal": source.w_nominal,
        "w_detection": source.w_detection,
        "surprise_cost": source.given_surprise_cost,
    }
    return Problem(source.model, adversary=adversary, **weights | overrides)
