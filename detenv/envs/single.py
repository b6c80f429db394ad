"""The environment behind `gym.make`."""

from typing import Any

import gymnasium as gym
import numpy as np

from detenv import checks
from detenv.arrays import Bools, Floats, Ints
from detenv.drawing.renderer import RENDER_FPS, RENDER_MODES, Renderer
from detenv.envs import contract
from detenv.envs.copies import Copies
from detenv.loading import Source, load

Observation = dict[str, Any]


class DetectionEnv(gym.Env[Observation, Any]):
    """Do a job in an MDP while an adversary tracks you.

    ## Actions
    `Discrete(U)`. A prohibited action, False in `action_masks()`, is handled by `on_prohibited`:
    "replace" applies the allowed action of highest nominal value, "allow" applies it as given,
    and "raise" raises a `ValueError`.

    ## Observation
    `{"x": int, "belief": float64[X]}`: the ego's state, and the adversary's belief about it.

    ## Reward
    `w_nominal * R(x, u) - w_detection * belief[x] - surprise_cost * surprised`, with x and the
    belief from before the step.

    ## Reset
    x is drawn from `model.start`, and the adversary's prior is conditioned on a first observation
    unless the sensor depends on the action. `options` may set "x" and "belief".

    ## Episode end
    `terminated` on entering a terminal state. `gym.make` adds truncation after 200 steps.

    ## Info
    `action_mask` (int8, for `action_space.sample`) and `y` (-1 if there was no observation).
    A step adds `nominal_reward`, `detection`, `replaced` and `surprised`.

    ## Rendering
    "rgb_array", "ansi" and "human" show the adversary's belief and the ego: on the map if the model
    has one, or else as bars. Where no window can open, "human" prints the "ansi" frames.

    ## Arguments
    `problem` is a `Problem` or anything else that `detenv.load` takes; other keywords go to `load`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(
        self,
        problem: Source | None = None,
        *,
        on_prohibited: str = "replace",
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        if render_mode is not None:  # Before the problem, which may be slow to load.
            checks.choice("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self.problem = load(problem, **overrides)
        model = self.problem.model
        self.observation_space = contract.observation_space(model)
        self.action_space = gym.spaces.Discrete(model.n_actions)
        self._ego = Copies(self.problem, 1, self._draw, on_prohibited=on_prohibited)
        self._take_views()
        self._action = np.zeros(1, np.int64)
        self._has_reset = False
        self._renderer = None if render_mode is None else Renderer(self.problem, render_mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        opening = contract.opening(self.problem, options) if options else None
        super().reset(seed=seed)
        self._ego.reset(opening=opening)
        self._has_reset = True
        observation, info = self._observe()
        if self._renderer is not None:
            self._renderer.reset(observation["x"], observation["belief"])
        return observation, info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self._has_reset:
            raise contract.reset_needed()
        self._action[0] = checks.integer("action", action, below=len(self._mask))
        outcome = self._ego.step(self._action)
        observation, info = self._observe()
        info["nominal_reward"] = outcome.nominal_reward.item()
        info["detection"] = outcome.detection.item()
        info["replaced"] = outcome.replaced.item()
        info["surprised"] = outcome.surprised.item()
        if self._renderer is not None:
            self._renderer.record(observation["x"], observation["belief"])
        return observation, outcome.reward.item(), outcome.terminated.item(), False, info

    def render(self) -> Any:
        """The present step, as `render_mode` asks."""
        if self._renderer is None:
            gym.logger.warn("nothing to render: pass render_mode= to gym.make")
            return None
        return self._renderer.render()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def action_masks(self) -> Bools:
        """[U], True for the actions allowed now."""
        if not self._has_reset:
            raise contract.reset_needed()
        return self._ego.now.mask.flatten()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take_views()  # Copying cut the old ones loose.

    def _take_views(self) -> None:
        """Rows of the batch of one. Indexing them out at every step would cost a fifth of it."""
        now = self._ego.now
        self._belief, self._mask = now.belief[0], now.mask[0].view(np.int8)

    def _observe(self) -> tuple[Observation, dict[str, Any]]:
        now = self._ego.now
        info = {"y": now.y.item(), "action_mask": self._mask.copy()}
        return {"x": now.x.item(), "belief": self._belief.copy()}, info

    def _draw(self, copies: Ints, out: Floats) -> None:
        self.np_random.random(out=out)
