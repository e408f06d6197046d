"""Positive, skewed measurements whose spread is in proportion to their mean."""

import math
from typing import Any

import numpy as np
import scipy
from scipy import special

from pymc_heredity.families.family import Family, Pointwise

# Each row has at least this deviance, or a perfect fit would have an infinite shape.
_LEAST_DEVIANCE = 1e-10


class Gamma(Family):
    """The variance is mu^2 / alpha, and 1 / sqrt(alpha) is standard exponential."""

    name = "gamma"
    dispersion = "alpha"
    takes_groups = True

    def faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"must be positive, but is zero or negative": y <= 0}

    def target(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.log(y) - offset

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> float:
        return special.logsumexp(np.log(y) - offset) - np.log(len(y))

    @staticmethod
    def log_likelihood(rows: Pointwise, log_dispersion: float) -> float:
        alpha, deviance = math.exp(log_dispersion), 0.0
        for i, y in enumerate(rows.y):
            log_ratio = math.log(y) - rows.eta[i]
            excess = math.expm1(log_ratio)
            deviance += excess - log_ratio + _LEAST_DEVIANCE
            rows.slope[i], rows.curvature[i] = alpha * excess, alpha * (1 + excess)
        if alpha < 1e3:
            each = alpha * (log_dispersion - 1) - math.lgamma(alpha)
        else:  # Those terms would cancel, and Stirling's series does not.
            each = 0.5 * (log_dispersion - math.log(2 * math.pi)) - 1 / (12 * alpha)
        return len(rows.y) * each - alpha * deviance - 0.5 * log_dispersion - alpha**-0.5

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return scipy.stats.gamma(dispersion, scale=np.maximum(mean / dispersion, 1e-300))

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> np.ndarray:
        return mean**2 * (1 / dispersion).mean()


FAMILY = Gamma
