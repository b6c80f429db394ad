import matplotlib
import pytest
from matplotlib.colors import to_hex
from PIL import Image

from detenv.drawing.style import COLORS, new_figure, plain, save_figure


def labelled(*labels):
    figure = new_figure(3, 2)
    axes = figure.subplots()
    for label in labels:
        axes.plot([0, 1], label=label)
    return figure, axes.legend()


def test_a_figure_takes_the_look_without_changing_the_users_settings():
    before = dict(matplotlib.rcParams.copy())
    _, legend = labelled("a", "b")
    assert [to_hex(line.get_color()) for line in legend.get_lines()] == list(COLORS[:2])
    assert dict(matplotlib.rcParams.copy()) == before


def test_users_text_stays_text(tmp_path):
    names = ["_hidden", r"$\nonsense{$", "two\nlines", "\N{HIRAGANA LETTER A}"]
    figure, legend = labelled(*map(plain, names))
    save_figure(figure, tmp_path / "figure.png")  # Mathtext would raise, a missing glyph warn.
    assert len(legend.get_texts()) == len(names)
    assert plain("two\nlines") == r"two\nlines"
    with Image.open(tmp_path / "figure.png") as image:
        assert image.size == (600, 400)


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path = tmp_path / "figure.png"
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match="nonsense"):
        save_figure(labelled(r"$\nonsense{$")[0], path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
