"""Drawing a generalised linear model's coefficients from its normal approximation."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_heredity.design.data import DesignData
from pymc_heredity.families.family import Pointwise
from pymc_heredity.marginals.conditional import Triangle, draw_g
from pymc_heredity.marginals.expansion import column_blocks
from pymc_heredity.marginals.laplace_guide import Scorers
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.laplace import Laplace, fit_model
from pymc_heredity.search.scorers.newton import log_likelihoods

# A posterior standard deviation of the linear predictor, in some row.
_WIDE = 1.0
_CORRECTIONS = 10
_ABSURD = 5.0
_SAFE_PIVOT = 1e-3
_NEARLY_KNOWN = 1e12
_BATCH_CELLS = 1 << 22


class Fit(NamedTuple):
    """A model at its maximum. `columns` are the independent ones of ``[1, X]``.

    If the model has no maximum, `softened` is the response that was fitted.
    """

    columns: np.ndarray
    is_aliased: bool
    triangle: Triangle
    is_wide: bool
    log_dispersion: float
    log_dispersion_variance: float
    softened: np.ndarray | None
    overdispersion: float


class Drawn(NamedTuple):
    """For each draw its coefficients, its g and the fit of its model."""

    coefficients: np.ndarray
    g: np.ndarray
    fits: list[Fit]
    commonest: Fit


def draw_from(
    scorers: Scorers, models: sparse.csr_array, cores: int, rng: np.random.Generator
) -> Drawn:
    """Draw once for each model. Each has a generator of its own, so threads change nothing."""
    design, p0 = scorers.design, scorers.design.reduction.p0
    members, rows = zip(*by_model(models), strict=True)
    commonest, n_threads = int(np.argmax([*map(len, rows)])), min(cores, len(rows) // 64 + 1)
    wanted = np.flatnonzero(np.isin(design.encoding.term_of, models.indices))
    expansion = scorers.expanded(members[commonest], wanted - design.reduction.n_base)
    drawers = [_Drawer(design, scorers.new(expansion)) for _ in range(n_threads)]

    def for_each(task: Callable[[_Drawer, int], Any]) -> list[Any]:
        shares = np.array_split(np.arange(len(rows)), n_threads)
        with ThreadPoolExecutor(n_threads) as pool:
            parts = pool.map(lambda own, share: [task(own, i) for i in share], drawers, shares)
            return [answer for part in parts for answer in part]

    fits = for_each(lambda drawer, i: drawer.fit(members[i]))
    model = np.empty(models.shape[0], dtype=int)
    model[np.concatenate(rows)] = np.repeat(np.arange(len(rows)), [*map(len, rows)])
    p = np.array([len(fit.columns) for fit in fits])
    wald = np.array([(fit.triangle.projected[p0:] ** 2).sum() for fit in fits])
    g = draw_g_given_wald(scorers, p, wald, model, rng)

    streams = [*map(np.random.default_rng, rng.integers(1 << 63, size=len(rows)))]
    drawn = for_each(lambda drawer, i: drawer.coefficients(fits[i], g[rows[i]], streams[i]))
    coefficients = np.zeros((len(model), 1 + design.encoding.n_columns))
    for fit, at, values in zip(fits, rows, drawn, strict=True):
        coefficients[at[:, None], fit.columns] = values
    return Drawn(coefficients, g, [fits[i] for i in model], fits[commonest])


def draw_g_given_wald(
    scorers: Scorers, p: np.ndarray, wald: np.ndarray, fit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw g once for each entry of `fit`, which indexes the ranks and Wald statistics."""
    law, p0 = law_of_g(scorers.coef_prior, scorers.n_for_g, p), scorers.design.reduction.p0
    return draw_g(law, _NEARLY_KNOWN, p, p0, 1 / (1 + wald / _NEARLY_KNOWN), fit, rng)


