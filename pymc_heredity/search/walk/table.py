"""The table jump, which crosses between all the modes that earlier chains have found.

From a model of a fixed table it goes to any other there, in proportion to their posterior
probabilities. That is a Gibbs update, so it needs no scoring and is always accepted.
"""

from typing import NamedTuple

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.jit import compiled
from pymc_heredity.search.runtime.vectors import first_above, pick
from pymc_heredity.search.walk.memo import Walk, add_node, slot_of
from pymc_heredity.search.walk.scored import Scored, mass_by_term
from pymc_heredity.space.graph import ragged_rows

# Models that together hold this share of a table's mass are not worth their memory.
_NEGLIGIBLE = 1e-3


class JumpTable(NamedTuple):
    """Models, the best first, with their `running` probability."""

    key: np.ndarray
    score: np.ndarray
    running: np.ndarray
    start: np.ndarray
    terms: np.ndarray
    sorted_keys: np.ndarray


def new_jump_table(scored: Scored | None) -> JumpTable:
    """Lay out the scored models that matter, or none."""
    if scored is None or len(scored.key) == 0:
        key, ints = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        return JumpTable(key, np.zeros(0), np.zeros(0), ints, ints, key)
    rows = scored.ranking()
    running = np.cumsum(np.exp(scored.log_posterior[rows] - scored.log_posterior[rows[0]]))
    running = running[: np.searchsorted(running, (1 - _NEGLIGIBLE) * running[-1]) + 1]
    best = scored.take(rows[: len(running)])
    best.models.sort_indices()
    start, terms = (x.astype(np.int32) for x in (best.models.indptr, best.models.indices))
    return JumpTable(best.key, best.score, running / running[-1], start, terms, np.sort(best.key))


def inclusion_in(table: JumpTable, n_terms: int) -> np.ndarray:
    """Give each term's share of the table's probability."""
    models = ragged_rows(table.terms, table.start, n_terms)
    return mass_by_term(models, np.diff(table.running, prepend=0))


@compiled
def table_jump(walk: Walk, table: JumpTable, node: int, rng: np.random.Generator) -> int:
    """Give the chain's next node."""
    memo, here = walk.memo, walk.memo.nodes[node]
    if here.in_table < 0:
        above = first_above(table.sorted_keys, here.key, 0, len(table.key))
        here.in_table = above > 0 and table.sorted_keys[above - 1] == here.key
    if not here.in_table:
        return node
    row = pick(table.running, rng.random())
    slot = slot_of(memo, table.key[row])
    if memo.slots[slot] == 0:
        members = table.terms[table.start[row] : table.start[row + 1]]
        cur.move_to(walk.proposer.cursor, members)
        log_draw = cur.log_draw_probability(walk.proposer.cursor)
        add_node(walk, table.key[row], members, table.score[row], log_draw)
    node = memo.slots[slot] - 1
    memo.nodes[node].in_table = 1
    return node
