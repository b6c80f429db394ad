"""How kernels are compiled. Each of these needs a process of its own."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from detenv.backend import Float1D, Out, entry

TOUR = """
import gymnasium as gym
import numpy as np
import detenv, planners
from tests.strategies import random_observation, random_problem

found = []
for seed, n_states in [(0, 3), (1, 4), (3, 4), (2, 34), (5, 513)]:
    problem = random_problem(seed, n_states=n_states, exposures=True, discount=0.5)
    env = gym.make_vec("detenv/Custom-v0", 3, problem=problem)
    env.reset(seed=0)
    found += [env.step(env.action_masks().argmax(axis=1))[1].sum() for _ in range(4)]
    obs = random_observation(np.random.default_rng(seed), problem)
    found += [planners.Lookahead(problem, horizon=2).action_values(obs).max()]
    if n_states < 100:
        found += planners.bounds(problem, obs, seconds=1e-9)
print(*found)
"""


def run(code, **variables):
    command = [sys.executable, "-W", "ignore:w_detection", "-c", code]
    return subprocess.check_output(command, env=os.environ | variables, text=True).split()


def test_without_the_compiler_every_answer_is_the_same():
    compiled, plain = (np.array(run(TOUR, NUMBA_DISABLE_JIT=flag), float) for flag in "01")
    assert len(plain) == 33
    np.testing.assert_allclose(plain, compiled, rtol=1e-9)


def test_a_first_call_with_integers_harms_no_later_one():
    code = """
import numpy as np, detenv, planners
problem = detenv.load("three-state")
agent = planners.Lookahead(problem)
for kind in (int, float):
    print(*agent.score(np.array([0]), np.array([[1, 0, 0]], kind))[0])
print(problem.adversary.update([1, 0, 0], 0).sum())
"""
    *values, total = map(float, run(code))
    assert values[:2] == values[2:]
    assert max(map(abs, values)) < 10
    assert total == pytest.approx(1)


def test_budgets_do_not_pay_for_compilation():
    # Every kernel takes longer to come than the whole budget.
    code = """
import time, detenv, planners
from numba.core.dispatcher import Dispatcher
problem, compile = detenv.load("three-state"), Dispatcher.compile
def slowly(self, signature):
    time.sleep(0.25 * self.targetoptions.get("nogil", False))
    return compile(self, signature)
Dispatcher.compile = slowly
print(*planners.bounds(problem, seconds=0.24), *planners.bounds(problem, seconds=1e-9))
"""
    lower, upper, blind_lower, blind_upper = map(float, run(code))
    assert upper - lower < (blind_upper - blind_lower) / 4


def test_kernels_compile_where_numba_has_no_switch_for_its_runtime():
    code = """
from numba.core.cpu import CPUTargetOptions
for kind in CPUTargetOptions.__mro__:
    if "_nrt" in vars(kind):
        del kind._nrt
from detenv.kernels import compiler
from detenv.kernels.filter import tidy
import numpy as np
compiler._checksum = lambda folder: 1  # Apart from the cached code.
print("_nrt" in compiler._OPTIONS, tidy(np.array([[0.5, 0.5], [2.0, 0.0]])))
"""
    assert run(code) == ["False", "1"]


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="only the compiler enforces it")
def test_a_kernel_cannot_write_to_its_inputs():
    def spoil(given: Float1D, out: Out[Float1D]) -> None:
        out[0] = given[0] = 1.0

    with pytest.raises(numba.TypingError, match="readonly"):
        entry(spoil)(np.zeros(1), np.zeros(1))
