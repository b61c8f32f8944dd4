"""Solves an equation in a fixed number of steps, so that the engine can trace it."""

from collections.abc import Callable

from xneon.physics._constants import Values

# The slope only steers, so its error of a millionth reaches neither a root nor its derivatives.
_NUDGE = 1e-7


def solve(function: Callable[[Values], Values], start: Values, rounds: int) -> Values:
    """The root of a smooth function by Newton's method. Neither it nor ``start`` may be 0."""
    guess = start
    for _ in range(rounds):
        miss, step = function(guess), guess * _NUDGE
        guess = guess - miss * step / (function(guess + step) - miss)
    return guess
