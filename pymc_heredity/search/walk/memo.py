"""The models that a chain has scored, kept as a graph so that a return visit costs nothing.

A *node* is a model that was proposed. Once *expanded* it has an *edge* to each neighbour, sorted
by term and so by order. A *scope* is a run of those edges: one order's, or all of them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.search.keys import term_keys
from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.effects import Effects, log_draw_if_switched, move_with_effects
from pymc_heredity.search.runtime.callback import Callback
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined, inlined_early
from pymc_heredity.search.runtime.vectors import copy, switched_into
from pymc_heredity.search.scorers.interface import score_model, score_neighbours
from pymc_heredity.search.scorers.logp import add_logp_of_neighbours, logp_of_model
from pymc_heredity.search.walk.proposer import Proposer
from pymc_heredity.search.walk.scan import Scan
from pymc_heredity.space.graph import TermGraph

NONE = -1

_NODE = np.dtype(
    [
        ("key", "u8"),
        ("score", "f8"),
        ("log_posterior", "f8"),
        ("log_draw", "f8"),
        ("first_member", "i4"),
        ("size", "i4"),
        ("slot", "i4"),
        ("expanded", "i2"),
        ("in_table", "i2"),
    ]
)
_EDGE = np.dtype(
    [("term", "i4"), ("target", "i4"), ("score", "f8"), ("log_draw", "f8"), ("log_posterior", "f8")]
)
_SCOPE = np.dtype([("start", "i4"), ("stop", "i4"), ("log_total", "f8")])
_USED = np.dtype([("nodes", "i8"), ("edges", "i8"), ("members", "i8"), ("scored", "i8")])


class Memo(NamedTuple):
    """The graph, in arrays of fixed size.

    `scopes` has a column for each order and a last one for all orders. `cumulative` has the
    running share of each edge in its order's scope (row 0) and in the whole scope (row 1); the
    node itself has the remainder. `slots` is a hash table of node numbers plus one.
    """

    term_keys: np.ndarray
    order_stop: np.ndarray
    nodes: np.ndarray
    members: np.ndarray
    slots: np.ndarray
    scopes: np.ndarray
    edges: np.ndarray
    cumulative: np.ndarray
    switched: np.ndarray
    scores: np.ndarray
    used: np.ndarray


class Walk(NamedTuple):
    """All that a jump works with. `effects` expands models; a jump moves `proposer`.

    A model's score is the `scorer`'s plus that of `logp`.
    """

    effects: Effects
    proposer: Proposer
    memo: Memo
    scorer: Any
    scan: Scan | None
    logp: Callback


def new_memo(graph: TermGraph, n_edges: int) -> Memo:
    """Make an empty memo of about `n_edges` edges. Pages cost memory only once used."""
    order_stop = np.cumsum(np.unique(graph.order, return_counts=True)[1])
    n_edges = max(n_edges, 3 * (len(order_stop) + 2) * min(len(graph) + 8, 2048))
    n_nodes = 1 << (n_edges // 16).bit_length()
    # The reserve that `has_room` asks for.
    n_edges += (len(order_stop) + 2) * len(graph)
    return Memo(
        term_keys(len(graph)),
        order_stop,
        nodes=np.empty(max(n_nodes, 64), _NODE),
        members=np.empty(n_edges, np.int32),
        slots=np.zeros(2 * max(n_nodes, 64), np.int32),
        scopes=np.empty((max(n_nodes, 64), len(order_stop) + 1), _SCOPE),
        edges=np.empty(n_edges, _EDGE),
        cumulative=np.empty((2, n_edges)),
        switched=np.empty(len(graph), np.int32),
        scores=np.empty(len(graph)),
        used=np.zeros(1, _USED),
    )


@compiled
def clear_memo(memo: Memo) -> None:
    """Forget every model, but not how many were scored."""
    used = memo.used[0]
    for node in memo.nodes[: used.nodes]:
        memo.slots[node.slot] = 0
    used.nodes = used.edges = used.members = 0


@entry_point
def forget_memo(memo: Memo) -> None:
    """Call `clear_memo` from Python."""
    clear_memo(by_reference(memo))


@inlined
def has_room(memo: Memo) -> bool:
    """Tell whether the largest jump, and the recording of its end, would fit."""
    used, n_nodes = memo.used[0], len(memo.order_stop) + 2
    n_entries = n_nodes * len(memo.term_keys)
    return (
        used.nodes + n_nodes <= len(memo.nodes)
        and used.edges + n_entries <= len(memo.edges)
        and used.members + n_entries <= len(memo.members)
    )


@inlined_early
def members_of(memo: Memo, node: int) -> np.ndarray:
    """Give a node's terms, ascending."""
    first = memo.nodes[node].first_member
    return memo.members[first : first + memo.nodes[node].size]


@inlined
def slot_of(memo: Memo, key: np.uint64) -> int:
    """Find the slot that holds `key`, or the free one that would."""
    mask = len(memo.slots) - 1
    slot = np.int64(key >> np.uint64(32)) & mask
    while memo.slots[slot] != 0 and memo.nodes[memo.slots[slot] - 1].key != key:
        slot = (slot + 1) & mask
    return slot  # type: ignore[return-value]


