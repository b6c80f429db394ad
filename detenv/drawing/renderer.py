"""Remember one episode, and draw it on request. Drawing libraries load on the first `render`."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded

from detenv import checks
from detenv.arrays import Floats
from detenv.drawing.scene import Scene
from detenv.drawing.text import as_text
from detenv.problem import Problem

if TYPE_CHECKING:
    from detenv.drawing.window import Window

RENDER_MODES = ("human", "rgb_array", "ansi")
RENDER_FPS = 5

_LONGEST_TRAIL = 10_000


class Renderer:
    """Draws one ego's episode in `mode`, one of `RENDER_MODES`.

    In "human" mode, `reset` and `record` show the frame themselves, as Gymnasium expects.
    """

    def __init__(self, problem: Problem, mode: str) -> None:
        self.mode = checks.choice("render_mode", mode, RENDER_MODES)
        self._problem = problem
        self._trail: deque[int] = deque(maxlen=_LONGEST_TRAIL)
        self._belief = np.empty(problem.model.n_states)
        self._step = -1
        self._window: Window | None = None

    def reset(self, x: int, belief: Floats) -> None:
        """Begin an episode."""
        self._trail.clear()
        self._step = -1
        self.record(x, belief)

    def record(self, x: int, belief: Floats) -> None:
        """Note the state and the belief, [X], after a step."""
        self._trail.append(int(x))
        self._belief[:] = belief
        self._step += 1
        if self.mode == "human":
            self.render()

    def render(self) -> Any:
        """The latest step: uint8 [H, W, 3] for "rgb_array", text for "ansi", None for "human"."""
        if not self._trail:
            raise ResetNeeded("call reset() before render()")
        scene = Scene(self._problem, self._step, list(self._trail), self._belief)
        if self.mode == "ansi":
            return as_text(scene)
        if self.mode == "rgb_array":
            from detenv.drawing.frames import as_frame

            return np.array(as_frame(scene))
        if self._window is None:
            from detenv.drawing.window import Window

            self._window = Window(RENDER_FPS)
        self._window.show(scene)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
            self._window = None
