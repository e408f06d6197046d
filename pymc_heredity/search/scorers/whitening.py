"""Whitening the columns of a mixed model, given the covariance of its group effects.

The effects are ``b = root u`` with u normal of variance sigma^2, so the response has covariance
``sigma^2 (I + Z root root' Z')``. That differs from the identity only along Z, where it is made of
blocks of equal width.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined
from pymc_heredity.search.runtime.vectors import add_multiple, copy, dot, fill, normalise


class Whitening(NamedTuple):
    """The data, and a workspace.

    `columns` has the weighted ``[1, X, y]`` as rows, whose first coordinates are along Z. `sizes`
    counts each term's effects, and `root` is the root of their covariance, term after term.
    `patterns` has what each entry in the lower triangle of a term's covariance adds to the blocks.
    """

    columns: np.ndarray
    sizes: np.ndarray
    patterns: np.ndarray
    width: int
    root: np.ndarray


@compiled
def _set_root(w: Whitening, theta: np.ndarray) -> float:
    """Read log standard deviations and the inverse tanh of partial correlations, term by term.

    Give their log prior: standard deviations are half-Cauchy(sigma), and correlations LKJ(2).
    """
    log_prior, at, first = 0.0, 0, 0
    for size in w.sizes:
        correlation = at + size
        for i in range(size):
            left = math.exp(theta[at + i])
            log_prior -= math.log(left + 1 / left)
            for j in range(i):
                w.root[first + i, first + j] = left * math.tanh(theta[correlation])
                cosh = math.cosh(theta[correlation])
                left /= cosh
                log_prior -= (size + 2 - j) * math.log(cosh)
                correlation += 1
            w.root[first + i, first + i] = left
        at, first = correlation, first + size
    return log_prior


@inlined
def _cholesky(width: int, blocks: np.ndarray) -> float:
    """Factorise the identity plus each block in place, and give the log determinant of the factors.

    Their diagonals are left inverted.
    """
    log_det, product = 0.0, 1.0
    for start in range(0, len(blocks), width * width):
        for i in range(width):
            row = blocks[start + i * width :]
            for j in range(i):
                above = blocks[start + j * width :]
                row[j] = (row[j] - dot(row[:j], above)) * above[j]
            # No pivot is below one, except by rounding.
            pivot = max(1 + row[i] - dot(row[:i], row), 1.0)
            row[i] = 1 / math.sqrt(pivot)
            # A logarithm for each level would cost more than all the rest.
            product *= pivot
            if product > 1e200:
                log_det, product = log_det + math.log(product), 1.0
    return (log_det + math.log(product)) / 2


@compiled
def factorise(w: Whitening, theta: np.ndarray, factor: np.ndarray) -> float:
    """Factorise the covariance, and give theta's log prior less half the log determinant."""
    log_prior, at, first = _set_root(w, theta), 0, 0
    fill(0.0, factor)
    for size in w.sizes:
        for i in range(first, first + size):
            for j in range(first, i + 1):
                add_multiple(dot(w.root[i], w.root[j]), w.patterns[at], factor)
                at += 1
        first += size
    return log_prior - _cholesky(w.width, factor)


@compiled
def _solve(width: int, factor: np.ndarray, x: np.ndarray) -> None:
    if width == 1:
        for i in range(len(factor)):
            x[i] *= factor[i]
        return
    for start in range(0, len(factor) // width, width):
        for i in range(width):
            row = factor[(start + i) * width :]
            x[start + i] = (x[start + i] - dot(row[:i], x[start:])) * row[i]


@compiled
def _solve_transposed(width: int, factor: np.ndarray, x: np.ndarray) -> None:
    for start in range(0, len(factor) // width, width):
        for i in range(width - 1, -1, -1):
            row = factor[(start + i) * width :]
            x[start + i] *= row[i]
            add_multiple(-x[start + i], row[:i], x[start:])


@compiled
def whiten(w: Whitening, factor: np.ndarray, column: int, out: np.ndarray) -> None:
    """Whiten one of the columns."""
    copy(w.columns[column], out)
    _solve(w.width, factor, out)


@entry_point
def _triangles(
    w: Whitening,
    thetas: np.ndarray,
    columns: np.ndarray,
    factor: np.ndarray,
    basis: np.ndarray,
    out: np.ndarray,
) -> None:
    w = by_reference(w)
    for draw in range(len(thetas)):
        factorise(w, thetas[draw], factor)
        for j, column in enumerate(columns):
            whiten(w, factor, column, basis[j])
            for i in range(j):
                out[draw, i, j] = dot(basis[i], basis[j])
                add_multiple(-out[draw, i, j], basis[i], basis[j])
            out[draw, j, j] = normalise(basis[j])


def triangles(w: Whitening, thetas: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Give, for each theta, the triangle R of some whitened columns."""
    out = np.zeros((len(thetas), len(columns), len(columns)))
    basis = np.empty((len(columns), w.columns.shape[1]))
    _triangles(w, thetas, columns, np.empty(w.patterns.shape[1]), basis, out)
    return out


@entry_point
def _roots(w: Whitening, thetas: np.ndarray, out: np.ndarray, log_priors: np.ndarray) -> None:
    w = by_reference(w)
    for draw in range(len(thetas)):
        log_priors[draw] = _set_root(w, thetas[draw])
        for i in range(len(w.root)):
            copy(w.root[i], out[draw, i])


def roots_of(w: Whitening, thetas: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Give each term's root for each theta, and each theta's log prior."""
    out, log_priors = np.empty((len(thetas), *w.root.shape)), np.empty(len(thetas))
    _roots(w, thetas, out, log_priors)
    ends = np.cumsum(w.sizes)
    return [out[:, a:b, a:b] for a, b in zip(ends - w.sizes, ends, strict=True)], log_priors


@entry_point
def _divide(w: Whitening, thetas: np.ndarray, factor: np.ndarray, x: np.ndarray) -> None:
    w = by_reference(w)
    for draw in range(len(thetas)):
        factorise(w, thetas[draw], factor)
        _solve(w.width, factor, x[draw])
        _solve_transposed(w.width, factor, x[draw])


def divided(w: Whitening, thetas: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multiply each vector along Z by the inverse of the covariance under its own theta."""
    x = np.array(x, order="C")
    _divide(w, thetas, np.empty(w.patterns.shape[1]), x)
    return x
