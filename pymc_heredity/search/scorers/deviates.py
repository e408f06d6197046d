"""Scoring latent normal models with the latent variables integrated out.

A quadratic expansion of the log-likelihood gives each model a normal approximation, with precision
LL'. A model's coefficients are its mean plus ``L^-T sinh(u)``, up to constants, where the
*deviates* u have an entry for each column, and those of columns outside the model are standard
normal. Given u, a model's score is its exact posterior density over the one that normal deviates
would give. So jumps carry the coefficients along, and a poor expansion costs speed, not accuracy.

Any `scales` of the latent variables' bounds are the first coefficients, so they are carried too.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.search.keys import term_keys
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import add_multiple, copy, dot, dot_product, fill, insert
from pymc_heredity.search.scorers.normal_tail import sum_log_between, sum_log_ndtr

# Nearly the identity up to 1.5, and then heavier in the tails, as skewed posteriors need.
_STRETCH, _BEND = 1.3, 1.5
_MOST_SHRINKINGS = 40
_KNOWN = np.dtype([("key", "u8"), ("score", "f8")])


class Expansions(NamedTuple):
    """What chains share. The columns are `p0` for the base, and then each term's from `first`.

    `vectors` has them in the frame's coordinates, where an expansion is ``slope'x - x'Hx / 2``,
    and `curved` has H times each. A model takes the last expansion that any of its terms `needs`.
    `signed` has the columns' values in the distinct rows, which occur `counts` times; it and
    `signed_offset` are negated where the bound is an upper one. `g` is indexed by the rank beyond
    the base, which may be up to `max_rank`.

    The rows with one bound come first, then those with two by their gap, each group ending at its
    entry of `stops`, and last those that are seen exactly. Each scale has one of the `knees`, below
    which it falls exponentially and so stays positive. `power` is that of the `Bounds`.
    """

    p0: int
    first: np.ndarray
    vectors: np.ndarray
    needs: np.ndarray
    curved: np.ndarray
    slope: np.ndarray
    signed: np.ndarray
    signed_offset: np.ndarray
    counts: np.ndarray
    g: np.ndarray
    knees: np.ndarray
    stops: np.ndarray
    power: float
    max_rank: int


NO_EXPANSIONS = Expansions(
    p0=0,
    first=np.zeros(1, np.int64),
    vectors=np.empty((0, 0)),
    needs=np.empty(0, np.int64),
    curved=np.empty((0, 0, 0)),
    slope=np.empty((0, 0)),
    signed=np.empty((0, 0)),
    signed_offset=np.empty(0),
    counts=np.empty(0),
    g=np.empty(0),
    knees=np.empty(0),
    stops=np.zeros(1, np.int64),
    power=0.0,
    max_rank=0,
)


class Deviates(NamedTuple):
    """The deviates `u`, and a workspace for one model at a time.

    Row i of `basis` is the model's i-th orthonormal direction, which comes from column `active[i]`.
    `curved` has H times it, and `recipe` its weights on the active columns. Along those directions
    `lower` is L, `centre` is L' times the mean, and `own` are the deviates. `known` keeps scores
    under the current deviates, by the models' hashes, since neighbourhoods overlap.
    """

    expansions: Expansions
    u: np.ndarray
    active: np.ndarray
    basis: np.ndarray
    curved: np.ndarray
    recipe: np.ndarray
    lower: np.ndarray
    centre: np.ndarray
    own: np.ndarray
    coefficients: np.ndarray
    ellipse: np.ndarray
    linear: np.ndarray
    neighbour: np.ndarray
    term_keys: np.ndarray
    known: np.ndarray


def new_deviates(e: Expansions) -> Deviates:
    """Make a workspace."""
    n_columns, length = e.vectors.shape
    most = min(n_columns, length)
    return Deviates(
        e,
        u=np.zeros(n_columns),
        active=np.empty(most, np.int64),
        basis=np.empty((most, length)),
        curved=np.empty((most, length)),
        recipe=np.empty((most, most)),
        lower=np.empty((most, most)),
        centre=np.empty(most),
        own=np.empty(most),
        coefficients=np.empty(most),
        ellipse=np.empty((2, most)),
        linear=np.empty(len(e.signed_offset)),
        neighbour=np.empty(len(e.first), np.int32),
        term_keys=term_keys(len(e.needs)),
        known=np.zeros(512, _KNOWN),
    )


@compiled
def _extend(d: Deviates, expansion: int, rank: int, column: int) -> int:
    """Add a column's direction unless it is aliased, as the Gaussian scorer would judge it."""
    if rank == len(d.basis):
        return rank
    direction, curved, recipe = d.basis[rank], d.curved[rank], d.recipe[rank, : rank + 1]
    copy(d.expansions.vectors[column], direction)
    copy(d.expansions.curved[expansion, column], curved)
    fill(0.0, recipe)
    d.active[rank], recipe[rank] = column, 1.0
    for i in range(d.expansions.p0, rank):
        along = dot(direction, d.basis[i])
        add_multiple(-along, d.basis[i], direction)
        add_multiple(-along, d.curved[i], curved)
        add_multiple(-along, d.recipe[i, : i + 1], recipe)
    length = math.sqrt(dot(direction, direction))
    if length <= ALIASED:
        return rank
    for vector in (direction, curved, recipe):
        for i in range(len(vector)):
            vector[i] /= length
    return rank + 1


