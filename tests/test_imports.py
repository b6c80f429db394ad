import subprocess
import sys

import pytest

import detenv
import planners


def modules_after(code):
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_neither_package_loads_torch_matplotlib_or_dask():
    loaded = modules_after("from detenv import *\nfrom planners import *")
    assert not loaded & {"torch", "matplotlib", "distributed"}


def test_the_env_does_not_need_the_planners():
    assert "planners" not in modules_after("from detenv import *")


def test_the_command_starts_without_the_numerical_libraries():
    assert not modules_after("import planners.cli") & {"numpy", "numba", "gymnasium"}


@pytest.mark.parametrize("package", [detenv, planners])
def test_every_public_name_is_documented(package):
    assert all(getattr(package, name).__doc__ for name in package.__all__)
