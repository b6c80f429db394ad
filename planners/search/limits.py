"""Refuse work that could not finish."""

import math

import numpy as np

from detenv import checks
from detenv.advice import Advice, Agent
from planners.search.tree import Tree

MAX_TREE_SIZE = 1e10
"""Operations per decision: a few seconds."""

MAX_HORIZON = 200
"""The search recurses, so even a tree that does not branch has a greatest depth."""


def spell(size: float) -> str:
    """A size for a message."""
    return f"about {size:.2g}" if size < 1e300 else "over 1e+300"


def checked_limit(max_size: float) -> float:
    """A positive limit, which may be infinite."""
    return math.inf if max_size == math.inf else checks.positive("max_size", max_size)


def checked_horizon(tree: Tree, horizon: int, max_size: float) -> int:
    """`horizon`, if a search of that depth from a typical state fits in `max_size`."""
    horizon, model = checks.integer("horizon", horizon, least=1), tree.problem.model
    max_size = checked_limit(max_size)
    x = int(np.argmax(np.where(tree.problem.tables.terminal, -1, model.start)))
    size = tree.size(x, min(horizon, 10 * MAX_HORIZON), limit=max_size)
    if size > max_size:
        fitting = 1
        while fitting < MAX_HORIZON and tree.size(x, fitting + 1, limit=max_size) <= max_size:
            fitting += 1
        raise checks.TooLargeError(
            Advice(
                f"horizon {horizon} needs {spell(size)} operations a decision, above max_size = "
                f"{max_size:.2g}: use a horizon of at most {fitting}, ",
                Agent("Lookahead", "seconds=0.1"),
                ", or ",
                Agent("BeliefGraph"),
            )
        )
    return checks.integer("horizon", horizon, least=1, below=MAX_HORIZON + 1)
