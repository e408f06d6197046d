"""Choosing the jumps per draw during tuning, from counts alone so that runs repeat."""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.walk.draws import Draws

WINDOW = 64
_TOO_CORRELATED = 0.3
_AIM = 0.15
# Terms that are almost always in, or out, would give noisy correlations and little error.
_LEAST_VARIANCE = 0.1


class Budget(NamedTuple):
    """The jumps per draw to start with and to stay under, and the scorings to stay under.

    A whole fit may take `rounds` times the scorings of 4,000 such draws, and after tuning makes at
    `least` so many jumps a draw.
    """

    first: int
    most: int
    scorings: float
    rounds: int = 16
    least: int = 1

    @property
    def total(self) -> float:
        """The scorings that a whole fit may take."""
        return 4000 * self.scorings * self.rounds


MEMOISED_LOGP = Budget(first=8, most=1024, scorings=60)
CONDITIONAL_LOGP = Budget(first=2, most=16, scorings=60)


class Thinning:
    """Raises `thin` until successive draws are nearly uncorrelated or the budget is spent."""

    def __init__(self, fixed: int | None, budget: Budget) -> None:
        self.thin = budget.first if fixed is None else fixed
        self._automatic = fixed is None
        self._budget = budget
        self._window: list[Draws] = []
        self._scored_before = 0

    def observe(self, draws: Draws, n_scored: int) -> None:
        """Take in further tuning draws, and the chain's count of scorings so far."""
        if not self._automatic:
            return
        self._window.append(draws)
        n_draws = sum(len(draws.gamma) for draws in self._window)
        if n_draws < WINDOW:
            return
        window = Draws.joined(self._window)
        gamma = window.listed(window.listed_terms) if window.members.size else window.gamma
        # Of the nuisance unknowns, the first is the slow one: an intercept or a variance.
        state = window.state[:, :1]
        state /= np.maximum(state.std(axis=0), 1e-300)
        correlation = _largest_autocorrelation(np.hstack([gamma[:, gamma.any(axis=0)], state]))
        factor = 1.0
        if correlation > _TOO_CORRELATED:
            factor = min(math.log(_AIM) / math.log(min(correlation, 0.99)), 4.0)
        per_draw = (n_scored - self._scored_before) / n_draws
        factor = min(factor, self._budget.scorings / max(per_draw, 1))
        self.thin = min(max(round(self.thin * factor), 1), self._budget.most)
        self._window, self._scored_before = [], n_scored


def _largest_autocorrelation(series: np.ndarray) -> float:
    centred = series - series.mean(axis=0)
    variance = np.maximum((centred**2).mean(axis=0), _LEAST_VARIANCE)
    return float(((centred[1:] * centred[:-1]).mean(axis=0) / variance).max(initial=0))
