"""A position in the model space that keeps its heredity and its prior up to date.

Switching one term costs as much as it has children. The prior is then a few table look-ups.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.runtime.internals import by_reference, trailing_zeros
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined
from pymc_heredity.search.runtime.vectors import copy, fill, insert
from pymc_heredity.space.graph import ragged_rows

_CELL = np.dtype(
    [("a", "f8"), ("b", "f8"), ("ch_start", "i8"), ("ch_stop", "i8"), ("first_log", "i8")]
)
_PART = np.dtype([("log_weight", "f8"), ("running", "f8"), ("exchangeable", "?")], align=True)


class Prior(NamedTuple):
    """`Cells` for compiled code.

    `parts` are what `draw` draws from: the prior itself, or a mixture's hierarchical parts. `cells`
    has a row for each, and `pool` says to which of a part's cells each of the cursor's belongs.
    Row ``first_log + j`` of `log_rising` has the log of x (x + 1) ... (x + j - 1) for a cell's
    x = a, b and a + b. With EPP, the prior is ``exp(uniform)`` plus ``exp(log_share)`` times the
    probability of the draw. No model has over `max_size` terms.
    """

    child_start: np.ndarray
    children: np.ndarray
    cell_of: np.ndarray
    parts: np.ndarray
    cells: np.ndarray
    pool: np.ndarray
    log_rising: np.ndarray
    is_mixture: bool
    has_uniform: bool
    uniform: float
    log_share: float
    max_size: int


class Cursor(NamedTuple):
    """One model, with each term's missing parents and each cell's counts.

    `eligible_bits` has a bit for each eligible term, so that they can be listed quickly. `pooled`
    is room for the eligible and included counts by the cells of one part of a mixture.
    """

    prior: Prior
    gamma: np.ndarray
    members: np.ndarray
    size: np.ndarray
    missing: np.ndarray
    eligible: np.ndarray
    included: np.ndarray
    offered: np.ndarray
    pooled: np.ndarray
    eligible_bits: np.ndarray


def _tabulate_part(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    n_cells = len(cells.a)
    capacity = np.bincount(cells.cell_of.ravel(), minlength=n_cells + 1)
    before = np.concatenate([[0], np.cumsum(capacity)])
    lengths = capacity[:-1] + before[cells.ch_stop] - before[cells.ch_start] + 2
    records = np.empty(n_cells, _CELL)
    for name in ("a", "b", "ch_start", "ch_stop"):
        records[name] = getattr(cells, name)
    records["first_log"] = np.cumsum(lengths) - lengths
    log_rising = np.zeros((lengths.sum(), 3))
    for cell, length in zip(records, lengths, strict=True):
        x = np.arange(length - 1)[:, None] + [cell["a"], cell["b"], cell["a"] + cell["b"]]
        # A b of zero always has "ch" added, so its first factor is never used.
        logs = np.log(np.where(x > 0, x, 1))
        log_rising[cell["first_log"] + 1 :][: length - 1] = np.cumsum(logs, axis=0)
    return records, log_rising


def _split_off_uniform(cells: Cells) -> tuple[dict[Cells, float], float, float]:
    """Give the parts to draw from with their weights, and `Prior`'s `uniform` and `log_share`."""
    drawn, uniform = {}, -np.inf
    for part, weight in zip(cells.parts or [cells], cells.weights or [1.0], strict=True):
        if part.uniform is None:
            drawn[part] = weight
        else:
            uniform = math.log(weight) + part.uniform
    if not drawn:
        return {cells: 1.0}, uniform, -np.inf
    share = sum(drawn.values())
    return {part: weight / share for part, weight in drawn.items()}, uniform, math.log(share)


@lru_cache(maxsize=12)
def _tabulate(cells: Cells) -> Prior:
    graph, n_cells = cells.graph, len(cells.a)
    by_parent = np.argsort(graph.parent, kind="stable")
    child_start = np.searchsorted(graph.parent[by_parent], np.arange(len(graph) + 1))

    drawn, uniform, log_share = _split_off_uniform(cells)
    parts, weights = np.zeros(len(drawn), _PART), list(drawn.values())
    parts["log_weight"], parts["running"] = np.log(weights), np.cumsum(weights)
    parts["exchangeable"] = [part.exchangeable for part in drawn]
    # A part with fewer cells leaves the rest of its row empty of terms.
    records = np.zeros((len(drawn), n_cells), _CELL)
    pool, log_rising = np.zeros((len(drawn), n_cells + 1), dtype=np.int64), np.empty((0, 3))
    for row, part in enumerate(drawn):
        own, logs = _tabulate_part(part)
        own["first_log"] += len(log_rising)
        records[row, : len(own)], log_rising = own, np.vstack([log_rising, logs])
        pool[row, cells.cell_of] = part.cell_of
    return Prior(
        child_start,
        graph.child[by_parent].astype(np.int32),
        cells.cell_of,
        parts,
        records,
        pool,
        log_rising,
        bool(cells.parts),
        cells.has_uniform,
        uniform,
        log_share,
        graph.max_size,
    )


