"""The scan jump: a short chain under the surrogate, whose end is the proposal.

A pass offers to switch each eligible term in turn, and then makes swap and ancestry steps; or it
does all that backwards. So it is reversible under the surrogate's posterior, and the ratio of that
at its two ends is the jump's Hastings term (Liu 2001, section 9.4).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.prior.effects import Effects, log_draw_if_switched, move_with_effects
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined, inlined_early
from pymc_heredity.search.runtime.vectors import copy, insert, switched_into
from pymc_heredity.search.scorers.surrogate import (
    Surrogate,
    move,
    move_back,
    score_if_switched,
    start_at,
)
from pymc_heredity.search.walk.ancestry import propose_ancestry
from pymc_heredity.search.walk.proposer import Proposer
from pymc_heredity.search.walk.swap import list_merged_or_split, list_swapped, pick_rival

# Without a chance of being passed over, a term at even odds would alternate for ever.
_MOST_OFFERED = 0.9
_LEAST_OFFERED = 0.1
# Where a surrogate is far too low, only a slight change can be accepted.
SLIGHT_SHARE, SLIGHT_RARITY = 0.15, 1.5
_STATE = np.dtype([("score", "f8"), ("log_prior", "f8"), ("power", "f8")])


class Scan(NamedTuple):
    """The short chain. It stands where `effects` does, and takes scores to a `power`.

    `rarity` is minus the log of the chance that a term is offered: to come in, and to go out.
    """

    surrogate: Surrogate
    effects: Effects
    proposer: Proposer
    passes: int
    rarity: np.ndarray
    state: np.ndarray


def new_scan(surrogate: Surrogate, effects: Effects, proposer: Proposer, passes: int) -> Scan:
    """Make a scan that borrows a walk's cursors."""
    rarity = np.full((len(effects.cursor.gamma), 2), -math.log(_MOST_OFFERED))
    rarity[:, 0] += np.log(np.diff(surrogate.columns.first))
    return Scan(surrogate, effects, proposer, passes, rarity, np.array([(0, 0, 1)], _STATE))


def focus(scan: Scan, probability: np.ndarray) -> None:
    """Offer the switches that will seldom be taken less often, given a guess at the posterior.

    Once taken, such a switch is harder to undo by the same factor. So while its odds are below its
    chance of being offered it happens as often as ever (Griffin, Latuszynski and Steel 2021).
    """
    chance = 3 * np.sqrt(np.column_stack([probability, 1 - probability]).clip(0))
    least = _LEAST_OFFERED / np.diff(scan.surrogate.columns.first)[:, None]
    scan.rarity[:] = -np.log(chance.clip(least, _MOST_OFFERED))


@inlined_early
def _members(cursor: Cursor) -> np.ndarray:
    return cursor.members[: cursor.size[0]]


@compiled
def _log_prior(cursor: Cursor) -> float:
    log_draw = cur.log_draw_probability(cursor)
    return log_draw if math.isnan(log_draw) else cur.log_prior(cursor.prior, log_draw)


@compiled
def _offer(
    scan: Scan, new: np.ndarray, log_prior: float, bar: float, rng: np.random.Generator
) -> None:
    """Move to a model if it gains more than `bar`.

    If its prior is not given, that has a test of its own afterwards, which is seldom reached.
    """
    state, old = scan.state[0], _members(scan.effects.cursor)
    score = move(scan.surrogate, old, new)
    gain = state.power * (score - state.score)
    if math.isnan(log_prior) and gain > bar:
        cur.move_to(scan.proposer.cursor, new)
        log_prior, gain, bar = _log_prior(scan.proposer.cursor), 0.0, -rng.standard_exponential()
    if gain + log_prior - state.log_prior > bar:
        state.score, state.log_prior = score, log_prior
        move_with_effects(scan.effects, new)
    else:
        move_back(scan.surrogate, old)


@inlined
def _is_eligible(cursor: Cursor, term: int) -> bool:
    return bool(cursor.eligible_bits[term >> 6] >> (term & 63) & 1)


@inlined
def _next_term(cursor: Cursor, term: int, forwards: bool) -> int:
    """Give the next eligible term, or a position outside the space."""
    if forwards:
        return cur.next_eligible(cursor, term + 1)
    term -= 1
    while term >= 0 and not _is_eligible(cursor, term):
        term = term - 1 if cursor.eligible_bits[term >> 6] else (term & -64) - 1
    return term