@compiled
def add_node(
    walk: Walk, key: np.uint64, members: np.ndarray, score: float, log_draw: float
) -> None:
    """Add a model that is not there yet."""
    memo, used = walk.memo, walk.memo.used[0]
    node = memo.nodes[used.nodes]
    node.key, node.slot, node.expanded = key, slot_of(memo, key), False
    node.first_member, node.size, node.in_table = used.members, len(members), -1
    node.score, node.log_draw = score, log_draw
    node.log_posterior = score + cur.log_prior(walk.proposer.cursor.prior, log_draw)
    copy(members, memo.members[used.members :])
    used.members += len(members)
    used.nodes += 1
    memo.slots[node.slot] = used.nodes


@compiled
def proposed_node(walk: Walk) -> int:
    """Find the proposal's model, or score and add it."""
    memo, members, key = (
        walk.memo,
        walk.proposer.cursor.members[: walk.proposer.cursor.size[0]],
        np.uint64(0),
    )
    for term in members:
        key ^= memo.term_keys[term]
    slot = slot_of(memo, key)
    if memo.slots[slot] == 0:
        log_draw = cur.log_draw_probability(walk.proposer.cursor)
        score = score_model(walk.scorer, members) + logp_of_model(walk.logp, members)
        add_node(walk, key, members, score, log_draw)
        memo.used[0].scored += 1
    return memo.slots[slot] - 1


@compiled
def _link(walk: Walk, node: int, edge: Any) -> None:
    """Point an edge at the node of its model."""
    memo, term, members = walk.memo, edge.term, members_of(walk.memo, node)
    key = memo.nodes[node].key ^ memo.term_keys[term]
    slot = slot_of(memo, key)
    if memo.slots[slot] == 0:
        size = switched_into(members, term, memo.switched)
        add_node(walk, key, memo.switched[:size], edge.score, edge.log_draw)
    edge.target = memo.slots[slot] - 1


@inlined_early
def follow(walk: Walk, node: int, edge: int) -> int:
    """Give the node at the far end of one of a node's edges."""
    if walk.memo.edges[edge].target == NONE:
        _link(walk, node, walk.memo.edges[edge])
    return np.int64(walk.memo.edges[edge].target)  # type: ignore[return-value]


@inlined
def _list_neighbours(walk: Walk, edges: np.ndarray) -> int:
    """Write an edge, with its prior, for each addable or removable term of the cursor."""
    cursor, count = walk.effects.cursor, 0
    term = cur.next_eligible(cursor, 0)
    while term < len(cursor.gamma):
        log_draw = log_draw_if_switched(walk.effects, term)
        if not math.isnan(log_draw):
            walk.memo.switched[count] = edges[count].term = term
            edges[count].target, edges[count].log_draw = NONE, log_draw
            edges[count].log_posterior = cur.log_prior(cursor.prior, log_draw)
            count += 1
        term = cur.next_eligible(cursor, term + 1)
    return count


@inlined
def _normalise_scope(memo: Memo, node: int, scope: int, start: int, stop: int) -> None:
    """Renormalise the posterior over a node and a run of its edges."""
    cumulative = memo.cumulative[1 if scope == len(memo.order_stop) else 0]
    own = peak = memo.nodes[node].log_posterior
    for edge in range(start, stop):
        peak = max(peak, memo.edges[edge].log_posterior)
    log_total = -np.inf
    if peak > -np.inf:
        total = 0.0
        for edge in range(start, stop):
            total += math.exp(memo.edges[edge].log_posterior - peak)
            cumulative[edge] = total
        total += math.exp(own - peak)
        for edge in range(start, stop):
            cumulative[edge] /= total
        log_total = peak + math.log(total)
    record = memo.scopes[node, scope]
    record.start, record.stop, record.log_total = start, stop, log_total


@compiled
def _expand(walk: Walk, node: int) -> None:
    memo, used = walk.memo, walk.memo.used[0]
    members, first = members_of(memo, node), used.edges
    move_with_effects(walk.effects, members)
    count = _list_neighbours(walk, memo.edges[first:])
    score_neighbours(walk.scorer, members, memo.switched[:count], memo.scores)
    add_logp_of_neighbours(walk.logp, members, memo.switched[:count], memo.scores)
    for at in range(count):
        memo.edges[first + at].score = memo.scores[at]
        memo.edges[first + at].log_posterior += memo.scores[at]
    used.edges += count
    used.scored += count

    start = stop = first
    for order in range(len(memo.order_stop)):
        while stop < used.edges and memo.edges[stop].term < memo.order_stop[order]:
            stop += 1
        _normalise_scope(memo, node, order, start, stop)
        start = stop
    _normalise_scope(memo, node, len(memo.order_stop), first, used.edges)
    memo.nodes[node].expanded = True


@inlined_early
def expand(walk: Walk, node: int) -> None:
    """Make sure that a node's neighbours are scored."""
    if not walk.memo.nodes[node].expanded:
        _expand(walk, node)
