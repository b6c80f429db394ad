"""Hold each claim of the paper against the measurements."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from planners.paper.experiments import (
    BALANCED,
    HIDING,
    METHODS,
    RECEDING_HORIZON,
    SHOWING,
    VALUE_ITERATION,
    WEIGHTS,
    Example1,
    Example2,
    Run,
    Weights,
)
from planners.statistics import Estimate

_SMALL, _CONSIDERABLE = 0.1, 0.15  # The paper's own words for these changes.
_CLOSE = _SMALL / 2
READING = (
    f'Where the paper gives no number, "much" is read as more than {_CONSIDERABLE:g}, '
    f'and "close" or "about" as within {_CLOSE:g}.'
)
_MEASURES = ("reward", "detection")


@dataclass(frozen=True)
class Check:
    """A measured quantity, and the range in which the paper puts it."""

    quantity: str
    measured: Estimate
    above: float = -math.inf
    below: float = math.inf

    @property
    def claimed(self) -> str:
        if self.above == -math.inf:
            return f"< {self.below:g}"
        return (
            f"> {self.above:g}" if self.below == math.inf else f"{self.above:g} to {self.below:g}"
        )

    @property
    def verdict(self) -> str:
        """It holds or fails only if the whole 95% interval agrees."""
        low, high = self.measured.interval
        if self.above < low and high < self.below:
            return "holds"
        return "fails" if high <= self.above or self.below <= low else "unclear"


@dataclass(frozen=True)
class Claim:
    statement: str
    checks: list[Check]

    @property
    def verdict(self) -> str:
        """That of all its checks; if they differ, "unclear" unless one fails."""
        verdicts = {check.verdict for check in self.checks}
        if "fails" in verdicts:
            return "holds in part" if "holds" in verdicts else "fails"
        return "unclear" if "unclear" in verdicts else "holds"

    def summary(self) -> dict[str, Any]:
        """Ready for JSON."""
        checks = [
            {
                "quantity": check.quantity,
                "mean": check.measured.mean,
                "stderr": check.measured.stderr,
                "claimed": check.claimed,
                "verdict": check.verdict,
            }
            for check in self.checks
        ]
        return {"statement": self.statement, "verdict": self.verdict, "checks": checks}


def judge(first: Example1, second: Example2) -> list[Claim]:
    """The paper's claims, in its order."""
    return [*_claims_of_example_1(first), _claim_of_example_2(second)]


def _claims_of_example_1(example: Example1) -> Iterator[Claim]:
    def changes(weights: Weights, measure: str, way: str, **bounds: float) -> list[Check]:
        """For each method, how far `measure` "falls" or "rises" from the nominal agent's."""
        checks = []
        for method in METHODS:
            runs = example.nominal, example.planned[method, weights]
            change = _excess(measure, *(runs if way == "falls" else runs[::-1]))
            checks.append(Check(f"{_spaced(method)}: {measure} {way} by", change, **bounds))
        return checks

    yield Claim(
        "At (0, 1), detection and reward are both much lower than the nominal agent's",
        changes(HIDING, "detection", "falls", above=_CONSIDERABLE)
        + changes(HIDING, "reward", "falls", above=_CONSIDERABLE),
    )
    yield Claim(
        "At (0.5, 0.5), reward falls by less than 0.1 and detection by more than 0.15",
        changes(BALANCED, "reward", "falls", below=_SMALL)
        + changes(BALANCED, "detection", "falls", above=_CONSIDERABLE),
    )
    yield Claim(
        "The greatest fall in detection, at (0, 1), is about 0.3",
        changes(HIDING, "detection", "falls", above=0.3 - _CLOSE, below=0.3 + _CLOSE),
    )
    yield Claim(
        "At (0, -1), detection rises, reward stays close, and most actions are nominal",
        changes(SHOWING, "detection", "rises", above=0)
        + changes(SHOWING, "reward", "falls", above=-_CLOSE, below=_CLOSE)
        + [
            Check(f"{_spaced(method)}: nominal actions", share, above=0.5)
            for method, share in example.agreement.items()
        ],
    )
    yield Claim(
        "The receding horizon comes close to value iteration at every pair of weights",
        [
            Check(f"widest gap in {measure}", _widest_gap(example, measure), below=_CLOSE)
            for measure in _MEASURES
        ],
    )


def _claim_of_example_2(example: Example2) -> Claim:
    nominal, evasive = example.runs
    detour = _difference(evasive.result.episode_length, nominal.result.episode_length)
    return Claim(
        "On the grid, a sub-optimal path makes detection much lower",
        [
            Check("steps to the target rise by", detour, above=0),
            Check("detection falls by", _excess("detection", nominal, evasive), _CONSIDERABLE),
        ],
    )


def _widest_gap(example: Example1, measure: str) -> Estimate:
    runs = example.planned
    gaps = [_excess(measure, runs[VALUE_ITERATION, w], runs[RECEDING_HORIZON, w]) for w in WEIGHTS]
    widest = max(gaps, key=lambda gap: abs(gap.mean))
    return replace(widest, mean=abs(widest.mean))


def _excess(measure: str, first: Run, second: Run) -> Estimate:
    return _difference(*(getattr(run.result, f"{measure}_per_step") for run in (first, second)))


def _difference(first: Estimate, second: Estimate) -> Estimate:
    """Its error is that of independent runs, and so takes no credit for their shared luck."""
    return Estimate(
        first.mean - second.mean, math.hypot(first.stderr, second.stderr), first.samples
    )


def _spaced(method: str) -> str:
    return method.replace("-", " ")
