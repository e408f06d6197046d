"""The collapsed Gaussian likelihood as a scorer.

A neighbourhood is scored from one inverse Cholesky factor of the model's cross-products. The
factor is built afresh for each model, so rounding never accumulates. Where cross-products would
lose too many digits (near-aliased columns, a near-perfect fit) the columns themselves are
orthogonalised instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED, Reduction
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.search.runtime.callback import Callback, call_python, new_callback
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import contains, copy, dot, normalise, project_out
from pymc_heredity.search.scorers.bayes_factors import (
    BayesFactors,
    log_bayes_factor,
    new_bayes_factors,
)
from pymc_heredity.search.scorers.columns import (
    MAX_WIDE_RANK,
    Columns,
    make_room,
    slot_for,
    wide_product,
)
from pymc_heredity.search.scorers.interface import register_scorer

_SAFE_PIVOT = 1e-5


class Factor(NamedTuple):
    """For the `active` columns, the inverse of L where X'X = LL', and y along X L^-T."""

    active: np.ndarray
    inverse: np.ndarray
    fitted: np.ndarray
    scratch: np.ndarray


class GaussianScorer(NamedTuple):
    """The scorer. `safe_ratio` is the RSS ratio below which cross-products are not trusted.

    If the columns depend on nuisance unknowns, `update` draws those and rewrites the columns.
    """

    columns: Columns
    bayes_factors: BayesFactors
    factor: Factor
    basis: np.ndarray
    residuals: np.ndarray
    safe_ratio: float
    update: Callback


class _Fit(NamedTuple):
    """A model as cross-products give it. They magnify rounding by `magnification`."""

    rank: int
    rss_ratio: float
    magnification: float


def new_gaussian(reduction: Reduction, columns: Columns, prior: CoefficientPrior) -> GaussianScorer:
    """Make a scorer with a workspace of its own."""
    n_columns, length = columns.vectors.shape
    n_columns = min(MAX_WIDE_RANK, length) if columns.is_wide else n_columns
    most = min(n_columns, length) + 1
    return GaussianScorer(
        columns,
        new_bayes_factors(
            prior, reduction.n, reduction.p0, n_columns, least_ratio=reduction.least_rss_ratio
        ),
        Factor(
            np.empty(most, np.int64), np.empty((most, most)), np.empty(most), np.empty((2, most))
        ),
        basis=np.empty((most, length)),
        residuals=np.empty((2, length)),
        # The error of a log Bayes factor is about n / 2 roundings of 1 / rss_ratio.
        safe_ratio=min(1e-7 * reduction.n, 1e-3),
        update=new_callback(),
    )


def is_safe_throughout(g: GaussianScorer) -> bool:
    """Tell whether cross-products are safe for every model: none is worse than the full one."""
    columns = g.columns
    least = np.linalg.eigvalsh(columns.gram).min(initial=1)
    if least < _SAFE_PIVOT:
        return False
    # The coefficients of any model have a squared length of at most 1 / least.
    unexplained = 1 - columns.xy @ np.linalg.solve(columns.gram, columns.xy)
    return bool(unexplained > (1 + 1 / least) * g.safe_ratio / 10)


@compiled
def _orthogonalise(g: GaussianScorer, term: int, rank: int, residual: np.ndarray) -> int:
    """Extend the first `rank` rows of the basis by a term's columns, and give the new rank."""
    for column in range(g.columns.first[term], g.columns.first[term + 1]):
        if rank >= len(g.basis) - 1 and g.columns.is_wide:
            return g.bayes_factors.n
        if rank == len(g.basis) or g.bayes_factors.p0 + rank >= g.bayes_factors.n:
            break
        copy(g.columns.vectors[slot_for(g.columns, column, rank)], g.basis[rank])
        project_out(g.basis[:rank], g.basis[rank])
        if normalise(g.basis[rank]) > ALIASED:
            project_out(g.basis[rank : rank + 1], residual)
            rank += 1
    return rank


@compiled
def build_basis(g: GaussianScorer, members: np.ndarray, without: int) -> int:
    """Orthogonalise a model's columns, leave its residual in row 0, and give its rank."""
    copy(g.columns.y, g.residuals[0])
    rank = 0
    for term in members:
        if term != without:
            rank = _orthogonalise(g, term, rank, g.residuals[0])
    return rank


@compiled
def _log_bayes_factor(g: GaussianScorer, rank: int, rss_ratio: float) -> float:
    return log_bayes_factor(g.bayes_factors, rank, rss_ratio)


