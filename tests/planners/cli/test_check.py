import itertools
import json

import numpy as np
import pytest

import detenv
from planners.catalog import PLANNERS, make_agent
from planners.evaluation.describe import describe

OPEN_ROOM = "S.R\n...\n..T\n"


def check(cli, *arguments):
    run = cli("check", *arguments, "--json")
    assert (run.status, run.err) == (0, "")
    return json.loads(run.out)


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room.txt").write_text(OPEN_ROOM)
    return tmp_path / "room.txt"


def test_a_room_worked_by_hand(cli, room):
    facts = check(cli, room, "--set", "slip=0", "--discount", 0.5)
    assert [facts[size] for size in ("states", "terminal_states", "actions")] == [9, 1, 5]
    assert facts["grid"]["shortest_path"] == 4
    assert facts["nominal_value"] == pytest.approx(-(1 + 0.5 + 0.25 + 0.125))
    assert facts["tied_states"] == 4  # Right or down, off the last row and column.


def test_the_text_says_the_same(cli, room):
    text = " ".join(cli("check", room, "--set", "slip=0", "--discount", 0.5).out.split())
    assert "states 9 (1 terminal)" in text
    assert "nominal value -1.875 from the start" in text
    assert "in 4 of 8 states; the adversary expects the first" in text
    assert "each tied action alike" in cli("check", room, "--set", "ties=uniform").out


@pytest.mark.parametrize(
    ("settings", "possible"),
    [
        (["slip=0"], False),  # The radar could read anything, anywhere.
        (["cutoff=0.5"], False),  # The ego could slip anywhere that it could go.
        (["slip=0", "cutoff=0.5", "temperature=1"], False),
        (["slip=0", "cutoff=0.5"], True),
    ],
)
def test_whether_actions_can_be_prohibited(cli, room, settings, possible):
    flags = [word for setting in settings for word in ("--set", setting)]
    assert check(cli, room, *flags)["prohibitions"]["possible"] is possible


def test_a_prior_that_rules_out_the_start_is_not_called_safe():
    stay, sensor = [np.eye(2)] * 2, [[[1, 0], [0, 1]], [[1, 0], [0.5, 0.5]]]
    model = detenv.Model(stay, sensor, np.zeros((2, 2)), 0.9, start=[0, 1])
    assert describe(detenv.load(model, temperature=1.0)).prohibitions.possible is False
    assert describe(detenv.load(model, temperature=1.0, prior=[1, 0])).prohibitions.possible is True


def test_no_is_never_said_of_a_model_where_enumeration_finds_a_prohibition():
    generator, answers = np.random.default_rng(0), set()

    def rows(*shape):
        odds = (generator.random(shape) < 0.5) + np.eye(shape[-1])[
            generator.integers(shape[-1], size=shape[:-1])
        ]
        return odds / odds.sum(axis=-1, keepdims=True)

    for _ in range(30):
        transitions, sensor = rows(2, 3, 3), rows(3, 2)
        model = detenv.Model(transitions, sensor, generator.random((3, 2)), 0.9, start=rows(3))
        problem = detenv.load(model, temperature=float(generator.integers(2)))
        possible = describe(problem).prohibitions.possible
        answers.add(possible)
        if possible is False:
            supports = itertools.product([0, 1], repeat=3)
            for support, x in itertools.product(list(supports), range(3)):
                assert (
                    not support[x] or problem.action_mask(x, np.divide(support, sum(support))).all()
                )
    assert {True, False} <= answers


def test_planners_fit_exactly_when_they_can_be_built(cli):
    facts, problem = check(cli, "radar-grid"), detenv.load("radar-grid")
    assert list(facts["planners"]) == list(PLANNERS)
    assert [name for name, fit in facts["planners"].items() if not fit["fits"]] == [
        "value-iteration"
    ]
    assert facts["planners"][facts["default_planner"]]["fits"]
    with pytest.raises(detenv.TooLargeError):
        make_agent("value-iteration", problem)
    for name in ("lookahead", "receding-horizon"):
        deepest = int(facts["planners"][name]["detail"].split("up to ")[1].split()[0])
        make_agent(f"{name}:horizon={deepest}", problem)
        with pytest.raises(detenv.TooLargeError):
            make_agent(f"{name}:horizon={deepest + 1}", problem)


def test_an_invalid_world_gets_its_file_and_line(cli, room):
    room.write_text("S.R\n..\n..T\n")
    run = cli("check", room)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert "room.txt, line 2" in run.err
