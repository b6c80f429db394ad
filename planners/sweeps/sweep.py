"""What does hiding cost? Measure reward against detection across weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from detenv.formats.errors import FilePath
from detenv.problem import Problem
from planners.evaluation.audit import Audit
from planners.evaluation.reports import html_table, write_csv
from planners.sweeps.cells import Failure
from planners.sweeps.points import TABLE_NOTE, Point, pareto, row_of, table_of
from planners.sweeps.runner import Runner, running

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Sweep:
    """What `sweep` measured.

    Attributes:
        points: agent by agent, from the weights that care least about hiding to those that care
            most.
        failures: the cells that gave no result, each with its `cause`.
        episodes: how many were played for each seed.
    """

    points: tuple[Point, ...]
    failures: tuple[Failure, ...]
    episodes: int

    @property
    def frontier(self) -> list[Point]:
        """The points that no other beats on both reward and detection, least detected first."""
        return pareto(self.points)

    def rows(self) -> list[dict[str, Any]]:
        """The rows of frontier.csv, ready for `pandas.DataFrame`."""
        frontier = set(self.frontier)
        return [row_of(point) | {"pareto": point in frontier} for point in self.points]

    def plot(self) -> "Figure":
        """Reward against detection, and below it the arrival rate if episodes end."""
        from planners.sweeps.plot import plot_frontier

        return plot_frontier(self.points)

    def _repr_html_(self) -> str | None:
        title = f"{self.episodes} episodes for each seed; mean ± standard error"
        return html_table(title, *table_of(self.points), [TABLE_NOTE]) if self.points else None


def sweep(
    problem: Problem,
    *,
    agents: Iterable[Any] | None = None,
    weights: Iterable[tuple[float, float]] | None = None,
    seed: int = 0,
    seeds: int = 3,
    episodes: int | None = None,
    steps: int | None = None,
    audit: Audit | None = None,
    rank_by: str = "adversary",
    alarm: float | None = None,
    deterministic: bool = True,
    on_prohibited: str | None = None,
    out: FilePath | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = False,
) -> Sweep:
    """Make each agent anew for every pair of weights and every seed, and evaluate it.

    The results are the same wherever they are computed. A cell that fails gives a
    `RuntimeWarning`, and costs none of the others.

    Args:
        problem: its own weights play no part.
        agents: planners ("lookahead:horizon=4") and learners ("ppo:timesteps=50000"), by name;
            or your own planners, by class or import path. By default "nominal", and one that fits.
        weights: (w_nominal, w_detection) pairs. By default a range, from (1, 0) to (0, 1).
        seed, seeds: the sweep uses `seeds` of them, counting up from `seed`.
        episodes: for each seed. By default 500, or fewer on a large world.
        steps, audit, alarm, deterministic, on_prohibited: as in `evaluate`.
        rank_by: "informed" adds that audit, and draws the frontier by its detection.
        out: a folder for frontier.csv, frontier.png and each cell as it finishes. The same call
            resumes from it, and one with other settings is refused.
        workers: how many local processes to use; by default, one a core.
        scheduler: the address of a Dask scheduler, or a `Client`, in place of local processes.
        progress: show a progress bar on a terminal.
    """
    with running(**locals()) as runner:
        return sweep_grid(runner)


def sweep_grid(runner: Runner) -> Sweep:
    """Measure the settings' grid, and write its table and plot if there is a folder."""
    points = runner.measure(runner.settings.grid(), "sweeping")
    result = Sweep(tuple(points), tuple(runner.failures), runner.settings.episodes)
    if runner.folder and points:
        from detenv.drawing.style import save_figure

        write_csv(runner.folder.path / "frontier.csv", result.rows())
        save_figure(result.plot(), runner.folder.path / "frontier.png")
    return result
