"""A comparison as text. Agents are its columns, since a dozen measures would not fit across."""

import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest

from rich.cells import cell_len

from planners.evaluation.measures import SIGHTINGS
from planners.evaluation.reports import html_table
from planners.evaluation.standings import Ranking, Standing, headline
from planners.evaluation.suboptimality import CONFIDENCE
from planners.statistics import Estimate

_GAP, _NAME_WIDTH, _NOTE_WIDTH = 2, 10, 80
_UNKNOWN = "-"

Measure = tuple[str, Callable[[Standing], str]]
Column = tuple[list[str], list[str]]  # the lines of its heading, and its cells


def tabulate(comparison: Ranking, *, width: float = math.inf) -> str:
    """The table and its notes. To fit `width`, names wrap, and then agents move to more blocks."""
    labels, cells = zip(*_measures(comparison), strict=True)
    first: Column = [""], list(labels)
    columns = [
        ([_visible(name)], [cell(standing) for cell in cells])
        for name, standing in comparison.standings.items()
    ]
    if _width([first, *columns]) > width:
        room = width - _width([first]) - _GAP
        columns = [(_wrapped(name, room), body) for [name], body in columns]
    blocks = [[first]]
    for column in columns:
        if len(blocks[-1]) > 1 and _width([*blocks[-1], column]) > width:
            blocks.append([first])
        blocks[-1].append(column)
    notes = (textwrap.fill(note, int(min(width, _NOTE_WIDTH))) for note in _notes(comparison))
    title = _visible(headline(comparison))
    title = textwrap.fill(title, int(width)) if len(title) > width else title
    return "\n\n".join([title, *map(_block, blocks), "\n".join(notes)])


def as_html(comparison: Ranking) -> str:
    standings = comparison.standings
    rows = [[label, *map(cell, standings.values())] for label, cell in _measures(comparison)]
    return html_table(headline(comparison), ["", *standings], rows, _notes(comparison))


def _measures(comparison: Ranking) -> Iterator[Measure]:
    standings, best = comparison.standings.values(), comparison[comparison.best]
    number = _format_for(max(abs(standing.discounted_return.mean) for standing in standings))

    def margin(estimate: Estimate) -> str:
        return _UNKNOWN if math.isnan(estimate.margin) else f"±{number(estimate.margin)}"

    def seed(pick: Callable[[list[float]], float]) -> Callable[[Standing], str]:
        return lambda s: number(pick(s.seed_returns)) if len(s.runs) > 1 else ""

    informed = comparison.settings["rank_by"] == "informed"
    yield (
        "informed return" if informed else "discounted return",
        lambda s: number(s.ranked_return.mean),
    )
    yield "  95% interval", lambda s: margin(s.ranked_return)
    if any(len(standing.runs) > 1 for standing in standings):
        yield "  worst seed", seed(min)
        yield "  best seed", seed(max)
    yield (
        "difference from best",
        lambda s: "best" if s is best else number(s.difference_from_best.mean),
    )
    yield "  95% interval", lambda s: "" if s is best else margin(s.difference_from_best)
    if comparison.optimum is not None:
        yield "optimum within*", lambda s: number(s.distance_from_optimum)
    if best.audit_return:
        other = "discounted_return" if informed else "audit_return"
        label = "return by the adversary" if informed else "return by the audit"
        yield label, lambda s: number(getattr(s, other).mean)
    reward = _format_for(max(abs(standing.reward_per_step.mean) for standing in standings))
    yield "reward per step", lambda s: reward(s.reward_per_step.mean)
    for name, (label, spec) in SIGHTINGS.items():
        for shown, measure in ((label, name), ("  by the audit", f"audit_{name}")):
            if getattr(best, measure):
                yield shown, _mean_of(measure, spec)
    if comparison.problem.model.terminal:
        yield "arrival rate", _mean_of("arrival_rate", ".1%")
        yield "steps per episode", _mean_of("episode_length", ".1f")
    yield "replaced actions", _mean_of("replaced_per_step", ".2%")
    for label, measure in (("", "surprised_per_step"), ("audit ", "audit_surprised_per_step")):
        if any(getattr(s, measure) and getattr(s, measure).mean for s in standings):
            yield f"{label}surprises", _mean_of(measure, ".2%")
    yield "time to prepare", lambda s: _duration(s.seconds_to_prepare)
    yield "time per decision", lambda s: _duration(s.seconds_per_decision)


