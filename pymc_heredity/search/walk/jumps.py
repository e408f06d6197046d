"""The jumps. Each returns a proposed node and ``log q(back) - log q(forth)``.

`needed` is the log posterior plus log ratio that the proposal must reach to be accepted, or
``-inf``. A jump that sees it cannot is spared scoring the proposal's neighbours.
"""

import math

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.jit import compiled, inlined, inlined_early
from pymc_heredity.search.runtime.vectors import first_above
from pymc_heredity.search.walk.ancestry import propose_ancestry
from pymc_heredity.search.walk.memo import (
    NONE,
    Memo,
    Walk,
    expand,
    follow,
    members_of,
    proposed_node,
)
from pymc_heredity.search.walk.scan import propose_scan
from pymc_heredity.search.walk.swap import propose_swap

JUMPS = ("local", "intermediate", "global", "ancestry", "swap", "scan", "table")
LOCAL, INTERMEDIATE, GLOBAL, ANCESTRY, SWAP, SCAN, TABLE = range(len(JUMPS))

# In a larger space, global jumps pass only between small models: one draw could cost minutes.
_LARGE_SPACE = 500
_SMALL_MODEL = 40


@inlined
def _pick_edge(memo: Memo, node: int, scope: int, weight: float, u: float) -> int:
    """Choose among a scope's edges and `NONE`, the node itself, with one uniform number."""
    run = memo.scopes[node, scope]
    if run.log_total == -np.inf:
        weight = 0.0
    if u < weight:
        cumulative = memo.cumulative[1 if scope == len(memo.order_stop) else 0]
        edge = first_above(cumulative, u / weight, np.int64(run.start), np.int64(run.stop))
    else:
        edge = run.start + int((u - weight) / (1 - weight) * (run.stop - run.start + 1))
    return edge if edge < run.stop else NONE  # type: ignore[return-value]


@inlined
def _log_proposal(memo: Memo, node: int, scope: int, weight: float, target: int) -> float:
    """Give the log probability that `_pick_edge` leads from `node` to `target`."""
    run = memo.scopes[node, scope]
    uniform = 1 / (run.stop - run.start + 1)
    if run.log_total == -np.inf:
        return math.log(uniform)
    log_share = memo.nodes[target].log_posterior - run.log_total
    if weight == 1:
        return log_share
    return math.log(weight * math.exp(log_share) + (1 - weight) * uniform)


@compiled
def _step(
    walk: Walk, node: int, scope: int, weight: float, needed: float, rng: np.random.Generator
) -> tuple[int, float]:
    expand(walk, node)
    edge = _pick_edge(walk.memo, node, scope, weight, rng.random())
    if edge == NONE:
        return node, 0.0
    target = follow(walk, node, edge)
    forth = _log_proposal(walk.memo, node, scope, weight, target)
    # The way back has a probability of at most one.
    if walk.memo.nodes[target].log_posterior - forth < needed:
        return target, -np.inf
    expand(walk, target)
    return target, _log_proposal(walk.memo, target, scope, weight, node) - forth


@inlined_early
def local_jump(
    walk: Walk, node: int, weight: float, needed: float, rng: np.random.Generator
) -> tuple[int, float]:
    """Add or remove at most one term."""
    return _step(walk, node, len(walk.memo.order_stop), weight, needed, rng)


@inlined_early
def intermediate_jump(
    walk: Walk, node: int, weight: float, needed: float, rng: np.random.Generator
) -> tuple[int, float]:
    """Make a local proposal within each order, upwards or downwards.

    The way back passes the same models in the other direction, so the steps' ratios multiply.
    """
    n_orders, upwards, log_ratio = len(walk.memo.order_stop), rng.random() < 0.5, 0.0
    for k in range(n_orders):
        still_needed = needed - log_ratio if k == n_orders - 1 else -np.inf
        order = k if upwards else n_orders - 1 - k
        node, step_ratio = _step(walk, node, order, weight, still_needed, rng)
        log_ratio += step_ratio
    return node, log_ratio


@compiled
def _propose_global(walk: Walk, node: int, rng: np.random.Generator) -> float:
    """Move the proposal to a model drawn from the prior, or for EPP from HIP(1, 1).

    A mixture's draws leave out its EPP part.
    """
    n_terms, here = len(walk.proposer.cursor.gamma), walk.memo.nodes[node]
    most = n_terms if n_terms <= _LARGE_SPACE else _SMALL_MODEL
    if here.size > most or not cur.draw(walk.proposer.cursor, most, rng):
        return np.nan
    return here.log_draw - cur.log_draw_probability(walk.proposer.cursor)


@inlined_early
def distant_jump(walk: Walk, node: int, kind: int, rng: np.random.Generator) -> tuple[int, float]:
    """Make one of the jumps that move ``walk.proposer.cursor`` to any model. NaN means no move."""
    members = members_of(walk.memo, node)
    if kind == GLOBAL:
        log_ratio = _propose_global(walk, node, rng)
    elif kind == ANCESTRY:
        log_ratio = (
            propose_ancestry(walk.proposer, members, rng)
            if len(walk.proposer.cursor.gamma)
            else np.nan
        )
    elif kind == SWAP:
        log_ratio = propose_swap(walk.proposer, members, rng)
    elif kind == SCAN:
        log_ratio = propose_scan(walk.scan, members, rng)
    else:
        raise NotImplementedError("A jump in JUMPS has no branch in distant_jump.")
    if math.isnan(log_ratio) or not cur.is_within_cap(walk.proposer.cursor):
        return node, 0.0
    return proposed_node(walk), log_ratio


@inlined_early
def jump(
    walk: Walk, node: int, kind: int, weight: float, early_rejection: bool, rng: np.random.Generator
) -> int:
    """Propose by one kind of jump, accept or reject, and give the chain's next node.

    `early_rejection` changes no decision. It scores fewer models, and so leaves a smaller table.
    """
    bar = walk.memo.nodes[node].log_posterior - rng.standard_exponential()
    needed = bar if early_rejection else -np.inf
    if kind == LOCAL:
        target, log_ratio = local_jump(walk, node, weight, needed, rng)
    elif kind == INTERMEDIATE:
        target, log_ratio = intermediate_jump(walk, node, weight, needed, rng)
    else:
        target, log_ratio = distant_jump(walk, node, kind, rng)
    # A chain that starts at an impossible model wanders until it finds a possible one.
    accepted = bar == -np.inf or walk.memo.nodes[target].log_posterior + log_ratio > bar
    return target if accepted else node