class _Drawer:
    """Fits models and draws from them, with a scorer of its own."""

    def __init__(self, design: DesignData, scorer: Laplace) -> None:
        self._reduction, self._scorer = design.reduction, scorer
        factors, self._suspect = design.encoding.factors, scorer.source.basis[:, 0]
        # Padding alone picks the basis's row of ones.
        self._factors = np.vstack([np.full(factors.shape[1], -1, np.int32), factors])

    def fit(self, members: np.ndarray) -> Fit:
        """Fit a model, and factorise its information."""
        scorer, reduction, newton = self._scorer, self._reduction, self._scorer.newton
        fit_model(scorer, members)
        first, n_fixed = scorer.first, 1 + reduction.n_base
        ends = zip(first[members].tolist(), first[members + 1].tolist(), strict=True)
        columns = np.array([*range(n_fixed), *(n_fixed + c for x in ends for c in range(*x))])
        if is_aliased := bool(scorer.fit[0]["rank"] < len(columns)):
            columns = reduction.independent_columns(members)
        upper = self._factorised(columns)
        return Fit(
            columns,
            is_aliased,
            Triangle(upper[:, :-1], upper[:, -1]),
            self._is_wide(columns, upper[:, :-1]),
            float(newton.dispersion[0]["log"]),
            float(newton.dispersion[0]["variance"]),
            newton.rows.y.copy() if scorer.fit[0]["separated"] else None,
            overdispersion(newton.rows, len(columns)),
        )

    def _blocks(
        self, columns: np.ndarray, weights: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        source = self._scorer.source
        weights = source.root_weights if weights is None else weights
        return column_blocks(source.basis, self._factors[columns], weights)

    def _factorised(self, columns: np.ndarray) -> np.ndarray:
        """Give R of the weighted columns and linear predictor, from cross-products if safe."""
        newton, size = self._scorer.newton, len(columns)
        root, products = np.sqrt(newton.rows.curvature), np.zeros((size, size + 1))
        for rows, x in self._blocks(columns, root):
            products[:, :-1] += x @ x.T
            products[:, -1] += x @ (root[rows] * newton.linear[rows])
        upper, failed = lapack.dpotrf(products[:, :-1])
        if not failed and (np.diag(upper) > _SAFE_PIVOT * np.sqrt(np.diag(products))).all():
            return np.column_stack([upper, lapack.dtrtrs(upper, products[:, -1], trans=1)[0]])
        upper = np.empty((0, size + 1))
        for rows, x in self._blocks(columns):
            weighted = np.vstack([x, newton.linear[rows]]) * root[rows]
            upper = np.linalg.qr(np.vstack([upper, weighted.T]), mode="r")
        return upper[:size]

    def _is_wide(self, columns: np.ndarray, upper: np.ndarray) -> bool:
        inverse = lapack.dtrtri(upper)[0].T
        # The row that was wide in one model is usually wide in the next.
        spread = inverse @ self._suspect[self._factors[columns]].prod(axis=1)
        if spread @ spread >= _WIDE**2:
            return True
        for rows, x in self._blocks(columns):
            variances = ((inverse @ x) ** 2).sum(axis=0)
            if not variances.max() < _WIDE**2:
                self._suspect = self._scorer.source.basis[:, rows.start + variances.argmax()]
                return True
        return False

    def coefficients(self, fit: Fit, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw from the normal approximation, with Metropolis corrections where it is wide.

        There its symmetry matters: it would give a cell of zero counts a large mean.
        """
        p0, (upper, projected) = self._reduction.p0, fit.triangle
        if not fit.is_wide:
            return fit.triangle.draw(p0, g, np.ones(len(g)), rng)
        # The approximation's mean comes first, and then the proposals.
        noisy = np.repeat(np.arange(_CORRECTIONS + 2) > 0, len(g))
        points = fit.triangle.draw(p0, np.tile(g, _CORRECTIONS + 2), 1.0 * noisy, rng)
        weights = self._log_likelihoods(fit, points)
        weights += 0.5 * ((points @ upper.T - projected) ** 2).sum(axis=1)
        weights, points = weights.reshape(-1, len(g)), points.reshape(-1, len(g), len(projected))
        raised = weights + rng.standard_exponential(weights.shape)
        chosen, draws = np.ones(len(g), dtype=int), np.arange(len(g))
        for proposal in range(2, len(points)):
            chosen[raised[proposal] > weights[chosen, draws]] = proposal
        # If every proposal was absurd, the mean is better than any of them.
        chosen[weights[chosen, draws] < weights[0] - _ABSURD - len(projected)] = 0
        return points[chosen, draws]

    def _log_likelihoods(self, fit: Fit, points: np.ndarray) -> np.ndarray:
        newton, out = self._scorer.newton, np.empty(len(points))
        newton.rows.y[:] = self._scorer.observed if fit.softened is None else fit.softened
        newton.dispersion["log"], n_rows = fit.log_dispersion, len(newton.linear)
        for start in range(0, len(points), size := _BATCH_CELLS // n_rows + 1):
            batch = points[start : start + size]
            linear = np.empty((len(batch), n_rows))
            for rows, x in self._blocks(fit.columns):
                np.matmul(batch, x, out=linear[:, rows])
            log_likelihoods(newton, linear, out[start : start + size])
        return out


def overdispersion(rows: Pointwise, rank: float) -> float:
    """Give the residuals' variance over the model's, or 1 if chance could explain the excess.

    Pearson's statistic would leap at one event in a row that expects almost none.
    """
    n, variance = len(rows.curvature), rows.curvature
    seen, expected = rows.slope @ rows.slope, variance.sum() * (1 - rank / n)
    chance = np.sqrt(2 * variance @ variance + variance.sum())
    return float(seen / expected) if seen > expected + 5 * chance else 1.0
