"""Scoring every model of a Gaussian regression, on threads and in flat memory.

The models form a tree: a model's children each add one term that comes after all its own. Near the
leaves, all subsets of the last few childless terms are scored together. A cap on size prunes it.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.enumeration.factor import (
    NestedFactor,
    new_factor,
    push_term,
    residual_products,
)
from pymc_heredity.search.enumeration.subsets import (
    Subsets,
    add_marginals,
    new_subsets,
    score_subsets,
)
from pymc_heredity.search.enumeration.tally import Block, Floors, Sums, Tally
from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined
from pymc_heredity.search.runtime.vectors import copy
from pymc_heredity.search.scorers.gaussian import GaussianScorer, is_safe_throughout

# The split into traversals is fixed, so that the result does not depend on the threads.
_TRAVERSALS = 8
_SPLIT_ABOVE = 1 << 20
_PREFIXES = 4096
_BLOCK = 1 << 15
_QUOTA = 1 << 22
# Ten billion models this far below the best would not reach the tenth digit.
_NEGLIGIBLE = 46.0

_PROGRESS = np.dtype(
    [(name, "i8") for name in ("prefix", "term", "models", "possible")]
    + [(name, "f8") for name in ("peak", "total", "carry")]
)


class _Traversal(NamedTuple):
    """A depth-first pass over the models that start with any of its `prefixes`.

    `bits` is the cursor's model, packed. `rank` and `subtotal` are by depth; the latter is the
    weight of the models below, which goes to a term's `mass` when it is taken off. `progress` has
    the next prefix, the first term that may be added next, and the sums over ``exp(peak)``.
    """

    cursor: Cursor
    gaussian: GaussianScorer
    factor: NestedFactor
    subsets: Subsets
    prefixes: np.ndarray
    progress: np.ndarray
    bits: np.ndarray
    rank: np.ndarray
    subtotal: np.ndarray
    mass: np.ndarray


@compiled
def _descend(t: _Traversal, term: int) -> None:
    depth = t.cursor.size[0]
    t.rank[depth + 1] = push_term(t.gaussian, t.factor, term, t.rank[depth])
    cur.switch(t.cursor, term)
    t.bits[term >> 3] ^= 128 >> (term & 7)
    t.cursor.members[depth], t.cursor.size[0] = term, depth + 1


@inlined
def _ascend(t: _Traversal) -> int:
    """Take the last term off, credit it with the mass below, and give it."""
    depth = t.cursor.size[0] - 1
    term: Any = np.int64(t.cursor.members[depth])
    cur.switch(t.cursor, term)
    t.bits[term >> 3] ^= 128 >> (term & 7)
    t.mass[term] += t.subtotal[depth + 1]
    t.subtotal[depth] += t.subtotal[depth + 1]
    t.cursor.size[0], t.subtotal[depth + 1] = depth, 0.0
    return term


@inlined
def _go_to_next_model(t: _Traversal) -> bool:
    """Go to a child, or to the nearest ancestor's next child, or to the next prefix, if any."""
    at, n_terms, n_fixed = t.progress[0], len(t.mass), t.prefixes.shape[1]
    is_full = t.cursor.size[0] == t.cursor.prior.max_size
    term = n_terms if is_full else cur.next_eligible(t.cursor, at.term)
    while term == n_terms and t.cursor.size[0] > 0:
        removed = _ascend(t)
        if removed >= n_fixed:
            term = cur.next_eligible(t.cursor, removed + 1)
    if term < n_terms:
        _descend(t, term)
        at.term = term + 1
        return True
    if at.prefix == len(t.prefixes):
        at.term = n_terms
        return False
    for term in range(n_fixed):
        if t.prefixes[at.prefix, term]:
            _descend(t, term)
    at.prefix, at.term = at.prefix + 1, n_fixed
    return True


@compiled
def _list_last_terms(t: _Traversal) -> int:
    """List the terms that can still be added, if they are few, childless and of one column."""
    first, children, size = t.gaussian.columns.first, t.cursor.prior.child_start, 0
    room = min(len(t.subsets.terms), t.cursor.prior.max_size - t.cursor.size[0])
    term = cur.next_eligible(t.cursor, t.progress[0].term)
    while term < len(t.mass):
        is_simple = children[term] == children[term + 1] and first[term + 1] - first[term] == 1
        if not is_simple or size == room:
            return 0
        t.subsets.terms[size] = term
        size, term = size + 1, cur.next_eligible(t.cursor, term + 1)
    return size


@compiled
def _rescale(t: _Traversal, peak: float) -> None:
    at = t.progress[0]
    factor, at.peak = math.exp(at.peak - peak), peak
    at.total *= factor
    for sums in (t.mass, t.subtotal):
        for i in range(len(sums)):
            sums[i] *= factor


