"""Keeping a huge effect from hiding moderate ones.

All of a model's coefficients share one g, so a huge one raises the price of every other term. Its
prior is therefore centred near its estimate, and only a part of it is left for g to account for.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.errors import listing
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.sampling.pilot import scored_briefly
from pymc_heredity.search.walk.scored import mass_by_term

# The part that is left, in standard errors: the least of these that keeps the terms certain. Less
# than the first would let more false terms in.
_LEFT = 10, 20, 40, 80
_CERTAIN, _FEWEST_DOF = 0.99, 3


def with_prior_mean(
    design: DesignData, prior: ModelPrior, coef_prior: CoefficientPrior
) -> DesignData:
    """Give certain terms a prior mean, if their estimates lie very far from zero."""
    if not design.family.is_least_squares or design.spec.groupings or design.is_wide:
        return design

    def probability(design: DesignData) -> np.ndarray:
        table = scored_briefly(design, prior, coef_prior)
        return mass_by_term(table.models, softmax(table.log_posterior))

    reduction, before = design.reduction, probability(design)
    columns = reduction.independent_columns(np.flatnonzero(before > 0.5))
    # The effects that are hidden would pass for noise, unless there are rows to fit every term.
    every = reduction.independent_columns(np.arange(design.space.n_terms))
    variance = min(_residual_variance(reduction, columns), _residual_variance(reduction, every))
    inverse = np.linalg.pinv(reduction.triangle[:, columns])
    estimates = inverse @ reduction.triangle[:, -1]
    errors = np.sqrt(variance) * np.linalg.norm(inverse, axis=1)
    for left in _LEFT:
        mean = np.zeros(1 + len(reduction.term_of))
        mean[columns] = estimates - estimates.clip(-left * errors, left * errors)
        mean = mean[1:] * (np.append(before, 0)[reduction.term_of] > _CERTAIN)
        if not len(terms := np.unique(reduction.term_of[mean != 0])):
            break
        centred = replace(design, spec=replace(design.spec, prior_mean=tuple(mean.tolist())))
        if probability(centred)[before > _CERTAIN].min() > _CERTAIN:
            notice = (
                "So that they do not hide smaller effects, the prior is centred near the estimates "
                f"of {listing(design.space.labels(terms))}."
            )
            return replace(centred, notices=(*design.notices, notice))
    return design


def _residual_variance(reduction: Reduction, columns: np.ndarray) -> float:
    if (dof := reduction.n - len(columns)) < _FEWEST_DOF:
        return np.inf
    x, y = reduction.triangle[:, columns], reduction.triangle[:, -1]
    least = reduction.least_rss_ratio * (reduction.residual @ reduction.residual)
    return max(((y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) ** 2).sum(), least) / dof
