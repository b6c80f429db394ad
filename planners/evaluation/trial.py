"""How agents are played and watched."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from detenv import checks
from detenv.advice import Advice, Keyword
from detenv.envs.contract import ON_PROHIBITED
from detenv.problem import Problem
from planners.agents.policy import Policy
from planners.defaults import default_episodes, default_steps
from planners.evaluation.audit import Audit, checked_audit
from planners.evaluation.policies import as_policy, seeded_globals
from planners.evaluation.rollout import Transition, play

_MOST_NUMBERS = 10**8
_MOST_UNCOUNTED = 0.1  # The share of the discounted weight that default steps may leave out.


@dataclass(frozen=True)
class Trial:
    """The keywords that `evaluate`, `compare`, `sweep` and `record` share, checked."""

    episodes: int
    steps: int
    seed: int
    audit: Audit | None
    alarm: float | None
    deterministic: bool
    on_prohibited: str | None
    steps_given: bool

    @classmethod
    def checked(
        cls,
        problem: Problem,
        *,
        episodes: int | None,
        steps: int | None,
        seed: int,
        audit: Any = None,
        alarm: float | None = None,
        deterministic: bool = True,
        on_prohibited: str | None = None,
        rank_by: str = "adversary",
        most_episodes: int = 1000,
    ) -> Self:
        audit = checked_audit(audit, checks.instance("problem", problem, Problem))
        if checks.choice("rank_by", rank_by, ("adversary", "informed")) == "informed":
            if audit not in (None, "informed"):
                raise ValueError("ranking by the informed observer makes it the audit: drop audit")
            audit = "informed"
        if episodes is None:
            informed = audit == "informed"
            episodes = default_episodes(problem, steps, most=most_episodes, informed=informed)
        if alarm is not None and not 0 < (alarm := checks.number("alarm", alarm)) <= 1:
            raise ValueError(f"alarm is a level of detection, above 0 and up to 1, got {alarm:g}")
        if deterministic not in (True, False):
            raise ValueError(f"deterministic must be True or False, got {deterministic!r}")
        if on_prohibited is not None:
            checks.choice("on_prohibited", on_prohibited, ON_PROHIBITED)
        most_steps = default_steps(problem) if steps is None else steps
        return cls(
            episodes=checks.integer("episodes", episodes, least=1, below=_MOST_NUMBERS),
            steps=checks.integer("steps", most_steps, least=1, below=_MOST_NUMBERS),
            seed=checks.integer("seed", seed),
            audit=audit,
            alarm=alarm,
            deterministic=bool(deterministic),
            on_prohibited=on_prohibited,
            steps_given=steps is not None,
        )

    def settings(self) -> dict[str, Any]:
        """Those that files hold as they are."""
        return {key: v for key, v in vars(self).items() if key not in ("audit", "steps_given")}

    def policy_of(self, agent: Any, problem: Problem) -> Policy:
        """`agent` as a policy, if it can stand this trial."""
        policy = as_policy(agent, problem, deterministic=self.deterministic)
        if self.audit == "informed":
            policy.require_public()
        return policy

    def rule_for(self, policy: Policy) -> str:
        """What becomes of its prohibited actions."""
        return self.on_prohibited or policy.on_prohibited

    def play(self, policy: Policy, problem: Problem) -> Iterator[Transition]:
        sample = {"episodes": self.episodes, "steps": self.steps, "seed": self.seed}
        with seeded_globals(None if self.deterministic else self.seed):
            yield from play(policy, problem, on_prohibited=self.rule_for(policy), **sample)
        policy.review()

    def warn_if_cut_off(self, problem: Problem, arrival_rate: float, stacklevel: int = 3) -> None:
        """Warn if steps that nobody chose leave out much of the return."""
        later_weight = problem.model.discount**self.steps
        if not self.steps_given and later_weight * (1 - arrival_rate) > _MOST_UNCOUNTED:
            message = (
                f"episodes were cut off after {self.steps} steps, and the return leaves out the "
                f"{later_weight:.0%} of the discounted weight beyond them: pass "
            )
            advice = Advice(message, Keyword("steps"), " to count it")
            warnings.warn(advice, RuntimeWarning, stacklevel=stacklevel)
