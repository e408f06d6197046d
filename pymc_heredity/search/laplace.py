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

from pymc_heredity.design.reduction import ALIASED
from pymc_heredity.errors import HeredityError
from pymc_heredity.search import scorer
from pymc_heredity.search.bayes_factors import BayesFactors, log_bayes_factor_at
from pymc_heredity.search.glm import (
    LOGISTIC,
    NEGATIVE_BINOMIAL,
    Response,
    Rows,
    evaluate,
    fit_dispersion,
)
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.vectors import add_multiple, contains, copy, dot, normalise, project_out

_CONVERGED = 1e-9
_MAX_ITERATIONS = 200
# At a maximum the last Newton step vanishes. On the way to infinity it stays near 1.
_DIVERGING = 0.1

FIT = np.dtype(
    [
        ("log_likelihood", "f8"),
        ("log_alpha", "f8"),
        ("log_alpha_variance", "f8"),
        ("separated", "?"),
        ("start_log_alpha", "f8"),
        ("base_log_likelihood", "f8"),
        ("base_score", "f8"),
    ],
    align=True,
)
CACHED = np.dtype([("key", "u8"), ("score", "f8")])


class Laplace(NamedTuple):
    """The scorer. `basis` starts with the base's rows; `start` and `base_fit` are predictors.

    `cache` keeps the latest score at each slot, since a model is the neighbour of many.
    """

    response: Response
    rows: Rows
    first: np.ndarray
    vectors: np.ndarray
    basis: np.ndarray
    start: np.ndarray
    base_fit: np.ndarray
    softened: np.ndarray
    change: np.ndarray
    cholesky: np.ndarray
    step: np.ndarray
    bayes_factors: BayesFactors
    fit: np.ndarray
    term_keys: np.ndarray
    cache: np.ndarray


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
def _newton_step(s: Laplace, rank: int) -> float:
    """Factorise the information, put the step's effect in `change`, and give its decrement."""
    lower, step, decrement = s.cholesky, s.step, 0.0
    for i in range(rank):
        for row in range(len(s.change)):
            s.change[row] = s.rows.weight[row] * s.basis[i, row]
        for j in range(i + 1):
            product = dot(s.change, s.basis[j])
            entry = product - dot(lower[i, :j], lower[j])
            # Weights can span so many orders that a pivot is lost to rounding.
            lower[i, j] = math.sqrt(max(entry, 1e-14 * product)) if j == i else entry / lower[j, j]
        step[i] = (dot(s.rows.residual, s.basis[i]) - dot(lower[i, :i], step)) / lower[i, i]
        decrement += step[i] ** 2
    for row in range(len(s.change)):
        s.change[row] = 0.0
    for i in range(rank - 1, -1, -1):
        for j in range(i + 1, rank):
            step[i] -= lower[j, i] * step[j]
        step[i] /= lower[i, i]
        add_multiple(step[i], s.basis[i], s.change)
    return decrement


@compiled
def _maximise(s: Laplace, rank: int, y: np.ndarray, diverging: float, start: np.ndarray) -> float:
    """Give the maximum log-likelihood of `y`, or NaN if the last step exceeds `diverging`."""
    eta, fit = s.rows.eta, s.fit[0]
    fit.log_alpha = fit.start_log_alpha
    copy(s.base_fit, eta)
    for i in range(rank):
        add_multiple(dot(start, s.basis[i]) - dot(s.base_fit, s.basis[i]), s.basis[i], eta)
    value = evaluate(s.response, s.rows, y, fit.log_alpha)
    if not value > fit.base_log_likelihood:
        copy(s.base_fit, eta)
        value = evaluate(s.response, s.rows, y, fit.log_alpha)

    for _ in range(_MAX_ITERATIONS):
        moved = 0.0
        if s.response.kind == NEGATIVE_BINOMIAL:
            moved, fit.log_alpha_variance = fit_dispersion(s.response, s.rows, y, fit.log_alpha)
            fit.log_alpha += moved
            value = evaluate(s.response, s.rows, y, fit.log_alpha)
        decrement = _newton_step(s, rank)
        if math.isnan(decrement):
            break
        largest = reach = 0.0
        for row in range(len(eta)):
            largest, reach = max(largest, abs(s.change[row])), max(reach, abs(eta[row]))
        if decrement < _CONVERGED and moved**2 <= 1e-7 * fit.log_alpha_variance:
            return value if largest <= diverging else np.nan
        length, before = min(1.0, (10 + reach) / largest), value
        add_multiple(length, s.change, eta)
        value = evaluate(s.response, s.rows, y, fit.log_alpha)
        # Close to the maximum, rounding hides the gain and a full step is safe.
        while not value >= before and decrement > 1e-4 and length > 1e-6:
            length /= 2
            add_multiple(-length, s.change, eta)
            value = evaluate(s.response, s.rows, y, fit.log_alpha)
    return np.nan


