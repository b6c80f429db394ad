"""Moved."""

from detenv.progress import *  # noqa: F403
