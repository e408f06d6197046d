"""Drawing a generalised linear mixed model's theta, g, coefficients and effects, in that order."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_heredity.marginals.grouped_fit import GroupedFit, Maximum, Start
from pymc_heredity.marginals.grouped_rows import EffectPrior
from pymc_heredity.marginals.laplace_draws import draw_g_given_wald, overdispersion
from pymc_heredity.marginals.laplace_guide import Scorers
from pymc_heredity.marginals.slices import Point, highest, nearest, place
from pymc_heredity.search.scorers.quadrature import draw_effects

# Draws of theta share a fit if they are within this part of the spacing of its integral, for
# one unknown, two, and more.
_SHARED = 0.25, 0.4, 0.6
# A posterior variance of the linear predictor, in some row.
_WIDE = 1.0
# A proposal is doubted if its likelihood is this far below the normal approximation's, in logs.
_SLACK, _MOST_TRIES = 1.0, 10


class Drawn(NamedTuple):
    """Draws for one model. `roots` are those of each term's covariance, by draw."""

    coefficients: np.ndarray
    g: np.ndarray
    log_dispersion: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    roots: list[np.ndarray]


def draw_model(
    fit: GroupedFit, start: Start, scorers: Scorers, size: int, rng: np.random.Generator
) -> Drawn:
    """Make `size` independent draws."""
    rows, lines = fit.rows, fit.lines(start)
    positions = np.column_stack([line.quantiles(rng.random(size))[0] for line in lines])
    spacing = _SHARED[min(len(lines), len(_SHARED)) - 1] * np.array([line.step for line in lines])
    cells, cell_of = np.unique(np.round(positions / spacing), axis=0, return_inverse=True)
    shared, cell_of = place(lines, cells * spacing), cell_of.ravel()
    maxima: list[Maximum] = [fit.at(theta, nearest(lines, theta)).fit for theta in shared]
    wald = np.array([(x.triangle.projected[fit.n_flat :] ** 2).sum() for x in maxima])
    g = draw_g_given_wald(scorers, np.full(len(wald), len(fit.columns)), wald, cell_of, rng)

    whitened = lapack.dtrtri(highest(lines).fit.triangle.upper)[0].T @ fit.basis
    n_tries = _MOST_TRIES if (whitened**2).sum(axis=0).max() > _WIDE else 1
    priors = [*map(rows.prior, place(lines, positions))]
    drawn, inner = np.empty((size, len(fit.basis))), np.empty((size, rows.n_groups, 2))
    for i, (prior, cell) in enumerate(zip(priors, cell_of, strict=True)):
        maximum, inner[i] = maxima[cell], maxima[cell].modes
        tries = maximum.triangle.draw(fit.n_flat, np.full(n_tries, g[i]), np.ones(n_tries), rng)
        if n_tries > 1:
            tries[0] = _first_plausible(fit, rows.prior(shared[cell]), maximum, tries, rng)
        drawn[i] = tries[0]
        fit.hold(prior, drawn[i])
        draw_effects(fit.quadrature, inner[i], prior.log_dispersion, rng)
    outer, fixed = np.split(drawn, [rows.n_outer], axis=1)
    roots = [np.array(each) for each in zip(*(prior.roots for prior in priors), strict=True)]
    log_dispersion = np.array([prior.log_dispersion for prior in priors])
    return Drawn(lapack.dtrtrs(fit.upper, fixed.T)[0].T, g, log_dispersion, inner, outer, roots)


def _first_plausible(
    fit: GroupedFit, prior: EffectPrior, at: Maximum, tries: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Reject what only the approximation's symmetry allows, as a large mean for a cell of zeros."""
    errors = []
    for coefficients in tries:
        expected = (
            at.value - ((at.triangle.upper @ (coefficients - at.coefficients)) ** 2).sum() / 2
        )
        errors.append(
            np.fmin(expected - fit.evaluate(prior, coefficients, at.modes.copy()), np.inf)
        )
        if errors[-1] < _SLACK + rng.standard_exponential():
            return coefficients
    return tries[np.argmin(errors)]


def strains(fit: GroupedFit, point: Point) -> tuple[float, float]:
    """Give the overdispersion that the effects leave, and the outer effects' mean variance."""
    prior, q, rows = fit.rows.prior(point.theta), fit.quadrature, fit.rows
    fit.evaluate(prior, point.fit.coefficients, point.fit.modes.copy())
    precisions = rows.outer_columns**2 @ q.curvature + prior.outer.diagonal()
    # Residuals are smaller by the degrees of freedom that the inner effects take up.
    noise = np.random.default_rng(0).choice([-1.0, 1.0], (16, len(q.slope)))
    left = fit.information(prior, np.vstack([rows.outer_columns, noise])).diagonal()[rows.n_outer :]
    rank = len(fit.basis) + len(q.slope) * (1 - left.mean() / q.curvature.sum())
    residuals = q.rows._replace(slope=q.slope, curvature=q.curvature)
    excess = overdispersion(residuals, rank) if rank < len(q.slope) else 1.0
    return excess, float(np.mean(1 / precisions)) if rows.n_outer else 0.0
