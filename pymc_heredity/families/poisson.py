"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
import scipy

from pymc_heredity.families.elementary import exp, summed_in_any_order
from pymc_heredity.families.family import Family, Pointwise, count_faults, rarity_notices


@summed_in_any_order
def _log_likelihood(
    y: np.ndarray, eta: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> float:
    total = 0.0
    for i in range(len(y)):
        count, mean = y[i], exp(eta[i])
        total += count * eta[i] - mean
        slope[i], curvature[i] = count - mean, mean
    return total


class Poisson(Family):
    """Counts of independent events."""

    name = "poisson"
    is_discrete = takes_groups = True
    separation = "have a cell of all-zero counts"
    overdispersion_remedy = 'Use family="negativebinomial".'

    def faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return count_faults(y)

    def notices(self, response: str, y: np.ndarray, trials: np.ndarray) -> list[str]:
        return rarity_notices(response, y.sum(), len(y))

    @staticmethod
    def log_likelihood(rows: Pointwise, log_dispersion: float) -> float:
        return _log_likelihood(rows.y, rows.eta, rows.slope, rows.curvature)

    def pseudo_observations(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta) * (y == 0)

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return scipy.stats.poisson(np.clip(mean, 1e-300, 1e15))

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> np.ndarray:
        return mean


FAMILY = Poisson
