"""Choosing the jumps per draw during tuning, from counts alone so that runs repeat."""

import math
from typing import NamedTuple

import numpy as np

WINDOW = 64
_TOO_CORRELATED = 0.3
_AIM = 0.15
# Terms that are almost always in, or out, would give noisy correlations and little error.
_LEAST_VARIANCE = 0.1


class Budget(NamedTuple):
    """The jumps per draw to start with and to stay under, and the scorings to stay under."""

    first: int
    most: int
    scorings: int


COMPILED = Budget(first=64, most=1024, scorings=4000)
MEMOISED_LOGP = Budget(first=8, most=1024, scorings=60)
CONDITIONAL_LOGP = Budget(first=2, most=16, scorings=60)


class Thinning:
    """Raises `thin` until successive draws are nearly uncorrelated or the budget is spent."""

    def __init__(self, fixed: int | None, budget: Budget) -> None:
        self.thin = budget.first if fixed is None else fixed
        self._automatic = fixed is None
        self._budget = budget
        self._window: list[np.ndarray] = []
        self._scored_before = 0

    def observe(self, gamma: np.ndarray, n_scored: int) -> None:
        """Take in further tuning draws, and the chain's count of scorings so far."""
        if not self._automatic:
            return
        self._window.extend(gamma)
        if len(self._window) < WINDOW:
            return
        correlation = _largest_autocorrelation(np.array(self._window))
        factor = 1.0
        if correlation > _TOO_CORRELATED:
            factor = min(math.log(_AIM) / math.log(min(correlation, 0.99)), 4.0)
        per_draw = (n_scored - self._scored_before) / len(self._window)
        factor = min(factor, self._budget.scorings / max(per_draw, 1))
        self.thin = min(max(round(self.thin * factor), 1), self._budget.most)
        self._window, self._scored_before = [], n_scored


def _largest_autocorrelation(gamma: np.ndarray) -> float:
    varying = gamma[:, gamma.any(axis=0)]
    centred = varying - varying.mean(axis=0)
    variance = np.maximum((centred**2).mean(axis=0), _LEAST_VARIANCE)
    return float(((centred[1:] * centred[:-1]).mean(axis=0) / variance).max(initial=0))
