"""The environment behind `gym.make_vec`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from detenv import checks
from detenv.arrays import Bools, Floats, Ints
from detenv.drawing.renderer import RENDER_FPS, RENDER_MODES, Renderer
from detenv.envs import contract
from detenv.envs.copies import Copies
from detenv.envs.registry import EPISODE_STEPS
from detenv.kernels.episode import Opening
from detenv.kernels.streams import Streams
from detenv.loading import Source, load

Arrays: TypeAlias = dict[str, Any]
Seeds: TypeAlias = int | Sequence[int | None] | None

STEP_KEYS = ("nominal_reward", "detection", "replaced", "surprised")
"""What a step's info holds beyond a reset's."""

_COMPANIONS = [(key, f"_{key}") for key in STEP_KEYS]
_NO_LIMIT = -1


class DetectionVectorEnv(VectorEnv[Arrays, Any, Any]):
    """`num_envs` copies of `DetectionEnv`, stepped in one compiled call.

    Each copy has its own random stream. After `reset(seed=s)`, copy i equals a single env seeded
    with s + i, draw for draw and across autoresets.

    Args:
        problem: a `Problem` or anything else that `detenv.load` takes; other keywords go to `load`.
        max_episode_steps: as for `gym.make`, None means 200 and -1 means no limit.
        autoreset_mode: a `gymnasium.vector.AutoresetMode`, or its value, such as "SameStep".
        on_prohibited, render_mode: as for `DetectionEnv`.
    """

    metadata = {  # noqa: RUF012 (Gymnasium declares it an instance variable.)
        "render_modes": list(RENDER_MODES),
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        problem: Source | None = None,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        on_prohibited: str = "replace",
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.num_envs = count = checks.integer("num_envs", num_envs, least=1)
        self.max_episode_steps = _step_limit(max_episode_steps)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self._resets_at_once = self.autoreset_mode is AutoresetMode.SAME_STEP
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.problem = load(problem, **overrides)

        model = self.problem.model
        self.single_observation_space = contract.observation_space(model)
        self.single_action_space = gym.spaces.Discrete(model.n_actions)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self._streams = Streams.independent(np.random.default_rng(), count)
        self._copies = Copies(self.problem, count, self._streams, on_prohibited=on_prohibited)
        self._everyone = np.ones(count, np.bool_)
        # One clock and a deadline per copy cost less than a counter per copy.
        self._clock = 0
        self._deadlines = np.zeros(count, np.int64)
        self._ended = np.zeros(count, np.bool_)  # and not yet reset
        self._has_reset = False
        self._renderers: list[Renderer] = []
        if render_mode is not None:
            self._renderers = [Renderer(self.problem, render_mode) for _ in range(count)]

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Arrays, Arrays]:
        """Reset every copy, or those that are True in `options["reset_mask"]`.

        `seed` is one integer, or a list with an integer or None for each copy. The options "x" and
        "belief" apply to every copy that is reset now, and not to later autoresets.
        """
        options = dict(options or {})  # Wrappers still need the caller's reset_mask.
        chosen = self._checked_mask(options.pop("reset_mask", self._everyone))
        opening = contract.opening(self.problem, options) if options else None
        seeds = {i: own for i, own in _seeds_by_copy(seed, self.num_envs).items() if chosen[i]}
        if seeds:
            self._streams.states[list(seeds)] = Streams.like_gymnasium([*seeds.values()]).states
            super().reset(seed=seeds.get(0))
        self._begin(chosen, opening)
        self._ended = self._ended & ~chosen
        self._has_reset = True
        return self._observation(), self._reset_info(chosen)

    def step(self, actions: Any) -> tuple[Arrays, Floats, Bools, Bools, Arrays]:
        """Apply one action in each copy, and autoreset as `autoreset_mode` says."""
        self._require_reset()
        outcome = self._copies.outcome
        if np.count_nonzero(self._ended):
            stepped = self._step_around_ended(actions)
        else:
            stepped = self._everyone
            self._copies.step(self._checked_actions(actions))
            self._clock += 1
        if self._renderers:
            self._show(stepped, Renderer.record)
        reward, terminated = outcome.reward.copy(), outcome.terminated.copy()
        truncated = self._deadlines == self._clock
        ended = terminated | truncated

        final: Arrays = {}
        if not self._resets_at_once:
            self._ended = ended
        elif np.count_nonzero(ended):
            final, stepped = self._final(ended), ~ended
            self._begin(ended)
        info = self._step_info(self._everyone, stepped)
        info.update(final)
        return self._observation(), reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """[num_envs, U], True for the actions allowed now."""
        self._require_reset()
        return self._copies.now.mask.copy()

    def render(self) -> tuple[Any, ...] | None:
        """One frame for each copy."""
        if not self._renderers:
            gym.logger.warn("nothing to render: pass render_mode= to gym.make_vec")
            return None
        return tuple(renderer.render() for renderer in self._renderers)

    def close_extras(self, **kwargs: Any) -> None:
        for renderer in self._renderers:
            renderer.close()

    def _step_around_ended(self, actions: Any) -> Bools:
        """Reset the copies whose episode has ended, step the others, and say which stepped."""
        ended, running = self._ended, ~self._ended
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"the episode of copy {ended.argmax()} has ended and autoreset is disabled: "
                "call reset(options={'reset_mask': terminated | truncated})"
            )
        outcome = self._copies.step(self._checked_actions(actions), _indices(running))
        self._clock += 1
        self._begin(ended)
        outcome.reward[ended], outcome.terminated[ended] = 0.0, False
        return running

    def _begin(self, chosen: Bools, opening: Opening | None = None) -> None:
        copies = _indices(chosen)
        self._copies.reset(copies, opening)
        if self.max_episode_steps is not None:
            self._deadlines[copies] = self._clock + self.max_episode_steps
        if self._renderers:
            self._show(chosen, Renderer.reset)

    def _show(self, chosen: Bools, tell: Callable[[Renderer, int, Floats], None]) -> None:
        now = self._copies.now
        for i in np.flatnonzero(chosen):
            tell(self._renderers[i], now.x[i], now.belief[i])

    def _observation(self) -> Arrays:
        now = self._copies.now
        return {"x": now.x.copy(), "belief": now.belief.copy()}

    def _reset_info(self, present: Bools) -> Arrays:
        now = self._copies.now
        return {
            "y": now.y.copy(),
            "_y": present.copy(),
            "action_mask": now.mask.astype(np.int8),
            "_action_mask": present.copy(),
        }

    def _step_info(self, present: Bools, stepped: Bools) -> Arrays:
        """The copies that have not `stepped` get zeros, as in Gymnasium's own vector envs."""
        info, outcome = self._reset_info(present), self._copies.outcome
        whole = stepped is self._everyone
        for key, companion in _COMPANIONS:
            values = getattr(outcome, key)
            info[key] = values.copy() if whole else values * stepped
            info[companion] = stepped.copy()
        return info

    def _final(self, ended: Bools) -> Arrays:
        """What a same-step autoreset is about to overwrite."""
        now, observations = self._copies.now, np.full(self.num_envs, None, object)
        for i in np.flatnonzero(ended):
            observations[i] = {"x": now.x.item(i), "belief": now.belief[i].copy()}
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._step_info(ended, ended),
            "_final_info": ended.copy(),
        }

    def _checked_actions(self, actions: Any) -> Ints:
        given, n_actions = np.asarray(actions), self.problem.model.n_actions
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(
                f"actions must be {self.num_envs} integers, one for each copy, "
                f"got {given.dtype} of shape {given.shape}"
            )
        clean = np.ascontiguousarray(given, np.int64)
        unsigned = clean.view(np.uint64)  # Negatives become huge, so one pass finds both faults.
        if unsigned.item(unsigned.argmax()) < n_actions:
            return clean
        return checks.indices("actions", np.where(self._ended, 0, given), n_actions)

    def _checked_mask(self, reset_mask: Any) -> Bools:
        mask = np.asarray(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != np.bool_:
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, one for each copy, "
                f"got {mask.dtype} of shape {mask.shape}"
            )
        if not mask.any():
            raise ValueError("reset_mask must be True for at least one copy")
        if not (self._has_reset or mask.all()):
            raise gym.error.ResetNeeded("the first reset() must reset every copy")
        return mask

    def _require_reset(self) -> None:
        if not self._has_reset:
            raise contract.reset_needed()


def _indices(chosen: Bools) -> Ints:
    return chosen.nonzero()[0].astype(np.uint32)


def _step_limit(given: int | None) -> int | None:
    if given is None:
        return EPISODE_STEPS
    if given == _NO_LIMIT:
        return None
    return checks.integer("max_episode_steps", given, least=1, below=2**62)


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    if isinstance(given, AutoresetMode):
        return given
    return AutoresetMode(checks.choice("autoreset_mode", given, [m.value for m in AutoresetMode]))


def _seeds_by_copy(seed: Any, count: int) -> dict[int, int]:
    """The seed of each copy that is given one."""
    if seed is None:
        return {}
    if np.ndim(seed) == 0:
        first = checks.integer("seed", seed)
        return {i: first + i for i in range(count)}
    if len(seed) != count:
        raise ValueError(f"seed must list {count} seeds, one for each copy, got {len(seed)}")
    return {i: checks.integer(f"seed[{i}]", own) for i, own in enumerate(seed) if own is not None}
