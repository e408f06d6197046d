"""Gaussian mixed models, with the fixed effects, the group effects and sigma integrated out.

Given theta, the covariance of the group effects relative to sigma, whitening leaves an ordinary
regression, and the g-prior is that regression's. So the chain alternates jumps given theta with
Metropolis updates of theta given the model.
"""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_heredity.design.reduction import Reduction
from pymc_heredity.marginals.conditional import Triangle, draw_g
from pymc_heredity.marginals.group_effects import GroupEffects, covariance_of
from pymc_heredity.marginals.least_squares import perfect_fit_notices
from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.runtime.callback import PythonFunction
from pymc_heredity.search.scorers.bayes_factors import look_up
from pymc_heredity.search.scorers.columns import columns_of
from pymc_heredity.search.scorers.gaussian import new_gaussian
from pymc_heredity.search.walk.scoring import Nuisance, Scoring
from pymc_heredity.search.walk.thinning import Budget

_JUMPS_PER_SWEEP = 32
# Beyond a ratio of e^12 between standard deviations, whitening would look like aliasing.
_LARGEST = 12.0
# Two threads were slower than one with 81 crossed effects, and faster with 301.
_EFFECTS_FOR_THREADS = 200


class MixedMarginal(Marginal):
    """A Gaussian response with effects that vary over groups."""

    nuisance = "the variances of the group effects"
    budget = Budget(first=_JUMPS_PER_SWEEP, most=3 * _JUMPS_PER_SWEEP, scorings=4000)

    @cached_property
    def effects(self) -> GroupEffects:
        """The data, reduced."""
        return GroupEffects(self.design)

    @property
    def gains_from_threads(self) -> bool:
        """Whether the algebra, which releases the GIL, outweighs the Python around it."""
        return self.effects.loading.shape[1] >= _EFFECTS_FOR_THREADS

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        update = _ThetaUpdate(self, rng)
        nuisance = Nuisance(_JUMPS_PER_SWEEP, self.effects.n_parameters, before=True)
        return Scoring(update.scorer, self.proposal_weights, True, nuisance, update, 1 << 14)

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        """Draw g, sigma, the coefficients and the group effects exactly, given each theta."""
        effects, reduction = self.effects, self.design.reduction
        n, p0 = reduction.n, reduction.p0
        covariances = [covariance_of(theta, effects.sizes).roots for theta in state]
        solved: list[Any] = [None] * len(state)
        for members, rows in by_model(models):
            columns = reduction.independent_columns(members)
            for row in rows:
                root = effects.root(covariances[row])
                solved[row] = root, columns, effects.whiten(root, np.append(columns, -1))[0]
        p = np.array([len(columns) for _, columns, _ in solved])
        base_rss = np.array([(upper[p0:, -1] ** 2).sum() for _, _, upper in solved])
        ratio = np.array([upper[-1, -1] ** 2 for _, _, upper in solved]) / base_rss
        ratio = np.maximum(ratio, reduction.least_rss_ratio)
        g = draw_g(law_of_g(self.coef_prior, n, p), n, p, p0, ratio, np.arange(len(p)), rng)
        sigma = np.sqrt(base_rss * (1 + g * ratio) / (1 + g) / rng.chisquare(n - p0, len(p)))

        coefficients, drawn = np.zeros((len(state), len(reduction.term_of) + 1)), []
        for row, (root, columns, upper) in enumerate(solved):
            triangle, one = Triangle(upper[:-1, :-1], upper[:-1, -1]), slice(row, row + 1)
            coefficients[row, columns] = triangle.draw(p0, g[one], sigma[one], rng)[0]
            drawn.append(effects.draw(root, coefficients[row], sigma[row], rng))
        coefficients, sigma = coefficients * reduction.y_scale, sigma * reduction.y_scale
        coefficients[:, 0] += reduction.y_center

        others = {"sigma": sigma, "g": g}
        for k, grouping in enumerate(self.design.spec.groupings):
            roots = sigma[:, None, None] * np.array([roots[k] for roots in covariances])
            values = reduction.y_scale * np.array([terms[k] for terms in drawn])
            others |= _named(grouping.term.effects, values, roots @ roots.mT)
        notices = perfect_fit_notices(ratio, reduction)
        if np.median(state.max(axis=1)) > _LARGEST - 1:
            notices += (
                "The groups differ over 100,000 times more than the rows within them, which is "
                "the limit, so the findings may be wrong. Use the grouping as a base factor.",
            )
        return Parameters(self._shared(models, coefficients), others, notices)


