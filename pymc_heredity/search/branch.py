"""One factorisation, extended and cut back along a branch of the tree of models.

Each level remembers the later columns with the branch projected out, so a model costs little more
than one short inner product whatever its size. As in the walk, that is done on cross-products if
they are safe, and on the columns themselves if not.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.search import cursor as cur
from pymc_heredity.search.bunch import Bunch
from pymc_heredity.search.columns import Columns
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.gaussian import Gaussian
from pymc_heredity.search.jit import compiled, inlined
from pymc_heredity.search.vectors import copy, dot, normalise, project_out

_PLACE = np.dtype(
    [(name, "i8") for name in ("stem", "term", "visits", "models", "possible")]
    + [(name, "f8") for name in ("peak", "total", "carry")]
)


class Path(NamedTuple):
    """The factorisation along the current branch, by level: one level for each column in it.

    What a column holds at a level is current if its `stamp` there equals the level's `visit`.
    `subtotal` is by depth: the weight of the models below, which goes to a term's `mass` when it
    is left. A lane walks the subtrees of its `stems`, which fix the terms before their width.
    """

    safe: bool
    stems: np.ndarray
    place: np.ndarray
    bits: np.ndarray
    rank: np.ndarray
    subtotal: np.ndarray
    mass: np.ndarray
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
def _known_level(path: Path, column: int, level: int) -> int:
    while path.stamp[column, level] != path.visit[level]:
        level -= 1
    return level


@compiled
def _catch_up(g: Gaussian, path: Path, column: int, rank: int) -> None:
    """Extend a column's row of the Cholesky factor to the current level."""
    for level in range(_known_level(path, column, rank), rank):
        other = path.active[level]
        entry = g.columns.gram[other, column]
        entry = (entry - dot(path.lower[column, :level], path.lower[other])) * path.shrink[level]
        path.lower[column, level] = entry
        path.pivot[column, level + 1] = path.pivot[column, level] - entry**2
        path.covariance[column, level + 1] = (
            path.covariance[column, level] - entry * path.fitted[level]
        )
        path.stamp[column, level + 1] = path.visit[level + 1]


@inlined
def _push_by_products(g: Gaussian, path: Path, column: int, rank: int) -> bool:
    _catch_up(g, path, column, rank)
    path.active[rank], path.shrink[rank] = column, 1 / math.sqrt(path.pivot[column, rank])
    path.fitted[rank] = path.covariance[column, rank] * path.shrink[rank]
    path.rss[rank + 1] = path.rss[rank] - path.fitted[rank] ** 2
    return True


@compiled
def _push_by_columns(g: Gaussian, path: Path, column: int, rank: int) -> bool:
    if rank + 1 == len(path.rss):
        return False
    # Too many columns to remember at every level are projected afresh.
    remembered = len(path.beyond) > 0
    if remembered:
        for level in range(_known_level(path, column, rank), rank):
            copy(path.beyond[level, column], path.beyond[level + 1, column])
            project_out(g.basis[level : level + 1], path.beyond[level + 1, column])
            path.stamp[column, level + 1] = path.visit[level + 1]
    copy(path.beyond[rank, column] if remembered else g.columns.vectors[column], g.basis[rank])
    project_out(g.basis[: 0 if remembered else rank], g.basis[rank])
    if normalise(g.basis[rank]) <= ALIASED:
        return False
    copy(path.residual[rank], path.residual[rank + 1])
    project_out(g.basis[rank : rank + 1], path.residual[rank + 1])
    path.rss[rank + 1] = dot(path.residual[rank + 1], path.residual[rank + 1])
    return True


@inlined
def descend(prior: Prior, cursor: Cursor, g: Gaussian, path: Path, term: int) -> None:
    """Add a term to the branch."""
    depth, place = cursor.size[0], path.place[0]
    rank = path.rank[depth]
    for column in range(g.columns.first[term], g.columns.first[term + 1]):
        if (
            _push_by_products(g, path, column, rank)
            if path.safe
            else _push_by_columns(g, path, column, rank)
        ):
            rank += 1
            place.visits += 1
            path.visit[rank] = place.visits
    cur.switch(prior, cursor, term)
    path.bits[term >> 3] ^= 128 >> (term & 7)
    cursor.members[depth], cursor.size[0], path.rank[depth + 1] = term, depth + 1, rank


@inlined
def ascend(prior: Prior, cursor: Cursor, path: Path) -> int:
    """Take the last term off the branch, credit it with the mass below, and give it."""
    depth = cursor.size[0] - 1
    term = np.int64(cursor.members[depth])
    cur.switch(prior, cursor, term)  # type: ignore[arg-type]
    path.bits[term >> 3] ^= 128 >> (term & 7)
    path.mass[term] += path.subtotal[depth + 1]
    path.subtotal[depth] += path.subtotal[depth + 1]
    cursor.size[0], path.subtotal[depth + 1] = depth, 0.0
    return term  # type: ignore[return-value]


@compiled
def gather_bunch(
    prior: Prior, cursor: Cursor, g: Gaussian, path: Path, term: int, bunch: Bunch
) -> int:
    """List the eligible terms from `term` on, and their cross-products, if they make a bunch."""
    size, first, rank = 0, g.columns.first, path.rank[cursor.size[0]]
    term = cur.next_eligible(cursor, term) if path.safe else len(cursor.gamma)
    while term < len(cursor.gamma):
        childless = prior.child_start[term] == prior.child_start[term + 1]
        if size == len(bunch.terms) or not childless or first[term + 1] - first[term] > 1:
            size = 0
            break
        bunch.terms[size], size, term = term, size + 1, cur.next_eligible(cursor, term + 1)
    for j in range(size):
        column = first[bunch.terms[j]]
        _catch_up(g, path, column, rank)
        bunch.products[j, size, 0] = path.covariance[column, rank]
        for i in range(j + 1):
            other = first[bunch.terms[i]]
            explained = dot(path.lower[column, :rank], path.lower[other])
            bunch.products[i, j, 0] = g.columns.gram[other, column] - explained
    bunch.products[size, size, 0] = path.rss[rank]
    return size


def new_path(columns: Columns, safe: bool, stems: np.ndarray, n_terms: int) -> Path:
    """Make a branch at the base model."""
    n_columns, length = columns.vectors.shape
    levels = min(n_columns, length) + 1
    remembered = not safe and levels * columns.vectors.size <= 1 << 22
    by_level, by_column = np.zeros((3, levels)), np.zeros((3, n_columns, levels * safe))
    path = Path(
        safe,
        np.ascontiguousarray(stems),
        place=np.zeros(1, _PLACE),
        bits=np.zeros((n_terms + 7) // 8, np.uint8),
        rank=np.zeros(n_terms + 1, np.int64),
        subtotal=np.zeros(n_terms + 1),
        mass=np.zeros(n_terms),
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
    path.place["term"], path.place["peak"], path.rss[0] = n_terms, -np.inf, 1
    path.pivot[:, :1], path.covariance[:, :1] = columns.square[:, None], columns.xy[:, None]
    path.residual[0], path.beyond[:1] = columns.y, columns.vectors
    return path