@compiled
def _rescore_doubtful(
    g: GaussianScorer, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Score the neighbours marked NaN by orthogonalisation."""
    rank = -1
    for at, term in enumerate(switched):
        if not math.isnan(out[at]):
            continue
        if contains(members, term):
            new_rank, residual, rank = build_basis(g, members, term), g.residuals[0], -1
        else:
            if rank < 0:
                rank = build_basis(g, members, -1)
            residual = g.residuals[1]
            copy(g.residuals[0], residual)
            new_rank = _orthogonalise(g, term, rank, residual)
        out[at] = _log_bayes_factor(g, new_rank, dot(residual, residual))


@inlined
def _extend(columns: Columns, factor: Factor, rank: int, column: int, keep: bool) -> float:
    """Fit one more column and give its pivot. Only if `keep` can others follow it."""
    if rank >= len(factor.active) - 1:
        return 0.0
    products, along, slot = factor.scratch[0], factor.scratch[1], slot_for(columns, column, rank)
    pivot, covariance = columns.square[slot], columns.xy[slot]
    for i in range(rank):
        other = factor.active[i]
        products[i] = (
            wide_product(columns, other, slot) if columns.is_wide else columns.gram[other, slot]
        )
        total = 0.0
        for j in range(i + 1):
            total += factor.inverse[i, j] * products[j]
        along[i] = total
        pivot -= total * total
        covariance -= total * factor.fitted[i]
    if pivot < _SAFE_PIVOT:
        return 0.0
    shrink = 1 / math.sqrt(pivot)
    factor.fitted[rank] = covariance * shrink
    if keep:
        factor.active[rank] = slot
        for j in range(rank):
            total = 0.0
            for i in range(j, rank):
                total += along[i] * factor.inverse[i, j]
            factor.inverse[rank, j] = -total * shrink
        factor.inverse[rank, rank] = shrink
    return pivot


@compiled
def _factorise(columns: Columns, factor: Factor, members: np.ndarray) -> _Fit:
    make_room(columns, members)
    rank, rss_ratio, magnification = 0, 1.0, 1.0
    for term in members:
        for column in range(columns.first[term], columns.first[term + 1]):
            if _extend(columns, factor, rank, column, True) == 0:
                return _Fit(0, 0.0, np.inf)
            rss_ratio -= factor.fitted[rank] ** 2
            rank += 1
    for j in range(rank):
        coefficient, inflation = 0.0, 0.0
        for i in range(j, rank):
            coefficient += factor.inverse[i, j] * factor.fitted[i]
            inflation += factor.inverse[i, j] ** 2
        magnification += coefficient**2 if inflation * _SAFE_PIVOT < 1 else np.inf
    return _Fit(rank, rss_ratio, magnification)


@inlined
def _drop_columns(g: GaussianScorer, fit: _Fit, start: int, width: int) -> _Fit:
    """Give the fit without `width` active columns from `start`."""
    loss = 0.0
    for j in range(width):
        direction = g.basis[j]
        for i in range(len(direction) if width > 1 else fit.rank):
            direction[i] = g.factor.inverse[i, start + j] if start + j <= i < fit.rank else 0.0
        if j > 0:
            project_out(g.basis[:j], direction)
        normalise(direction[: fit.rank])
        loss += dot(g.factor.fitted[: fit.rank], direction) ** 2
    return _Fit(fit.rank - width, fit.rss_ratio + loss, fit.magnification)


@inlined
def _add_columns(g: GaussianScorer, fit: _Fit, first: int, width: int) -> _Fit:
    """Give the fit with `width` more columns from `first`."""
    for j in range(width):
        pivot = _extend(g.columns, g.factor, fit.rank, first + j, j < width - 1)
        if pivot == 0:
            return _Fit(0, 0.0, np.inf)
        gain = g.factor.fitted[fit.rank] ** 2
        fit = _Fit(fit.rank + 1, fit.rss_ratio - gain, fit.magnification + 2 * gain / pivot)
    return fit


@inlined
def _is_safe(g: GaussianScorer, fit: _Fit) -> bool:
    return fit.rss_ratio > fit.magnification * g.safe_ratio


@compiled
def score_gaussian_neighbours(
    g: GaussianScorer, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Score the models one term away."""
    first, own = g.columns.first, _factorise(g.columns, g.factor, members)
    members_before = columns_before = 0
    for at, term in enumerate(switched):
        while members_before < len(members) and members[members_before] < term:
            member = members[members_before]
            columns_before += first[member + 1] - first[member]
            members_before += 1
        width = first[term + 1] - first[term]
        if own.magnification == np.inf:
            fit = own
        elif members_before < len(members) and members[members_before] == term:
            fit = _drop_columns(g, own, columns_before, width)
        else:
            fit = _add_columns(g, own, first[term], width)
        safe = _is_safe(g, fit)
        out[at] = log_bayes_factor(g.bayes_factors, fit.rank, fit.rss_ratio) if safe else np.nan
    _rescore_doubtful(g, members, switched, out)


@compiled
def score_gaussian(g: GaussianScorer, members: np.ndarray) -> float:
    """Score one model."""
    fit = _factorise(g.columns, g.factor, members)
    if _is_safe(g, fit):
        return _log_bayes_factor(g, fit.rank, fit.rss_ratio)
    rank = build_basis(g, members, -1)
    return _log_bayes_factor(g, rank, dot(g.residuals[0], g.residuals[0]))


@compiled
def _update(
    g: GaussianScorer, members: np.ndarray, rng: Any, tuning: bool, state: np.ndarray
) -> None:
    call_python(g.update, members, tuning)
    copy(g.update.answer, state)


register_scorer(GaussianScorer, score_gaussian, score_gaussian_neighbours, _update)
