"""Solve an equation in a fixed number of steps, so that the uncertainty engine can trace it."""

from collections.abc import Callable

from xneon.physics._constants import Values

# The step of the finite difference, as a fraction of the guess. The slope only steers the search,
# so its error of a millionth reaches neither the root nor the root's derivatives.
_RELATIVE_STEP = 1e-7


def solve(function: Callable[[Values], Values], start: Values, iterations: int) -> Values:
    """Find the root of a smooth function by Newton's method, from the first guess ``start``.

    It always takes ``iterations`` steps, with no test of convergence, because the uncertainty
    engine cannot trace a branch on the values. Neither the root nor ``start`` may be 0, because the
    slope is taken over a step that is proportional to the guess.
    """
    guess = start
    for _ in range(iterations):
        residual = function(guess)
        step = guess * _RELATIVE_STEP
        guess = guess - residual * step / (function(guess + step) - residual)
    return guess
