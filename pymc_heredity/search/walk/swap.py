"""The swap jump, which crosses between rival predictors."""

import math

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import contains, insert, pick
from pymc_heredity.search.walk.memo import Walk, members_of
from pymc_heredity.search.walk.screening import ProposalWeights


@compiled
def _find_term(weights: ProposalWeights, row: np.ndarray) -> int:
    """Give the position of the selectable term with these predictors, or -1."""
    low, high = 0, len(weights.order)
    while low < high:
        middle = (low + high) >> 1
        difference = weights.order[middle] - len(row)
        for slot in range(len(row)):
            if difference == 0:
                difference = weights.rows[middle, slot] - row[slot]
        if difference == 0:
            return middle
        low, high = (middle + 1, high) if difference < 0 else (low, middle)
    return -1


@inlined
def _partner_chance(weights: ProposalWeights, i: int, j: int) -> float:
    return weights.partner_weight[i, j] - (weights.partner_weight[i, j - 1] if j > 0 else 0.0)


@compiled
def propose_swap(walk: Walk, node: int, rng: np.random.Generator) -> float:
    """Exchange two predictors throughout the model, and give the log ratio, or NaN for no move.

    The first is one of the model's, and the second one that resembles it.
    """
    weights, members, used = walk.weights, members_of(walk.memo, node), walk.memo.predictors
    n_used = 0
    for term in members:
        for predictor in weights.rows[term, : weights.order[term]]:
            if not contains(used[:n_used], predictor):
                used[n_used] = predictor
                n_used += 1
    if n_used == 0 or len(weights.partner_weight) == 1:
        return np.nan
    i = used[int(rng.random() * n_used)]
    j = pick(weights.partner_weight[i], rng.random())
    log_ratio = 0.0
    if not contains(used[:n_used], np.int32(j)):  # type: ignore[arg-type]
        log_ratio = math.log(_partner_chance(weights, j, i) / _partner_chance(weights, i, j))

    # The memo's `predictors` and `switched` are free for a jump to work in.
    for size, term in enumerate(members):
        row = used[: weights.order[term]]
        for slot in range(len(row)):
            predictor = weights.rows[term, slot]
            insert(row, slot, j if predictor == i else i if predictor == j else predictor)
        image = _find_term(weights, row)
        if image < 0:
            return np.nan
        insert(walk.memo.switched, size, image)
    cur.move_to(walk.proposal, walk.memo.switched[: len(members)])
    return log_ratio if cur.obeys_heredity(walk.proposal) else np.nan
