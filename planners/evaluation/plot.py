"""A comparison as a picture: a row for each agent, and a panel for each measure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from detenv.drawing.style import COLORS, new_figure, plain
from planners.evaluation.standings import Ranking, headline
from planners.statistics import Estimate

_AGENT, _AUDIT, _OPTIMUM, _SEED = COLORS[0], COLORS[1], COLORS[2], COLORS[6]
_LONGEST_NAME = 36
_ROUNDING = 1e-12  # As a share of the largest return.


def plot_comparison(comparison: Ranking) -> Figure:
    """Means with their 95% intervals."""
    standings = list(comparison.standings.values())
    figure = new_figure(11, 1.9 + 0.4 * len(standings))
    figure.suptitle(plain(headline(comparison)), fontsize=11)
    on_grid = comparison.problem.model.grid is not None  # Where every step earns the same.
    by_informed = comparison.settings["rank_by"] == "informed"
    panels = (
        ("ranked_return", "informed return" if by_informed else "discounted return"),
        ("difference_from_best", "paired difference from best"),
        ("episode_length", "steps per episode")
        if on_grid
        else ("reward_per_step", "reward per step"),
        ("detection_per_step", "detection per step"),
    )
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (measure, label) in zip(row, panels, strict=True):
        legend = "mean and 95% interval" if axes is row[0] else None
        estimates = [getattr(s, measure) for s in standings]
        if measure == "difference_from_best":
            noise = _ROUNDING * max(abs(s.ranked_return.mean) for s in standings)
            estimates = [_zero_within(noise, estimate) for estimate in estimates]
        _dots(axes, estimates, color=_AGENT, marker="o", label=legend)
        axes.set_xlabel(label, fontsize=10)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
    returns, differences, rewards, detections = row

    returns.set_yticks(range(len(standings)), [plain(_short(n)) for n in comparison.standings])
    returns.set_ylim(len(standings) - 0.5, -0.5)
    seeds = [(value, i + 0.25) for i, s in enumerate(standings) for value in s.seed_returns]
    if seeds:
        returns.plot(*zip(*seeds, strict=True), "|", color=_SEED, label="one seed")
    if comparison.optimum is not None and by_informed:
        returns.axvline(comparison.optimum[1], color=_OPTIMUM, label="certified upper bound")
    elif comparison.optimum is not None:
        band = "certified range of the optimum"
        returns.axvspan(*comparison.optimum, color=_OPTIMUM, alpha=0.3, label=band)
        returns.use_sticky_edges = False
    differences.axvline(0, color=_SEED, linewidth=0.8, zorder=1)
    if audited := [s.audit_detection_per_step for s in standings if s.audit_detection_per_step]:
        informed = comparison.settings["audit"] == "informed"
        label = "detection by the " + ("informed observer" if informed else "audit's observer")
        _dots(detections, audited, color=_AUDIT, marker="D", fillstyle="none", label=label)
    if on_grid:
        rewards.set_xlim(0, 1.05 * rewards.get_xlim()[1])
    detections.set_xlim(-0.03, 1.03)  # Room for a marker at either end.
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _zero_within(noise: float, estimate: Estimate) -> Estimate:
    """Left in, rounding errors would be magnified to fill the panel."""
    mean, stderr = (0.0 if abs(x) <= noise else x for x in (estimate.mean, estimate.stderr))
    return replace(estimate, mean=mean, stderr=stderr)


def _dots(axes: Axes, estimates: Sequence[Estimate], **style: Any) -> None:
    axes.errorbar(
        [estimate.mean for estimate in estimates],
        range(len(estimates)),
        xerr=[estimate.margin for estimate in estimates],
        linestyle="none",
        markersize=5,
        capsize=3,
        **style,
    )


def _short(name: str) -> str:
    """Both ends of a long name, since paths differ at one and settings at the other."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"
