"""The probit's sampler for ordered categories and censored values, whose bounds have unknowns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import span
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.normal import draw_between
from pymc_heredity.marginals.interval_likelihood import (
    IntervalLikelihood,
    Mode,
    bounds_of,
    units_of,
)
from pymc_heredity.marginals.latent import LatentMarginal
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.probit_expansion import Expander, Sites
from pymc_heredity.marginals.probit_integral import normal_points
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.priors.mixture import Law
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.deviates import Expansions
from pymc_heredity.search.scorers.truncated import Bounds

# Models are checked for separation until they have about this many rows in all.
_CHECKED_ROWS = 50_000


class IntervalMarginal(LatentMarginal):
    """A response that tells in which interval a latent normal variable lies, or its very value.

    Ordered categories have the probit's prior, and a censored response the Gaussian family's.
    """

    nuisance = "the latent variables of the categories or the censored rows"

    def prepare(self) -> None:
        super().prepare()
        self._check_base()
        _ = self._expansions

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Read the parameters off the chain's state, and put them in the response's units."""
        design, n_scales = self.design, len(self._bounds.levers)
        scales, fit, g = np.split(state, [n_scales, n_scales + design.frame[0].shape[1]], axis=1)
        coefficients, _, notices = super().draw(models, fit, rng)
        if design.family.is_ordered:
            thresholds = np.pad(scales.cumsum(axis=1), ((0, 0), (1, 0)))
            return Parameters(coefficients, {"threshold": thresholds}, notices)
        center, scale = units_of(design)
        sigma = scale / scales[:, 0]
        coefficients = coefficients * sigma[:, None]
        coefficients[:, 0] += center
        g = g[:, 0] if g.shape[1] else self.g(np.ones(len(state)))
        return Parameters(coefficients, {"sigma": sigma, "g": g}, notices)

    def log_bayes_factors(self, models: sparse.csr_array) -> np.ndarray:
        """Integrate all the parameters out of each model, by importance sampling."""
        self._check_base()
        found = [*map(self._log_marginal, self.design.frame[1].active(models))]
        return np.array(found) - self._base_log_marginal

    def _log_marginal(self, active: np.ndarray) -> float:
        likelihood, basis, design = self._likelihood, self._basis(active), self.design
        if (rank := len(basis) - likelihood.n_scales) > design.spec.max_rank(len(design.rows.y)):
            return -np.inf
        points = normal_points(likelihood.n_flat + min(design.frame[1].selectable.shape))
        return likelihood.log_integral(basis, self._base.coefficients, self._law(rank), points)

    @cached_property
    def _base_log_marginal(self) -> float:
        return self._log_marginal(np.arange(0))

    def _basis(self, active: np.ndarray) -> np.ndarray:
        """Span the scales, the base and some selectable columns."""
        reduction, frame = self.design.frame[1], self._likelihood.frame
        beyond = np.hstack([reduction.base_basis, span(reduction.selectable[:, active])[0]])
        first = self._likelihood.n_scales + 1
        return np.vstack([frame[:, :first].T, beyond.T @ frame[:, first:].T])

    def _law(self, p: Any) -> Law:
        if self.design.family.is_ordered:
            return super()._law(p)
        law = law_of_g(self.coef_prior, float(len(self.design.rows.y)), p)
        return law._replace(least=law.least + 0.0 * p, scale=law.scale + 0.0 * p)

    @cached_property
    def _bounds(self) -> Bounds:
        return bounds_of(self.design)

    @cached_property
    def _likelihood(self) -> IntervalLikelihood:
        return IntervalLikelihood(self.design, self._bounds)

    @cached_property
    def _base(self) -> Mode:
        rows, start = self.design.rows, np.ones(1)
        if self.design.family.is_ordered:
            edges = special.ndtri(np.bincount(rows.y.astype(int)).cumsum()[:-1] / len(rows.y))
            level = -(edges[0] + rows.offset.mean()) / self.design.frame[0][0, 0]
            start = np.append(np.diff(edges), level)
        return self._likelihood.mode(self._basis(np.arange(0)), start)

    @property
    def _base_scales(self) -> np.ndarray:
        return self._base.coefficients[: self._likelihood.n_scales]

    def _first_latent(self, rng: np.random.Generator) -> np.ndarray:
        x = self._base.coefficients @ self._basis(np.arange(0))
        mean = x[: len(self._bounds.sign)] + self._base_scales @ self._bounds.levers
        return mean + self._bounds.offset + draw_between(*self._likelihood.limits(x), rng)

    def _information(self) -> float:
        curvature = self._base.sites.curvature
        return curvature[: len(curvature) - len(self._base_scales)].sum() / len(self._bounds.sign)

    @cached_property
    def _expansions(self) -> Expansions:
        parts = self.design, self._bounds, self._likelihood, self._base, self._law
        return _NewtonExpander(*parts).expansions(self._base_scales)

    def _separated_share(self, models: sparse.csr_array) -> float:
        models = models[:: 1 + models.shape[0] * len(self._bounds.sign) // _CHECKED_ROWS]
        active, count = self.design.frame[1].active(models), 0
        for _, rows in by_model(models):
            mode = self._likelihood.mode(self._basis(active[rows[0]]), self._base.coefficients)
            count += len(rows) * (not mode.exists)
        return count / len(active)

    def _check_base(self) -> None:
        if not self._base.exists:
            raise HeredityError(
                f"The intercept and any base terms {self.design.family.separation}. Their prior is "
                "flat, so the posterior does not exist. Take such terms out of the base."
            )


class _NewtonExpander(Expander):
    """Expands at each model's mode, as a site with two bounds has no simple moments to match."""

    def __init__(
        self,
        design: DesignData,
        bounds: Bounds,
        likelihood: IntervalLikelihood,
        base: Mode,
        law: Callable[[Any], Law],
    ) -> None:
        super().__init__(design, lambda p: law(p).least + law(p).scale, bounds, likelihood.frame)
        self._likelihood, self._base, self._law = likelihood, base, law
        self._base_sites = base.sites

    def _propagate(self, basis: np.ndarray, sites: Sites) -> tuple[Sites, float]:
        before, n_scales = self._normal(basis, sites), self._likelihood.n_scales
        start = before.mean if (before.mean[:n_scales] > 0).all() else self._base.coefficients
        sites = self._likelihood.mode(basis, start, self._law(len(basis) - n_scales)).sites
        return sites, self._normal(basis, sites).divergence(before)
