"""`detenv check`."""


def check() -> None:
    """Not written yet."""
    raise NotImplementedError
