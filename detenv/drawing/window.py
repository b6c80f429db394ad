"""Show frames to a person: in a window, or as text where no window can open."""

import sys
import time

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from detenv.drawing.frames import as_frame
from detenv.drawing.scene import Scene
from detenv.drawing.text import as_text

_DPI = 100


class Window:
    """Shows `fps` frames a second at most. Once the user closes it, the episode runs on unseen."""

    def __init__(self, fps: float) -> None:
        self._period, self._shown_at = 1 / fps, 0.0
        self._figure = _open_figure()
        self._image: AxesImage | None = None

    def show(self, scene: Scene) -> None:
        if self._figure is None:
            print(as_text(scene), flush=True)
            if sys.stdout.isatty():
                time.sleep(self._time_left())
        elif pyplot.fignum_exists(self._figure.number):
            self._draw(self._figure, scene)
            self._figure.canvas.start_event_loop(self._time_left())
        self._shown_at = time.monotonic()

    def close(self) -> None:
        if self._figure is not None:
            pyplot.close(self._figure)

    def _draw(self, figure: Figure, scene: Scene) -> None:
        frame = np.asarray(as_frame(scene))
        if self._image is None:
            figure.set_size_inches(frame.shape[1] / _DPI, frame.shape[0] / _DPI)
            axes = figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(frame)
            figure.show()
        self._image.set_data(frame)
        figure.canvas.draw_idle()

    def _time_left(self) -> float:
        # Never 0, which an event loop takes to mean for ever.
        return max(1e-3, self._shown_at + self._period - time.monotonic())


def _open_figure() -> Figure | None:
    try:
        with pyplot.rc_context({"toolbar": "None"}):
            figure = pyplot.figure(dpi=_DPI)
    except ImportError:  # The chosen backend needs a display, or a toolkit that is missing.
        return None
    if figure.canvas.required_interactive_framework is None or figure.canvas.manager is None:
        pyplot.close(figure)
        return None
    figure.canvas.manager.set_window_title("detenv")
    return figure