@compiled
def _approximate(d: Deviates, members: np.ndarray) -> int:
    """Lay out a model with its normal approximation and its deviates, and give its rank."""
    e, rank, expansion = d.expansions, 0, 0
    for term in members:
        expansion = max(expansion, e.needs[term])
    for column in range(e.p0):
        rank = _extend(d, expansion, rank, column)
    for term in members:
        for column in range(e.first[term], e.first[term + 1]):
            rank = _extend(d, expansion, rank, column)
    for i in range(rank):
        row = d.lower[i]
        for j in range(i):
            row[j] = (dot(d.basis[i], d.curved[j]) - dot(row[:j], d.lower[j])) / d.lower[j, j]
        pivot = max(dot(d.basis[i], d.curved[i]) - dot(row[:i], row), 1e-12)
        row[i] = math.sqrt(pivot + (1 / e.g[rank - e.p0] if i >= e.p0 else 0.0))
        d.centre[i] = (dot(d.basis[i], e.slope[expansion]) - dot(row[:i], d.centre)) / row[i]
        d.own[i] = d.u[d.active[i]]
    return rank


@compiled
def _set_coefficients(d: Deviates, rank: int) -> float:
    """Turn `own` into coefficients, and give the log Jacobian of keeping the scales positive."""
    for i in range(rank):
        d.coefficients[i] = d.centre[i] + _STRETCH * math.sinh(d.own[i] / _BEND)
    for i in range(rank - 1, -1, -1):
        d.coefficients[i] /= d.lower[i, i]
        add_multiple(-d.coefficients[i], d.lower[i, :i], d.coefficients)
    log_jacobian = 0.0
    for i, knee in enumerate(d.expansions.knees):
        if d.coefficients[i] < knee:
            log_jacobian += d.coefficients[i] / knee - 1
            d.coefficients[i] = knee * math.exp(max(d.coefficients[i] / knee - 1, -300.0))
    return log_jacobian


@compiled
def _log_likelihood(d: Deviates) -> float:
    e, stops = d.expansions, d.expansions.stops
    total = sum_log_ndtr(d.linear[: stops[0]], e.counts)
    for gap in range(len(stops) - 1):
        start, stop = stops[gap], stops[gap + 1]
        total += sum_log_between(d.linear[start:stop], d.coefficients[gap], e.counts[start:])
    if e.power > 0:
        exact = d.linear[stops[-1] :]
        total += e.power * math.log(d.coefficients[0])
        total -= 0.5 * dot_product(exact, exact, e.counts[stops[-1] :])
    return total


