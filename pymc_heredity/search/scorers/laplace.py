"""Laplace marginals of generalised linear models, under mixtures of g-priors, as a scorer.

With l the maximum log-likelihood, J the observed information, Q the Wald statistic of the k
selectable directions and J0 the base's block of J, Li and Clyde (2018) give

    log m(g) = l - log|J0| / 2 - k log(1 + g) / 2 - Q / (2 (1 + g)).

That needs no more of J than J0, so most models are fitted without it, by `climb`. The rest get
Newton's method in an orthonormal basis. A model with no finite maximum takes its fit and its
information from the response softened by half a pseudo-observation in the rows that diverge; l is
still that of the real one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import ALIASED, first_columns
from pymc_heredity.errors import HeredityError
from pymc_heredity.search.keys import term_keys
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point
from pymc_heredity.search.runtime.vectors import (
    add_multiple,
    copy,
    dot,
    dot_product,
    multiply_each,
    normalise,
    project_out,
    switched_into,
)
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, log_bayes_factor_at
from pymc_heredity.search.scorers.columns import Source, build_column
from pymc_heredity.search.scorers.interface import register_scorer
from pymc_heredity.search.scorers.newton import (
    Newton,
    copy_newton,
    evaluate,
    factorise_information,
    maximise,
    new_newton,
)
from pymc_heredity.search.scorers.quasi_newton import (
    NO_EXPANSION,
    Expansion,
    QuasiNewton,
    climb,
    new_quasi_newton,
)

# At a maximum the last Newton step vanishes. On the way to infinity it stays near 1.
_DIVERGING = 0.1
_CACHE_SLOTS = (1 << 18) - 5

_MOST_BASIS_CELLS = 1 << 28

_FIT = np.dtype(
    [(name, "f8") for name in ("base_dispersion", "base_score")]
    + [("rank", "i8"), ("separated", "?")],
    align=True,
)


class Laplace(NamedTuple):
    """The scorer. `basis` starts with the base's rows, and `base_fit` is its linear predictor.

    `pseudo` is the family's `pseudo_observations`. `cache` keeps the latest score at each slot. A
    score depends on its model alone, so chains can share the cache; a slot's key is mixed with its
    score, so one that another thread has half written matches nothing. If it `is_silent` a chain
    gets zeros from it, since the chain's `logp` has the scores.
    """

    newton: Newton
    quasi: QuasiNewton
    observed: np.ndarray
    pseudo: np.ndarray
    first: np.ndarray
    source: Source
    basis: np.ndarray
    base_fit: np.ndarray
    bayes_factors: BayesFactors
    fit: np.ndarray
    term_keys: np.ndarray
    cache: np.ndarray
    switched: np.ndarray
    is_silent: bool = False


def new_laplace(design: DesignData, source: Source, table: BayesFactors) -> Laplace:
    """Make a scorer of a source's columns that has no expansion, and fit the base."""
    family, y, trials, offset = design.family, design.rows.y, design.rows.trials, design.rows.offset
    most = len(source.base) + min(len(source.factors), max(_MOST_BASIS_CELLS // len(y), 100))
    basis = np.empty((min(most, len(y)), len(y)))
    basis[: len(source.base)] = source.base
    level = np.full(len(y), family.start(y, trials, offset))
    scorer = Laplace(
        new_newton(family, y, trials, offset, len(basis)),
        new_quasi_newton(NO_EXPANSION),
        np.array(y),
        family.pseudo_observations(y, trials, level + offset),
        first_columns(design.encoding.term_of),
        source,
        basis,
        base_fit=level,
        bayes_factors=table,
        fit=np.zeros(1, _FIT),
        term_keys=term_keys(design.space.n_terms),
        cache=new_cache(),
        switched=np.empty(design.space.n_terms, np.int32),
    )
    fit = scorer.fit[0]
    fit["base_score"] = fit_model(scorer, np.empty(0, np.int32))
    fit["base_dispersion"] = scorer.newton.dispersion[0]["log"]
    scorer.base_fit[:] = scorer.newton.linear
    scorer.pseudo[:] = family.pseudo_observations(y, trials, scorer.base_fit + offset)
    return scorer


def new_cache() -> np.ndarray:
    """Make an empty cache. The base model's key and score are both zero, so its slots are true."""
    return np.zeros((_CACHE_SLOTS, 2), np.uint64)


def copy_laplace(
    s: Laplace, table: BayesFactors, expansion: Expansion, cache: np.ndarray
) -> Laplace:
    """Make a scorer with a workspace of its own."""
    basis = np.empty_like(s.basis)
    basis[: table.p0] = s.source.base
    return s._replace(
        newton=copy_newton(s.newton),
        quasi=new_quasi_newton(expansion),
        basis=basis,
        bayes_factors=table,
        fit=s.fit.copy(),
        cache=cache,
        switched=np.empty_like(s.switched),
    )


@compiled
def _build_basis(s: Laplace, members: np.ndarray) -> int:
    rank = s.bayes_factors.p0
    for term in members:
        for column in range(s.first[term], s.first[term + 1]):
            if rank == len(s.observed):
                break
            if rank == len(s.basis):
                raise HeredityError("A model has too many columns for so many rows. Use max_size.")
            build_column(s.source, column, s.basis[rank])
            project_out(s.basis[:rank], s.basis[rank])
            if normalise(s.basis[rank]) > ALIASED:
                rank += 1
    return rank


@compiled
def _maximise(s: Laplace, rank: int, diverging: float) -> float:
    """Fit the model that the first `rank` rows of the basis span, from the base's fit."""
    s.newton.dispersion[0].log = s.fit[0].base_dispersion
    copy(s.base_fit, s.newton.linear)
    return maximise(s.newton, s.basis[:rank], evaluate(s.newton), diverging)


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
        if not math.isnan(_maximise(s, rank, np.inf)):
            copy(y, softened)
            copy(s.observed, y)
            value = evaluate(s.newton)
            copy(softened, y)
            evaluate(s.newton)
            return value
    raise HeredityError("A model's likelihood could not be maximised. Check for wild responses.")


@compiled
def _wald_statistic(s: Laplace) -> float:
    """Give the weighted square of what the base leaves of the linear predictor."""
    newton, p0, left, weighted = s.newton, s.bayes_factors.p0, s.newton.rows.eta, s.newton.change
    lower, along = newton.cholesky, newton.step
    factorise_information(newton, s.basis[:p0])
    multiply_each(newton.linear, newton.rows.curvature, weighted)
    for i in range(p0):
        along[i] = (dot(weighted, s.basis[i]) - dot(lower[i, :i], along)) / lower[i, i]
    copy(newton.linear, left)
    for i in range(p0 - 1, -1, -1):
        for j in range(i + 1, p0):
            along[i] -= lower[j, i] * along[j]
        along[i] /= lower[i, i]
        add_multiple(-along[i], s.basis[i], left)
    return dot_product(left, left, newton.rows.curvature)


@compiled
def _score(s: Laplace, members: np.ndarray) -> float:
    fit, table, newton = s.fit[0], s.bayes_factors, s.newton
    copy(s.observed, newton.rows.y)
    value, size = climb(s.quasi, newton, members)
    fit.rank = table.p0 + size if value > -np.inf else _build_basis(s, members)
    if fit.rank > table.max_rank:
        return -np.inf
    if not value > -np.inf:
        value = _maximise(s, fit.rank, _DIVERGING)
    fit.separated = math.isnan(value)
    value = _fit_separated(s, fit.rank) if fit.separated else value
    if newton.has_dispersion:
        value += 0.5 * math.log(newton.dispersion[0].variance)
    odds = _wald_statistic(s) / table.dof
    for j in range(table.p0):
        value -= math.log(newton.cholesky[j, j])
    # The table's value includes Q / 2, in this form, which departs from it once Q is huge.
    over_g = log_bayes_factor_at(table, fit.rank - table.p0, odds)
    return value + over_g - table.dof / 2 * math.log1p(odds) - fit.base_score


@compiled
def _score_model(s: Laplace, members: np.ndarray) -> float:
    if s.is_silent:
        return 0.0
    key = np.uint64(0)
    for term in members:
        key ^= s.term_keys[term]
    slot = s.cache[key % np.uint64(len(s.cache))]
    bits = slot[1]
    if slot[0] ^ bits != key:
        bits = np.float64(_score(s, members)).view(np.uint64)
        slot[0], slot[1] = key ^ bits, bits
    return np.uint64(bits).view(np.float64)


@compiled
def _score_neighbours(
    s: Laplace, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    for at, term in enumerate(switched):
        out[at] = _score_model(s, s.switched[: switched_into(members, term, s.switched)])


register_scorer(Laplace, _score_model, _score_neighbours)


@entry_point
def fit_model(s: Laplace, members: np.ndarray) -> float:
    """Score one model, and leave its fit in the scorer."""
    return _score(by_reference(s), members)
