"""Moves between rival predictors: the swap jump, and two more steps for a scan."""

import math

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import contains, insert, pick
from pymc_heredity.search.walk.proposer import Proposer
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
def _list_predictors(weights: ProposalWeights, members: np.ndarray, out: np.ndarray) -> int:
    size = 0
    for term in members:
        for predictor in weights.rows[term, : weights.order[term]]:
            if not contains(out[:size], predictor):
                out[size] = predictor
                size += 1
    return size


@compiled
def list_swapped(proposer: Proposer, members: np.ndarray, rng: np.random.Generator) -> float:
    """Exchange two predictors throughout the model, into `terms`. Give the log ratio, or NaN.

    The first is one of the model's, and the second one that resembles it.
    """
    weights, used = proposer.weights, proposer.predictors
    n_used = _list_predictors(weights, members, used)
    if n_used == 0 or len(weights.partner_weight) == 1:
        return np.nan
    i = used[int(rng.random() * n_used)]
    j = pick(weights.partner_weight[i], rng.random())
    log_ratio = 0.0
    if not contains(used[:n_used], j):
        log_ratio = math.log(_partner_chance(weights, j, i) / _partner_chance(weights, i, j))

    for size, term in enumerate(members):
        row = used[: weights.order[term]]
        for slot in range(len(row)):
            predictor = weights.rows[term, slot]
            insert(row, slot, j if predictor == i else i if predictor == j else predictor)
        is_moved = contains(row, i) or contains(row, j)
        image = _find_term(weights, row) if is_moved else term
        if image < 0:
            return np.nan
        insert(proposer.terms, size, image)
    return log_ratio


@compiled
def propose_swap(proposer: Proposer, members: np.ndarray, rng: np.random.Generator) -> float:
    """Move the proposal by an exchange, and give the log ratio, or NaN for no move."""
    log_ratio = list_swapped(proposer, members, rng)
    if math.isnan(log_ratio):
        return log_ratio
    cur.move_to(proposer.cursor, proposer.terms[: len(members)])
    return log_ratio if cur.obeys_heredity(proposer.cursor) else np.nan


@compiled
def pick_rival(
    proposer: Proposer, members: np.ndarray, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Pick a term, and the one that has a like predictor in the place of one of its own, or -1.

    Give them with the log ratio of replacing the first by the second.
    """
    weights = proposer.weights
    if len(members) == 0 or len(weights.partner_weight) == 1:
        return -1, -1, np.nan
    term = np.int64(members[int(rng.random() * len(members))])
    row, own = proposer.predictors[: weights.order[term]], weights.rows[term]
    changed = int(rng.random() * len(row))
    i = own[changed]
    j = pick(weights.partner_weight[i], rng.random())
    ways_forth, ways_back = 0, 1
    for slot in range(len(row)):
        ways_forth, ways_back = ways_forth + (own[slot] == i), ways_back + (own[slot] == j)
        insert(row, slot, j if slot == changed else own[slot])
    back, forth = _partner_chance(weights, j, i), _partner_chance(weights, i, j)
    return term, _find_term(weights, row), math.log(ways_back * back / (ways_forth * forth))  # type: ignore[return-value]


@compiled
def list_merged_or_split(
    proposer: Proposer, members: np.ndarray, rng: np.random.Generator
) -> tuple[int, float]:
    """Let a predictor take over its partner's terms or, if that has none, share its own with it.

    The new model goes to `terms`. Give its size and the log ratio, or NaN.
    """
    weights, used, terms = proposer.weights, proposer.predictors, proposer.terms
    n_used = _list_predictors(weights, members, used)
    if n_used == 0 or len(weights.partner_weight) == 1:
        return 0, np.nan
    own = used[int(rng.random() * n_used)]
    partner = pick(weights.partner_weight[own], rng.random())
    is_merge = contains(used[:n_used], partner)
    used[0], used[1] = own, partner
    own_main, partner_main = _find_term(weights, used[:1]), _find_term(weights, used[1:2])
    if (
        partner_main < 0
        or not contains(members, own_main)
        or contains(members, partner_main) != is_merge
    ):
        return 0, np.nan
    # A split gives the partner any number of a term's factors of the predictor, up to all.
    terms[0], size, log_splits = partner_main, 0 if is_merge else 1, 0.0
    for term in members:
        if term == partner_main:
            continue
        old, row, count = weights.rows[term], used[: weights.order[term]], 0
        for slot in range(len(row)):
            count += term != own_main and (old[slot] == own or old[slot] == partner)
        given = int(rng.random() * (count + 1)) if count and not is_merge else 0
        for slot in range(len(row)):
            is_either = old[slot] == own or old[slot] == partner
            insert(row, slot, (partner if given > 0 else own) if is_either else old[slot])
            given -= is_either
        image = _find_term(weights, row) if count else term
        if image < 0 or (count and contains(terms[:size], image)):
            return 0, np.nan
        insert(terms, size, image)
        size, log_splits = size + 1, log_splits + (math.log(count + 1) if count else 0.0)
    if is_merge:
        return size, math.log(n_used / (n_used - 1)) - log_splits
    return size, math.log(n_used / (n_used + 1)) + log_splits