@compiled
def _add_to_sums(t: _Traversal, size: int, floors: Floors) -> None:
    """Add the subsets to the sums, and leave each one's weight."""
    at, weights = t.progress[0], t.subsets.weight[: 1 << size]
    log_posteriors, peak, possible = t.subsets.log_posterior[: len(weights)], at.peak, 0
    for log_posterior in log_posteriors:
        peak, possible = max(peak, log_posterior), possible + (log_posterior > -np.inf)
    if peak > at.peak:
        _rescale(t, peak)
    least, total = max(peak, floors.peak) - _NEGLIGIBLE, 0.0
    for subset, log_posterior in enumerate(log_posteriors):
        weights[subset] = math.exp(log_posterior - peak) if log_posterior > least else 0.0
        total += weights[subset]
    at.models, at.possible = at.models + len(weights), at.possible + possible
    at.total += total
    t.subtotal[t.cursor.size[0]] += total


@compiled
def _write(t: _Traversal, size: int, floors: Floors, out: Block, written: int) -> int:
    """Write the subsets that matter to the table or to the draws."""
    at, subsets = t.progress[0], t.subsets
    light, carry = math.exp(min(floors.candidate - at.peak, 700.0)), at.carry
    for subset in range(1 << size):
        score, log_posterior = subsets.score[subset], subsets.log_posterior[subset]
        log_weight = log_posterior
        if log_posterior < floors.candidate:
            # Systematic sampling: a light model is picked in proportion to its weight.
            carry += subsets.weight[subset] / light if subsets.weight[subset] > 0 else 0.0
            log_weight, carry = (floors.candidate, carry - 1) if carry >= 1 else (-np.inf, carry)
        if log_weight > -np.inf or score > floors.score or log_posterior > floors.log_posterior:
            copy(t.bits, out.bits[written])
            for i, term in enumerate(subsets.terms[:size]):
                out.bits[written, term >> 3] |= (subset >> i & 1) << (7 - (term & 7))
            out.score[written], out.log_posterior[written] = score, log_posterior
            out.log_weight[written] = log_weight
            written += 1
    at.carry = carry
    return written


@entry_point
def _advance(t: _Traversal, floors: Floors, out: Block) -> int:
    """Go on until `out` is full or the quota is met, and give the number of models written."""
    t, out, at = by_reference(t), by_reference(out), t.progress[0]
    written, room, last = 0, len(out.score) - len(t.subsets.score), at.models + _QUOTA
    while written <= room and at.models < last and _go_to_next_model(t):
        size, rank = _list_last_terms(t) if t.factor.safe else 0, t.rank[t.cursor.size[0]]
        residual_products(t.gaussian, t.factor, rank, t.subsets, size)
        score_subsets(t.cursor, t.gaussian.bayes_factors, t.subsets, size, rank)
        _add_to_sums(t, size, floors)
        written = _write(t, size, floors, out, written)
        add_marginals(t.subsets, size, t.mass)
        if size:  # The subsets were all of this model's descendants.
            at.term = len(t.mass)
    return written


def _new_traversal(
    cells: Cells, g: GaussianScorer, safe: bool, prefixes: np.ndarray, rng: np.random.Generator
) -> _Traversal:
    n_terms, progress = len(cells.graph), np.zeros(1, _PROGRESS)
    progress["term"], progress["peak"], progress["carry"] = n_terms, -np.inf, rng.random()
    return _Traversal(
        cur.new_cursor(cells),
        g,
        new_factor(g.columns, safe),
        new_subsets(),
        np.ascontiguousarray(prefixes),
        progress,
        bits=np.zeros((n_terms + 7) // 8, np.uint8),
        rank=np.zeros(n_terms + 1, np.int64),
        subtotal=np.zeros(n_terms + 1),
        mass=np.zeros(n_terms),
    )


def _next_block(t: _Traversal, floors: Floors, size: int) -> Block:
    out = Block(np.empty((size, len(t.bits)), np.uint8), *np.empty((3, size)))
    return out.take(slice(_advance(t, floors, out)))


def score_every_model(
    cells: Cells, new_scorer: Callable[[], GaussianScorer], n_models: int, tally: Tally, cores: int
) -> None:
    """Traverse the whole tree into `tally`."""
    n, n_prefixes = (_TRAVERSALS, _PREFIXES) if n_models > _SPLIT_ABOVE else (1, 1)
    scorers = [new_scorer() for _ in range(n)]
    safe = is_safe_throughout(scorers[0])
    # Shuffled prefixes share the work equally, and find good models early.
    prefixes = np.random.default_rng(0).permutation(cells.graph.all_models(at_least=n_prefixes))
    traversals = [
        _new_traversal(cells, scorers[i], safe, prefixes[i::n], rng)
        for i, rng in enumerate(tally.rng.spawn(n))
    ]
    # An empty block has the loop compiled here, where Ctrl-C is heard.
    _next_block(traversals[0], tally.floors, 0)
    done = -1
    with ThreadPoolExecutor(cores) as pool:
        while done < (done := sum(int(t.progress[0]["models"]) for t in traversals)):
            tally.report(done)
            for block in pool.map(_next_block, traversals, [tally.floors] * n, [_BLOCK] * n):
                tally.keep(block)
    for t in traversals:
        at = t.progress[0]
        tally.add(Sums(at["peak"], at["total"], t.mass, int(at["possible"])))
