"""Draw a learning curve against other agents' scores."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from detenv.drawing.style import COLORS, new_figure, plain
from planners.statistics import Estimate


def draw_learning_curve(
    title: str, learner: str, points: Mapping[int, Estimate], rivals: Mapping[str, Estimate]
) -> Figure:
    """`points` by timesteps as a curve, and each rival as a level line, with 95% intervals."""
    figure = new_figure(6.4, 4.0)
    axes = figure.add_subplot()
    timesteps, means = list(points), [score.mean for score in points.values()]
    lows, highs = np.transpose([score.interval for score in points.values()])
    axes.plot(timesteps, means, "o-", markersize=3, zorder=3, label=_label(learner, means[-1]))
    axes.fill_between(timesteps, lows, highs, color=COLORS[0], alpha=0.2, linewidth=0)
    for (name, score), color in zip(rivals.items(), cycle(COLORS[1:])):
        axes.axhline(score.mean, color=color, linestyle="--", label=_label(name, score.mean))
        if score.samples > 1:
            axes.axhspan(*score.interval, color=color, alpha=0.15, linewidth=0)
    axes.set_title(plain(title), loc="left", fontsize=11)
    axes.set(xlabel="timesteps of training", ylabel="discounted return")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _label(name: str, mean: float) -> str:
    return plain(f"{name}: {mean:.2f}")
