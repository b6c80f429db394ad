"""Means with their standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from detenv.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """A mean over independent samples. One sample gives a standard error of NaN."""

    mean: float
    stderr: float
    samples: int

    @classmethod
    def of(cls, values: Floats) -> Self:
        """The mean of `values`."""
        return cls.of_ratio(values, np.ones(len(values)))

    @classmethod
    def of_ratio(cls, totals: Floats, counts: Floats) -> Self:
        """Σ totals / Σ counts, with its standard error by the delta method."""
        mean, samples = float(totals.sum() / counts.sum()), len(totals)
        if samples == 1:
            return cls(mean, math.nan, 1)
        spread = np.std(totals - mean * counts, ddof=1) / counts.mean()
        return cls(mean, float(spread / math.sqrt(samples)), samples)

    @property
    def margin(self) -> float:
        """Half the width of `interval`."""
        from scipy.special import stdtrit  # Slow to import.

        return float(stdtrit(self.samples - 1, 0.975)) * self.stderr

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval, by Student's t."""
        return self.mean - self.margin, self.mean + self.margin

    def __format__(self, spec: str) -> str:
        spec = spec or ".4f"
        return f"{self.mean:{spec}} ± {self.stderr:{spec}}"

    def __str__(self) -> str:
        return format(self)


def across_seeds(over_episodes: Estimate, *seed_means: Sequence[float]) -> Estimate:
    """Widen an estimate by the luck of training, given each learner's mean for every seed.

    Seeds share their episodes, so neither error contains the other, and the variances add. The
    result's `samples` is an effective count, by the Welch-Satterthwaite equation.
    """
    parts = [over_episodes, *(Estimate.of(np.array(m)) for m in seed_means if len(m) > 1)]
    stderr = math.hypot(*(part.stderr for part in parts))
    if len(parts) == 1 or not stderr > 0:
        return over_episodes
    freedom = 1 / sum((part.stderr / stderr) ** 4 / (part.samples - 1) for part in parts)
    return Estimate(over_episodes.mean, stderr, round(freedom) + 1)
