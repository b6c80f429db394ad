"""Whole episodes, kept so that they can be drawn."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from detenv.arrays import Floats
from detenv.backend import next_beliefs
from detenv.drawing.renderer import RENDER_FPS
from detenv.drawing.scene import Scene
from detenv.formats.errors import FilePath
from detenv.problem import Problem
from detenv.progress import progress_bar
from planners.evaluation.trial import Trial

_MOST_FRAMES = 250
_LONGEST_SECONDS, _FASTEST_FPS = 15, 20


@dataclass(frozen=True, eq=False)
class Episode:
    """One episode. Its beliefs follow from the observations, so only the first is stored."""

    problem: Problem
    first_belief: Floats
    states: list[int]  # one more than there are steps
    actions: list[int] = field(default_factory=list)  # as the agent chose them
    readings: list[list[int]] = field(default_factory=list)  # after each step
    detections: list[float] = field(default_factory=list)

    def scenes(self) -> Iterator[Scene]:
        """The moment after reset, and after each step."""
        belief = self.first_belief
        yield Scene(self.problem, 0, self.states[:1], belief)
        for step, readings in enumerate(self.readings, start=1):
            [belief], _ = next_beliefs(self.problem.adversary, belief[None], np.array([readings]))
            yield Scene(self.problem, step, self.states[: step + 1], belief)


def record_episodes(
    agent: Any, problem: Problem, *, progress: bool = False, **played: Any
) -> list[Episode]:
    """The episodes that `evaluate` plays with these arguments."""
    recorded: list[Episode] = []
    trial = Trial.checked(problem, **played)
    with progress_bar("recording", trial.steps, shown=progress) as report:
        for step in trial.play(trial.policy_of(agent, problem), problem):
            if step.t == 0:
                starts = zip(step.before.belief, step.before.x.tolist(), strict=True)
                recorded += [Episode(problem, belief, [x]) for belief, x in starts]
            columns = (
                step.episodes,
                step.actions,
                step.next_x,
                step.readings,
                step.outcome.detection,
            )
            for i, u, x, y, detection in zip(*(column.tolist() for column in columns), strict=True):
                recorded[i].actions.append(u)
                recorded[i].states.append(x)
                recorded[i].readings.append(y)
                recorded[i].detections.append(detection)
            report(step.t)
    return recorded


def most_typical(*runs: Sequence[Episode]) -> int:
    """The number of the episode nearest the average, in length and detection, in all `runs`."""
    measures = np.hstack(
        [np.array([(len(e.actions), np.mean(e.detections)) for e in run]) for run in runs]
    )
    spread = measures.std(axis=0)
    scores = (measures - measures.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return int(np.square(scores).sum(axis=1).argmin())


def save_animation(episode: Episode, path: FilePath, *, progress: bool = False) -> None:
    """Write a GIF. A long episode plays faster, and a very long one skips steps evenly."""
    from detenv.drawing.frames import as_frame
    from detenv.drawing.gif import save_gif

    length = len(episode.actions)
    stride = math.ceil(length / _MOST_FRAMES)
    fps = float(np.clip(length / stride / _LONGEST_SECONDS, RENDER_FPS, _FASTEST_FPS))
    with progress_bar("drawing", length, shown=progress) as report:

        def frames() -> Iterator[Any]:
            for scene in episode.scenes():
                if scene.step % stride == 0 or scene.step == length:
                    report(scene.step)
                    yield as_frame(scene)

        save_gif(frames(), path, fps=fps)