def new_cursor(cells: Cells) -> Cursor:
    """Make a cursor at the base model."""
    n_terms, n_cells = len(cells.graph), len(cells.a) + 1
    missing = cells.graph.n_parents.astype(np.int32)
    cell = cells.cell_of[np.arange(n_terms), missing]
    bits = np.packbits(np.pad(cell < n_cells - 1, (0, 64 - n_terms % 64)), bitorder="little")
    return Cursor(
        _tabulate(cells),
        gamma=np.zeros(n_terms, dtype=bool),
        members=np.zeros(n_terms, dtype=np.int32),
        size=np.zeros(1, dtype=np.int64),
        missing=missing,
        eligible=np.bincount(cell, minlength=n_cells),
        included=np.zeros(n_cells, dtype=np.int64),
        offered=np.zeros(n_cells, dtype=np.int64),
        pooled=np.zeros((2, n_cells), dtype=np.int64),
        eligible_bits=bits.view("<i8").astype(np.int64),
    )


@inlined
def next_eligible(cursor: Cursor, term: int) -> int:
    """Give the first eligible term from `term` on, or the number of terms."""
    word = term >> 6
    bits = cursor.eligible_bits[word] & (-1 << (term & 63))
    while bits == 0:
        word += 1
        if word == len(cursor.eligible_bits):
            return len(cursor.gamma)
        bits = cursor.eligible_bits[word]
    return (word << 6) + trailing_zeros(bits)


@inlined
def obeys_heredity(cursor: Cursor) -> bool:
    """Tell whether every included term is eligible."""
    return cursor.included[cursor.prior.cells.shape[1]] == 0


@inlined
def is_within_cap(cursor: Cursor) -> bool:
    """Tell whether the model has at most `max_size` terms."""
    if cursor.prior.max_size == len(cursor.gamma):
        return True
    # The counts are kept up by `switch` and for a neighbour, where `size` is not.
    size = 0
    for cell in range(len(cursor.included)):
        size += cursor.included[cell]
    return size <= cursor.prior.max_size


@inlined
def switch(cursor: Cursor, term: int) -> None:
    """Put a term in or take it out. The list of members is left to the caller."""
    prior, step = cursor.prior, -1 if cursor.gamma[term] else 1
    cursor.gamma[term] = step > 0
    cursor.included[prior.cell_of[term, cursor.missing[term]]] += step
    for at in range(prior.child_start[term], prior.child_start[term + 1]):
        child = prior.children[at]
        old = prior.cell_of[child, cursor.missing[child]]
        cursor.missing[child] -= step
        new = prior.cell_of[child, cursor.missing[child]]
        if new != old:
            cursor.eligible[old] -= 1
            cursor.eligible[new] += 1
            if max(old, new) == prior.cells.shape[1]:
                cursor.eligible_bits[child >> 6] ^= 1 << (child & 63)
            if cursor.gamma[child]:
                cursor.included[old] -= 1
                cursor.included[new] += 1


@compiled
def toggle(cursor: Cursor, term: int) -> None:
    """Switch a term, and keep the list of members."""
    switch(cursor, term)
    members, size = cursor.members, cursor.size[0]
    if cursor.gamma[term]:
        insert(members, size, term)
    else:
        for at in range(size - 1):
            members[at] = members[at + 1] if members[at] >= term else members[at]
    cursor.size[0] += 1 if cursor.gamma[term] else -1


@compiled
def move_to(cursor: Cursor, members: np.ndarray) -> None:
    """Go to the model with these terms, ascending, by switching those that differ."""
    old, new, size = 0, 0, cursor.size[0]
    while old < size or new < len(members):
        leaving = cursor.members[old] if old < size else len(cursor.gamma)
        entering = members[new] if new < len(members) else len(cursor.gamma)
        if leaving != entering:
            switch(cursor, min(leaving, entering))
        old += leaving <= entering
        new += entering <= leaving
    copy(members, cursor.members)
    cursor.size[0] = len(members)


@inlined
def _children_count(prior: Prior, part: int, cell: int, eligible: np.ndarray) -> int:
    """Give what "ch" adds to a cell's b."""
    count = 0
    for other in range(prior.cells[part, cell].ch_start, prior.cells[part, cell].ch_stop):
        count += eligible[other]
    return count


@inlined
def _log_factors(prior: Prior, part: int, eligible: np.ndarray, included: np.ndarray) -> float:
    """Give a model's log probability under one part, from its counts by that part's cells."""
    logs, total = prior.log_rising, 0.0
    for cell in range(prior.cells.shape[1]):
        n, i = eligible[cell], included[cell]
        if n == 0:
            continue
        first = prior.cells[part, cell].first_log
        at = first + _children_count(prior, part, cell, eligible)
        if prior.parts[part].exchangeable:
            total += logs[first + i, 0] + (logs[at + n - i, 1] - logs[at, 1])
            total -= logs[at + n, 2] - logs[at, 2]
        else:
            total += i * logs[first + 1, 0] + (n - i) * (logs[at + 1, 1] - logs[at, 1])
            total -= n * (logs[at + 1, 2] - logs[at, 2])
    return total


