"""The worlds that `load` knows by name, as settings that its keywords override."""

from typing import Any

import numpy as np

from detenv.formats.ascii_map import parse_ascii_map

_CORRIDORS = """
    #######R#######
    ...............
    S#############T
    .#############.
    .#############.
    ...............
"""

WORLDS: dict[str, dict[str, Any]] = {
    # Example 1 of Li, Kolmanovsky and Girard (arXiv 1908.07691).
    "three-state": {
        "transitions": [
            [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]],
            [[0.1, 0.8, 0.1], [0.1, 0.1, 0.8], [0.8, 0.1, 0.1]],
        ],
        "sensor": [[0.7, 0.15, 0.15], [0.1, 0.45, 0.45], [0.05, 0.05, 0.9]],
        "rewards": [[1.0, 1.0], [0.8, 0.8], [0.0, 0.0]],
        "discount": 0.95,
        "action_names": ["stay", "cycle"],
    },
    # A reconstruction of their Example 2, which gives only its size and kind of sensor.
    "radar-grid": {
        "layout": np.ones((11, 11), np.bool_),
        "start": (8, 1),
        "target": (6, 9),
        "radars": [(2, 5)],
        "discount": 0.95,
    },
    # A short corridor past the radar, and a long one far from it.
    "corridors": {
        **parse_ascii_map(_CORRIDORS, "corridors").settings,
        "discount": 0.98,
        "w_nominal": 0.3,
        "w_detection": 0.7,
    },
}
