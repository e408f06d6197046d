"""Numbers with normal noise."""

from typing import Any

import numpy as np
import scipy

from pymc_heredity.families.family import Family


class Gaussian(Family):
    """Normal errors of standard deviation sigma."""

    name = "gaussian"
    links = ("identity",)
    dispersion = "sigma"
    is_least_squares = takes_groups = True

    def target(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return y - offset

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return scipy.stats.norm(mean, dispersion)

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> None:
        return None

    def linear_label(self, response: str) -> str:
        return response

    def describe(self, response: str) -> list[str]:
        return []

    def arguments(self) -> dict[str, str]:
        return {}


FAMILY = Gaussian