@compiled
def _soften(s: Laplace, certain: float) -> None:
    """Spread half an observation against the outcome over rows fitted to within `certain`."""
    response, total = s.response, 0.0
    for i, y in enumerate(response.y):
        extreme = y == 0 or (response.kind == LOGISTIC and y == response.trials[i])
        share = (
            response.trials[i]
            if response.kind == LOGISTIC
            else math.exp(s.base_fit[i] + response.offset[i])
        )
        s.softened[i] = share if extreme and not abs(s.rows.residual[i]) > certain else 0.0
        total += s.softened[i]
    for i, y in enumerate(response.y):
        s.softened[i] = y + (0.5 if y == 0 else -0.5) * s.softened[i] / max(total, 1e-300)


@compiled
def _score(s: Laplace, rank: int) -> float:
    """Fit the model that the first `rank` rows of the basis span."""
    fit, p0 = s.fit[0], s.bayes_factors.p0
    if rank >= s.bayes_factors.n:
        return -np.inf
    value = _maximise(s, rank, s.response.y, _DIVERGING, s.start)
    # A neighbour's fit can be so extreme that it is the start, not the model, that fails.
    if math.isnan(value):
        value = _maximise(s, rank, s.response.y, _DIVERGING, s.base_fit)
    fit.separated = math.isnan(value)
    for certain in (1e-6, np.inf):
        if math.isnan(value):
            _soften(s, certain)
            value = _maximise(s, rank, s.softened, np.inf, s.base_fit)
    if math.isnan(value):
        raise HeredityError("A model's likelihood could not be maximised. Check for wild counts.")
    if fit.separated:
        value = evaluate(s.response, s.rows, s.response.y, fit.log_alpha)
        evaluate(s.response, s.rows, s.softened, fit.log_alpha)
    fit.log_likelihood = value
    if s.response.kind == NEGATIVE_BINOMIAL:
        value += 0.5 * math.log(fit.log_alpha_variance)
    wald = 0.0
    for i in range(rank):
        s.step[i] = dot(s.rows.eta, s.basis[i])
    for j in range(rank):
        if j < p0:
            value -= math.log(s.cholesky[j, j])
            continue
        along = 0.0
        for i in range(j, rank):
            along += s.cholesky[i, j] * s.step[i]
        wald += along**2
    mixed = log_bayes_factor_at(s.bayes_factors, rank - p0, wald / s.bayes_factors.freedom)
    return value - wald / 2 + mixed - fit.base_score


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
                copy(s.rows.eta, s.start)
                s.fit[0].start_log_alpha = s.fit[0].log_alpha
            started = True
            if contains(members, term):
                cached.score, rank = _score(s, _build_basis(s, members, term)), -1
            else:
                cached.score = _score(s, _extend(s, term, rank))
            cached.key = key
        out[at] = cached.score


scorer.register(Laplace, _score_model, _score_neighbours)


@entry_point
def fit_model(s: Laplace, members: np.ndarray) -> float:
    """Score one model, and leave its fit in the scorer."""
    s = by_reference(s)
    return _score(s, _build_basis(s, members, -1))
