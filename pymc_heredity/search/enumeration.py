"""Scoring every model of a space, in flat memory.

The models form a tree: a model's children each add one term that comes after all its own. Going
down the tree orthogonalises one more term, and each depth remembers the later columns with the
path projected out, so a model costs a few vector operations whatever its size.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur
from pymc_heredity.search.bayes_factors import log_bayes_factor
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.gaussian import Columns, Gaussian
from pymc_heredity.search.jit import entry_point, inlined
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.scored import MAX_MODELS, Scored, best_rows, cutoffs, keys_of
from pymc_heredity.search.vectors import copy, dot, normalise, project_out

_BLOCK = 1 << 16
# Models this far below the best so far cannot add up to a visible digit.
_NEGLIGIBLE = 45.0


class _Path(NamedTuple):
    """By depth: the rank, the residual, and the columns beyond the path.

    ``beyond[depth, column]`` is current if its `stamp` equals ``visit[depth]``. `place` holds the
    next term to try and the number of models so far.
    """

    rank: np.ndarray
    residual: np.ndarray
    beyond: np.ndarray
    stamp: np.ndarray
    visit: np.ndarray
    bits: np.ndarray
    place: np.ndarray


class Block(NamedTuple):
    """Some models, as packed indicators, with their scores."""

    bits: np.ndarray
    score: np.ndarray
    log_posterior: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Block":
        """Keep some models."""
        return Block(*(field[rows] for field in self))


class Enumeration(NamedTuple):
    """The exact posterior: its normaliser, marginals, best models and independent draws.

    `n_possible` counts the models with fewer parameters than there are rows.
    """

    log_evidence: float
    inclusion: np.ndarray
    best: Scored
    draws: np.ndarray
    n_possible: int


@inlined
def _bring_up_to_date(g: Gaussian, path: _Path, depth: int, column: int) -> None:
    known = depth
    while path.stamp[known, column] != path.visit[known]:
        known -= 1
    for level in range(known + 1, depth + 1):
        copy(path.beyond[level - 1, column], path.beyond[level, column])
        project_out(g.basis[path.rank[level - 1] : path.rank[level]], path.beyond[level, column])
        path.stamp[level, column] = path.visit[level]


@inlined
def _descend(g: Gaussian, path: _Path, depth: int, term: int) -> float:
    """Add a term to the path, and give the new model's log Bayes factor."""
    rank, residual = path.rank[depth], path.residual[depth + 1]
    copy(path.residual[depth], residual)
    for column in range(g.columns.first[term], g.columns.first[term + 1]):
        if rank == len(g.basis):
            break
        _bring_up_to_date(g, path, depth, column)
        copy(path.beyond[depth, column], g.basis[rank])
        if rank > path.rank[depth]:
            project_out(g.basis[path.rank[depth] : rank], g.basis[rank])
        if normalise(g.basis[rank]) > ALIASED:
            project_out(g.basis[rank : rank + 1], residual)
            rank += 1
    path.place[1] += 1
    path.rank[depth + 1], path.visit[depth + 1] = rank, path.place[1]
    return log_bayes_factor(g.bayes_factors, rank, dot(residual, residual))


@entry_point
def _fill(prior: Prior, cursor: Cursor, g: Gaussian, path: _Path, out: Block) -> int:
    """Write the next models into `out`, and give their number."""
    prior, cursor = by_reference(prior), by_reference(cursor)
    g, path = by_reference(g), by_reference(path)
    count, term, depth = 0, path.place[0], cursor.size[0]
    while count < len(out.score):
        while term < len(cursor.gamma) and not cur.is_eligible(prior, cursor, term):
            term += 1
        descending = term < len(cursor.gamma)
        if not descending:
            if depth == 0:
                break
            depth -= 1
            term = cursor.members[depth]
        cur.switch(prior, cursor, term)
        path.bits[term >> 3] ^= 128 >> (term & 7)
        if descending:
            out.score[count] = _descend(g, path, depth, term)
            out.log_posterior[count] = out.score[count] + cur.log_prior(prior, cursor)
            copy(path.bits, out.bits[count])
            cursor.members[depth] = term
            count, depth = count + 1, depth + 1
        term += 1
    path.place[0], cursor.size[0] = term, depth
    return count


