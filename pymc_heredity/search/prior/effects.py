"""The priors of all of a model's neighbours, without visiting them.

Switching a main effect moves each of its children between cells, and there may be thousands. So
the cursor that expands models keeps, for each term with children, what switching it would do to
the cells' counts.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.runtime.jit import compiled, inlined


class Effects(NamedTuple):
    """`change` is by `row_of` a term (-1 without children), cell, and eligible or included."""

    cursor: Cursor
    parents: np.ndarray
    row_of: np.ndarray
    change: np.ndarray


@lru_cache(maxsize=4)
def _at_base(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    graph, n_cells = cells.graph, len(cells.a) + 1
    has_children = np.bincount(graph.parent, minlength=len(graph)) > 0
    row_of = np.where(has_children, np.cumsum(has_children) - 1, -1).astype(np.int32)
    change = np.zeros((has_children.sum(), n_cells, 2), dtype=np.int32)
    for present, sign in [(0, -1), (1, 1)]:
        cell = cells.cell_of[graph.child, graph.n_parents[graph.child] - present]
        counts = np.bincount(
            row_of[graph.parent].astype(np.int64) * n_cells + cell, minlength=change.size // 2
        )
        change[:, :, 0] += sign * counts.reshape(-1, n_cells).astype(np.int32)
    return graph.parent_table.astype(np.int32), row_of, change


def new_effects(cells: Cells) -> Effects:
    """Give the effects at the base model."""
    parents, row_of, change = _at_base(cells)
    return Effects(cur.new_cursor(cells), parents, row_of, change.copy())


@inlined
def _account(effects: Effects, child: int, sign: int) -> None:
    """Add, or take back, what one term contributes to the effects of its parents."""
    cursor, missing = effects.cursor, effects.cursor.missing[child]
    here = cursor.prior.cell_of[child, missing]
    for slot in range(effects.parents.shape[1]):
        parent = effects.parents[child, slot]
        if parent == len(cursor.gamma):
            break
        there = cursor.prior.cell_of[child, missing + 1 if cursor.gamma[parent] else missing - 1]
        if there != here:
            row = effects.row_of[parent]
            for count in range(2 if cursor.gamma[child] else 1):
                effects.change[row, here, count] -= sign
                effects.change[row, there, count] += sign


@compiled
def _switch(effects: Effects, term: int) -> None:
    prior = effects.cursor.prior
    for sign in (-1, 1):
        _account(effects, term, sign)
        for at in range(prior.child_start[term], prior.child_start[term + 1]):
            _account(effects, prior.children[at], sign)
        if sign < 0:
            cur.toggle(effects.cursor, term)


@compiled
def move_with_effects(effects: Effects, members: np.ndarray) -> None:
    """Go to the model with these terms, ascending, and keep its effects."""
    cursor, at = effects.cursor, 0
    while at < cursor.size[0] or at < len(members):
        here = cursor.members[at] if at < cursor.size[0] else len(cursor.gamma)
        wanted = members[at] if at < len(members) else len(cursor.gamma)
        if here != wanted:
            _switch(effects, min(here, wanted))
        at += wanted <= here


@inlined
def shift_counts(effects: Effects, term: int, sign: int) -> None:
    """Give the cursor the counts that switching a term would, or with sign -1 take them back."""
    cursor, row = effects.cursor, effects.row_of[term]
    own = cursor.prior.cell_of[term, cursor.missing[term]]
    cursor.included[own] += -sign if cursor.gamma[term] else sign
    for cell in range(len(cursor.eligible) if row >= 0 else 0):
        cursor.eligible[cell] += sign * effects.change[row, cell, 0]
        cursor.included[cell] += sign * effects.change[row, cell, 1]


@inlined
def log_draw_if_switched(effects: Effects, term: int) -> float:
    """Give the neighbour's `log_draw_probability`, or NaN if the prior rules it out."""
    shift_counts(effects, term, 1)
    value = cur.log_draw_probability(effects.cursor)
    shift_counts(effects, term, -1)
    return value
