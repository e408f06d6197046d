"""The prior of many models at once."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur, effects as eff
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.effects import Effects
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.memo import term_keys
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.scored import enter, new_slots
from pymc_heredity.search.vectors import contains
from pymc_heredity.space.monomials import distinct_rows

_MANY_CHILDREN = 100


@entry_point
def _by_visiting(
    prior: Prior, cursor: Cursor, start: np.ndarray, terms: np.ndarray, out: np.ndarray
) -> None:
    prior, cursor = by_reference(prior), by_reference(cursor)
    for row in range(len(out)):
        cur.move_to(prior, cursor, terms[start[row] : start[row + 1]])
        out[row] = cur.log_prior(prior, cursor) if cur.obeys_heredity(prior, cursor) else -np.inf


@compiled
def _one_more(cursor: Cursor, members: np.ndarray) -> int:
    """Give the term by which a model exceeds the cursor's, or -1 if it differs in another way."""
    extra, n_extra = -1, 0
    for term in members:
        if not cursor.gamma[term]:
            extra, n_extra = term, n_extra + 1
    return extra if n_extra == 1 and len(members) == cursor.size[0] + 1 else -1


@entry_point
def _by_effects(
    prior: Prior,
    cursor: Cursor,
    effects: Effects,
    start: np.ndarray,
    terms: np.ndarray,
    shared: np.ndarray,
    out: np.ndarray,
) -> None:
    """A table lists the neighbours of one model together, so wait at what they have in common."""
    prior, cursor, effects = by_reference(prior), by_reference(cursor), by_reference(effects)
    for row in range(len(out)):
        members = terms[start[row] : start[row + 1]]
        if _one_more(cursor, members) < 0:
            size, following = 0, terms[start[row + 1] : start[min(row + 2, len(out))]]
            for term in members:
                shared[size] = term
                size += contains(following, term)
            eff.move_to(
                prior, cursor, effects, shared[:size] if size == len(members) - 1 else members
            )
        extra = _one_more(cursor, members)
        if extra >= 0:
            value = eff.log_draw_if_switched(prior, cursor, effects, extra)
        else:
            value = (
                cur.log_draw_probability(prior, cursor)
                if cur.obeys_heredity(prior, cursor)
                else np.nan
            )
        out[row] = -np.inf if np.isnan(value) else prior.uniform if prior.is_uniform else value


@entry_point
def _count_kinds(
    prior: Prior,
    cursor: Cursor,
    start: np.ndarray,
    terms: np.ndarray,
    words: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    kind: np.ndarray,
) -> int:
    """Sort models into kinds by their eligible and included terms per cell, and count the kinds."""
    prior, cursor, n_kinds = by_reference(prior), by_reference(cursor), 0
    for row in range(len(kind)):
        cur.move_to(prior, cursor, terms[start[row] : start[row + 1]])
        keys[n_kinds] = 0
        for cell in range(len(cursor.eligible)):
            counts[n_kinds, cell, 0] = cursor.eligible[cell]
            counts[n_kinds, cell, 1] = cursor.included[cell]
            for which in range(2):
                keys[n_kinds] += words[cell, which] * np.uint64(counts[n_kinds, cell, which])
        kind[row] = enter(keys, slots, n_kinds)
        n_kinds += kind[row] == n_kinds
    return n_kinds


@entry_point
def _by_counts(
    prior: Prior, cursor: Cursor, own_cell: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    prior, cursor = by_reference(prior), by_reference(cursor)
    for row in range(len(out)):
        for cell in range(len(cursor.eligible)):
            cursor.eligible[cell] = cursor.included[cell] = 0
        for cell in range(len(own_cell)):
            cursor.eligible[own_cell[cell]] += counts[row, cell, 0]
            cursor.included[own_cell[cell]] += counts[row, cell, 1]
        out[row] = cur.log_prior(prior, cursor) if cur.obeys_heredity(prior, cursor) else -np.inf


def _laid_out(models: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    models.sort_indices()
    return models.indptr.astype(np.int64), models.indices.astype(np.int32, copy=False)


def _has_many_children(cells: Cells) -> bool:
    return np.diff(cur.tabulate(cells).child_start).max(initial=0) >= _MANY_CHILDREN


def log_priors(cells: Cells, models: sparse.csr_array) -> np.ndarray:
    """Give the log prior of each row of indicators."""
    prior, cursor, out = cur.tabulate(cells), cur.new_cursor(cells), np.empty(models.shape[0])
    rows = _laid_out(models)
    if _has_many_children(cells):
        _by_effects(prior, cursor, eff.new_effects(cells), *rows, cursor.members.copy(), out)
    else:
        _by_visiting(prior, cursor, *rows, out)
    return out


def log_priors_under_each(
    priors: Sequence[Cells], models: sparse.csr_array
) -> Iterator[np.ndarray]:
    """Yield `log_priors` for each prior, visiting each model only once."""
    n_models = models.shape[0]
    if len(priors) < 2 or _has_many_children(priors[0]):
        yield from (log_priors(cells, models) for cells in priors)
        return
    finest, own_cells = _common_refinement(tuple(priors))
    words = term_keys(2 * own_cells.shape[1]).reshape(-1, 2)
    counts, kind = np.empty((n_models, *words.shape), np.int32), np.empty(n_models, np.int64)
    table = words, new_slots(n_models), np.empty(n_models, np.uint64), counts
    n_kinds = _count_kinds(
        cur.tabulate(finest), cur.new_cursor(finest), *_laid_out(models), *table, kind
    )
    for cells, own_cell in zip(priors, own_cells, strict=True):
        out = np.empty(n_kinds)
        _by_counts(cur.tabulate(cells), cur.new_cursor(cells), own_cell, counts, out)
        yield out[kind]


@lru_cache(maxsize=2)
def _common_refinement(priors: tuple[Cells, ...]) -> tuple[Cells, np.ndarray]:
    """Give cells of which each prior's are unions, and for each prior the cell that has each."""
    ineligible = [len(cells.a) for cells in priors]
    by_entry = np.column_stack([cells.cell_of.ravel() for cells in priors])
    # Every prior numbers its ineligible cell last, so that row sorts last too.
    own_cells, cell = distinct_rows(np.vstack([by_entry, ineligible]))
    cell_of = cell[:-1].reshape(priors[0].cell_of.shape).astype(np.int32)
    ones, none = np.ones(len(own_cells) - 1), np.zeros(len(own_cells) - 1, dtype=np.int64)
    return Cells(priors[0].graph, cell_of, ones, ones, none, none, True), own_cells.T.copy()
