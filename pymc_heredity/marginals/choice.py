"""Choosing how to integrate a design's coefficients out."""

from pymc_heredity.design.data import DesignData
from pymc_heredity.marginals.exact import ExactMarginal
from pymc_heredity.marginals.grouped import GroupedMarginal
from pymc_heredity.marginals.interval import IntervalMarginal
from pymc_heredity.marginals.laplace import LaplaceMarginal
from pymc_heredity.marginals.latent import LatentMarginal
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.marginals.mixed import MixedMarginal
from pymc_heredity.priors.coefficient import CoefficientPrior


def marginal_of(design: DesignData, coef_prior: CoefficientPrior) -> Marginal:
    """Give the way that suits a design."""
    if design.family.is_least_squares:
        return (MixedMarginal if design.spec.groupings else ExactMarginal)(design, coef_prior)
    if design.family.takes_censoring and not design.rows.censoring.any():
        return ExactMarginal(design, coef_prior)
    if design.family.has_intervals:
        return IntervalMarginal(design, coef_prior)
    if design.spec.groupings:
        return GroupedMarginal(design, coef_prior)
    return (LatentMarginal if design.family.is_latent_normal else LaplaceMarginal)(
        design, coef_prior
    )
