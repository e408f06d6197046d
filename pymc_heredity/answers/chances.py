"""Predictions that are a probability for each of several outcomes: categories, or times."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_heredity.answers.averaging import Average
from pymc_heredity.answers.draw_average import DrawAverage, tail_levels
from pymc_heredity.design.data import Rows
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.family import Family
from pymc_heredity.marginals.outcomes import outcome

_BLOCK_CELLS = 1 << 21


class Chances(NamedTuple):
    """The probability of each category in `labels`, or of exceeding each time there."""

    labels: pd.Index

    @classmethod
    def of(cls, family: Family, times: Any) -> "Chances | None":
        """Give those that a prediction is of, if any."""
        if times is None:
            return cls(pd.Index(family.levels)) if family.is_ordered else None
        if not family.takes_censoring:
            raise HeredityError('times= needs family="lognormal", or a censored response.')
        given = np.atleast_1d(times)
        is_numeric = given.ndim == 1 and len(given) and given.dtype.kind in "iuf"
        if not (is_numeric and np.isfinite(given).all()):
            raise HeredityError(
                f"times must be one or more finite numbers in the response's units, not {times!r}."
            )
        return cls(pd.Index(given, name="time"))

    def at(self, average: Average, rows: Rows, prob: float | None) -> np.ndarray:
        """Give them by row, then as the mean and any bounds, and then by label."""
        assert isinstance(average, DrawAverage)
        levels = [] if prob is None else tail_levels(prob)
        size, blocks = _BLOCK_CELLS // len(average.weights) + 1, []
        for start in range(0, len(rows.values), size):
            drawn = self._by_draw(average, rows.take(slice(start, start + size)))
            found = [[x.mean(axis=0), *(np.quantile(x, q, axis=0) for q in levels)] for x in drawn]
            blocks.append(np.transpose(found))
        return np.concatenate(blocks)

    def _by_draw(self, average: DrawAverage, rows: Rows) -> Iterator[np.ndarray]:
        law = outcome(average.design.spec, rows, average.parameters)
        for number, label in enumerate(self.labels):
            yield np.exp(law.logpmf(number)) if average.design.family.is_ordered else law.sf(label)

    def table(self, found: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Label what `at` gave."""
        if found.shape[1] == 1:
            return pd.DataFrame(found[:, 0], index, self.labels)
        columns = pd.MultiIndex.from_product([["mean", "lower", "upper"], self.labels])
        return pd.DataFrame(found.reshape(len(index), len(columns)), index, columns)
