"""The manual's code runs, its commands are accepted, and what it says of them holds."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import typer
import yaml

import detenv
import planners
import planners.rl
from planners.cli import app

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
LESSONS = [DOCS / "tutorial.md", *sorted(DOCS.glob("recipes/*.md"))]

BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```\n', re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^(?: {4}|\$ )?detenv ((?:.*\\\n)*.*)", re.MULTILINE)
BRIEFLY = {
    "run": ["--episodes", 2],
    "compare": ["--episodes", 2, "--training-seeds", 1],
    "train": ["--episodes", 2, "--timesteps", 1, "--param", "num_envs=8", "--against", "nominal"],
}


@pytest.fixture(autouse=True)
def _forget_the_readers_module(monkeypatch):
    """Other tests write a mine.py too, and must not find this one."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    sys.modules.pop("mine", None)


def read(page):
    return page.read_text("utf-8")


def name_of(page):
    return page.name


def commands(page):
    """From the shell blocks, fenced or indented."""
    fenced = [code for language, _, code in BLOCK.findall(read(page)) if language == "sh"]
    indented = re.findall(r"^(?: {4}.*\n)+", BLOCK.sub("", read(page)), re.MULTILINE)
    lines = COMMAND.findall("".join(fenced + indented))
    return [shlex.split(line.replace("\\\n", ""), comments=True) for line in lines]


def without_numbers(text):
    return [re.sub(r"[\d\s.─-]", "", line) for line in text.splitlines() if line != "..."]


def tutorial_holds(comparison, adversary, informed, **_):
    nominal, planner, ppo = comparison.standings.values()
    assert planner.discounted_return.mean > ppo.discounted_return.mean
    assert ppo.discounted_return.mean > nominal.discounted_return.mean + 1
    assert planner.detection_per_step.mean < nominal.detection_per_step.mean / 4
    assert max(adversary.mean, informed.mean) < nominal.detection_per_step.mean / 3


def floor_plan_holds(centres, routes, **_):
    assert centres[routes["RiskMap"][0], 1].min() < 1.6 < centres[routes["nominal"][0], 1].min()


def secret_places_holds(agents, problem, result, **_):
    graph = planners.evaluate(
        agents["BeliefGraph"], problem, episodes=50, alarm=0.8, audit="informed"
    )
    assert graph.alarm_rate.mean < 0.1 < 0.7 < graph.audit_alarm_rate.mean
    assert max(result.alarm_rate.mean, result.audit_alarm_rate.mean) < 0.5


def hidden_goal_holds(in_goals, goal, known, **_):
    assert in_goals[:4, goal] == pytest.approx(0.5, abs=0.05)
    assert in_goals[-1, goal] > 0.9
    assert known < 2


def sensor_placement_holds(naive, best, **_):
    assert max(naive, key=lambda cell: naive[cell].detection_per_step.mean) == (0, 6)
    assert best == (2, 3)


def your_own_agent_holds(comparison, learnt, problem, result, **_):
    bar = comparison["nominal"].discounted_return.mean + 0.2
    assert comparison["Cautious"].discounted_return.mean > bar
    assert planners.evaluate(learnt, problem, episodes=200).discounted_return.mean > bar
    assert result.audit_detection_per_step.mean != result.detection_per_step.mean


CLAIMS = {
    "tutorial.md": tutorial_holds,
    "floor-plan.md": floor_plan_holds,
    "secret-places.md": secret_places_holds,
    "hidden-goal.md": hidden_goal_holds,
    "sensor-placement.md": sensor_placement_holds,
    "your-own-agent.md": your_own_agent_holds,
}


@pytest.fixture
def folder(page, tmp_path, monkeypatch):
    """Where a reader would be: beside the examples, and the files that the page has them write."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for _, title, code in BLOCK.findall(read(page)):
        if title:
            (tmp_path / title).write_text(code, "utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if "```python" in read(page)], ids=name_of)
def test_the_examples_run(page, folder, capsys):
    namespace, printed = {"__name__": "__main__"}, []
    for language, _, code in BLOCK.findall(read(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            printed = without_numbers(capsys.readouterr().out)
        elif language == "text" and page in (README, *LESSONS) and "@ ego" not in code:
            assert set(without_numbers(code)) <= set(printed)
    if page in LESSONS:
        CLAIMS[page.name](**namespace)
        for picture in re.findall(r"images/([\w.-]+)\)", read(page)):
            assert (folder / picture).exists()


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=name_of)
def test_the_commands_parse(page):
    known = typer.main.get_command(app).commands
    for name, *arguments in commands(page):
        known[name].make_context(name, arguments)


@pytest.mark.parametrize("page", list(filter(commands, LESSONS)), ids=name_of)
def test_the_lessons_commands_run(page, folder, cli):
    for name, *arguments in commands(page):
        result = cli(name, *arguments, *BRIEFLY.get(name, []))
        if "plan.png" in arguments:  # The page says that this one stops, once it has drawn.
            assert "there is no start" in result.err
            assert (folder / "plan.png").exists()
        else:
            assert result.status == 0, result.err


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", BLOCK.sub("", read(page)))
    for path, anchor in targets:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\((docs/[\w/-]+\.md)", read(README)))
    assert listed == {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}


def test_the_api_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (.*)", read(DOCS / "api.md"), re.MULTILINE))
    public = {
        f"{at.__name__}.{name}" for at in (detenv, planners, planners.rl) for name in at.__all__
    }
    assert (public | {"detenv.plot_map"}) - listed == {"planners.rl.train"}  # It is planners.train.


def test_the_citation_names_this_version():
    project = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]
    citation = yaml.safe_load(read(ROOT / "CITATION.cff"))
    assert (citation["version"], citation["license"]) == (project["version"], project["license"])


def test_the_secret_in_town_tells_the_agents_apart(cli, tmp_path, monkeypatch):
    [command] = commands(DOCS / "recipes/secret-places.md")
    monkeypatch.chdir(ROOT)
    printed = cli(*command, "--episodes=100", "--out", tmp_path).out
    [row] = re.findall(r"^alarm rate(.*)", printed, re.MULTILINE)
    nominal, *others = map(float, row.replace("%", "").split())
    assert max(others) < 15 < 70 < nominal
