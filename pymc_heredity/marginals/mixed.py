"""Gaussian mixed models, with the fixed effects, the group effects and sigma integrated out.

Given theta, the covariance of the group effects relative to sigma, whitening leaves an ordinary
regression, and the g-prior is that regression's. So the chain alternates jumps given theta with
Metropolis updates of theta given the model.
"""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_heredity.marginals.conditional import Triangle, draw_g
from pymc_heredity.marginals.group_effects import GroupEffects
from pymc_heredity.marginals.least_squares import perfect_fit_notices
from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.columns import columns_of
from pymc_heredity.search.scorers.gaussian import new_gaussian
from pymc_heredity.search.scorers.mixed import LARGEST, new_mixed
from pymc_heredity.search.scorers.whitening import roots_of, triangles
from pymc_heredity.search.walk.scoring import Nuisance, Scoring
from pymc_heredity.search.walk.thinning import Budget

_JUMPS_PER_SWEEP = 32
# Group effects are drawn for about this many levels and draws at a time.
_BATCH = 1 << 18


class MixedMarginal(Marginal):
    """A Gaussian response with effects that vary over groups."""

    nuisance = "the variances of the group effects"
    budget = Budget(first=3 * _JUMPS_PER_SWEEP, most=3 * _JUMPS_PER_SWEEP, scorings=4000)

    @cached_property
    def effects(self) -> GroupEffects:
        """The data, reduced."""
        return GroupEffects(self.design)

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        reduction, whitening = self.design.reduction, self.effects.new_whitening()
        # Rows of zeros make room for whitened columns, which are longer.
        missing = whitening.columns.shape[1] + 1 - len(reduction.triangle)
        padded = replace(reduction, triangle=np.pad(reduction.triangle, ((0, missing), (0, 0))))
        gaussian = new_gaussian(padded, columns_of(padded), self.coef_prior)
        base = reduction.independent_columns(np.arange(0))
        theta = rng.normal(0, 0.5, self.effects.n_parameters)
        scorer = new_mixed(gaussian, whitening, base, reduction.n, theta)
        nuisance = Nuisance(_JUMPS_PER_SWEEP, len(theta), before=True)
        return Scoring(scorer, self.proposal_weights, nuisance=nuisance, memo_edges=1 << 14)

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Draw g, sigma, the coefficients and the group effects exactly, given each theta."""
        whitening, reduction = self.effects.new_whitening(), self.design.reduction
        n, p0, state = reduction.n, reduction.p0, np.ascontiguousarray(state)
        solved, p, (base_rss, rss) = [], np.empty(len(state), int), np.empty((2, len(state)))
        for members, rows in by_model(models):
            columns = reduction.independent_columns(members)
            upper = triangles(whitening, state[rows], np.append(columns, -1))
            solved.append((rows, columns, Triangle(upper[:, :-1, :-1], upper[:, :-1, -1])))
            p[rows], rss[rows] = len(columns), upper[:, -1, -1] ** 2
            base_rss[rows] = (upper[:, p0:, -1] ** 2).sum(axis=1)
        ratio = np.maximum(rss / base_rss, reduction.least_rss_ratio)
        g = draw_g(law_of_g(self.coef_prior, n, p), n, p, p0, ratio, np.arange(len(p)), rng)
        sigma = np.sqrt(base_rss * (1 + g * ratio) / (1 + g) / rng.chisquare(n - p0, len(p)))

        coefficients = np.zeros((len(state), len(reduction.term_of) + 1))
        for rows, columns, triangle in solved:
            coefficients[np.ix_(rows, columns)] = triangle.draw(p0, g[rows], sigma[rows], rng)
        step = 1 + _BATCH // whitening.columns.shape[1]
        batches = (slice(start, start + step) for start in range(0, len(state), step))
        drawn = [self.effects.draw(state[at], coefficients[at], sigma[at], rng) for at in batches]
        coefficients, sigma = coefficients * reduction.y_scale, sigma * reduction.y_scale
        coefficients[:, 0] += reduction.y_center

        others = {"sigma": sigma, "g": g}
        relative_roots = roots_of(whitening, state)[0]
        for k, grouping in enumerate(self.design.spec.groupings):
            roots = sigma[:, None, None] * relative_roots[k]
            values = reduction.y_scale * np.concatenate([terms[k] for terms in drawn])
            others |= named_effects(grouping.term.effects, values, roots @ roots.mT)
        notices = perfect_fit_notices(ratio, reduction)
        if np.median(state.max(axis=1)) > LARGEST - 1:
            notices += (
                "The groups differ over 100,000 times more than the rows within them, which is "
                "the limit, so the findings may be wrong. Use the grouping as a base factor.",
            )
        return Parameters(self._shared(models, coefficients), others, notices)


def named_effects(
    names: list[str], values: np.ndarray, covariance: np.ndarray
) -> dict[str, np.ndarray]:
    """Name draws of a term's effects, standard deviations and correlations as in the posterior."""
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    named = {name: values[:, :, i] for i, name in enumerate(names)}
    named |= {f"{name}_sigma": sd[:, i] for i, name in enumerate(names)}
    for i, j in itertools.combinations(range(len(names)), 2):
        named[correlation_name(names[i], names[j])] = covariance[:, i, j] / (sd[:, i] * sd[:, j])
    return named


def correlation_name(first: str, second: str) -> str:
    """Name the correlation of two effects of one grouping."""
    return f"{first.rpartition('|')[0]},{second}_corr"
