"""The step in which numbers were recorded."""

from fractions import Fraction

import numpy as np

_MOST_STEPS = 10**6


def resolution(values: np.ndarray) -> float:
    """Give the largest step by whose multiples all the values differ, or 0 if there is none."""
    values = values / 2
    if not (extent := np.ptp(values)):
        return 0.0
    shares = (values - values.min()) / extent
    # Decimals may have passed through single precision.
    for precision in (1e-14, 2e-7):
        if n_steps := _count_steps(shares, precision * abs(values).max() / extent):
            return float(2 * extent / n_steps)
    return 0.0


def _count_steps(shares: np.ndarray, tolerance: float) -> int:
    """Find the common denominator of numbers from 0 to 1, or give 0."""
    n_steps, most = 1, int(min(_MOST_STEPS, 0.01 / tolerance))
    while n_steps <= most:
        scaled = shares * n_steps
        off = np.flatnonzero(abs(scaled - scaled.round()) > tolerance * n_steps)
        if len(off) == 0:
            return n_steps
        # The least denominator that is near enough, not the nearest fraction.
        value, limit = Fraction(scaled[off].min()), 2
        while abs(value.limit_denominator(limit) - value) > tolerance * n_steps and limit <= most:
            limit *= 2
        n_steps *= max(value.limit_denominator(limit).denominator, 2)
    return 0
