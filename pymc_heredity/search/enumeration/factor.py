"""One factorisation, extended and cut back as terms are added to a model and taken off its end.

Each level remembers the later columns with the model projected out, so a model costs little more
than one short inner product whatever its size. As in the walk, that is done on cross-products if
they are safe, and on the columns themselves if not.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.search.enumeration.subsets import Subsets
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import copy, dot, normalise, project_out
from pymc_heredity.search.scorers.columns import Columns
from pymc_heredity.search.scorers.gaussian import GaussianScorer


class NestedFactor(NamedTuple):
    """The factorisation of the current model, by level: one level for each column in it.

    What a column holds at a level is current if its `stamp` there equals the level's `visit`.
    """

    safe: bool
    n_visits: np.ndarray
    visit: np.ndarray
    stamp: np.ndarray
    rss: np.ndarray
    active: np.ndarray
    shrink: np.ndarray
    fitted: np.ndarray
    lower: np.ndarray
    pivot: np.ndarray
    covariance: np.ndarray
    residual: np.ndarray
    beyond: np.ndarray


@inlined
def _known_level(factor: NestedFactor, column: int, level: int) -> int:
    while factor.stamp[column, level] != factor.visit[level]:
        level -= 1
    return level


@compiled
def _catch_up(g: GaussianScorer, factor: NestedFactor, column: int, rank: int) -> None:
    """Extend a column's row of the Cholesky factor to the current level."""
    for level in range(_known_level(factor, column, rank), rank):
        other = factor.active[level]
        entry = g.columns.gram[other, column]
        entry = (entry - dot(factor.lower[column, :level], factor.lower[other])) * factor.shrink[
            level
        ]
        factor.lower[column, level] = entry
        factor.pivot[column, level + 1] = factor.pivot[column, level] - entry**2
        factor.covariance[column, level + 1] = (
            factor.covariance[column, level] - entry * factor.fitted[level]
        )
        factor.stamp[column, level + 1] = factor.visit[level + 1]


@inlined
def _push_by_products(g: GaussianScorer, factor: NestedFactor, column: int, rank: int) -> None:
    _catch_up(g, factor, column, rank)
    factor.active[rank], factor.shrink[rank] = column, 1 / math.sqrt(factor.pivot[column, rank])
    factor.fitted[rank] = factor.covariance[column, rank] * factor.shrink[rank]
    factor.rss[rank + 1] = factor.rss[rank] - factor.fitted[rank] ** 2


@compiled
def _push_by_columns(g: GaussianScorer, factor: NestedFactor, column: int, rank: int) -> bool:
    if rank + 1 == len(factor.rss):
        return False
    # Too many columns to remember at every level are projected afresh.
    remembered = len(factor.beyond) > 0
    if remembered:
        for level in range(_known_level(factor, column, rank), rank):
            copy(factor.beyond[level, column], factor.beyond[level + 1, column])
            project_out(g.basis[level : level + 1], factor.beyond[level + 1, column])
            factor.stamp[column, level + 1] = factor.visit[level + 1]
    copy(factor.beyond[rank, column] if remembered else g.columns.vectors[column], g.basis[rank])
    project_out(g.basis[: 0 if remembered else rank], g.basis[rank])
    if normalise(g.basis[rank]) <= ALIASED:
        return False
    copy(factor.residual[rank], factor.residual[rank + 1])
    project_out(g.basis[rank : rank + 1], factor.residual[rank + 1])
    factor.rss[rank + 1] = dot(factor.residual[rank + 1], factor.residual[rank + 1])
    return True


@inlined
def push_term(g: GaussianScorer, factor: NestedFactor, term: int, rank: int) -> int:
    """Add a term's columns to the first `rank` levels, and give the new rank."""
    for column in range(g.columns.first[term], g.columns.first[term + 1]):
        if factor.safe:
            _push_by_products(g, factor, column, rank)
        elif not _push_by_columns(g, factor, column, rank):
            continue
        rank += 1
        factor.n_visits[0] += 1
        factor.visit[rank] = factor.n_visits[0]
    return rank


@compiled
def residual_products(
    g: GaussianScorer, factor: NestedFactor, rank: int, subsets: Subsets, size: int
) -> None:
    """Give the empty subset the cross-products of its terms and y, with the model projected out."""
    for j in range(size):
        column = g.columns.first[subsets.terms[j]]
        _catch_up(g, factor, column, rank)
        subsets.products[j, size, 0] = factor.covariance[column, rank]
        for i in range(j + 1):
            other = g.columns.first[subsets.terms[i]]
            explained = dot(factor.lower[column, :rank], factor.lower[other])
            subsets.products[i, j, 0] = g.columns.gram[other, column] - explained
    subsets.products[size, size, 0] = factor.rss[rank]


def new_factor(columns: Columns, safe: bool) -> NestedFactor:
    """Factorise the base model."""
    n_columns, length = columns.vectors.shape
    levels = min(n_columns, length) + 1
    remembered = not safe and levels * columns.vectors.size <= 1 << 22
    by_level, by_column = np.zeros((3, levels)), np.zeros((3, n_columns, levels * safe))
    factor = NestedFactor(
        safe,
        n_visits=np.zeros(1, np.int64),
        visit=np.zeros(levels, np.int64),
        stamp=np.zeros((n_columns, levels), np.int64),
        rss=by_level[0],
        active=np.zeros(levels, np.int64),
        shrink=by_level[1],
        fitted=by_level[2],
        lower=by_column[0],
        pivot=by_column[1],
        covariance=by_column[2],
        residual=np.empty((levels, length)),
        beyond=np.empty((levels * remembered, n_columns, length)),
    )
    factor.pivot[:, :1], factor.covariance[:, :1] = columns.square[:, None], columns.xy[:, None]
    factor.rss[0], factor.residual[0], factor.beyond[:1] = 1, columns.y, columns.vectors
    return factor
