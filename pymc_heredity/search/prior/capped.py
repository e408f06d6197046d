"""Simulating a prior under a cap on size, which plain draws may exceed almost every time."""

import math

import numpy as np
from scipy import sparse

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point
from pymc_heredity.search.runtime.vectors import copy
from pymc_heredity.space.graph import ragged_rows

_STEPS_PER_DRAW = 20


@compiled
def _n_eligible(cursor: Cursor) -> int:
    return len(cursor.gamma) - cursor.eligible[-1]


@compiled
def _remove(cursor: Cursor, rng: np.random.Generator) -> float:
    """Take a term out, and give ``log q(back) - log q(forth)``, or NaN for no move."""
    size = cursor.size[0]
    if size == 0:
        return np.nan
    cur.toggle(cursor, cursor.members[int(rng.random() * size)])
    return math.log(size / _n_eligible(cursor)) if cur.obeys_heredity(cursor) else np.nan


@compiled
def _add(cursor: Cursor, rng: np.random.Generator) -> float:
    """Put a term in, likewise."""
    n_eligible, term = _n_eligible(cursor), -1
    for _ in range(1 + int(rng.random() * n_eligible)):
        term = cur.next_eligible(cursor, term + 1)
    if cursor.gamma[term]:
        return np.nan
    cur.toggle(cursor, term)
    return math.log(n_eligible / cursor.size[0])


@compiled
def _step(cursor: Cursor, afresh: bool, saved: np.ndarray, rng: np.random.Generator) -> None:
    """Make a Metropolis step: to a plain draw, or by removing a term, adding one, or both."""
    before, here = saved[: cursor.size[0]], cur.log_draw_probability(cursor)
    copy(cursor.members[: len(before)], saved)
    if afresh:
        fits = cur.draw(cursor, len(cursor.gamma), rng)
        log_ratio = here - cur.log_draw_probability(cursor) if fits else np.nan
    else:
        kind = int(3 * rng.random())
        log_ratio = _remove(cursor, rng) if kind > 0 else 0.0
        if kind < 2 and not math.isnan(log_ratio):
            log_ratio += _add(cursor, rng)
    there = cur.log_draw_probability(cursor)
    gain = cur.log_prior(cursor.prior, there) - cur.log_prior(cursor.prior, here)
    if math.isnan(there) or not rng.random() < math.exp(gain + log_ratio):
        cur.move_to(cursor, before)


@entry_point
def _walk(
    cursor: Cursor,
    rng: np.random.Generator,
    saved: np.ndarray,
    starts: np.ndarray,
    terms: np.ndarray,
) -> None:
    cursor = by_reference(cursor)
    for row in range(-(len(starts) // 10), len(starts) - 1):
        for step in range(_STEPS_PER_DRAW):
            _step(cursor, step == 0, saved, rng)
        if row >= 0:
            copy(cursor.members[: cursor.size[0]], terms[starts[row] :])
            starts[row + 1] = starts[row] + cursor.size[0]


def simulate_capped(cells: Cells, rng: np.random.Generator, size: int) -> sparse.csr_array:
    """Give `size` models of a Markov chain on the prior, after a tenth as many for burn-in."""
    most, starts = cells.graph.max_size, np.zeros(size + 1, dtype=np.int64)
    saved, terms = np.empty(most, dtype=np.int32), np.empty(size * most, dtype=np.int32)
    _walk(cur.new_cursor(cells), rng, saved, starts, terms)
    return ragged_rows(terms[: starts[-1]], starts, len(cells.graph))
