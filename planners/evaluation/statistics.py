"""Moved."""

from planners.statistics import *  # noqa: F403
