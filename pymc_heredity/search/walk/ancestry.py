"""The ancestry jump, which reaches a term whose parents have no effect of their own."""

import math

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.runtime.jit import compiled
from pymc_heredity.search.runtime.vectors import contains, insert, pick
from pymc_heredity.search.walk.proposer import Proposer

_SCREENED_SHARE = 0.75


@compiled
def _list_lineage(parents: np.ndarray, term: int, out: np.ndarray) -> int:
    """Write a term's selectable ancestors, ascending, and then itself. Give their number."""
    out[0], size, done = term, 1, 0
    while done < size:
        # Parents come before their child, so those still to do are always at the front.
        for parent in parents[out[size - 1 - done]]:
            if parent < len(parents) and not contains(out[:size], parent):
                insert(out, size, parent)
                size += 1
        done += 1
    return size


@compiled
def propose_ancestry(proposer: Proposer, members: np.ndarray, rng: np.random.Generator) -> float:
    """Move the proposal by a term with its ancestors, and give the log ratio, or NaN for no move.

    A term that is out comes in with all its missing ancestors. One that is in with them all goes
    out; then each ancestor that is free to go, from the highest order down, goes on a coin's toss.
    """
    proposal, weights = proposer.cursor, proposer.weights
    if len(weights.screened) and rng.random() < _SCREENED_SHARE:
        term = weights.screened[pick(weights.screened_weight, rng.random())]
    else:
        term = int(rng.random() * len(proposal.gamma))
    lineage = proposer.terms[: _list_lineage(proposer.parents, term, proposer.terms)]
    cur.move_to(proposal, members)
    adding = not proposal.gamma[term]
    for relative in lineage:
        if not proposal.gamma[relative]:
            if not adding:
                return np.nan
            cur.toggle(proposal, relative)

    # When adding, this retraces the way back in order to count its tosses.
    tosses = 0
    for at in range(len(lineage) - 1, -1, -1):
        relative = lineage[at]
        cur.toggle(proposal, relative)
        free = cur.obeys_heredity(proposal)
        if relative == term:
            if not free:
                return np.nan
            continue
        tosses += free
        if not free or (contains(members, relative) if adding else rng.random() < 0.5):
            cur.toggle(proposal, relative)
    for relative in lineage:
        if adding and not proposal.gamma[relative]:
            cur.toggle(proposal, relative)
    return (-tosses if adding else tosses) * math.log(2)
