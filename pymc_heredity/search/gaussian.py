"""The collapsed Gaussian likelihood as a scorer.

A neighbourhood is scored from one inverse Cholesky factor of the model's cross-products. The
factor is built afresh for each model, so rounding never accumulates. Where cross-products would
lose too many digits (near-aliased columns, a near-perfect fit) the columns themselves are
orthogonalised instead.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import ALIASED, Reduction
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.search import scorer
from pymc_heredity.search.bayes_factors import BayesFactors, log_bayes_factor, new_bayes_factors
from pymc_heredity.search.columns import MAX_WIDE_RANK, Columns, make_room, slot_for, wide_product
from pymc_heredity.search.jit import compiled, inlined
from pymc_heredity.search.vectors import contains, copy, dot, normalise, project_out

_SAFE_PIVOT = 1e-5


class Factor(NamedTuple):
    """For the `active` columns, the inverse of L where X'X = LL', and y along X L^-T."""

    active: np.ndarray
    inverse: np.ndarray
    fitted: np.ndarray
    scratch: np.ndarray


class Gaussian(NamedTuple):
    """The scorer. `safe_ratio` is the RSS ratio below which cross-products are not trusted."""

    columns: Columns
    bayes_factors: BayesFactors
    factor: Factor
    basis: np.ndarray
    residuals: np.ndarray
    safe_ratio: float


def new_gaussian(reduction: Reduction, columns: Columns, prior: CoefficientPrior) -> Gaussian:
    """Make a scorer with a workspace of its own."""
    n_columns, length = columns.vectors.shape
    n_columns = min(MAX_WIDE_RANK, length) if columns.is_wide else n_columns
    most = min(n_columns, length) + 1
    return Gaussian(
        columns,
        new_bayes_factors(prior, reduction.n, reduction.p0, n_columns),
        Factor(
            np.empty(most, np.int64), np.empty((most, most)), np.empty(most), np.empty((2, most))
        ),
        basis=np.empty((most, length)),
        residuals=np.empty((2, length)),
        # The error of a log Bayes factor is about n / 2 roundings of 1 / rss_ratio.
        safe_ratio=min(1e-7 * reduction.n, 1e-3),
    )


def is_safe_throughout(g: Gaussian) -> bool:
    """Tell whether cross-products are safe for every model: none is worse than the full one."""
    columns = g.columns
    least = np.linalg.eigvalsh(columns.gram).min(initial=1)
    if least < _SAFE_PIVOT:
        return False
    # The coefficients of any model have a squared length of at most 1 / least.
    unexplained = 1 - columns.xy @ np.linalg.solve(columns.gram, columns.xy)
    return bool(unexplained > (1 + 1 / least) * g.safe_ratio / 10)


@compiled
def _orthogonalise(g: Gaussian, term: int, rank: int, residual: np.ndarray) -> int:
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
def build_basis(g: Gaussian, members: np.ndarray, without: int) -> int:
    """Orthogonalise a model's columns, leave its residual in row 0, and give its rank."""
    copy(g.columns.y, g.residuals[0])
    rank = 0
    for term in members:
        if term != without:
            rank = _orthogonalise(g, term, rank, g.residuals[0])
    return rank


@compiled
def _log_bayes_factor(g: Gaussian, rank: int, rss_ratio: float) -> float:
    return log_bayes_factor(g.bayes_factors, rank, rss_ratio)


@compiled
def _rescore_doubtful(
    g: Gaussian, members: np.ndarray, switched: np.ndarray, out: np.ndarray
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
def _factorise(columns: Columns, factor: Factor, members: np.ndarray) -> tuple[int, float, float]:
    """Give a model's rank, its RSS ratio, and by how much it magnifies rounding."""
    make_room(columns, members)
    rank, rss_ratio, magnification = 0, 1.0, 1.0
    for term in members:
        for column in range(columns.first[term], columns.first[term + 1]):
            if _extend(columns, factor, rank, column, True) == 0:
                return 0, 0.0, np.inf
            rss_ratio -= factor.fitted[rank] ** 2
            rank += 1
    for j in range(rank):
        coefficient, inflation = 0.0, 0.0
        for i in range(j, rank):
            coefficient += factor.inverse[i, j] * factor.fitted[i]
            inflation += factor.inverse[i, j] ** 2
        magnification += coefficient**2 if inflation * _SAFE_PIVOT < 1 else np.inf
    return rank, rss_ratio, magnification


@inlined
def _loss(g: Gaussian, rank: int, start: int, width: int) -> float:
    """Give the rise in the RSS ratio when `width` active columns from `start` are dropped."""
    loss = 0.0
    for j in range(width):
        direction = g.basis[j]
        for i in range(len(direction) if width > 1 else rank):
            direction[i] = g.factor.inverse[i, start + j] if start + j <= i < rank else 0.0
        if j > 0:
            project_out(g.basis[:j], direction)
        normalise(direction[:rank])
        loss += dot(g.factor.fitted[:rank], direction) ** 2
    return loss


@compiled
def score_neighbours(
    g: Gaussian, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Score the models one term away."""
    first = g.columns.first
    rank, rss_ratio, magnification = _factorise(g.columns, g.factor, members)
    member, start, doubtful = 0, 0, False
    for at, term in enumerate(switched):
        while member < len(members) and members[member] < term:
            start += first[members[member] + 1] - first[members[member]]
            member += 1
        width = first[term + 1] - first[term]
        new_rank, new_ratio, error = rank, rss_ratio, magnification
        if error == np.inf:
            pass
        elif member < len(members) and members[member] == term:
            new_rank, new_ratio = rank - width, rss_ratio + _loss(g, rank, start, width)
        else:
            for j in range(width):
                pivot = _extend(g.columns, g.factor, new_rank, first[term] + j, j < width - 1)
                if pivot == 0:
                    error = np.inf
                    break
                gain = g.factor.fitted[new_rank] ** 2
                new_rank, new_ratio, error = (
                    new_rank + 1,
                    new_ratio - gain,
                    error + 2 * gain / pivot,
                )
        if new_ratio > error * g.safe_ratio:
            out[at] = log_bayes_factor(g.bayes_factors, new_rank, new_ratio)
        else:
            out[at], doubtful = np.nan, True
    if doubtful:
        _rescore_doubtful(g, members, switched, out)


@compiled
def score_model(g: Gaussian, members: np.ndarray) -> float:
    """Score one model."""
    rank, rss_ratio, magnification = _factorise(g.columns, g.factor, members)
    if not rss_ratio > magnification * g.safe_ratio:
        rank = build_basis(g, members, -1)
        rss_ratio = dot(g.residuals[0], g.residuals[0])
    return _log_bayes_factor(g, rank, rss_ratio)


scorer.register(Gaussian, score_model, score_neighbours)
