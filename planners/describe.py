"""Moved."""

from planners.evaluation.describe import *  # noqa: F403