@compiled
def _pool(cursor: Cursor, part: int) -> None:
    """Count the model's terms by one part's cells, into `pooled`."""
    pooled, pool = cursor.pooled, cursor.prior.pool
    for cell in range(len(cursor.eligible)):
        pooled[0, cell] = pooled[1, cell] = 0
    for cell in range(len(cursor.eligible) - 1):
        pooled[0, pool[part, cell]] += cursor.eligible[cell]
        pooled[1, pool[part, cell]] += cursor.included[cell]


@compiled
def _log_mixture(cursor: Cursor) -> float:
    prior, total = cursor.prior, -np.inf
    for part in range(len(prior.parts)):
        _pool(cursor, part)
        own = _log_factors(prior, part, cursor.pooled[0], cursor.pooled[1])
        total = _log_add(total, prior.parts[part].log_weight + own)
    return total


@inlined
def _log_add(x: float, y: float) -> float:
    """Give log(exp(x) + exp(y)), of which at least one is finite."""
    return max(x, y) if min(x, y) == -np.inf else max(x, y) + math.log1p(math.exp(-abs(x - y)))


@inlined
def log_draw_probability(cursor: Cursor) -> float:
    """Give the log probability that `draw` gives this model, or NaN if the prior rules it out."""
    if not (obeys_heredity(cursor) and is_within_cap(cursor)):
        return np.nan
    if cursor.prior.is_mixture:
        return _log_mixture(cursor)
    return _log_factors(cursor.prior, 0, cursor.eligible, cursor.included)


@inlined
def log_prior(prior: Prior, log_draw: float) -> float:
    """Give a model's log prior from its `log_draw_probability`, which is that but for EPP."""
    return _log_add(prior.uniform, prior.log_share + log_draw) if prior.has_uniform else log_draw


@inlined
def _chance(
    cursor: Cursor, part: int, cell: int, eligible: np.ndarray, included: np.ndarray
) -> float:
    """Give the next term's probability. An exchangeable cell is a Polya urn."""
    prior = cursor.prior
    a = prior.cells[part, cell].a
    b = prior.cells[part, cell].b + _children_count(prior, part, cell, eligible)
    if prior.parts[part].exchangeable:
        return (a + included[cell]) / (a + b + cursor.offered[cell])
    return a / (a + b)


@inlined
def _pick_part(prior: Prior, rng: np.random.Generator) -> int:
    part, last = 0, len(prior.parts) - 1
    u = rng.random() if last else 0.0
    while part < last and prior.parts[part].running <= u:
        part += 1
    return part


@compiled
def draw(cursor: Cursor, most: int, rng: np.random.Generator) -> bool:
    """Go to a model drawn from a part's cells, unless it is over the cap or `most` terms."""
    prior, eligible, included = cursor.prior, cursor.eligible, cursor.included
    part = _pick_part(prior, rng)
    move_to(cursor, cursor.members[:0])
    fill(0, cursor.offered)
    if prior.is_mixture:
        _pool(cursor, part)
        eligible, included = cursor.pooled[0], cursor.pooled[1]
    term = next_eligible(cursor, 0)
    while term < len(cursor.gamma):
        cell = prior.pool[part, prior.cell_of[term, cursor.missing[term]]]
        chance = _chance(cursor, part, cell, eligible, included)
        cursor.offered[cell] += 1
        if rng.random() < chance:
            if cursor.size[0] == min(most, prior.max_size):
                return False
            toggle(cursor, term)
            if prior.is_mixture:
                _pool(cursor, part)
        term = next_eligible(cursor, term + 1)
    return True


@entry_point
def _draw_many(
    cursor: Cursor, rng: np.random.Generator, starts: np.ndarray, terms: np.ndarray
) -> int:
    cursor = by_reference(cursor)
    for row in range(len(starts) - 1):
        if starts[row] + len(cursor.gamma) > len(terms):
            return row
        draw(cursor, len(cursor.gamma), rng)
        copy(cursor.members[: cursor.size[0]], terms[starts[row] :])
        starts[row + 1] = starts[row] + cursor.size[0]
    return len(starts) - 1


def draw_models(
    cells: Cells, rng: np.random.Generator, size: int, entries: int | None = None
) -> sparse.csr_array:
    """Draw `size` models from a prior without EPP or a cap, or fewer at `entries` terms."""
    n_terms, starts = len(cells.graph), np.zeros(size + 1, dtype=np.int64)
    terms = np.empty(n_terms + (entries or size * n_terms), dtype=np.int32)
    done = _draw_many(new_cursor(cells), rng, starts, terms)
    return ragged_rows(terms[: starts[done]], starts[: done + 1], n_terms)
