"""What watches a training run."""

from collections.abc import Callable

from stable_baselines3.common.callbacks import BaseCallback


class Report(BaseCallback):
    """Calls a function with the number of timesteps done, after every step."""

    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_step(self) -> bool:
        self._report(self.num_timesteps)
        return True
