"""`detenv paper`: reproduce the paper."""


def paper() -> None:
    """Solve both of the paper's examples, check its claims and draw its figures."""
