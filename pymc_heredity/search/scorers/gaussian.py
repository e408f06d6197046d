"""The collapsed Gaussian likelihood as a scorer.

A neighbourhood is scored from one `Factor` of the model's cross-products. It is built
afresh for each model, so rounding never accumulates. Where cross-products would
lose too many digits (near-aliased columns, a near-perfect fit) the columns themselves are
orthogonalised instead.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED, Reduction
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.search.runtime.jit import compiled, inlined
from pymc_heredity.search.runtime.vectors import (
    add_multiple,
    contains,
    copy,
    dot,
    normalise,
    project_out,
)
from pymc_heredity.search.scorers.bayes_factors import (
    BayesFactors,
    log_bayes_factor,
    new_bayes_factors,
)
from pymc_heredity.search.scorers.columns import MAX_WIDE_RANK, Columns, make_room, slot_for
from pymc_heredity.search.scorers.factor import (
    Factor,
    keep_column,
    new_factor,
    solve_for,
    try_column,
)
from pymc_heredity.search.scorers.interface import register_scorer

_SAFE_PIVOT = 1e-5


class GaussianScorer(NamedTuple):
    """The scorer. `safe_ratio` is the RSS ratio below which cross-products are not trusted."""

    columns: Columns
    bayes_factors: BayesFactors
    factor: Factor
    basis: np.ndarray
    residuals: np.ndarray
    safe_ratio: float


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
        new_factor(most),
        basis=np.empty((most, length)),
        residuals=np.empty((2, length)),
        # The error of a log Bayes factor is about n / 2 roundings of 1 / rss_ratio.
        safe_ratio=min(1e-7 * reduction.n, 1e-3),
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


@compiled
def _factorise(columns: Columns, factor: Factor, members: np.ndarray) -> _Fit:
    make_room(columns, members)
    fit = _Fit(0, 1.0, 1.0)
    for term in members:
        fit = _add_columns(columns, factor, fit, term, True)
    magnification = 1.0 if fit.magnification < np.inf else np.inf
    for row in range(fit.rank):
        inflation, coefficient = solve_for(factor, fit.rank, row)
        magnification += coefficient**2 if inflation * _SAFE_PIVOT < 1 else np.inf
    return _Fit(fit.rank, fit.rss_ratio, magnification)


@compiled
def _drop_columns(g: GaussianScorer, fit: _Fit, start: int, width: int) -> _Fit:
    """Give the fit without `width` active columns from `start`."""
    loss = 0.0
    for j in range(width):
        solve_for(g.factor, fit.rank, start + j)
        direction = g.basis[j, : fit.rank]
        copy(g.factor.along[: fit.rank], direction)
        for earlier in range(j):
            add_multiple(-dot(direction, g.basis[earlier]), g.basis[earlier, : fit.rank], direction)
        normalise(direction)
        loss += dot(direction, g.factor.fitted) ** 2
    return _Fit(fit.rank - width, fit.rss_ratio + loss, fit.magnification)


@compiled
def _add_columns(columns: Columns, factor: Factor, fit: _Fit, term: int, keep: bool) -> _Fit:
    """Give the fit with one more term. Only if `keep` can others follow it."""
    stop = columns.first[term + 1]
    for column in range(columns.first[term], stop):
        if fit.rank >= len(factor.active) - 1 or fit.magnification == np.inf:
            return _Fit(0, 0.0, np.inf)
        slot = slot_for(columns, column, fit.rank)
        pivot, covariance = try_column(columns, factor, fit.rank, slot, 0.0)
        if pivot < _SAFE_PIVOT:
            return _Fit(0, 0.0, np.inf)
        if keep or column < stop - 1:
            keep_column(factor, fit.rank, slot, pivot, covariance)
        gain = covariance**2 / pivot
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
            fit = _add_columns(g.columns, g.factor, own, term, False)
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


register_scorer(GaussianScorer, score_gaussian, score_gaussian_neighbours)
