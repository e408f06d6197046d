"""The posterior of linear functions of the coefficients, averaged over models.

Given the model and g, such a function has a t distribution. Means and variances integrate over g
by quadrature; quantiles come from a fixed mixture over models and strata of g. Nothing is random.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.answers.draw_average import DrawAverage, saturated
from pymc_heredity.answers.selection import Using, resample, weighted_models
from pymc_heredity.answers.student_mixture import StudentMixture
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.marginals.exact import ExactMarginal
from pymc_heredity.marginals.least_squares import LeastSquares
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.results.posterior import Posterior

_BLOCK_CELLS = 1 << 21


class _Moments(NamedTuple):
    """The mean and covariance of b, and the mean of ``dof`` times the squared t scale."""

    mean: np.ndarray
    between: np.ndarray
    within: np.ndarray
    rss: float


class _Components(NamedTuple):
    """A batch of models, and for each component its model, weight, shrinkage and variance."""

    columns: np.ndarray
    estimate: np.ndarray
    root: np.ndarray
    model: np.ndarray
    weights: np.ndarray
    shrinkage: np.ndarray
    variance: np.ndarray


class ExactAverage:
    """A weighted set of models. A *functional* is a row over the intercept and computed columns."""

    def __init__(
        self,
        design: DesignData,
        solver: LeastSquares,
        models: sparse.csr_array,
        weights: np.ndarray,
        strata: int,
    ) -> None:
        self.design, self.models, self.weights = design, models, weights
        self._solver, self._strata = solver, strata

    def among(self, kept: np.ndarray) -> "ExactAverage":
        """Average over some of the models."""
        weights = self.weights[kept] / self.weights[kept].sum()
        return ExactAverage(self.design, self._solver, self.models[kept], weights, self._strata)

    def mean(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior mean."""
        return functionals @ (self._solver.base_mean + self._solver.effect @ self._moments.mean)

    def sd(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior standard deviation: infinite with too few rows."""
        solver, moments = self._solver, self._moments
        along = functionals @ solver.effect
        between = ((along @ moments.between) * along).sum(axis=1)
        within = ((along @ moments.within) * along).sum(axis=1)
        within += moments.rss * ((functionals @ solver.base_root) ** 2).sum(axis=1)
        if solver.dof <= 2:
            return np.where(within > 0, np.inf, 0)
        return np.sqrt(np.maximum(between + within / (solver.dof - 2), 0))

    def interval(
        self, functionals: np.ndarray, prob: float, noise: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give equal-tailed intervals, after adding `noise` times the residual variance."""
        noise = np.broadcast_to(noise, len(functionals))
        widest = max(part.columns.size + len(part.model) for part in self._components)
        size = max(_BLOCK_CELLS // max(widest, 2 * self._strata), 1)
        bounds = np.empty((2, len(functionals)))
        for start in range(0, len(functionals), size):
            rows = slice(start, start + size)
            mixture = self.mixture(functionals[rows], noise[rows])
            bounds[:, rows] = mixture.quantile((1 - prob) / 2), mixture.quantile((1 + prob) / 2)
        return bounds[0], bounds[1]

    def predict(self, rows: Rows, prob: float | None, new: bool) -> np.ndarray:
        """Give the response's mean and, with `prob`, bounds for it or for a `new` observation."""
        functionals = self.design.encoding.with_intercept(rows.values)
        noise = new * self.design.family.widening(prob or 0.5) ** 2 / self.design.spec.weights(rows)
        bounds = () if prob is None else self.interval(functionals, prob, noise)
        return np.column_stack([self.mean(functionals), *bounds]) + rows.offset[:, None]

    def mixture(self, functionals: np.ndarray, noise: np.ndarray | float = 0.0) -> StudentMixture:
        """Give each functional's whole posterior."""
        solver = self._solver
        along = (functionals @ solver.effect).T
        fixed = ((functionals @ solver.base_root) ** 2).sum(axis=1) + noise * solver.y_scale**2
        locations, variances = [], []
        for part in self._components:
            active = along[part.columns]
            fitted = (part.estimate[:, None, :] @ active)[:, 0]
            leverage = ((part.root.transpose(0, 2, 1) @ active) ** 2).sum(axis=1)
            shrinkage = part.shrinkage[:, None]
            locations.append(shrinkage * fitted[part.model])
            variances.append(part.variance[:, None] * (fixed + shrinkage * leverage[part.model]))
        return StudentMixture(
            np.concatenate([part.weights for part in self._components]),
            np.ascontiguousarray((np.vstack(locations) + functionals @ solver.base_mean).T),
            np.ascontiguousarray(np.sqrt(np.vstack(variances)).T),
            solver.dof,
        )

    @cached_property
    def _moments(self) -> _Moments:
        solver, width = self._solver, self._solver.effect.shape[1]
        means = np.zeros((len(self.weights), width))
        between, within, mean_rss = np.zeros((width, width)), np.zeros((width, width)), 0.0
        for fits in solver.fits(self.models):
            if fits.saturated:
                raise saturated()
            g, mass = fits.g.nodes()
            shrinkage, rss = g / (1 + g), solver.shrunk_rss(g, fits.rss_ratio[:, None])
            mean = (mass * shrinkage).sum(axis=1, keepdims=True)
            means[fits.models[:, None], fits.columns] = mean * fits.estimate
            mass = mass * self.weights[fits.models, None]
            mean_rss += (mass * rss).sum()
            cells = fits.columns[:, :, None], fits.columns[:, None, :]
            outer = fits.estimate[:, :, None] * fits.estimate[:, None, :]
            inverse = fits.root @ fits.root.transpose(0, 2, 1)
            np.add.at(
                between, cells, (mass * (shrinkage - mean) ** 2).sum(axis=1)[:, None, None] * outer
            )
            np.add.at(within, cells, (mass * shrinkage * rss).sum(axis=1)[:, None, None] * inverse)
        overall = self.weights @ means
        means -= overall
        return _Moments(overall, between + (means.T * self.weights) @ means, within, mean_rss)

    @cached_property
    def _components(self) -> list[_Components]:
        return list(self._stratify(resample(self.weights, self._strata)))

    def _stratify(self, all_weights: np.ndarray) -> Iterator[_Components]:
        """Split each model's weight among as many quantiles of g as it deserves."""
        kept = np.flatnonzero(all_weights)
        for fits in self._solver.fits(self.models[kept]):
            weights = all_weights[kept[fits.models]]
            counts = np.ceil(weights * self._strata - 1e-6).astype(int).clip(min=1)
            model = np.repeat(np.arange(len(counts)), counts)
            stratum = np.arange(len(model)) - (np.cumsum(counts) - counts)[model]
            g = fits.g.quantile(model, (stratum + 0.5) / counts[model])
            variance = self._solver.shrunk_rss(g, fits.rss_ratio[model]) / self._solver.dof
            yield _Components(
                fits.columns,
                fits.estimate,
                fits.root,
                model,
                (weights / counts)[model],
                g / (1 + g),
                variance,
            )


Average = ExactAverage | DrawAverage


def coefficient_average(posterior: Posterior, using: Using, strata: int) -> Average:
    """Average for the coefficients alone, which a `Coefficients` variable also has."""
    if (block := posterior.run.block) is None:
        return average_of(posterior, using, strata)
    every = DrawAverage(block.design, posterior.run.models, Parameters(block.coefficients, {}))
    if isinstance(using, str) and using == "average":
        return every
    return every.within(weighted_models(posterior, using)[0])


def average_of(result: Any, using: Using = "average", strata: int = 1000) -> Average:
    """Average a result's or a `Posterior`'s models, exactly where the family allows."""
    posterior = result if isinstance(result, Posterior) else posterior_of(result)
    if not isinstance(marginal := posterior.run.collapsed(), ExactMarginal):
        return DrawAverage.of(posterior, using)
    solver = LeastSquares(marginal.design.reduction, marginal.coef_prior)
    return ExactAverage(marginal.design, solver, *weighted_models(posterior, using), strata)
