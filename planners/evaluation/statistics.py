"""Means with their standard errors."""

import math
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
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval, by Student's t."""
        from scipy.special import stdtrit  # Slow to import.

        margin = float(stdtrit(self.samples - 1, 0.975)) * self.stderr
        return self.mean - margin, self.mean + margin

    def __format__(self, spec: str) -> str:
        spec = spec or ".4f"
        return f"{self.mean:{spec}} ± {self.stderr:{spec}}"

    def __str__(self) -> str:
        return format(self)
