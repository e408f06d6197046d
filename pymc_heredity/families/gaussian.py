"""Numbers with normal noise."""

from typing import Any, ClassVar

import numpy as np
import scipy

from pymc_heredity.errors import HeredityError
from pymc_heredity.families.family import Family
from pymc_heredity.families.normal import refuse_for_latent


class Gaussian(Family):
    """Normal errors of standard deviation sigma."""

    name = "gaussian"
    links = ("identity",)
    dispersion = "sigma"
    is_least_squares: ClassVar[bool] = True
    takes_groups: ClassVar[bool] = True

    @property
    def scale_name(self) -> str:
        return ""

    def censored(self, as_times: bool = False) -> Family:
        if self.has_heavy_tails:
            return super().censored()
        if as_times:
            raise HeredityError(
                'Surv(...) is for times: add family="lognormal". For a Gaussian response, write '
                "censored(y, status), whose status marks the rows that are censored."
            )
        return CensoredGaussian(self.link)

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


class CensoredGaussian(Gaussian):
    """The same, where some rows are known only to lie above or below their value."""

    is_least_squares = takes_groups = False
    takes_censoring = True
    separation = "have a cell whose rows are all censored, or fit the other rows perfectly"

    @property
    def is_latent_normal(self) -> bool:
        return True

    def censored(self, as_times: bool = False) -> Family:
        return self

    def check_options(
        self, *, weights: bool = False, trials: bool = False, groups: bool = False
    ) -> None:
        refuse_for_latent("a censored or lognormal response", weights, groups)
        super().check_options(trials=trials)

    def mean_label(self, response: str) -> str:
        return f"Mean of {response}, uncensored"


FAMILY = Gaussian
