"""Episodes as columns of data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from detenv import backend, checks
from detenv.advice import Advice, Keyword
from detenv.arrays import Floats, Ints
from detenv.formats.errors import FilePath
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.evaluation.reports import html_table, write_rows
from planners.evaluation.rollout import Transition
from planners.evaluation.trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ENTRIES = 10**8
_SHOWN_ROWS, _SHOWN_COLUMNS, _SHOWN_EPISODES, _WRITTEN_ENTRIES = 8, 16, 20, 10**6


class Recording(dict[str, Any]):
    """What `record` kept: a dict of columns, ready for `pandas.DataFrame`. A row is one step.

    In step `t` of `episode` the ego is in state `x` (on a grid, at `row` and `column`). The
    adversary has just seen `observation`, and holds the belief that gives `detection`. The env
    applies `action`, pays `reward` and moves to `next_x`. `nominal_reward`, `replaced`,
    `surprised` and `terminated` are as in the env's step.

    Attributes:
        beliefs: [rows, X], the columns `belief_0`, `belief_1`, ...; None unless asked for.
    """

    def __init__(self, problem: Problem, columns: dict[str, Any], beliefs: Floats | None) -> None:
        by_state = () if beliefs is None else beliefs.T
        super().__init__(columns | {f"belief_{x}": column for x, column in enumerate(by_state)})
        self.problem, self.beliefs = problem, beliefs

    def routes(self) -> list[Ints]:
        """Each episode's states from its first to its last, as `detenv.plot_map` takes them."""
        firsts = np.flatnonzero(self["t"] == 0)[1:]
        pairs = zip(np.split(self["x"], firsts), np.split(self["next_x"], firsts), strict=True)
        return [np.append(states, following[-1]) for states, following in pairs]

    def to_csv(self, path: FilePath) -> None:
        """Write a line for each step."""
        size = max(1, _WRITTEN_ENTRIES // len(self))

        def lines() -> Any:
            yield list(self)
            for first in range(0, len(self["t"]), size):
                parts = (column[first : first + size].tolist() for column in self.values())
                yield from zip(*parts, strict=True)

        write_rows(path, lines())

    def plot(self) -> "Figure":
        """Detection and nominal reward, step by step: the first episodes, and the mean of all."""
        from detenv.drawing.style import COLORS, new_figure

        figure, t, episode = new_figure(7.5, 4.8), self["t"], self["episode"]
        panels = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        for axes, name in zip(panels, ("detection", "nominal_reward"), strict=True):
            for number in range(min(episode[-1] + 1, _SHOWN_EPISODES)):
                own = episode == number
                label = None if number else "one episode"
                axes.plot(t[own], self[name][own], color=COLORS[0], alpha=0.25, lw=1, label=label)
            mean = np.bincount(t, self[name]) / np.bincount(t)
            axes.plot(mean, color=COLORS[1], lw=2, label="mean of those still running")
            axes.set_ylabel(name.replace("_", " "))
        panels[0].set_ylim(-0.03, 1.03)
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        panels[1].set_xlabel("step")
        panels[1].locator_params(axis="x", integer=True)
        return figure

    def __repr__(self) -> str:
        return f"<Recording: {self._extent()}; {', '.join(self._shown_columns())}>"

    def _repr_html_(self) -> str:
        names = self._shown_columns()
        firsts = zip(*(self[name][:_SHOWN_ROWS].tolist() for name in names), strict=True)
        rows = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in row] for row in firsts]
        return html_table(f"{self._extent()}; the first are", names, rows)

    def _extent(self) -> str:
        return f"{len(self['t']):,} steps of {self['episode'][-1] + 1:,} episodes"

    def _shown_columns(self) -> list[str]:
        return list(self)[:_SHOWN_COLUMNS]


def record(
    agent: Any,
    problem: Problem,
    *,
    episodes: int = 10,
    steps: int | None = None,
    seed: int = 0,
    beliefs: bool = False,
    deterministic: bool = True,
    on_prohibited: str | None = None,
    progress: bool = False,
) -> Recording:
    """The episodes that `evaluate` plays with these arguments, step by step.

    Args:
        beliefs: also keep the adversary's belief at each step.
    """
    trial = Trial.checked(
        problem,
        episodes=episodes,
        steps=steps,
        seed=seed,
        deterministic=deterministic,
        on_prohibited=on_prohibited,
    )
    parts, entries = [], 0
    with progress_bar("recording", trial.episodes * trial.steps, shown=progress) as report:
        for step in trial.play(trial.policy_of(agent, problem), problem):
            parts.append(
                _columns(step, problem) | ({"belief": step.before.belief} if beliefs else {})
            )
            if (entries := entries + sum(map(np.size, parts[-1].values()))) > _MOST_ENTRIES:
                fewer = Keyword("episodes"), " or ", Keyword("steps")
                message = f"the recording would hold over {_MOST_ENTRIES:,} numbers: lower "
                raise checks.TooLargeError(
                    Advice(message, *fewer, ", or keep no beliefs" * beliefs)
                )
            report(step.episodes[0] * trial.steps + len(step.episodes) * step.t)
    order = np.argsort(np.concatenate([part["episode"] for part in parts]), kind="stable")
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    kept = columns.pop("belief", None)
    return Recording(problem, columns, kept)


def _columns(step: Transition, problem: Problem) -> dict[str, Any]:
    seen, outcome, model = step.before, step.outcome, problem.model
    applied, replaced = step.actions.copy(), outcome.replaced
    if replaced.any():
        applied[replaced] = backend.replacements(problem, seen.x[replaced], seen.mask[replaced])
    columns = {
        "episode": step.episodes,
        "t": np.full(len(applied), step.t),
        "x": seen.x,
        "action": applied,
        "observation": seen.y,
        "reward": outcome.reward,
        "detection": outcome.detection,
        "nominal_reward": outcome.nominal_reward,
        "next_x": step.next_x,
        "replaced": replaced,
        "surprised": outcome.surprised,
        "terminated": outcome.terminated,
    }
    if model.grid is not None:
        columns["row"], columns["column"] = model.grid.cells[seen.x].T
    if model.n_observations is None:
        columns |= {f"reading_{k}": column for k, column in enumerate(seen.readings.T)}
    return columns
