"""Laplace marginals of generalised linear models, under mixtures of g-priors, as a scorer.

With l the maximum log-likelihood, J the observed information, Q the Wald statistic of the k
selectable directions and J0 the base's block of J, Li and Clyde (2018) give

    log m(g) = l - log|J0| / 2 - k log(1 + g) / 2 - Q / (2 (1 + g)).

Each model is fitted by Newton's method in an orthonormal basis of its columns, starting from its
neighbour's fit. A model with no finite maximum takes its fit and its information from the response
softened by half a pseudo-observation in the rows that diverge; l is still that of the real one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.errors import HeredityError
from pymc_heredity.search.keys import term_keys
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point
from pymc_heredity.search.runtime.vectors import (
    add_multiple,
    contains,
    copy,
    dot,
    normalise,
    project_out,
)
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, log_bayes_factor_at
from pymc_heredity.search.scorers.interface import register_scorer
from pymc_heredity.search.scorers.newton import Newton, evaluate, maximise, new_newton

# At a maximum the last Newton step vanishes. On the way to infinity it stays near 1.
_DIVERGING = 0.1
_CACHE_SLOTS = (1 << 18) - 5

_FIT = np.dtype(
    [(name, "f8") for name in ("log_likelihood", "start_dispersion", "base_value", "base_score")]
    + [("separated", "?")],
    align=True,
)


class Laplace(NamedTuple):
    """The scorer. `basis` starts with the base's rows; `start` and `base_fit` are predictors.

    `pseudo` is the family's `pseudo_observations`. `cache` keeps the latest score at each slot,
    since a model is the neighbour of many.
    """

    newton: Newton
    observed: np.ndarray
    pseudo: np.ndarray
    first: np.ndarray
    vectors: np.ndarray
    basis: np.ndarray
    start: np.ndarray
    base_fit: np.ndarray
    bayes_factors: BayesFactors
    fit: np.ndarray
    term_keys: np.ndarray
    cache: np.ndarray


def new_laplace(
    design: DesignData, base: np.ndarray, vectors: np.ndarray, table: BayesFactors
) -> Laplace:
    """Make a scorer from the base's orthonormal basis and the other columns, and fit the base."""
    family, y, trials, offset = design.family, design.rows.y, design.rows.trials, design.rows.offset
    basis = np.empty((min(len(base) + len(vectors), len(y)), len(y)))
    basis[: len(base)] = base
    level = np.full(len(y), family.start(y, trials, offset))
    scorer = Laplace(
        new_newton(family, y, trials, offset, len(basis)),
        np.array(y),
        family.pseudo_observations(y, trials, level + offset),
        design.reduction.first_column,
        vectors,
        basis,
        start=level,
        base_fit=level.copy(),
        bayes_factors=table,
        fit=np.zeros(1, _FIT),
        term_keys=term_keys(design.space.n_terms),
        # The base model's key and score are both zero, so an empty slot is a true one.
        cache=np.zeros(_CACHE_SLOTS, [("key", "u8"), ("score", "f8")]),
    )
    fit = scorer.fit[0]
    fit["base_value"] = -np.inf
    fit["base_score"] = fit_model(scorer, np.empty(0, np.int32))
    fit["base_value"] = fit["log_likelihood"]
    fit["start_dispersion"] = scorer.newton.dispersion[0]["log"]
    scorer.start[:] = scorer.base_fit[:] = scorer.newton.linear
    scorer.pseudo[:] = family.pseudo_observations(y, trials, scorer.base_fit + offset)
    return scorer


@compiled
def _extend(s: Laplace, term: int, rank: int) -> int:
    for column in range(s.first[term], s.first[term + 1]):
        if rank == len(s.basis):
            break
        copy(s.vectors[column], s.basis[rank])
        project_out(s.basis[:rank], s.basis[rank])
        if normalise(s.basis[rank]) > ALIASED:
            rank += 1
    return rank


@compiled
def _build_basis(s: Laplace, members: np.ndarray, without: int) -> int:
    rank = s.bayes_factors.p0
    for term in members:
        if term != without:
            rank = _extend(s, term, rank)
    return rank


@compiled
def _maximise_from(s: Laplace, rank: int, start: np.ndarray, diverging: float) -> float:
    """Start from what the model can express of `start` or, if that is no better, from the base."""
    newton, basis = s.newton, s.basis[:rank]
    newton.dispersion[0].log = s.fit[0].start_dispersion
    copy(s.base_fit, newton.linear)
    for direction in basis:
        add_multiple(dot(start, direction) - dot(s.base_fit, direction), direction, newton.linear)
    value = evaluate(newton)
    if not value > s.fit[0].base_value:
        copy(s.base_fit, newton.linear)
        value = evaluate(newton)
    return maximise(newton, basis, value, diverging)


