"""The compiled loop of a chain: jump, update any nuisance unknowns, and record."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined, inlined_early
from pymc_heredity.search.runtime.vectors import fill
from pymc_heredity.search.scorers.interface import update_nuisance
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.jumps import TABLE, jump
from pymc_heredity.search.walk.memo import (
    NONE,
    Memo,
    Walk,
    clear_memo,
    expand,
    has_room,
    members_of,
    proposed_node,
)
from pymc_heredity.search.walk.scoring import Nuisance
from pymc_heredity.search.walk.table import JumpTable, table_jump

PROGRESS = np.dtype(
    [(name, "i8") for name in ("draw", "jump", "counted", "stop")]
    + [("phase", "f8"), ("stride", "f8")]
)
GOLDEN = (math.sqrt(5) - 1) / 2


class Plan(NamedTuple):
    """What to do for each draw.

    `thresholds` are the running frequencies of the jumps. `watched` lists the output's terms, and
    `column_of` undoes it. With `restart` a draw starts from the model already in its row of the
    output. Unless `moving`, the jumps are counted but not made. `tracked` gives a term's column of
    ``visits``, or -1. Unless `conditioning`, a draw's neighbours are not scored for its sake.
    """

    thresholds: np.ndarray
    weight: float
    early_rejection: bool
    nuisance: Nuisance
    watched: np.ndarray
    column_of: np.ndarray
    tracked: np.ndarray
    table: JumpTable
    conditioning: bool
    thin: int = 0
    restart: bool = False
    moving: bool = True
    tuning: bool = False


@compiled
def _node_of(walk: Walk, gamma: np.ndarray, terms: np.ndarray) -> int:
    """Give the node of indicators over `terms` or, if none are given, over all."""
    size = 0
    for at in range(len(gamma)):
        if gamma[at]:
            walk.memo.switched[size] = terms[at] if len(terms) else at
            size += 1
    cur.move_to(walk.proposer.cursor, walk.memo.switched[:size])
    return proposed_node(walk)


@inlined_early
def _random_jump(
    walk: Walk, plan: Plan, node: int, rng: np.random.Generator, out: Draws, at: Any
) -> int:
    """Pick a kind of jump, make it, and count it.

    Steps of the golden ratio space each kind evenly, so no model counts for more by chance.
    """
    kind, draw, at.phase = 0, at.draw, at.phase + at.stride
    at.phase -= at.phase >= 1
    while at.phase >= plan.thresholds[kind]:
        kind += 1
    if kind == TABLE:
        target = table_jump(walk, plan.table, node, rng)
    else:
        target = jump(walk, node, kind, plan.weight, plan.early_rejection, rng)
    out.proposed[draw, kind] += 1
    out.accepted[draw, kind] += target != node
    return target


@inlined
def _is_update_due(plan: Plan, n_jumps: int) -> bool:
    if plan.nuisance.period == 0:
        return False
    if n_jumps == plan.thin:
        return not plan.nuisance.before
    return plan.nuisance.before if n_jumps == 0 else n_jumps % plan.nuisance.period == 0


@inlined_early
def _update(
    walk: Walk, node: int, rng: np.random.Generator, tuning: bool, state: np.ndarray
) -> int:
    """Update the nuisance unknowns, which outdates the memo, and give the model's new node."""
    cur.move_to(walk.proposer.cursor, members_of(walk.memo, node))
    update_nuisance(walk.scorer, members_of(walk.memo, node), rng, tuning, state)
    clear_memo(walk.memo)
    return proposed_node(walk)


@compiled
def _record_members(members: np.ndarray, out: np.ndarray) -> None:
    if len(members) > len(out):
        raise MemoryError("A drawn model has too many terms to record.")
    for at, term in enumerate(members):
        out[at] = term + 1


@compiled
def _count_visits(memo: Memo, node: int, plan: Plan, out: Draws, at: Any) -> None:
    """Credit a node with the jumps that have ended there since the last count."""
    if out.visits.shape[1] and at.jump > at.counted:
        share = (at.jump - at.counted) / plan.thin
        for term in members_of(memo, node):
            if plan.tracked[term] >= 0:
                out.visits[at.draw, plan.tracked[term]] += share
    at.counted = at.jump


@compiled
def _record(memo: Memo, node: int, plan: Plan, out: Draws, draw: int) -> None:
    """Write a node to a row of the output."""
    column_of = plan.column_of
    gamma, conditional, members = out.gamma[draw], out.conditional[draw], members_of(memo, node)
    out.score[draw] = memo.nodes[node].score
    if out.members.shape[1]:
        _record_members(members, out.members[draw])
        return
    fill(False, gamma)
    fill(0.0, conditional)
    for term in members:
        gamma[column_of[term]], conditional[column_of[term]] = True, 1.0
    if not plan.conditioning:
        return
    run, here = memo.scopes[node, len(memo.order_stop)], memo.nodes[node].log_posterior
    for edge in memo.edges[run.start : run.stop]:
        column = column_of[edge.term]
        if column >= 0 and edge.log_posterior > -np.inf:
            against = edge.log_posterior - here if gamma[column] else here - edge.log_posterior
            conditional[column] = 1 / (1 + math.exp(against))


def _advance(
    walk: Walk,
    plan: Plan,
    rng: np.random.Generator,
    gamma: np.ndarray,
    progress: np.ndarray,
    out: Draws,
) -> None:
    """Fill `out` from the model `gamma`, and move that, until done, told to stop or out of room."""
    walk, plan, out, at = by_reference(walk), by_reference(plan), by_reference(out), progress[0]
    node = NONE
    while at.draw < len(out.score) and has_room(walk.memo) and not at.stop:
        if plan.restart and at.jump == 0:
            node = _node_of(walk, out.gamma[at.draw], plan.watched)
        elif node == NONE:
            node = _node_of(walk, gamma, plan.watched[:0])

        if at.jump == plan.thin:
            if plan.conditioning:
                expand(walk, node)
            _count_visits(walk.memo, node, plan, out, at)
            _record(walk.memo, node, plan, out, at.draw)
        if _is_update_due(plan, at.jump):
            node = _update(walk, node, rng, plan.tuning, out.state[at.draw])
        if at.jump == plan.thin:
            at.draw, at.jump, at.counted = at.draw + 1, 0, 0
        else:
            target = _random_jump(walk, plan, node, rng, out, at) if plan.moving else node
            if target != node:
                _count_visits(walk.memo, node, plan, out, at)
            node, at.jump = target, at.jump + 1

    if node != NONE:
        fill(False, gamma)
        for term in members_of(walk.memo, node):
            gamma[term] = True


@cache
def loop_for(scorer: str) -> Callable[..., None]:
    """Give the loop for one kind of scorer.

    Numba numbers a function's cached variants without a lock, so two processes that compile for
    different scorers could mix up their files. Each scorer therefore has files of its own.
    """
    return entry_point(_advance, scorer)
