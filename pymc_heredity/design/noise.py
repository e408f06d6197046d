"""A fitted model of unequal noise, as a plain value that also serves new rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.encoding import Encoding
from pymc_heredity.errors import listing

FITTED = -1
"""Stands for the fitted value among the predictors' numbers."""


class Trend(NamedTuple):
    """A part of the log variance: linear between knots in one `feature`, and flat beyond them."""

    feature: int
    knots: tuple[float, ...]
    heights: tuple[float, ...]


@dataclass(frozen=True)
class VarianceFunction:
    """The log variance as a sum of trends, which never falls below `floor`.

    The fitted value is a pilot model's, with these `terms` and `coefficients`.
    """

    trends: tuple[Trend, ...]
    floor: float
    terms: tuple[int, ...] = ()
    coefficients: tuple[float, ...] = ()

    def given(self, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Give each row's variance, as a multiple of a typical row's."""
        total = np.zeros(len(values))
        for feature, knots, heights in self.trends:
            total += np.interp(fitted if feature == FITTED else values[:, feature], knots, heights)
        return np.exp(np.maximum(total, self.floor))

    def follows(self, names: tuple[str, ...]) -> str:
        """Name what the variance changes with."""
        features = (trend.feature for trend in self.trends)
        return listing("the fitted value" if j == FITTED else names[j] for j in features)

    def at(self, encoding: Encoding, values: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Give the same, after finding the fitted values."""
        if all(trend.feature != FITTED for trend in self.trends):
            return self.given(values, offset)
        columns = replace(encoding, terms=np.array(self.terms, dtype=int)).with_intercept(values)
        return self.given(values, columns @ self.coefficients + offset)


class Working(NamedTuple):
    """The response and the weights with which least squares stands in for a t likelihood.

    `discount` is the part of the weight that is below 1 for a row far from the fit.
    """

    y: np.ndarray
    weight: np.ndarray
    discount: np.ndarray
