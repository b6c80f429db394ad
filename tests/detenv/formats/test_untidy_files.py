"""Files as people save them load alike, and damaged ones raise only `FileError`."""

import pickle
import random
import re
from pathlib import Path

import pytest

import detenv

ROOT = Path(__file__).parents[3]
EXAMPLES = ROOT / "examples"
RADARS = [(1, 10)]
LOADERS = {
    "courtyard.txt": detenv.load,
    "museum.toml": detenv.load,
    "forager.toml": detenv.load,
    "courier.POMDP": detenv.load,
    "harbour.map": lambda path: detenv.load(path, start=(3, 0), target=(3, 9), radars=RADARS),
    "harbour.scen": lambda path: detenv.load(EXAMPLES / "harbour.map", scen=path, radars=RADARS),
}
SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.replace("# A", "# Café à").encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "spaces and blank lines": lambda text: "\n" + text.replace("\n", " \t\n\n"),
    "no last line end": str.rstrip,
}
SPLINTERS = [
    *"\n\0:*#[]{}=,'\"-.STR@é",
    *("0", "1", "-1", "1e308", "1e-320", "nan", "inf", "9" * 30, "true", "[]", "[[0, 1]]", "{}"),
    *("uniform", "identity", "reset", "start", "'x'", "2020-01-01", "'''", ""),
]


@pytest.mark.parametrize("name", LOADERS)
def test_however_a_file_is_saved_it_loads_alike(write, contents, name):
    load, text = LOADERS[name], (EXAMPLES / name).read_text()
    expected = contents(load(EXAMPLES / name).model)
    for habit, save in SAVED_AS.items():
        assert contents(load(write(name.swapcase(), save(text))).model) == expected, habit


@pytest.mark.parametrize(
    ("name", "word", "line"), [("forager.toml", "hedge", 4), ("courier.POMDP", "street", 4)]
)
def test_a_name_in_a_legacy_code_page_is_not_guessed(write, refused, name, word, line):
    text = (EXAMPLES / name).read_text().replace(word, "allée")
    assert detenv.load(write(name, text)).model.state_names[1] == "allée"
    refused(write(name, text.encode("cp1252")), line, "UTF-8")


def test_files_that_cannot_be_read(tmp_path, write, refused):
    error = refused(tmp_path / "absent.toml", None, "no such file")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
    refused(write("m.json", "{}"), None, ".toml")
    refused(write("m.txt", b"PK\3\4\0\0\0"), None, "not a text file")
    refused(write("m.toml", "a = " + "[" * 5000), None, "nest")


def faults_of(load, write, name, mutants):
    """The messages of the mutants that do not load. Any other exception fails the test."""
    faults = []
    for mutant in mutants:
        try:
            load(write(name, mutant))
        except detenv.FileError as error:
            faults.append(str(error))
    return faults


def mutated(text, rng):
    pieces = re.findall(r"\w[\w.]*|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        pieces[at : at + rng.choice([0, 1, 1, 5])] = [rng.choice(rng.choice([SPLINTERS, pieces]))]
    return "".join(pieces[: rng.randrange(10 * len(pieces))])


@pytest.mark.filterwarnings("ignore:discount=.* hides the target")
@pytest.mark.parametrize("name", LOADERS)
def test_fuzzed_text_raises_only_the_documented_error(write, name):
    rng, text = random.Random(0), (EXAMPLES / name).read_text()
    faults = faults_of(LOADERS[name], write, name, (mutated(text, rng) for _ in range(250)))
    assert len(faults) > 100
    assert all(len(fault.splitlines()) == 1 for fault in faults)


def test_fuzzed_archives_raise_only_the_documented_error(write):
    rng, raw = random.Random(0), (ROOT / "tests/data/model-v1.npz").read_bytes()
    places = rng.sample(range(len(raw)), 150)
    mutants = (raw[:at] + rng.randbytes(2) + raw[at + 2 :] for at in places)
    assert len(faults_of(detenv.load, write, "m.npz", mutants)) > 50
