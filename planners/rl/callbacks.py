"""What watches a training run."""

from collections.abc import Callable

from stable_baselines3.common.callbacks import BaseCallback

from planners.statistics import Estimate


class Report(BaseCallback):
    """Calls a function with the number of timesteps done, after every step."""

    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_step(self) -> bool:
        self._report(self.num_timesteps)
        return True


class LearningCurve(BaseCallback):
    """Scores the model before its first step, and then `every` so many timesteps.

    The returns that Stable-Baselines3 logs are undiscounted and include exploration, so they cannot
    be set against a planner's.
    """

    def __init__(self, score: Callable[[], Estimate], *, every: int) -> None:
        super().__init__()
        self.points: dict[int, Estimate] = {}
        self._score, self._every = score, every

    def _on_rollout_start(self) -> None:
        """The model has just learnt from the previous rollout."""
        if not self.points or self.num_timesteps >= max(self.points) + self._every:
            self.points[self.num_timesteps] = self._score()

    def _on_step(self) -> bool:
        return True
