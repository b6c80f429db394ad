"""The library's errors give advice in Python. Spell it as flags."""

import re

_ADVICE = re.compile(r"(.*[:,] (?:or |and )?(?:give|pass|use) )(.*)")
_SPELLINGS = (
    (r"\b(start|target|radar)s?=\[?\(row, column\)\]?", r"--\1 ROW,COL"),
    (r"\b(discount|scen|steps)=(?=\w)", r"--\1 "),
    (r"\b(discount|scen|steps)=", r"--\1"),
    (r"\b(cameras|rewards|sensor)=", r"--set \1=..."),
    (r"\bBeliefGraph\b", "belief-graph"),
    (r"\bRecedingHorizon\b", "receding-horizon"),
    (r"\bLookahead with a time budget", "lookahead:seconds=0.1"),
    (r"\bLookahead\b", "lookahead"),
)


def as_flags(message: str) -> str:
    """Only a closing clause of advice changes, since the rest may quote the user."""
    if not (found := _ADVICE.fullmatch(message)):
        return message
    cause, advice = found.groups()
    for python, flag in _SPELLINGS:
        advice = re.sub(python, flag, advice)
    return cause + advice
