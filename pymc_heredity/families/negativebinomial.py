"""Counts of variance mu + mu^2 / alpha."""

import math
from typing import Any

import numpy as np
import scipy
from numba.extending import register_jitable

from pymc_heredity.families.elementary import exp, log1p, summed_in_any_order
from pymc_heredity.families.family import Pointwise
from pymc_heredity.families.poisson import Poisson


@register_jitable
def _log_gamma_ratio(x: float, shift: float) -> float:
    """Give log Gamma(x + shift) - log Gamma(x), by Stirling's series where those would cancel."""
    if x < 1e3:
        return math.lgamma(x + shift) - math.lgamma(x)
    leading = (x - 0.5) * math.log1p(shift / x) + shift * (math.log(x + shift) - 1)
    return leading - shift / (12 * x * (x + shift))


@summed_in_any_order
def _by_row(
    y: np.ndarray, eta: np.ndarray, log_alpha: float, slope: np.ndarray, curvature: np.ndarray
) -> float:
    total, alpha = 0.0, math.exp(log_alpha)
    for i in range(len(y)):
        count, log_ratio = y[i], eta[i] - log_alpha
        ratio = exp(log_ratio)
        share, shared = ratio / (1 + ratio), log1p(exp(-abs(log_ratio)))
        total -= (count + alpha) * shared + (alpha if log_ratio > 0 else -count) * log_ratio
        slope[i] = count / (1 + ratio) - alpha * share
        curvature[i] = (count + alpha) * share / (1 + ratio)
    return total


class NegativeBinomial(Poisson):
    """Poisson counts with gamma noise in the mean. 1 / sqrt(alpha) is standard exponential."""

    name = "negativebinomial"
    dispersion = "alpha"
    overdispersion_remedy = ""

    @staticmethod
    def log_likelihood(rows: Pointwise, log_dispersion: float) -> float:
        alpha = math.exp(log_dispersion)
        total = -0.5 * log_dispersion - 1 / math.sqrt(alpha)
        for k, level in enumerate(rows.distinct):
            total += rows.repeats[k] * (_log_gamma_ratio(level + 1, alpha - 1) - math.lgamma(alpha))
        return total + _by_row(rows.y, rows.eta, log_dispersion, rows.slope, rows.curvature)

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        share = dispersion / (dispersion + np.clip(mean, 1e-300, 1e15))
        return scipy.stats.nbinom(dispersion, np.minimum(share, 1 - 1e-16))

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> np.ndarray:
        return mean + mean**2 * (1 / dispersion).mean()


FAMILY = NegativeBinomial
