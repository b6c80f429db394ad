"""How large a model a short description may ask for. Checked before anything is allocated."""

from detenv.advice import Advice
from detenv.checks import TooLargeError

LIMITS = {
    "states": 2**20,
    "actions": 10_000,
    "observations": 2**20,
    "cells": 2**24,
    "table entries": 30_000_000,
}


def within_limit(subject: str, count: int, unit: str, *, advice: str = "") -> int:
    """`count`, unless `subject` needs more of this `unit` than `LIMITS` allows."""
    if count > LIMITS[unit]:
        cause = f"{subject} needs {count:,} {unit}, over the limit of {LIMITS[unit]:,}"
        raise TooLargeError(Advice(f"{cause}: ", advice) if advice else cause)
    return count