def _named(names: list[str], values: np.ndarray, covariance: np.ndarray) -> dict[str, np.ndarray]:
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    named = {name: values[:, :, i] for i, name in enumerate(names)}
    named |= {f"{name}_sigma": sd[:, i] for i, name in enumerate(names)}
    for i, j in itertools.combinations(range(len(names)), 2):
        named[correlation_name(names[i], names[j])] = covariance[:, i, j] / (sd[:, i] * sd[:, j])
    return named


def correlation_name(first: str, second: str) -> str:
    """Name the correlation of two effects of one grouping."""
    return f"{first.rpartition('|')[0]},{second}_corr"


class _ThetaUpdate(PythonFunction):
    """Metropolis updates of theta given the model, each of which rewrites the scorer's columns."""

    def __init__(self, marginal: MixedMarginal, rng: np.random.Generator) -> None:
        self._effects, self._reduction = marginal.effects, marginal.design.reduction
        super().__init__(marginal.design.space.n_terms, self._effects.n_parameters)
        self._rng, self._theta = rng, rng.normal(0, 0.5, self._effects.n_parameters)
        self._log_step, self._n_adapted = np.zeros(len(self._theta)), 0
        self._known: tuple[bytes, np.ndarray, float] | None = None
        whitened = self._whitened()
        scorer = new_gaussian(whitened, columns_of(whitened), marginal.coef_prior)
        # The floor must not follow theta, which only the columns do.
        table = scorer.bayes_factors._replace(least_ratio=self._reduction.least_rss_ratio)
        self.scorer = scorer._replace(bayes_factors=table, update=self.callback)

    def __call__(self, members: np.ndarray, tuning: int) -> np.ndarray:
        # Most sweeps end in the model where they began, whose density is known.
        if self._known is not None and self._known[0] == members.tobytes():
            _, columns, here = self._known
        else:
            columns = np.append(self._reduction.independent_columns(members), -1)
            here = self._log_density(self._theta, columns)
        # One parameter is cheap to update twice.
        for j in np.resize(np.arange(len(self._theta)), max(len(self._theta), 2)):
            proposal = self._theta.copy()
            proposal[j] += np.exp(self._log_step[j]) * self._rng.standard_normal()
            there = self._log_density(proposal, columns)
            if accepted := here - there < self._rng.standard_exponential():
                self._theta, here = proposal, there
            if tuning:
                self._log_step[j] += (accepted - 0.44) / (1 + self._n_adapted / 10) ** 0.6
        self._n_adapted += tuning
        self._known = members.tobytes(), columns, here

        whitened = columns_of(self._whitened())
        for name in ("vectors", "y", "gram", "xy", "square"):
            getattr(self.scorer.columns, name)[...] = getattr(whitened, name)
        return self._theta

    def _log_density(self, theta: np.ndarray, columns: np.ndarray) -> float:
        if np.abs(theta).max() > _LARGEST:
            return -np.inf
        roots, log_prior = covariance_of(theta, self._effects.sizes)
        upper, log_det = self._effects.whiten(self._effects.root(roots), columns)
        n, p0 = self._reduction.n, self._reduction.p0
        base_rss = (upper[p0:, -1] ** 2).sum()
        base = (
            log_det
            + np.log(np.abs(np.diagonal(upper)[:p0])).sum()
            + (n - p0) / 2 * np.log(base_rss)
        )
        extra, ratio = len(columns) - 1 - p0, upper[-1, -1] ** 2 / base_rss
        return log_prior - base + look_up(self.scorer.bayes_factors, extra, ratio)

    def _whitened(self) -> Reduction:
        root = self._effects.root(covariance_of(self._theta, self._effects.sizes).roots)
        return replace(self._reduction, triangle=self._effects.whiten(root, slice(None))[0])
