import base64
import io
import sys
from pathlib import Path

import pytest
from PIL import Image

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

CELLS = {
    "setup": f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import detenv, planners
problem = detenv.load("three-state")
agent = planners.Lookahead(problem, horizon=2)
few = dict(episodes=4, steps=5)
""",
    "planner": "agent",
    "evaluation": "planners.evaluate(agent, problem, **few)",
    "comparison": "(compared := planners.compare({'<b>mine</b>': agent}, problem, **few))",
    "recording": "planners.record(agent, problem, **few)",
    "plot": "compared.plot()",
    "map": "detenv.plot_map(detenv.load('corridors'))",
    "pyplot": "from matplotlib import pyplot; pyplot.close(pyplot.figure())",
    "plot after pyplot": "compared.plot()",
}


@pytest.fixture(scope="module")
def shown():
    """What each cell displays in a real kernel: a list of dicts, by media type."""
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS.values()]
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(cells=cells), timeout=600)
    manager = client.create_kernel_manager()
    manager.kernel_spec.argv[0] = sys.executable  # Not whichever Python the user has registered.
    client.execute(cleanup_kc=True)
    return {
        name: [output.data for output in cell.outputs if "data" in output]
        for name, cell in zip(CELLS, cells, strict=True)
    }


@pytest.mark.parametrize("cell", ["plot", "map", "plot after pyplot"])
def test_a_figure_shows_once(shown, cell):
    [data] = shown[cell]
    with Image.open(io.BytesIO(base64.b64decode(data["image/png"]))) as image:
        assert len(image.getcolors(10**6)) > 100


@pytest.mark.parametrize("cell", ["evaluation", "comparison", "recording"])
def test_a_result_shows_as_a_table(shown, cell):
    [data] = shown[cell]
    assert "<table" in data["text/html"]
    assert "detection" in data["text/html"]


def test_a_users_name_stays_text_in_a_table(shown):
    assert "&lt;b&gt;mine&lt;/b&gt;" in shown["comparison"][0]["text/html"]


def test_a_planner_shows_its_settings(shown):
    [data] = shown["planner"]
    assert "Lookahead" in data["text/plain"]
    assert "horizon=2" in data["text/plain"]
