"""A cheap stand-in for a model's score: that of a least-squares problem, kept by updates.

It only proposes, so it need not be right, but it must not depend on the path to a model. A slight
ridge sees to that: no column is then aliased, and the rank is the degrees of freedom, rounded.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined
from pymc_heredity.search.scorers.bayes_factors import (
    BayesFactors,
    log_bayes_factor,
    log_bayes_factor_at,
)
from pymc_heredity.search.scorers.columns import MAX_WIDE_RANK, Columns, make_room, slot_for
from pymc_heredity.search.scorers.factor import (
    Factor,
    copy_factor,
    keep_column,
    new_factor,
    remove_column,
    solve_for,
    substitute_back,
    try_column,
)

# Rounding moves a score by about 1e-16 n over the ridge, or over the residual sum of squares.
_RIDGE_PER_ROW, _LEAST_RIDGE = 2e-14, 2e-12
_FLOOR_PER_ROW = 1e-11
# Only a small pivot can change the trace by a notable share of one over the ridge.
_SUSPECT, _SLIGHT = 0.02, 1e-3
_SUMS = np.dtype([("size", "i8"), ("rss", "f8"), ("trace", "f8"), ("offset", "f8")])


class Surrogate(NamedTuple):
    """The columns of `factor` belong to `terms`. Row 1 of that and of `sums` goes with `saved`.

    `total` is the response's sum of squares if its variance is known to be one, and otherwise zero.
    `trace` is that of the inverse, if `sees_aliases`. `updates` counts the columns tried or moved.
    Each term in a model adds its entry of `offsets` to the score.
    """

    columns: Columns
    bayes_factors: BayesFactors
    total: float
    offsets: np.ndarray
    ridge: float
    sees_aliases: bool
    factor: Factor
    saved: Factor
    terms: np.ndarray
    sums: np.ndarray
    updates: np.ndarray


def new_surrogate(
    columns: Columns,
    table: BayesFactors,
    sees_aliases: bool,
    total: float = 0.0,
    offsets: np.ndarray | None = None,
) -> Surrogate:
    """Make a surrogate. Unless it `sees_aliases` it takes every column to add to the rank."""
    most = max(min(int(columns.first[-1]), table.n, MAX_WIDE_RANK), 1)
    return Surrogate(
        columns,
        table,
        total,
        np.zeros(len(columns.first) - 1) if offsets is None else offsets.copy(),
        max(_RIDGE_PER_ROW * table.n, _LEAST_RIDGE),
        sees_aliases,
        new_factor(most),
        new_factor(most),
        np.zeros((2, most), np.int32),
        np.zeros(2, _SUMS),
        np.zeros(1, np.int64),
    )


@inlined
def _aliased(s: Surrogate, trace: float) -> int:
    return int(s.ridge * trace + 0.5)


@compiled
def _score(s: Surrogate, rank: int, rss: float) -> float:
    table = s.bayes_factors
    if s.total == 0:
        return log_bayes_factor(table, rank, rss + _FLOOR_PER_ROW * table.n)
    if table.p0 + rank > table.max_rank:
        return -np.inf
    return log_bayes_factor_at(table, rank, max(1 - rss, 0.0) * s.total / table.dof)


@inlined
def _current_score(s: Surrogate) -> float:
    sums = s.sums[0]
    if sums.size > len(s.factor.active):
        return -np.inf
    return _score(s, max(sums.size - _aliased(s, sums.trace), 0), sums.rss) + sums.offset


@inlined
def _try(s: Surrogate, column: int, keep: bool) -> tuple[float, float]:
    """Give a new column's pivot, and the fall in the residual sum of squares."""
    size = s.sums[0].size
    slot = slot_for(s.columns, column, size)
    pivot, covariance = try_column(s.columns, s.factor, size, slot, s.ridge)
    pivot = max(pivot, s.ridge)
    if keep:
        keep_column(s.factor, size, slot, pivot, covariance)
    s.updates[0] += 1
    return pivot, covariance**2 / pivot


@compiled
def _add(s: Surrogate, term: int) -> None:
    sums = s.sums[0]
    sums.offset += s.offsets[term]
    for column in range(s.columns.first[term], s.columns.first[term + 1]):
        if sums.size < len(s.factor.active):
            pivot, gain = _try(s, column, True)
            if s.sees_aliases and pivot < _SUSPECT:
                sums.trace += (1 + substitute_back(s.factor, sums.size)) / pivot
            s.terms[0, sums.size], sums.rss = term, sums.rss - gain
        sums.size += 1


