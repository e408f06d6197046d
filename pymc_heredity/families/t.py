"""Numbers whose noise has heavy tails."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from pymc_heredity.families.gaussian import Gaussian


@dataclass(frozen=True)
class StudentT(Gaussian):
    """Errors that follow a t distribution of scale sigma. `fit` estimates its `dof`."""

    dof: float = 4.0

    name = "t"
    has_heavy_tails = True

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return scipy.stats.t(self.dof, mean, dispersion)

    def widening(self, prob: float) -> float:
        tail = (1 + prob) / 2
        return float(scipy.special.stdtrit(self.dof, tail) / scipy.special.ndtri(tail))

    def describe(self, response: str) -> list[str]:
        return [f"The noise follows a t distribution with {self.dof:g} degrees of freedom."]

    def arguments(self) -> dict[str, str]:
        return {"family": self.name}


FAMILY = StudentT
