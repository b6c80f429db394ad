"""Moved."""

from planners.defaults import *  # noqa: F403
