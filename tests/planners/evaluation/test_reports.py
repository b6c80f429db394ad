import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest

from planners.evaluation.reports import versions, write_csv, write_json


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_csv_keeps_numbers_and_text_and_leaves_the_missing_empty(tmp_path):
    rows = [{"a": np.float64(-1 / 3), "b": 'x,"é"\r\ny'}, {"a": math.nan, "c": {"k": (1, 2)}}]
    write_csv(tmp_path / "t.csv", iter(rows))
    assert read(tmp_path / "t.csv") == [
        {"a": repr(-1 / 3), "b": 'x,"é"\r\ny', "c": ""},
        {"a": "", "b": "", "c": '{"k": [1, 2]}'},
    ]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1"])
def test_csv_text_is_never_a_formula(tmp_path, text):
    write_csv(tmp_path / "t.csv", [{text: text}])
    assert read(tmp_path / "t.csv") == [{f"'{text}": f"'{text}"}]


def test_json_is_strict(tmp_path):
    write_json(tmp_path / "t.json", {"a": np.array([1, np.inf]), "b": (np.int64(2), Path("p"))})
    assert json.loads((tmp_path / "t.json").read_text()) == {"a": [1, None], "b": [2, "p"]}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_json(tmp_path / "t.json", 1)
    with pytest.raises(TypeError):
        write_json(tmp_path / "t.json", object())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["1\n"]


def test_versions_are_the_installed_ones():
    assert versions()["numpy"] == np.__version__
