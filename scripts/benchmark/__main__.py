"""Measure detenv beside its peers: `python scripts/benchmark [SECTION ...]`.

Needs the `rl` and `bench` extras. Both sides of each ratio run in this process, turn about, on
one core, and their answers are checked against each other. Run it on an idle machine.
"""

import argparse
import importlib
import os

SECTIONS = (
    "search",
    "depth",
    "grid",
    "envs",
    "growth",
    "startup",
    "optimality",
    "anytime",
    "sensors",
    "reading",
    "routes",
    "covert",
    "learning",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all by default"
)
chosen = parser.parse_args().sections or SECTIONS
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")

os.environ.setdefault("OMP_NUM_THREADS", "1")
for section in chosen:
    importlib.import_module(section).main()
