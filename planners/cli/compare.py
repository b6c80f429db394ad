"""`detenv compare`."""


def compare() -> None:
    """Not written yet."""
    raise NotImplementedError
