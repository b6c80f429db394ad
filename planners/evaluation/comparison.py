"""What a comparison found."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from detenv.formats.errors import FilePath
from planners.evaluation.engine import Run
from planners.evaluation.reports import json_ready, versions, write_csv, write_json
from planners.evaluation.standings import Ranking, Standing
from planners.evaluation.suboptimality import CONFIDENCE
from planners.evaluation.table import as_html, tabulate
from planners.statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("comparison.csv", "comparison.json", "comparison.png")


class Comparison(Ranking):
    """What `compare` measured. Print it for a table; `comparison[name]` is one agent's figures.

    Attributes:
        standings: each agent's `Standing`, by name.
        settings: all that it takes to repeat the comparison.
        optimum: certified (lower, upper) bounds on the optimal return, or None if not asked for.
    """

    def __str__(self) -> str:
        return tabulate(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def plot(self) -> "Figure":
        """Each agent's return, its paired difference from the best, and its detection."""
        from planners.evaluation.plot import plot_comparison

        return plot_comparison(self)

    def summary(self) -> dict[str, Any]:
        """The settings, the versions and every figure, ready for JSON."""
        agents = [
            {"agent": name, **_figures(standing), "runs": list(map(_run_summary, standing.runs))}
            for name, standing in self.standings.items()
        ]
        found = {"best": self.best, "bounds": self._bounds(), "agents": agents}
        return {"settings": json_ready(self.settings), "versions": versions(), **found}

    def save(self, folder: FilePath) -> None:
        """Write comparison.csv, comparison.json and comparison.png into `folder`."""
        from detenv.drawing.style import save_figure

        Path(folder).mkdir(parents=True, exist_ok=True)
        csv, json, png = (Path(folder, name) for name in FILES)
        write_csv(csv, self._rows())
        write_json(json, self.summary())
        save_figure(self.plot(), png)

    def _bounds(self) -> dict[str, Any] | None:
        if self.optimum is None:
            return None
        lower, upper = self.optimum
        return {
            "optimum": {"kind": "certified", "lower": lower, "upper": upper},
            "distance_from_optimum": {"kind": "statistical", "confidence": CONFIDENCE},
        }

    def _rows(self) -> list[dict[str, Any]]:
        """One for each agent. Each stands alone, so that files can be joined."""
        shared = {key: value for key, value in self.settings.items() if key != "agents"}
        shared |= _flat({"bounds": self._bounds() or {}, "version": versions()})
        return [
            {"agent": name, **_flat(_figures(self[name])), "spec": spec, **shared}
            for name, spec in self.settings["agents"].items()
        ]


def _figures(standing: Standing) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for name, value in vars(standing).items():
        if isinstance(value, Estimate):
            figures[name] = {"mean": value.mean, "stderr": value.stderr}
            if name in ("discounted_return", "audit_return", "difference_from_best"):
                figures[name]["low"], figures[name]["high"] = value.interval
        elif "seconds" in name or name == "distance_from_optimum":
            figures[name] = value
    seeds = standing.seed_returns
    spread = {
        "count": len(seeds),
        "min": min(seeds, default=None),
        "max": max(seeds, default=None),
        "std": float(np.std(seeds, ddof=1)) if len(seeds) > 1 else None,
    }
    return figures | {"seed_returns": spread}


def _run_summary(run: Run) -> dict[str, Any]:
    training = {
        "training_seed": run.training_seed,
        "timesteps": getattr(run.agent, "num_timesteps", None),
        "seconds_to_prepare": run.seconds_to_prepare,
    }
    return training | run.evaluation.summary()


def _flat(nested: Mapping[str, Any]) -> dict[str, Any]:
    """{"a": {"mean": 1, "stderr": 2}} as {"a": 1, "a_stderr": 2}."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}_{k}".removesuffix("_mean"): v for k, v in _flat(value).items()}
        else:
            flat[name] = value
    return flat