def _notes(comparison: Ranking) -> Iterator[str]:
    settings = comparison.settings
    if comparison.optimum is not None:
        lower, upper = comparison.optimum
        most = math.ceil(upper * 1e4) / 1e4
        where = (
            f"lie in [{math.floor(lower * 1e4) / 1e4}, {most}]"
            if lower > -math.inf
            else f"be at most {most}"
        )
        yield (
            f"* Statistical, at {CONFIDENCE:.1%} confidence for each agent: the most by which its "
            f"return falls short of the optimum, allowing for the worst after step "
            f"{settings['steps']}. The optimum is certified to {where}."
        )
    seeds = {len(standing.seed_returns) for standing in comparison.standings.values()} - {0}
    if counts := " or ".join(map(str, sorted(seeds - {1}))):
        yield f"Figures are means over an agent's {counts} seeds, whose spread is in its intervals."
    if 1 in seeds:
        yield "An agent that depends on a seed was made once: its intervals leave out that luck."
    if settings["alarm"] is not None:
        yield f"The alarm is a detection of {settings['alarm']:g} or more, after the first action."
    if len(comparison.standings) > 1:
        yield "Differences are paired: all agents met the same random numbers."
    if settings["audit"] == "informed":
        ranked = " The informed return charges detection at its belief."
        yield "The audit's observer knows each agent's policy." + ranked * (
            settings["rank_by"] == "informed"
        )
    elif settings["audit"] is not None:
        given = (
            f"{key}={value}" if isinstance(value, str | float) else f"its own {key}"
            for key, value in settings["audit"].items()
        )
        yield f"The audit's observer has {', '.join(given) or 'the default settings'}."
    if not comparison.problem.model.terminal:
        yield "There is no arrival rate, since no state is terminal."
    yield "Time per decision is a batch's time over its size; a lone decision takes longer."


def _mean_of(measure: str, spec: str) -> Callable[[Standing], str]:
    return lambda standing: format(getattr(standing, measure).mean, spec)


def _format_for(largest: float) -> Callable[[float | None], str]:
    """One format for a row: three decimals, unless the problem's scale calls for others."""
    spec = "z.3f" if largest == 0 or 0.05 <= largest < 1e4 else "z.4g"
    return lambda value: _UNKNOWN if value is None or math.isnan(value) else format(value, spec)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return _UNKNOWN
    units = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((pair for pair in units if seconds >= pair[0]), units[-1])
    amount = seconds / size
    return f"{amount:.{0 if amount >= 10 else 1 if amount >= 1 else 2}f} {unit}"


def _visible(text: str) -> str:
    return text if text.isprintable() else repr(text)


def _wrapped(name: str, room: float) -> list[str]:
    """`name` on short lines, broken after punctuation, or anywhere if a part exceeds `room`."""
    most, lines = max(int(room), _NAME_WIDTH), [""]
    for part in re.findall(rf"[^-:,/_ ]{{1,{most - 1}}}[-:,/_ ]?|.", name):
        if lines[-1] and cell_len(lines[-1] + part) > _NAME_WIDTH:
            lines.append("")
        lines[-1] += part
    return [line.strip() for line in lines]


def _width(columns: Sequence[Column]) -> int:
    return sum(max(map(cell_len, [*head, *body])) + _GAP for head, body in columns) - _GAP


def _block(columns: Sequence[Column]) -> str:
    widths = [_width([column]) for column in columns]

    def line(cells: Sequence[str]) -> str:
        padded = (" " * (w + _GAP - cell_len(c)) + c for c, w in zip(cells, widths, strict=True))
        return (cells[0].ljust(widths[0]) + "".join([*padded][1:])).rstrip()

    heads, bodies = zip(*columns, strict=True)
    header = [*zip_longest(*(head[::-1] for head in heads), fillvalue="")][::-1]
    rows = zip(*bodies, strict=True)
    return "\n".join([*map(line, header), "─" * _width(columns), *map(line, rows)])