@compiled
def _soften(s: Laplace, certain: float) -> None:
    """Spread half an observation against the outcome over rows fitted to within `certain`."""
    y, slope, total = s.newton.rows.y, s.newton.rows.slope, 0.0
    for row in range(len(y)):
        y[row] = 0.0 if abs(slope[row]) > certain else s.pseudo[row]
        total += abs(y[row])
    for row in range(len(y)):
        y[row] = s.observed[row] + 0.5 * y[row] / max(total, 1e-300)


@compiled
def _fit_separated(s: Laplace, rank: int) -> float:
    """Fit the softened response, and give the real one's log-likelihood at that fit."""
    y, softened = s.newton.rows.y, s.newton.change
    for certain in (1e-6, np.inf):
        _soften(s, certain)
        if not math.isnan(_maximise_from(s, rank, s.base_fit, np.inf)):
            copy(y, softened)
            copy(s.observed, y)
            value = evaluate(s.newton)
            copy(softened, y)
            evaluate(s.newton)
            return value
    raise HeredityError("A model's likelihood could not be maximised. Check for wild responses.")


@compiled
def _wald_statistic(s: Laplace, rank: int) -> float:
    coordinates, wald = s.newton.step, 0.0
    for i in range(rank):
        coordinates[i] = dot(s.newton.linear, s.basis[i])
    for j in range(s.bayes_factors.p0, rank):
        along = 0.0
        for i in range(j, rank):
            along += s.newton.cholesky[i, j] * coordinates[i]
        wald += along**2
    return wald


@compiled
def _score(s: Laplace, rank: int) -> float:
    """Fit the model that the first `rank` rows of the basis span."""
    fit, table = s.fit[0], s.bayes_factors
    if rank > table.max_rank:
        return -np.inf
    copy(s.observed, s.newton.rows.y)
    value = _maximise_from(s, rank, s.start, _DIVERGING)
    # A neighbour's fit can be so extreme that it is the start, not the model, that fails.
    if math.isnan(value):
        value = _maximise_from(s, rank, s.base_fit, _DIVERGING)
    fit.separated = math.isnan(value)
    fit.log_likelihood = value = _fit_separated(s, rank) if fit.separated else value
    if s.newton.has_dispersion:
        value += 0.5 * math.log(s.newton.dispersion[0].variance)
    for j in range(table.p0):
        value -= math.log(s.newton.cholesky[j, j])
    odds = _wald_statistic(s, rank) / table.dof
    # The table's value includes Q / 2, in this form, which departs from it once Q is huge.
    over_g = log_bayes_factor_at(table, rank - table.p0, odds) - table.dof / 2 * math.log1p(odds)
    return value + over_g - fit.base_score


@compiled
def _key(s: Laplace, members: np.ndarray) -> np.uint64:
    key = np.uint64(0)
    for term in members:
        key ^= s.term_keys[term]
    return key


@compiled
def _score_model(s: Laplace, members: np.ndarray) -> float:
    key = _key(s, members)
    cached = s.cache[key % np.uint64(len(s.cache))]
    if cached.key != key:
        cached.key, cached.score = key, _score(s, _build_basis(s, members, -1))
    return cached.score


@compiled
def _score_neighbours(
    s: Laplace, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    own, rank, started = _key(s, members), -1, False
    for at, term in enumerate(switched):
        key = own ^ s.term_keys[term]
        cached = s.cache[key % np.uint64(len(s.cache))]
        if cached.key != key:
            if rank < 0:
                rank = _build_basis(s, members, -1)
            if not started and _score(s, rank) > -np.inf:
                copy(s.newton.linear, s.start)
                s.fit[0].start_dispersion = s.newton.dispersion[0].log
            started = True
            if contains(members, term):
                cached.score, rank = _score(s, _build_basis(s, members, term)), -1
            else:
                cached.score = _score(s, _extend(s, term, rank))
            cached.key = key
        out[at] = cached.score


register_scorer(Laplace, _score_model, _score_neighbours)


@entry_point
def fit_model(s: Laplace, members: np.ndarray) -> float:
    """Score one model, and leave its fit in the scorer."""
    s = by_reference(s)
    return _score(s, _build_basis(s, members, -1))
