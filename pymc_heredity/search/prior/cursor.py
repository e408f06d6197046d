"""A position in the model space that keeps its heredity and its prior up to date.

Switching one term costs as much as it has children. The prior is then a few table look-ups.
"""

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


class Prior(NamedTuple):
    """`Cells` for compiled code.

    Row ``first_log + j`` of `log_rising` has the log of x (x + 1) ... (x + j - 1) for a cell's
    x = a, b and a + b.
    """

    child_start: np.ndarray
    children: np.ndarray
    cell_of: np.ndarray
    cells: np.ndarray
    log_rising: np.ndarray
    exchangeable: bool
    is_uniform: bool
    uniform: float


class Cursor(NamedTuple):
    """One model, with each term's missing parents and each cell's counts.

    `eligible_bits` has a bit for each eligible term, so that they can be listed quickly.
    """

    prior: Prior
    gamma: np.ndarray
    members: np.ndarray
    size: np.ndarray
    missing: np.ndarray
    eligible: np.ndarray
    included: np.ndarray
    offered: np.ndarray
    eligible_bits: np.ndarray


@lru_cache(maxsize=12)
def _tabulate(cells: Cells) -> Prior:
    graph, n_cells = cells.graph, len(cells.a)
    by_parent = np.argsort(graph.parent, kind="stable")
    child_start = np.searchsorted(graph.parent[by_parent], np.arange(len(graph) + 1))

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
    return Prior(
        child_start,
        graph.child[by_parent].astype(np.int32),
        cells.cell_of,
        records,
        log_rising,
        cells.exchangeable,
        cells.uniform is not None,
        cells.uniform or 0.0,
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
    return cursor.included[len(cursor.prior.cells)] == 0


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
            if max(old, new) == len(prior.cells):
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
def _children_count(cursor: Cursor, cell: int) -> int:
    """Give what "ch" adds to a cell's b."""
    count = 0
    for other in range(cursor.prior.cells[cell].ch_start, cursor.prior.cells[cell].ch_stop):
        count += cursor.eligible[other]
    return count


@inlined
def log_draw_probability(cursor: Cursor) -> float:
    """Give the log probability that `draw` gives this model, or NaN if it breaks heredity."""
    if not obeys_heredity(cursor):
        return np.nan
    logs, total = cursor.prior.log_rising, 0.0
    for cell in range(len(cursor.prior.cells)):
        n, i = cursor.eligible[cell], cursor.included[cell]
        if n == 0:
            continue
        first = cursor.prior.cells[cell].first_log
        at = first + _children_count(cursor, cell)
        if cursor.prior.exchangeable:
            total += logs[first + i, 0] + (logs[at + n - i, 1] - logs[at, 1])
            total -= logs[at + n, 2] - logs[at, 2]
        else:
            total += i * logs[first + 1, 0] + (n - i) * (logs[at + 1, 1] - logs[at, 1])
            total -= n * (logs[at + 1, 2] - logs[at, 2])
    return total


@inlined
def log_prior(prior: Prior, log_draw: float) -> float:
    """Give a model's log prior from its `log_draw_probability`, which is that but for EPP."""
    return prior.uniform if prior.is_uniform else log_draw


@inlined
def _chance(cursor: Cursor, cell: int) -> float:
    """Give the next term's probability. An exchangeable cell is a Polya urn."""
    a, b = cursor.prior.cells[cell].a, cursor.prior.cells[cell].b + _children_count(cursor, cell)
    if cursor.prior.exchangeable:
        return (a + cursor.included[cell]) / (a + b + cursor.offered[cell])
    return a / (a + b)


@compiled
def draw(cursor: Cursor, most: int, rng: np.random.Generator) -> bool:
    """Go to a model drawn from the cells, order by order, unless it has over `most` terms."""
    move_to(cursor, cursor.members[:0])
    fill(0, cursor.offered)
    term = next_eligible(cursor, 0)
    while term < len(cursor.gamma):
        cell = cursor.prior.cell_of[term, cursor.missing[term]]
        chance = _chance(cursor, cell)
        cursor.offered[cell] += 1
        if rng.random() < chance:
            if cursor.size[0] == most:
                return False
            toggle(cursor, term)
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
    """Draw `size` models from a hierarchical prior, or fewer once they have `entries` terms."""
    n_terms, starts = len(cells.graph), np.zeros(size + 1, dtype=np.int64)
    terms = np.empty(n_terms + (entries or size * n_terms), dtype=np.int32)
    done = _draw_many(new_cursor(cells), rng, starts, terms)
    return ragged_rows(terms[: starts[done]], starts[: done + 1], n_terms)
