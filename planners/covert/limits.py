"""Which problems `Covert` takes on, and with how large a memory."""

from typing import NoReturn

from detenv import checks
from detenv.advice import Advice, Agent, Keyword
from detenv.problem import Problem
from planners.covert.game import Game, game_of
from planners.search.limits import checked_limit, spell

MAX_SIZE = 1e8
_DEFAULT_SIZE = 4e7
_USEFUL_NODES, _AMPLE_NODES = 1000, 16_000
# Laying out the game reads every pair of states, and every entry of the sensor, however faint.
_PAIRS_PER_OPERATION, _ENTRIES_PER_OPERATION = 100, 30


def checked_game(
    problem: Problem, nodes: int | None, max_size: float, *, fill: bool = False
) -> tuple[Game, int]:
    """The game, and `nodes` or the default, if they fit. To `fill` is to take all the room."""
    model, max_size = problem.model, checked_limit(max_size)
    nodes = None if nodes is None else checks.integer("nodes", nodes, least=1)
    if problem.w_detection < 0:
        cause = f"Covert only hides, but w_detection = {problem.w_detection:g} asks to be seen: "
        raise ValueError(Advice(cause, "use ", Agent("Lookahead")))
    if model.n_observations is None:
        _refuse("Covert follows every joint observation, and this world has too many to list")
    moves = sum(matrix.nnz for matrix in model.transitions)
    entries = model.joint.outcomes[model.joint.signal].sum() / _ENTRIES_PER_OPERATION
    pairs = model.n_states**2 / _PAIRS_PER_OPERATION
    _check_room(max(moves, model.n_observations, entries, pairs), max_size)
    game = game_of(problem)
    _check_room(game.cost, max_size)
    room = int(min(max_size / game.cost, 1e9))
    if nodes is None:
        default = min(max(int(_DEFAULT_SIZE / game.cost), _USEFUL_NODES), _AMPLE_NODES, room)
        return game, room if fill else default
    if nodes > room:
        cause = f"{nodes} nodes take {spell(nodes * game.cost)} operations a pass, above "
        cause += f"max_size = {max_size:.2g}: give "
        raise checks.TooLargeError(Advice(cause, Keyword("nodes", str(room)), " or fewer"))
    return game, nodes


def checked_nodes(problem: Problem, nodes: int | None = None, max_size: float = MAX_SIZE) -> int:
    """`nodes`, or the default, if `Covert` takes on `problem`. Nothing is solved."""
    return checked_game(problem, nodes, max_size)[1]


def _check_room(cost: float, max_size: float) -> None:
    if cost * _USEFUL_NODES > max_size:
        _refuse(
            f"this world is too large for Covert: a memory of {_USEFUL_NODES} nodes needs a "
            f"max_size of {cost * _USEFUL_NODES:.2g} or more, not {max_size:.2g}"
        )


def _refuse(cause: str) -> NoReturn:
    advice = Advice(cause, ". To mislead the assumed adversary instead, use ", Agent("RiskMap"))
    raise checks.TooLargeError(advice)