@compiled
def _remove(s: Surrogate, term: int) -> None:
    sums = s.sums[0]
    sums.offset -= s.offsets[term]
    for position in range(sums.size - 1, -1, -1):
        if s.terms[0, position] == term:
            if s.ridge * sums.trace > _SLIGHT:
                inflation = solve_for(s.factor, sums.size, position)[0]
                sums.trace -= substitute_back(s.factor, sums.size) / inflation
            sums.rss += remove_column(s.factor, sums.size, position)
            sums.size -= 1
            s.updates[0] += 1
            for later in range(position, sums.size):
                s.terms[0, later] = s.terms[0, later + 1]


@compiled
def start_at(s: Surrogate, members: np.ndarray) -> float:
    """Factorise a model afresh, and score it. One that does not fit in the factor is impossible."""
    make_room(s.columns, members)
    sums = s.sums[0]
    sums.size, sums.rss, sums.trace, sums.offset = 0, 1.0, 0.0, 0.0
    for term in members:
        _add(s, term)
    return _current_score(s)


@compiled
def _is_spilled(s: Surrogate, factor: Factor, size: int) -> bool:
    """Tell whether a column lies outside a wide design's pool, where it cannot be moved."""
    spilled = False
    for slot in factor.active[: size if s.columns.is_wide else 0]:
        spilled |= slot >= len(s.columns.gram)
    return spilled


@inlined
def _copy(s: Surrogate, source: Factor, row: int, out: Factor) -> None:
    s.sums[1 - row] = s.sums[row]
    copy_factor(source, s.sums[row].size, out)
    for at in range(s.sums[row].size):
        s.terms[1 - row, at] = s.terms[row, at]


@compiled
def move(s: Surrogate, old: np.ndarray, new: np.ndarray) -> float:
    """Go from a possible model to another, and score that. The terms are ascending."""
    _copy(s, s.factor, 0, s.saved)
    if _is_spilled(s, s.factor, s.sums[0].size):
        return start_at(s, new)
    for leaving in (True, False):
        own, other, at = old if leaving else new, new if leaving else old, 0
        for term in own:
            while at < len(other) and other[at] < term:
                at += 1
            if at == len(other) or other[at] != term:
                _remove(s, term) if leaving else _add(s, term)
    return _current_score(s)


@compiled
def move_back(s: Surrogate, old: np.ndarray) -> None:
    """Undo `move`."""
    if _is_spilled(s, s.saved, s.sums[1].size):
        start_at(s, old)
    else:
        _copy(s, s.saved, 1, s.factor)


@compiled
def score_if_switched(s: Surrogate, term: int, is_in: bool) -> float:
    """Score a neighbour without moving, or give NaN if only `move` can."""
    sums, first = s.sums[0], s.columns.first[term]
    width, aliased = s.columns.first[term + 1] - first, _aliased(s, sums.trace)
    offset = sums.offset + (-s.offsets[term] if is_in else s.offsets[term])
    if is_in:
        if width > 1 or aliased:
            return np.nan
        position = 0
        while s.terms[0, position] != term:
            position += 1
        inflation, coefficient = solve_for(s.factor, sums.size, position)
        s.updates[0] += 1
        return _score(s, sums.size - 1, sums.rss + coefficient**2 / inflation) + offset
    if width == 1 and sums.size < len(s.factor.active):
        pivot, gain = _try(s, first, False)
        if pivot >= _SUSPECT or not s.sees_aliases:
            return _score(s, sums.size + 1 - aliased, sums.rss - gain) + offset
    # New columns leave the old part of the factor as it was.
    size, rss, trace, offset = sums.size, sums.rss, sums.trace, sums.offset
    _add(s, term)
    score = _current_score(s)
    sums.size, sums.rss, sums.trace, sums.offset = size, rss, trace, offset
    return score


@entry_point
def _score_each(s: Surrogate, start: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    s = by_reference(s)
    for row in range(len(out)):
        out[row] = start_at(s, terms[start[row] : start[row + 1]])


def surrogate_scores(s: Surrogate, models: sparse.csr_array) -> np.ndarray:
    """Score each row of indicators."""
    out = np.empty(models.shape[0])
    _score_each(s, models.indptr.astype(np.int32), models.indices.astype(np.int32), out)
    return out
