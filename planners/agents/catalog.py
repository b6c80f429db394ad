"""Moved."""

from planners.catalog import *  # noqa: F403
