"""The prior of many models at once, under one prior or several."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from pymc_heredity.priors.cells import Cells, common_refinement
from pymc_heredity.search.keys import distinct
from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.prior.effects import Effects, move_with_effects, new_effects, shift_counts
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined, inlined_early
from pymc_heredity.search.runtime.vectors import contains

# With more terms, finding the cells that priors share costs more than a pass for each prior.
_MOST_TERMS_TO_SHARE = 5000
_MANY_CHILDREN = 100
_ODD = np.uint64(0x9E3779B97F4A7C15)

_common_refinement = lru_cache(maxsize=2)(common_refinement)


@compiled
def _one_more(cursor: Cursor, members: np.ndarray) -> int:
    """Give the term by which a model exceeds the cursor's, or -1 if it differs in another way."""
    extra, n_extra = -1, 0
    for term in members:
        if not cursor.gamma[term]:
            extra, n_extra = term, n_extra + 1
    return extra if n_extra == 1 and len(members) == cursor.size[0] + 1 else -1


@inlined_early
def _resting_place(members: np.ndarray, following: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Give what a model shares with the next if that is all but one term, or else the model."""
    size = 0
    for term in members:
        scratch[size] = term
        size += contains(following, term)
    return scratch[:size] if size == len(members) - 1 else members


@inlined
def _hash(counts: np.ndarray, key: np.uint64) -> np.uint64:
    for count in counts:
        key = (key ^ key >> np.uint64(29) ^ np.uint64(count)) * _ODD
    return key


@entry_point
def _visit(
    effects: Effects,
    start: np.ndarray,
    terms: np.ndarray,
    scratch: np.ndarray,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """Give each model its log prior, and a key for its counts of terms by cell.

    A table lists a model's neighbours together. So where switching a term is dear, which is when
    there is `scratch`, the cursor waits one term short of most of them.
    """
    effects = by_reference(effects)
    cursor = effects.cursor
    for row in range(len(out)):
        members = terms[start[row] : start[row + 1]]
        if len(scratch) == 0:
            cur.move_to(cursor, members)
        elif _one_more(cursor, members) < 0:
            following = terms[start[row + 1] : start[min(row + 2, len(out))]]
            move_with_effects(effects, _resting_place(members, following, scratch))
        extra = _one_more(cursor, members) if len(scratch) else -1
        if extra >= 0:
            shift_counts(effects, extra, 1)
        log_draw = cur.log_draw_probability(cursor)
        out[row] = -np.inf if math.isnan(log_draw) else cur.log_prior(cursor.prior, log_draw)
        keys[row] = _hash(cursor.included, _hash(cursor.eligible, _ODD))
        if extra >= 0:
            shift_counts(effects, extra, -1)


def _visited(cells: Cells, models: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    models.sort_indices()
    rows = models.indptr.astype(np.int64), models.indices.astype(np.int32, copy=False)
    keys, out = np.empty(models.shape[0], np.uint64), np.empty(models.shape[0])
    effects = new_effects(cells)
    is_dear = np.diff(effects.cursor.prior.child_start).max(initial=0) >= _MANY_CHILDREN
    _visit(effects, *rows, np.empty(models.shape[1] * is_dear, np.int32), keys, out)
    return keys, out


def log_priors(cells: Cells, models: sparse.csr_array) -> np.ndarray:
    """Give the log prior of each row of indicators."""
    return _visited(cells, models)[1]


def log_priors_under_each(
    priors: Sequence[Cells], models: sparse.csr_array
) -> Iterator[np.ndarray]:
    """Yield `log_priors` for each prior, from one model of each set that no prior tells apart."""
    if len(priors) < 2 or models.shape[1] > _MOST_TERMS_TO_SHARE:
        return (log_priors(cells, models) for cells in priors)
    first, which = distinct(_visited(_common_refinement(tuple(priors)), models)[0])
    return (log_priors(cells, models[first])[which] for cells in priors)
