"""Successes out of a known number of trials."""

from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import special

from pymc_heredity.families.elementary import exp, log1p, summed_in_any_order
from pymc_heredity.families.family import Family, Pointwise, count_faults, rarity_notices


@summed_in_any_order
def _log_likelihood(
    y: np.ndarray, trials: np.ndarray, eta: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> float:
    total = 0.0
    for i in range(len(y)):
        successes, n, logit = y[i], trials[i], eta[i]
        odds = exp(-abs(logit))
        lesser = odds / (1 + odds)
        # Count the outcome that is less likely, which keeps the digits in the far tail.
        unlikely = n - successes if logit > 0 else successes
        total -= unlikely * abs(logit) + n * log1p(odds)
        slope[i] = (n * lesser - unlikely) * (1.0 if logit > 0 else -1.0)
        curvature[i] = n * lesser * (1 - lesser)
    return total


class Binomial(Family):
    """Independent trials, whose probability is the mean."""

    name = "binomial"
    links: ClassVar[tuple[str, ...]] = ("logit",)
    is_discrete = takes_trials = takes_groups = True
    if_binary = "bernoulli"
    separation = "predict some outcomes perfectly"
    overdispersion_remedy = "Use a beta-binomial likelihood in a PyMC model of your own."

    def faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return count_faults(y)

    def notices(self, response: str, y: np.ndarray, trials: np.ndarray) -> list[str]:
        return rarity_notices(response, min(y.sum(), (trials - y).sum()), trials.sum())

    def target(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return y / trials

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> float:
        return special.logit(y.sum() / trials.sum()) - offset.mean()

    @staticmethod
    def log_likelihood(rows: Pointwise, log_dispersion: float) -> float:
        return _log_likelihood(rows.y, rows.trials, rows.eta, rows.slope, rows.curvature)

    def pseudo_observations(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return trials * (y == 0) - trials * (y == trials)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        # A probability that rounds to 0 or 1 would make an outcome impossible.
        return scipy.stats.binom(trials.astype(np.int64), np.clip(mean, 1e-300, 1 - 1e-16))

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> np.ndarray:
        return mean * (1 - mean) / trials

    def response_label(self, response: str) -> str:
        return f"P({response} = {self.levels[1]})" if self.levels else f"P({response})"

    def mean_label(self, response: str) -> str:
        return self.response_label(response)

    def linear_label(self, response: str) -> str:
        return f"{self.link}({self.response_label(response)})"


FAMILY = Binomial
