"""Ordered categories, as slices of a latent normal variable."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.families.family import Family, rarity_notices
from pymc_heredity.families.normal import log_between, refuse_for_latent

_MOST_LEVELS = 50
_ROWS_PER_GAP = 6


class Slices(NamedTuple):
    """The law of a category's number, by draw and row. `thresholds` are by draw."""

    location: np.ndarray
    thresholds: np.ndarray

    def limits(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Give the interval of the noise that leads to one category, or to each row's."""
        edges = np.pad(self.thresholds, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        number = np.atleast_1d(y).astype(int)
        return edges[:, number] - self.location, edges[:, number + 1] - self.location

    def logpmf(self, y: Any) -> np.ndarray:
        """Give the log probability of the same."""
        return log_between(*self.limits(y))

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        """Draw categories."""
        latent = self.location + random_state.standard_normal(self.location.shape)
        return np.sum([latent > edge[:, None] for edge in self.thresholds.T], axis=0)


class Cumulative(Family):
    """P(y <= k) = Phi(threshold[k] - eta). `mean` is the latent variable's."""

    name = "cumulative"
    links = ("probit",)
    dispersion = "threshold"
    is_categorical = is_discrete = is_ordered = True
    separation = "predict some outcomes perfectly"

    @property
    def is_latent_normal(self) -> bool:
        return True

    def check_options(
        self, *, weights: bool = False, trials: bool = False, groups: bool = False
    ) -> None:
        refuse_for_latent("ordered categories", weights, groups)
        super().check_options(trials=trials)

    def with_levels(self, response: str, levels: tuple[str, ...]) -> Self:
        if not 2 <= len(levels) <= _MOST_LEVELS:
            remedy = " Merge some, or fit it as a number." * (len(levels) > 1)
            raise HeredityError(
                f"A cumulative response needs from 2 to {_MOST_LEVELS} categories with rows, but "
                f"{response} has {len(levels):,}: {listing(map(repr, levels), 5)}.{remedy}"
            )
        return replace(self, levels=levels)

    def notices(self, response: str, y: np.ndarray, trials: np.ndarray) -> list[str]:
        found = rarity_notices(response, len(y) - int(np.bincount(y.astype(int)).max()), len(y))
        if _ROWS_PER_GAP * (len(self.levels) - 2) <= len(y):
            return found
        return [
            *found,
            f"{response} has {len(self.levels)} categories in only {len(y):,} rows, so the flat "
            "prior of the thresholds favours large models. Merge some, or fit it as a number.",
        ]

    def pseudo_observations(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return trials * (y == 0) - trials * (y == len(self.levels) - 1)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def expected(self, mean: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
        """Give the mean of the categories' own numbers or, if they are words, of their ranks."""
        numbers = self._numbers or range(1, len(self.levels) + 1)
        steps = zip(np.diff(numbers), others["threshold"].T, strict=True)
        rises = (step * special.ndtr(mean - edge[:, None]) for step, edge in steps)
        return sum(rises, np.full(mean.shape, numbers[0]))

    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        return Slices(mean, dispersion)

    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> None:
        return None

    def mean_label(self, response: str) -> str:
        if self._numbers:
            return super().mean_label(response)
        return f"Mean rank of {response}, from 1 to {len(self.levels)}"

    def linear_label(self, response: str) -> str:
        return f"latent {response}"

    def describe(self, response: str) -> list[str]:
        order = " < ".join(self.levels)
        return [f"Family {self.name} with the {self.link} link; {response} is {order}."]

    @property
    def _numbers(self) -> list[float]:
        numbers = pd.to_numeric(pd.Series(self.levels), errors="coerce")
        return numbers.tolist() if np.isfinite(numbers).all() else []


FAMILY = Cumulative
