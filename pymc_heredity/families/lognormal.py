"""Times whose logarithm is normal: an accelerated failure time model."""

from typing import Any

import numpy as np
import scipy

from pymc_heredity.families.family import Family
from pymc_heredity.families.gaussian import CensoredGaussian


class Lognormal(CensoredGaussian):
    """The linear predictor is the mean of the log, so its link is the identity, as in brms.

    `mean` is the median, and `expected` the mean.
    """

    name = "lognormal"

    @property
    def scale_name(self) -> str:
        return "log"

    def faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"must be positive, but is zero or negative": y <= 0}

    def target(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.log(y) - offset

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return Family.mean(self, np.maximum(eta, -300))

    def expected(self, mean: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
        return mean * self.mean(others["sigma"][:, None] ** 2 / 2)

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return scipy.stats.lognorm(dispersion, scale=mean)

    def mean_label(self, response: str) -> str:
        return Family.mean_label(self, response)

    def linear_label(self, response: str) -> str:
        return f"log({response})"

    def describe(self, response: str) -> list[str]:
        return [f"Family {self.name}: effects are on the mean of {self.linear_label(response)}."]

    def arguments(self) -> dict[str, str]:
        return {"family": self.name}


FAMILY = Lognormal
