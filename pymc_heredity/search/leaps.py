"""Two jumps that cross the valleys where one-term moves get stuck."""

import math

import numpy as np

from pymc_heredity.search import cursor as cur
from pymc_heredity.search.guides import Guides
from pymc_heredity.search.jit import compiled, inlined
from pymc_heredity.search.memo import Walk, members_of
from pymc_heredity.search.vectors import contains, first_above

_SCREENED_SHARE = 0.75


@compiled
def _pick(running: np.ndarray, u: float) -> int:
    return first_above(running, u, 0, len(running) - 1)


@compiled
def _insert(values: np.ndarray, size: int, value: int) -> None:
    """Insert into the first `size` values, which are ascending."""
    while size > 0 and values[size - 1] > value:
        values[size] = values[size - 1]
        size -= 1
    values[size] = value


@compiled
def _list_lineage(parents: np.ndarray, term: int, out: np.ndarray) -> int:
    """Write a term's selectable ancestors, ascending, and then itself. Give their number."""
    out[0], size, done = term, 1, 0
    while done < size:
        # Parents come before their child, so those still to do are always at the front.
        for parent in parents[out[size - 1 - done]]:
            if parent < len(parents) and not contains(out[:size], parent):
                _insert(out, size, parent)
                size += 1
        done += 1
    return size


@compiled
def propose_ancestry(walk: Walk, node: int, rng: np.random.Generator) -> float:
    """Move the scout by a term with its ancestors, and give the log ratio, or NaN for no move.

    A term that is out comes in with all its missing ancestors. One that is in with them all goes
    out; then each ancestor that is free to go, from the highest order down, goes on a coin's toss.
    """
    prior, scout, guides = walk.prior, walk.scout, walk.guides
    if len(guides.screened) and rng.random() < _SCREENED_SHARE:
        term = guides.screened[_pick(guides.screened_weight, rng.random())]
    else:
        term = int(rng.random() * len(scout.gamma))
    lineage = walk.memo.switched[: _list_lineage(walk.effects.parents, term, walk.memo.switched)]
    members = members_of(walk.memo, node)
    cur.move_to(prior, scout, members)
    adding = not scout.gamma[term]
    for relative in lineage:
        if not scout.gamma[relative]:
            if not adding:
                return np.nan
            cur.toggle(prior, scout, relative)

    # When adding, this retraces the way back in order to count its tosses.
    tosses = 0
    for at in range(len(lineage) - 1, -1, -1):
        relative = lineage[at]
        cur.toggle(prior, scout, relative)
        free = cur.obeys_heredity(prior, scout)
        if relative == term:
            if not free:
                return np.nan
            continue
        tosses += free
        if not free or (contains(members, relative) if adding else rng.random() < 0.5):
            cur.toggle(prior, scout, relative)
    for relative in lineage:
        if adding and not scout.gamma[relative]:
            cur.toggle(prior, scout, relative)
    return (-tosses if adding else tosses) * math.log(2)


@compiled
def _find_term(guides: Guides, row: np.ndarray) -> int:
    """Give the position of the selectable term with these predictors, or -1."""
    low, high = 0, len(guides.order)
    while low < high:
        middle = (low + high) >> 1
        difference = guides.order[middle] - len(row)
        for slot in range(len(row)):
            if difference == 0:
                difference = guides.rows[middle, slot] - row[slot]
        if difference == 0:
            return middle
        low, high = (middle + 1, high) if difference < 0 else (low, middle)
    return -1


@inlined
def _partner_chance(guides: Guides, i: int, j: int) -> float:
    return guides.partner_weight[i, j] - (guides.partner_weight[i, j - 1] if j > 0 else 0.0)


@compiled
def propose_swap(walk: Walk, node: int, rng: np.random.Generator) -> float:
    """Exchange two predictors throughout the model, and give the log ratio, or NaN for no move.

    The first is one of the model's, and the second one that resembles it.
    """
    guides, members, used = walk.guides, members_of(walk.memo, node), walk.memo.predictors
    n_used = 0
    for term in members:
        for predictor in guides.rows[term, : guides.order[term]]:
            if not contains(used[:n_used], predictor):
                used[n_used] = predictor
                n_used += 1
    if n_used == 0 or len(guides.partner_weight) == 1:
        return np.nan
    i = used[int(rng.random() * n_used)]
    j = _pick(guides.partner_weight[i], rng.random())
    log_ratio = 0.0
    if not contains(used[:n_used], np.int32(j)):  # type: ignore[arg-type]
        log_ratio = math.log(_partner_chance(guides, j, i) / _partner_chance(guides, i, j))

    for size, term in enumerate(members):
        row = used[: guides.order[term]]
        for slot in range(len(row)):
            predictor = guides.rows[term, slot]
            _insert(row, slot, j if predictor == i else i if predictor == j else predictor)
        image = _find_term(guides, row)
        if image < 0:
            return np.nan
        _insert(walk.memo.switched, size, image)
    cur.move_to(walk.prior, walk.scout, walk.memo.switched[: len(members)])
    return log_ratio if cur.obeys_heredity(walk.prior, walk.scout) else np.nan
