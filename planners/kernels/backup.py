"""The Bellman backup over (state, belief), shared by every planner.

The belief moves with the observation alone, so a value is a vector over states at each belief:

    A(a)    = Σ_y sensor[a, y] V(state[a], belief after y)         `fold`
    Q(x, u) = stage(x, u) + γ Σ_a moves[(x, u), a] A(a)            `back_up`

Arrays of values are [states, plans, lanes]. A lane is a belief. A plan is a sequence of actions:
an open-loop search keeps one value for each, and a closed-loop search only the best.
"""

import math
from typing import NamedTuple

from detenv.arrays import Bools, Floats, Ints
from detenv.kernels.compiler import kernel
from detenv.kernels.filter import Forecast
from detenv.kernels.rules import Rules, Weights, allow, is_safe, reward, surprise_risk
from detenv.kernels.sparse import Sparse, entries, mix


class Step(NamedTuple):
    """One step of the ego from a few states s, with arrivals and observations renumbered."""

    states: Ints  # [s]
    moves: Sparse  # [(s, u), a]
    arrivals: Ints  # [a]: the filter's number for each
    successor: Ints  # [a]: where its state stands among the next step's `states`
    emitters: Sparse  # [y, a]
    observations: Ints  # [y]: the model's number for each
    wanted: Bools  # [Y]: the same, as a mask


@kernel
def stage_rewards(
    rules: Rules, weights: Weights, states: Ints, beliefs: Floats, out: Floats
) -> None:
    """out[s, u, j] = the reward of u in state s at belief j, if nothing surprises."""
    for s, x in enumerate(states):
        for u in range(out.shape[1]):
            nominal, detection, stage = rules.rewards[x, u], beliefs[x], out[s, u]
            if rules.terminal[x]:
                stage[:] = 0.0
                continue
            for j in range(len(stage)):
                stage[j] = reward(weights, nominal, detection[j], 0.0)


@kernel
def prohibit(
    rules: Rules,
    states: Ints,
    beliefs: Floats,
    alarms: Floats,
    strict: bool,
    mask: Bools,
    stage: Floats,
) -> None:
    """Set the stage reward of each prohibited action to minus infinity.

    In a dead end, charge the expected surprise cost instead, unless `strict`. `mask` is scratch.
    """
    for s, x in enumerate(states):
        for j in range(beliefs.shape[1]):
            if is_safe(rules, x, beliefs[x, j]):
                continue
            dead_end = allow(rules, x, alarms, j, mask)
            for u in range(len(mask)):
                if not mask[u] or (dead_end and strict):
                    stage[s, u, j] = -math.inf
                elif dead_end:
                    risk = surprise_risk(rules, x, u, alarms, j)
                    stage[s, u, j] += reward(rules.weights, 0.0, 0.0, risk)


@kernel
def fold(step: Step, first: int, children: Floats, out: Floats) -> None:
    """out[a, p, j] += Σ_y sensor[a, y] children[successor[a], p, (y, j)]

    `children` holds a run of lanes for each of some observations, from the `first` on.
    """
    plans, lanes = out.shape[1:]
    for run in range(children.shape[2] // lanes):
        for k in entries(step.emitters, first + run):
            a, likelihood = step.emitters.columns[k], step.emitters.values[k]
            for p in range(plans):
                total, child = out[a, p], children[step.successor[a], p, run * lanes :]
                for j in range(lanes):
                    total[j] += likelihood * child[j]


@kernel
def fold_last(
    rules: Rules,
    weights: Weights,
    step: Step,
    forecast: Forecast,
    tails: Floats,
    out: Floats,
) -> None:
    """The last `fold`, which needs no posteriors if the sensor ignores the action:

    expected detection on arriving in x = predicted[x] Σ_y sensor[x, y]² scale[y]

    `tails[a, p]` is the nominal value of plan p from there. Overwrites `forecast.pooled`.
    """
    for c in range(len(forecast.live)):
        forecast.live[c] = False
    for a, x in enumerate(step.arrivals):
        c = rules.filter.signal[x]
        sharpness, predicted = forecast.pooled[c], forecast.predicted[x]
        if not forecast.live[c]:
            forecast.live[c] = True
            mix(rules.filter.squared_sensor, c, forecast.scale, sharpness)
        charged = 0.0 if rules.terminal[x] else 1.0
        for p in range(out.shape[1]):
            tail, value = tails[a, p], out[a, p]
            for j in range(len(value)):
                value[j] = reward(weights, tail, charged * predicted[j] * sharpness[j], 0.0)


@kernel
def back_up(step: Step, discount: float, stage: Floats, arrived: Floats, out: Floats) -> None:
    """out[s, u, (p, j)] = stage[s, u, j] + γ Σ_a moves[(s, u), a] arrived[a, (p, j)]"""
    n_states, n_actions, lanes = stage.shape
    for s in range(n_states):
        for u in range(n_actions):
            mix(step.moves, s * n_actions + u, arrived, out[s, u])
            for first in range(0, out.shape[2], lanes):
                value, now = out[s, u, first:], stage[s, u]
                for j in range(lanes):
                    value[j] = now[j] + discount * value[j]


@kernel
def larger(a: float, b: float) -> float:
    """`max`, without the care for NaN that stops a loop from vectorising."""
    return b if b > a else a


@kernel
def keep_best(values: Floats, out: Floats) -> None:
    """out[s, j] = max_u values[s, u, j]"""
    for s in range(len(values)):
        best = out[s]
        best[:] = -math.inf
        for u in range(values.shape[1]):
            value = values[s, u]
            for j in range(len(best)):
                best[j] = larger(best[j], value[j])


@kernel
def first_best(values: Floats, tie: float, out: Ints) -> None:
    """out[i] = the first u whose values[i, u] is within tie * max(1, |best|) of the best."""
    for i in range(len(values)):
        best = -math.inf
        for value in values[i]:
            best = max(best, value)
        out[i] = 0
        while values[i, out[i]] < best - tie * max(1.0, abs(best)):
            out[i] += 1
