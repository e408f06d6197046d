"""Scoring every model of a Gaussian regression, on threads and in flat memory.

The models form a tree: a model's children each add one term that comes after all its own. Going
down the tree extends one factorisation, and each level remembers the later columns with the path
projected out, so a model costs little more than one short inner product whatever its size. As in
the walk, that is done on cross-products if they are safe, and on the columns themselves if not.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur
from pymc_heredity.search.bayes_factors import log_bayes_factor
from pymc_heredity.search.columns import Columns
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.enumeration import Block, Floors, Sums, Tally
from pymc_heredity.search.gaussian import Gaussian, is_safe_throughout
from pymc_heredity.search.jit import compiled, entry_point, inlined
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.vectors import copy, dot, normalise, project_out

# The split into lanes is fixed, so that the result does not depend on the threads.
_LANES = 8
_SPLIT_ABOVE = 1 << 20
_STEMS = 4096
_BLOCK = 1 << 15
_QUOTA = 1 << 21
# Ten billion models this far below the best would not reach the tenth digit.
_NEGLIGIBLE = 46.0

_PLACE = np.dtype(
    [(name, "i8") for name in ("stem", "term", "visits", "models", "possible")]
    + [(name, "f8") for name in ("peak", "total")]
)


class _Path(NamedTuple):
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
def _known_level(path: _Path, column: int, level: int) -> int:
    while path.stamp[column, level] != path.visit[level]:
        level -= 1
    return level


@inlined
def _push_by_products(g: Gaussian, path: _Path, column: int, rank: int) -> bool:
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
    path.active[rank], path.shrink[rank] = column, 1 / math.sqrt(path.pivot[column, rank])
    path.fitted[rank] = path.covariance[column, rank] * path.shrink[rank]
    path.rss[rank + 1] = path.rss[rank] - path.fitted[rank] ** 2
    return True


@compiled
def _push_by_columns(g: Gaussian, path: _Path, column: int, rank: int) -> bool:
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
def _descend(prior: Prior, cursor: Cursor, g: Gaussian, path: _Path, term: int) -> None:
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
def _ascend(prior: Prior, cursor: Cursor, path: _Path) -> int:
    depth = cursor.size[0] - 1
    term = np.int64(cursor.members[depth])
    cur.switch(prior, cursor, term)  # type: ignore[arg-type]
    path.bits[term >> 3] ^= 128 >> (term & 7)
    path.mass[term] += path.subtotal[depth + 1]
    path.subtotal[depth] += path.subtotal[depth + 1]
    cursor.size[0], path.subtotal[depth + 1] = depth, 0.0
    return term  # type: ignore[return-value]


@compiled
def _rescale(path: _Path, peak: float) -> None:
    place = path.place[0]
    factor, place.peak = math.exp(place.peak - peak), peak
    place.total *= factor
    for at in range(len(path.mass)):
        path.mass[at] *= factor
    for at in range(len(path.subtotal)):
        path.subtotal[at] *= factor


@inlined
def _count(
    path: _Path, depth: int, log_posterior: float, floors: Floors, rng: np.random.Generator
) -> float:
    """Add a model to the sums, and give its log weight as a candidate for the draws."""
    place = path.place[0]
    place.models += 1
    place.possible += log_posterior > -np.inf
    if not log_posterior > max(place.peak, floors.peak) - _NEGLIGIBLE:
        return -np.inf
    if log_posterior > place.peak:
        _rescale(path, log_posterior)
    weight = math.exp(log_posterior - place.peak)
    place.total += weight
    path.subtotal[depth] += weight
    if log_posterior >= floors.candidate:
        return log_posterior
    return (
        floors.candidate
        if floors.candidate - log_posterior < rng.standard_exponential()
        else -np.inf
    )


@entry_point
def _advance(
    prior: Prior,
    cursor: Cursor,
    g: Gaussian,
    path: _Path,
    floors: Floors,
    rng: np.random.Generator,
    out: Block,
) -> int:
    """Go on until `out` is full or the quota is met, and give the number of models written."""
    prior, cursor = by_reference(prior), by_reference(cursor)
    g, path = by_reference(g), by_reference(path)
    place, width, written = path.place[0], path.stems.shape[1], 0
    term, last = place.term, place.models + _QUOTA
    while written < len(out.score) and place.models < last:
        term = cur.next_eligible(cursor, term)
        if term < len(cursor.gamma):
            _descend(prior, cursor, g, path, term)
            term += 1
        elif cursor.size[0] > 0:
            term = _ascend(prior, cursor, path) + 1
            term = term if term > width else len(cursor.gamma)
            continue
        elif place.stem < len(path.stems):
            for fixed in range(width):
                if path.stems[place.stem, fixed]:
                    _descend(prior, cursor, g, path, fixed)
            place.stem, term = place.stem + 1, width
        else:
            break
        rank = path.rank[cursor.size[0]]
        score = log_bayes_factor(g.bayes_factors, rank, path.rss[rank])
        log_posterior = score + cur.log_prior(prior, cursor)
        log_weight = _count(path, cursor.size[0], log_posterior, floors, rng)
        if log_weight > -np.inf or score > floors.score or log_posterior > floors.log_posterior:
            copy(path.bits, out.bits[written])
            out.score[written], out.log_posterior[written] = score, log_posterior
            out.log_weight[written] = log_weight
            written += 1
    place.term = term
    return written


def _new_path(columns: Columns, safe: bool, stems: np.ndarray, n_terms: int) -> _Path:
    n_columns, length = columns.vectors.shape
    levels = min(n_columns, length) + 1
    remembered = not safe and levels * columns.vectors.size <= 1 << 22
    by_level, by_column = np.zeros((3, levels)), np.zeros((3, n_columns, levels * safe))
    path = _Path(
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


class _Lane:
    def __init__(
        self, cells: Cells, g: Gaussian, safe: bool, stems: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.path = _new_path(g.columns, safe, stems, len(cells.graph))
        self._state, self._rng = (cur.tabulate(cells), cur.new_cursor(cells), g, self.path), rng

    def advance(self, floors: Floors) -> Block:
        out = Block(np.empty((_BLOCK, len(self.path.bits)), np.uint8), *np.empty((3, _BLOCK)))
        return out.take(slice(_advance(*self._state, floors, self._rng, out)))


def score_every_model(
    cells: Cells, scorers: Iterator[Gaussian], n_models: int, tally: Tally, cores: int
) -> None:
    """Walk the whole tree into `tally`, taking a scorer for each lane."""
    split = n_models > _SPLIT_ABOVE
    stems, first = cells.graph.all_models(at_least=_STEMS if split else 1), next(scorers)
    safe, n_lanes = is_safe_throughout(first), _LANES if split else 1
    # Shuffled stems give lanes equal work, and find good models early.
    stems = np.random.default_rng(0).permutation(stems)
    lanes = [
        _Lane(cells, next(scorers) if i else first, safe, stems[i::n_lanes], rng)
        for i, rng in enumerate(tally.rng.spawn(n_lanes))
    ]
    # An empty block has the loop compiled here, where Ctrl-C is heard.
    _advance(
        *lanes[0]._state,
        tally.floors,
        tally.rng,
        Block(np.empty((0, 0), np.uint8), *np.empty((3, 0))),
    )
    done = -1
    with ThreadPoolExecutor(cores) as pool:
        while done < (done := sum(int(lane.path.place["models"][0]) for lane in lanes)):
            tally.report(done)
            for block in pool.map(_Lane.advance, lanes, [tally.floors] * n_lanes):
                tally.keep(block)
    for lane in lanes:
        place = lane.path.place[0]
        tally.add(Sums(place["peak"], place["total"], lane.path.mass, int(place["possible"])))