def workspace_bytes(n_terms: int, columns: Columns) -> int:
    """Give the memory that enumeration needs for its columns."""
    return (n_terms + 1) * columns.vectors.nbytes


def gaussian_blocks(cells: Cells, g: Gaussian) -> Iterator[Block]:
    """Score every model of a Gaussian regression."""
    prior, cursor, n_terms = cur.tabulate(cells), cur.new_cursor(cells), len(cells.graph)
    n_bytes, depths = (n_terms + 7) // 8, n_terms + 1
    path = _Path(
        rank=np.zeros(depths, np.int64),
        residual=np.empty((depths, len(g.columns.y))),
        beyond=np.empty((depths, *g.columns.vectors.shape)),
        stamp=np.zeros((depths, len(g.columns.vectors)), np.int64),
        visit=np.zeros(depths, np.int64),
        bits=np.zeros(n_bytes, np.uint8),
        place=np.zeros(2, np.int64),
    )
    path.residual[0], path.beyond[0] = g.columns.y, g.columns.vectors
    yield Block(path.bits[None].copy(), np.zeros(1), np.array([cells.logp(cursor.gamma)]))
    while True:
        block = Block(np.empty((_BLOCK, n_bytes), np.uint8), np.empty(_BLOCK), np.empty(_BLOCK))
        count = _fill(prior, cursor, g, path, block)
        if count == 0:
            return
        yield block.take(slice(count))


class _Best:
    """The models that `best_rows` would keep, gathered without holding the others."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._least = -np.inf, -np.inf

    def add(self, block: Block) -> None:
        worthy = (block.score > self._least[0]) | (block.log_posterior > self._least[1])
        self._blocks.append(block.take(worthy))
        if sum(len(block.score) for block in self._blocks) > 2 * MAX_MODELS:
            self._blocks = [self.gather()]

    def gather(self) -> Block:
        joined = Block(*map(np.concatenate, zip(*self._blocks, strict=True)))
        if len(joined.score) > MAX_MODELS:
            self._least = cutoffs(joined.score, joined.log_posterior)
        return joined.take(best_rows(joined.score, joined.log_posterior))


def enumerate_models(
    blocks: Iterator[Block],
    n_terms: int,
    n_draws: int,
    rng: np.random.Generator,
    report: Callable[[int], None],
) -> Enumeration:
    """Sum over every model, calling `report` with the number done so far."""

    def unpack(bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits, axis=1, count=n_terms).view(bool)

    peak, total, mass = -np.inf, 0.0, np.zeros(n_terms)
    done = n_possible = 0
    best, draws = _Best(), np.zeros((n_draws, n_terms), dtype=bool)
    for block in blocks:
        best.add(block)
        n_possible += int((block.score > -np.inf).sum())
        report(done := done + len(block.score))
        earlier_peak, peak = peak, max(peak, block.log_posterior.max())
        block = block.take(block.log_posterior > peak - _NEGLIGIBLE)
        if len(block.score) == 0:
            continue
        weights, gamma = np.exp(block.log_posterior - peak), unpack(block.bits)
        rescale, added = np.exp(earlier_peak - peak), weights.sum()
        total, mass = total * rescale + added, mass * rescale + np.einsum("i,ij", weights, gamma)
        # Each draw moves to this block with the block's share of the mass so far.
        moving = np.flatnonzero(rng.random(n_draws) * total <= added)
        draws[moving] = gamma[rng.choice(len(weights), len(moving), p=weights / added)]

    kept = best.gather()
    models = sparse.csr_array(unpack(kept.bits))
    table = Scored(models, keys_of(models), kept.score, kept.log_posterior)
    return Enumeration(peak + np.log(total), np.minimum(mass / total, 1), table, draws, n_possible)
