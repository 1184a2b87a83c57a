"""How the exact solver divides its work. Its cost model goes by this too."""

BLOCK = 32  # times whose states join the basis together
_HELD_BYTES = 1e9  # for the coefficients of one task


def states_at_once(dimension: int, operators: int, points: int) -> int:
    """How many states of the start one task takes."""
    return max(int(_HELD_BYTES / (16 * max(dimension, 1) * operators * points)), 1)
