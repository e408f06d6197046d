"""The sufficient statistics of a Gaussian regression, in a form that keeps their precision."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_heredity.priors.mixture import RSS_RATIO_FLOOR

ALIASED = 1e-7
"""A column is dependent when others explain all but this fraction of its length, as in R."""

CONSTANT = 1e-9
"""Columns are products of variables of unit scale, so one that varies less than this is rounding
alone, as is a:b:c in a Box-Behnken design."""

# A response of very few steps, such as 0 and 1, is a count or a class and was not rounded.
_HIGHEST_FLOOR = 0.01


def first_columns(term_of: np.ndarray) -> np.ndarray:
    """Give where each term's columns start among the selectable ones, and where the last ends."""
    return np.append(0, np.cumsum(np.bincount(term_of[term_of >= 0])))


def span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an orthonormal basis for columns of unit length, and mark those that add to it."""
    basis = np.empty((len(columns), min(columns.shape)), order="F")
    independent = np.zeros(columns.shape[1], dtype=bool)
    rank = 0
    for j, column in enumerate(columns.T):
        for _ in range(2):
            column = column - basis[:, :rank] @ (column @ basis[:, :rank])
        length = np.linalg.norm(column)
        if length > ALIASED:
            basis[:, rank], independent[j] = column / length, True
            rank += 1
    return basis[:, :rank], independent


def counted(xp: Any, singular: Any, triangle: Any) -> Any:
    """Mark as many of a matrix's singular values as `span` would give it dimensions.

    The diagonal of its QR `triangle` holds the lengths that `span` tests, up to the first
    dependent column. Past that it can only undercount, as the singular values can.
    """
    by_lengths = (abs(xp.diagonal(triangle, axis1=-2, axis2=-1)) > ALIASED).sum(-1, keepdims=True)
    return (singular > ALIASED) | ((xp.arange(singular.shape[-1]) < by_lengths) & (singular > 0))


@dataclass(frozen=True, eq=False)
class Reduction:
    """The triangle R of the QR factorisation of the weighted matrix ``[1, X, y]``.

    Every regression on the rows of R has the coefficients and residual sum of squares that it
    has on the n rows of data. Unlike X'X, R does not square the condition number. Here y is the
    response less any offset, centred by `y_center` and divided by `y_scale`. `rounding` is the
    variance, in those units, of the error that recording it in steps adds.
    """

    triangle: np.ndarray
    n: int
    term_of: np.ndarray
    y_center: float = 0.0
    y_scale: float = 1.0
    rounding: float = 0.0

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray], term_of: np.ndarray, *units: float) -> "Reduction":
        """Reduce the weighted matrix, given in blocks of rows, whose y has these units."""
        triangle, n = np.empty((0, len(term_of) + 2)), 0
        for block in blocks:
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
            n += len(block)
        return cls(triangle, n, term_of, *units)

    def restricted(self, terms: np.ndarray) -> "Reduction":
        """Keep the columns of the base and of some terms."""
        kept = np.isin(self.term_of, [-1, *terms])
        triangle = np.linalg.qr(self.triangle[:, np.pad(kept, 1, constant_values=True)], mode="r")
        return replace(self, triangle=np.asarray(triangle), term_of=self.term_of[kept])

    def less(self, coefficients: tuple[float, ...]) -> "Reduction":
        """Take a combination of the columns of X off the response."""
        triangle = self.triangle.copy()
        triangle[:, -1] -= triangle[:, 1:-1] @ coefficients
        return replace(self, triangle=triangle)

    def active(self, models: sparse.csr_array) -> np.ndarray:
        """Mark the selectable columns that each model has."""
        return models[:, self.term_of[self.n_base :]].toarray()

    def independent_columns(self, members: np.ndarray) -> np.ndarray:
        """List the columns of ``[1, X]`` that a model has, leaving out the aliased ones."""
        active = np.flatnonzero(np.isin(self.term_of, np.append(members, -1)))
        return np.append(0, 1 + active[span(self.unit[:, active])[1]])

    @cached_property
    def n_base(self) -> int:
        """The number of base columns, without the intercept."""
        return int((self.term_of < 0).sum())

    @cached_property
    def first_column(self) -> np.ndarray:
        """See `first_columns`."""
        return first_columns(self.term_of)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each column of X once centred; infinite for a constant one."""
        centred = np.linalg.norm(self.triangle[1:, 1:-1], axis=0)
        whole = np.linalg.norm(self.triangle[:, 1:-1], axis=0)
        return np.where(
            centred > np.maximum(1e-13 * whole, CONSTANT * self.n**0.5), centred, np.inf
        )

    @cached_property
    def unit(self) -> np.ndarray:
        """The columns of X, centred and of unit length. The first row of R is their mean."""
        return self.triangle[1:, 1:-1] / self.lengths

    @cached_property
    def base_basis(self) -> np.ndarray:
        """An orthonormal basis of the centred base columns."""
        return span(self.unit[:, : self.n_base])[0]

    @property
    def p0(self) -> int:
        """The rank of the base model, with its intercept."""
        return 1 + self.base_basis.shape[1]

    @cached_property
    def selectable(self) -> np.ndarray:
        """The selectable columns of `unit`, with the base projected out."""
        return self.beyond_base(self.unit[:, self.n_base :])

    @cached_property
    def residual(self) -> np.ndarray:
        """The residual of the base model."""
        return self.beyond_base(self.triangle[1:, -1])

    @cached_property
    def least_rss_ratio(self) -> float:
        """The best fit that can be known: to the response's rounding, or else to the machine's.

        Twelve rows' rounding is one squared step. Beyond that the floor must not grow, since many
        rows that lie close to their steps are evidence and not chance.
        """
        ratio = (
            self.rounding * min(self.n - self.p0, 12) / max(self.residual @ self.residual, 1e-300)
        )
        return float(np.clip(ratio, RSS_RATIO_FLOOR, _HIGHEST_FLOOR))

    def beyond_base(self, x: np.ndarray) -> np.ndarray:
        """Project the base out of centred columns."""
        for _ in range(2):
            x = x - self.base_basis @ (self.base_basis.T @ x)
        return x
