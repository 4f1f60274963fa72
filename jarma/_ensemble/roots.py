"""Roots of many rising functions, from good guesses.

SciPy's solvers for arrays start from the ends of a bracket, and take three times as long.
"""

from collections.abc import Callable

import numpy as np

_CLOSE = 1e-7
"""One more secant step from a value this small leaves an error near rounding."""
_SECANT_STEPS = 8
"""After so many, every second step is a bisection."""
_MOST_STEPS = _SECANT_STEPS + 2 * 66


def _halfway(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The middle one of the floats between two, so that 64 halvings reach any root exactly."""
    a, b = (np.where(x < 0, -1, 1) * np.abs(x).view(np.int64) for x in (low, high))
    middle = a // 2 + b // 2 + (a & b & 1)
    return np.sign(middle) * np.abs(middle).view(float)


@np.errstate(all="ignore")
def rising_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    rows: np.ndarray,
    x: np.ndarray,
    run: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """The least values from `low` to `high` at which `function(x, rows)` reaches zero.

    Arrays have a row for each of `rows`, and a row is evaluated until all its roots are found.
    `x` guesses the roots, and `run` the inverse slopes there. Without a bracket, the guess stands.
    """
    left: np.ndarray = np.arange(len(rows))
    roots, done = np.empty(x.shape), ~(low < high)
    x, last_x, last_value = np.where(np.isnan(x) & ~done, low, x), x, x
    for number in range(_MOST_STEPS):
        value = function(x, rows[left])
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        run = (x - last_x) / (value - last_value) if number else run
        moved, close = x - value * run, np.abs(value) < _CLOSE
        inside = (low < moved) & (moved < high)
        moved = np.where(done | (close & ~inside), x, moved)
        done |= close
        bisects = number >= _SECANT_STEPS and number % 2 == 0
        if (lost := ~done & (~inside | bisects)).any():
            middle = _halfway(low[lost], high[lost])
            done[lost] = middle == x[lost]
            moved[lost] = np.where(done[lost], high[lost], middle)
        roots[left], going = moved, ~done.all(1)
        if not going.any():
            break
        left, done = left[going], done[going]
        low, high, last_x, last_value, x = (one[going] for one in (low, high, x, value, moved))
    return roots