@compiled
def _log_weight(d: Deviates, rank: int) -> float:
    """Give the log of the likelihood and the prior over the approximation, at `own`."""
    e = d.expansions
    if rank - e.p0 > e.max_rank:
        return -np.inf
    copy(e.signed_offset, d.linear)
    log_approximation = -0.5 * dot(d.own[:rank], d.own) - _set_coefficients(d, rank)
    for j in range(rank):
        steepness = _STRETCH / _BEND * math.cosh(d.own[j] / _BEND)
        log_approximation += math.log(d.lower[j, j] / steepness)
        weight = 0.0
        for i in range(j, rank):
            weight += d.coefficients[i] * d.recipe[i, j]
        add_multiple(weight, e.signed[d.active[j]], d.linear)
    beyond, g = d.coefficients[e.p0 : rank], e.g[rank - e.p0]
    log_prior = -0.5 * (dot(beyond, beyond) / g + len(beyond) * math.log(g))
    return _log_likelihood(d) + log_prior - log_approximation


@inlined
def _key_and_slot(d: Deviates, members: np.ndarray) -> tuple[np.uint64, np.uint64]:
    # A key of zero marks an empty slot, so the base model must have another.
    key = np.uint64(1)
    for term in members:
        key ^= d.term_keys[term]
    return key, key % np.uint64(len(d.known))


@compiled
def score_given_deviates(d: Deviates, members: np.ndarray) -> float:
    """Score one model."""
    key, slot = _key_and_slot(d, members)
    if d.known[slot].key != key:
        d.known[slot].key, d.known[slot].score = key, _log_weight(d, _approximate(d, members))
    return d.known[slot].score


@compiled
def _forget(d: Deviates) -> None:
    for entry in d.known:
        entry.key = 0


@compiled
def score_neighbours_given_deviates(
    d: Deviates, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Score the models one term away."""
    for at, term in enumerate(switched):
        size = 0
        for member in members:
            d.neighbour[size] = member
            size += member != term
        if size == len(members):
            insert(d.neighbour, size, term)
            size += 1
        out[at] = score_given_deviates(d, d.neighbour[:size])


@compiled
def set_deviates(d: Deviates, members: np.ndarray, fit: np.ndarray) -> None:
    """Find the deviates that give a model `fit`: any scales, and then the linear predictor."""
    rank, knees = _approximate(d, members), d.expansions.knees
    fill(0.0, d.own)
    for i in range(rank):
        value = dot(d.basis[i], fit)
        if i < len(knees) and value < knees[i]:
            value = knees[i] * (1 + math.log(value / knees[i]))
        add_multiple(value, d.lower[i, : i + 1], d.own)
    for i in range(rank):
        d.u[d.active[i]] = _BEND * math.asinh((d.own[i] - d.centre[i]) / _STRETCH)
    _forget(d)


@compiled
def _slice(d: Deviates, rank: int, here: float, rng: np.random.Generator) -> float:
    """Update `own` by elliptical slice sampling, from the log weight `here` to the one returned."""
    start, other, bar = d.ellipse[0], d.ellipse[1], here - rng.standard_exponential()
    for i in range(rank):
        start[i], other[i] = d.own[i], rng.standard_normal()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for _ in range(_MOST_SHRINKINGS):
        for i in range(rank):
            d.own[i] = math.cos(angle) * start[i] + math.sin(angle) * other[i]
        there = _log_weight(d, rank)
        if there > bar:
            return there
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    copy(start[:rank], d.own)
    return here


@compiled
def update_deviates(
    d: Deviates, members: np.ndarray, rng: np.random.Generator, fit: np.ndarray
) -> None:
    """Update all the deviates given the model, and leave the coefficients in `fit`."""
    here = score_given_deviates(d, members)
    rank = _approximate(d, members)
    for _ in range(2):
        here = _slice(d, rank, here, rng)
    for column in range(len(d.u)):
        d.u[column] = rng.standard_normal()
    _set_coefficients(d, rank)
    fill(0.0, fit)
    for i in range(rank):
        d.u[d.active[i]] = d.own[i]
        add_multiple(d.coefficients[i], d.basis[i], fit)
    _forget(d)
    key, slot = _key_and_slot(d, members)
    d.known[slot].key, d.known[slot].score = key, here
