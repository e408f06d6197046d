"""The prior of many models at once."""

import numpy as np
from scipy import sparse

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur, effects as eff
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.effects import Effects
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.vectors import contains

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


def log_priors(cells: Cells, models: sparse.csr_array) -> np.ndarray:
    """Give the log prior of each row of indicators."""
    models.sort_indices()
    prior, cursor, out = cur.tabulate(cells), cur.new_cursor(cells), np.empty(models.shape[0])
    rows = models.indptr.astype(np.int64), models.indices.astype(np.int32)
    if np.diff(prior.child_start).max(initial=0) < _MANY_CHILDREN:
        _by_visiting(prior, cursor, *rows, out)
    else:
        _by_effects(prior, cursor, eff.new_effects(cells), *rows, cursor.members.copy(), out)
    return out
