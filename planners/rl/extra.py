"""What to say when the `rl` extra is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGES = ("sb3_contrib", "stable_baselines3", "torch")


@contextmanager
def needing_rl_extra() -> Iterator[None]:
    """Turn a failed import of one of the extra's packages into advice on installing it."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        if package not in _PACKAGES:
            raise
        raise ImportError(
            f"learning agents need {package}, which comes with detenv's rl extra: "
            "run pip install '.[rl]' in detenv's source folder"
        ) from None