@compiled
def _switch_each(scan: Scan, forwards: bool, idleness: float, rng: np.random.Generator) -> None:
    cursor, state = scan.effects.cursor, scan.state[0]
    term = _next_term(cursor, -1 if forwards else len(cursor.gamma), forwards)
    while 0 <= term < len(cursor.gamma):
        is_in, draw = np.int64(cursor.gamma[term]), rng.standard_exponential() - idleness
        bar, is_offered = scan.rarity[term, 1 - is_in] - draw, draw > scan.rarity[term, is_in]
        log_draw = log_draw_if_switched(scan.effects, term) if is_offered else np.nan
        if not math.isnan(log_draw):
            log_prior = cur.log_prior(cursor.prior, log_draw)
            score = score_if_switched(scan.surrogate, term, cursor.gamma[term])
            if not state.power * (score - state.score) + log_prior - state.log_prior <= bar:
                size = switched_into(_members(cursor), term, scan.proposer.terms)
                _offer(scan, scan.proposer.terms[:size], log_prior, bar, rng)
        term = _next_term(cursor, term, forwards)


@compiled
def _list_replaced(scan: Scan, rng: np.random.Generator) -> float:
    """Replace one term by a rival, in the proposer's `terms`. Give the log ratio, or NaN."""
    cursor, terms = scan.effects.cursor, scan.proposer.terms
    term, rival, log_ratio = pick_rival(scan.proposer, _members(cursor), rng)
    if rival < 0 or cursor.gamma[rival] or not _is_eligible(cursor, rival):
        return np.nan
    if math.isnan(log_draw_if_switched(scan.effects, term)):
        return np.nan
    insert(terms, switched_into(_members(cursor), term, terms), rival)
    return log_ratio


@compiled
def _swap_some(scan: Scan, rng: np.random.Generator) -> None:
    proposer = scan.proposer
    for _ in range(2 * proposer.weights.n_swaps):
        members, u = _members(scan.effects.cursor), rng.random()
        if u < 0.4:
            size, log_ratio = len(members), list_swapped(proposer, members, rng)
        elif u < 0.7:
            size, log_ratio = len(members), _list_replaced(scan, rng)
        else:
            size, log_ratio = list_merged_or_split(proposer, members, rng)
        if not math.isnan(log_ratio):
            _offer(
                scan, proposer.terms[:size], np.nan, -log_ratio - rng.standard_exponential(), rng
            )


@compiled
def _try_ancestry(scan: Scan, rng: np.random.Generator) -> None:
    proposal = scan.proposer.cursor
    log_ratio = propose_ancestry(scan.proposer, _members(scan.effects.cursor), rng)
    log_prior = np.nan if math.isnan(log_ratio) else _log_prior(proposal)
    if not math.isnan(log_prior):
        _offer(scan, _members(proposal), log_prior, -log_ratio - rng.standard_exponential(), rng)


@compiled
def propose_scan(scan: Scan | None, members: np.ndarray, rng: np.random.Generator) -> float:
    """Move the proposal to the short chain's end, and give the log ratio, or NaN for no move."""
    if scan is None:
        return np.nan
    state, cursor = scan.state[0], scan.effects.cursor
    move_with_effects(scan.effects, members)
    state.score, state.log_prior = start_at(scan.surrogate, members), _log_prior(cursor)
    start = state.score + state.log_prior
    if not start > -np.inf or len(cursor.gamma) == 0:
        return np.nan
    is_slight = scan.surrogate.total > 0 and state.power == 1 and rng.random() < SLIGHT_SHARE
    for _ in range(1 if is_slight else 1 + int(rng.random() * scan.passes)):
        forwards = rng.random() < 0.5
        for stage in range(3):
            if stage != 1 and (stage == 0) == forwards:
                _switch_each(scan, forwards, SLIGHT_RARITY if is_slight else 0.0, rng)
            elif stage == 1 and not is_slight:
                _swap_some(scan, rng)
            elif not is_slight:
                _try_ancestry(scan, rng)
    cur.move_to(scan.proposer.cursor, _members(cursor))
    return start - state.score - state.log_prior


@entry_point
def wander(scan: Scan, powers: np.ndarray, gamma: np.ndarray, rng: np.random.Generator) -> None:
    """Move `gamma` by a scan under each power, which no true score tests. This is for tuning."""
    scan = by_reference(scan)
    cursor, members = scan.effects.cursor, scan.proposer.terms
    for power in powers:
        size, scan.state[0].power = 0, power
        for term in range(len(gamma)):
            if gamma[term]:
                members[size] = term
                size += 1
        propose_scan(scan, members[:size], rng)
        copy(cursor.gamma, gamma)
    scan.state[0].power = 1.0
