"""The Cholesky factor of X'X, which follows a model as columns come and go.

A new column takes one substitution, and one that leaves a plane rotation for each later column.
Both are backward stable, as updates of an inverse would not be.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.lanes import LANES, load, multiply_add, padded, repeated, store
from pymc_heredity.search.runtime.vectors import dot
from pymc_heredity.search.scorers.columns import Columns, wide_product


class Factor(NamedTuple):
    """For the `active` slots X'X is U'U, with U `upper` and `shrink` one over its diagonal.

    `fitted` is y in the orthonormal basis X U^-1. `along` has the last solution, and then zeros.
    """

    active: np.ndarray
    upper: np.ndarray
    shrink: np.ndarray
    fitted: np.ndarray
    along: np.ndarray
    rest: np.ndarray


def new_factor(most: int) -> Factor:
    """Make room for `most` columns."""
    return Factor(np.zeros(most, np.int64), padded(most, most), *padded(4, most))


@inlined
def _clear(values: np.ndarray, size: int) -> None:
    for at in range(0, size + 1, LANES):
        store(values, at, repeated(0.0))


@inlined
def _substitute(factor: Factor, start: int, size: int) -> tuple[float, float]:
    """Solve U' along = rest, which is zero before `start`. Multiply that by itself and by y.

    Each unknown waits for the one before, so four are found between passes over `rest`.
    """
    u, rest, shrink, fitted = factor.upper, factor.rest, factor.shrink, factor.fitted
    stride, square, product = u.shape[1], 0.0, 0.0
    _clear(factor.along, size)
    for row in range(start & -4, size, 4):
        # Unsigned positions are spared the test for a negative index.
        i, j, k, m = np.uint64(row), np.uint64(row + 1), np.uint64(row + 2), np.uint64(row + 3)
        a = rest[i] * shrink[i]
        b = (rest[j] - a * u[i, j]) * shrink[j] if row + 1 < size else 0.0
        c = (rest[k] - a * u[i, k] - b * u[j, k]) * shrink[k] if row + 2 < size else 0.0
        d = (
            (rest[m] - a * u[i, m] - b * u[j, m] - c * u[k, m]) * shrink[m]
            if row + 3 < size
            else 0.0
        )
        factor.along[i], factor.along[j], factor.along[k], factor.along[m] = a, b, c, d
        square += a * a + b * b + c * c + d * d
        product += a * fitted[i] + b * fitted[j] + c * fitted[k] + d * fitted[m]
        for at in range((row + 4) & -LANES, size if row + 4 < size else 0, LANES):
            first = row * stride + at
            left = multiply_add(repeated(-a), load(u, first), load(rest, at))
            left = multiply_add(repeated(-b), load(u, first + stride), left)
            left = multiply_add(repeated(-c), load(u, first + 2 * stride), left)
            store(rest, at, multiply_add(repeated(-d), load(u, first + 3 * stride), left))
    return square, product


@compiled
def try_column(
    columns: Columns, factor: Factor, size: int, slot: int, ridge: float
) -> tuple[float, float]:
    """Give what the first `size` columns leave of another's square, and of its product with y."""
    _clear(factor.rest, size)
    is_known = slot < len(columns.gram)
    for i in range(np.uint64(size)):
        other = factor.active[i]
        product = 0.0
        if is_known and other < len(columns.gram):
            product = columns.gram[np.uint64(other), np.uint64(slot)]
        factor.rest[i] = product
    for i in range(np.uint64(size if columns.is_wide else 0)):
        if factor.rest[i] == 0:
            factor.rest[i] = wide_product(columns, factor.active[i], slot)
    square, product = _substitute(factor, 0, size)
    return columns.square[slot] + ridge - square, columns.xy[slot] - product


@compiled
def keep_column(factor: Factor, size: int, slot: int, pivot: float, covariance: float) -> None:
    """Add the column just tried."""
    for i in range(size):
        factor.upper[i, size] = factor.along[i]
    factor.upper[size, size] = length = math.sqrt(pivot)
    factor.active[size], factor.shrink[size] = slot, 1 / length
    factor.fitted[size] = covariance / length


@compiled
def solve_for(factor: Factor, size: int, position: int) -> tuple[float, float]:
    """Give an active column's variance inflation and coefficient. `along` gets a row of U^-1."""
    _clear(factor.rest, size)
    factor.rest[position] = 1.0
    return _substitute(factor, position, size)


@compiled
def substitute_forward(factor: Factor, size: int) -> None:
    """Multiply `rest` by the inverse of U', into `along`."""
    _substitute(factor, 0, size)


@compiled
def substitute_back(factor: Factor, size: int) -> float:
    """Multiply `along` by U^-1, and give its squared length."""
    square, along = 0.0, factor.along
    for i in range(size - 1, -1, -1):
        along[i] = value = (
            along[i] - dot(factor.upper[i][i + 1 : size], along[i + 1 :])
        ) * factor.shrink[i]
        square += value * value
    return square


@compiled
def remove_column(factor: Factor, size: int, position: int) -> float:
    """Take a column out, and give the rise in the residual sum of squares."""
    upper, fitted, stride, zero = factor.upper, factor.fitted, factor.upper.shape[1], repeated(0.0)
    for i in range(size):
        for at in range(i * stride + max(i - 1, position), i * stride + size - 1, LANES):
            store(upper, at, load(upper, at + 1))
    for i in range(position, size - 1):
        shrink = 1 / math.sqrt(upper[i, i] ** 2 + upper[i + 1, i] ** 2)
        c, s = upper[i, i] * shrink, upper[i + 1, i] * shrink
        for at in range(i * stride + (i & -LANES), i * stride + size - 1, LANES):
            x, y = load(upper, at), load(upper, at + stride)
            store(upper, at, multiply_add(repeated(c), x, multiply_add(repeated(s), y, zero)))
            rotated = multiply_add(repeated(c), y, multiply_add(repeated(-s), x, zero))
            store(upper, at + stride, rotated)
        fitted[i], fitted[i + 1] = (
            c * fitted[i] + s * fitted[i + 1],
            c * fitted[i + 1] - s * fitted[i],
        )
        factor.active[i], factor.shrink[i] = factor.active[i + 1], shrink
    return fitted[size - 1] ** 2


@compiled
def copy_factor(source: Factor, size: int, out: Factor) -> None:
    """Copy the first `size` columns to a factor of the same shape."""
    stride = source.upper.shape[1]
    for i in range(size):
        out.active[i], out.shrink[i] = source.active[i], source.shrink[i]
        out.fitted[i] = source.fitted[i]
        for at in range(i * stride + (i & -LANES), i * stride + size, LANES):
            store(out.upper, at, load(source.upper, at))
