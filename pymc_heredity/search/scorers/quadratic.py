"""A log-likelihood that is quadratic in coefficients with independent normal priors, as a scorer.

For x'b - x'Hx / 2 and prior precisions D, a model's score is

    b'(H + D)^-1 b / 2 - log|H + D| / 2 + log|D| / 2

over its columns and the base's, which come first.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.jit import compiled
from pymc_heredity.search.runtime.vectors import contains
from pymc_heredity.search.scorers.columns import Columns, narrow_columns
from pymc_heredity.search.scorers.factor import (
    Factor,
    keep_column,
    new_factor,
    solve_for,
    try_column,
)
from pymc_heredity.search.scorers.interface import register_scorer

_NO_TERM = -1


class Quadratic(NamedTuple):
    """The scorer. H is the `gram` of `columns`, and b their `xy`."""

    columns: Columns
    precision: np.ndarray
    factor: Factor


def new_quadratic(first: np.ndarray) -> Quadratic:
    """Make a scorer of terms with these first columns. Until it is filled, every score is zero."""
    size = int(first[-1])
    columns = narrow_columns(
        first.astype(np.int64),
        np.empty((0, 0)),
        np.empty(0),
        np.zeros((size, size)),
        np.zeros(size),
    )
    return Quadratic(columns, np.ones(size), new_factor(size + 1))


@compiled
def _add(q: Quadratic, start: int, stop: int, size: int) -> float:
    """Put some columns after the first `size`, and give the gain in score."""
    gain = 0.0
    for column in range(start, stop):
        at, precision = size + column - start, q.precision[column]
        pivot, covariance = try_column(q.columns, q.factor, at, column, precision)
        pivot = max(pivot, precision)
        keep_column(q.factor, at, column, pivot, covariance)
        gain += covariance**2 / pivot - math.log(pivot / precision)
    return gain / 2


@compiled
def _factorise(q: Quadratic, members: np.ndarray, without: int) -> tuple[float, int]:
    first = q.columns.first
    score, size = _add(q, 0, first[0], 0), first[0]
    for term in members:
        if term != without:
            score += _add(q, first[term], first[term + 1], size)
            size += first[term + 1] - first[term]
    return score, size


@compiled
def _score_model(q: Quadratic, members: np.ndarray) -> float:
    return _factorise(q, members, _NO_TERM)[0]


@compiled
def _score_neighbours(
    q: Quadratic, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    first, position = q.columns.first, 0
    score, size = _factorise(q, members, _NO_TERM)
    for at, term in enumerate(switched):
        if not contains(members, term):
            out[at] = score + _add(q, first[term], first[term + 1], size)
        elif first[term + 1] - first[term] == 1:
            while q.factor.active[position] != first[term]:
                position += 1
            inflation, mean = solve_for(q.factor, size, position)
            loss = mean**2 / inflation + math.log(inflation * q.precision[first[term]])
            out[at] = score - loss / 2
    # These overwrite the factor, so they come last.
    for at, term in enumerate(switched):
        if first[term + 1] - first[term] != 1 and contains(members, term):
            out[at] = _factorise(q, members, np.int64(term))[0]


register_scorer(Quadratic, _score_model, _score_neighbours)
