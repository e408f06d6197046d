"""Which collapsed likelihood a design has."""

from pymc_heredity.design.design import Design
from pymc_heredity.families.gaussian import GaussianRegression
from pymc_heredity.families.laplace import LaplaceRegression
from pymc_heredity.families.mixed import MixedRegression
from pymc_heredity.families.probit import ProbitRegression
from pymc_heredity.families.regression import Regression
from pymc_heredity.priors.coefficient import CoefficientPrior


def regression_of(design: Design, coef_prior: CoefficientPrior) -> Regression:
    """Pair a design with a coefficient prior."""
    if design._groupings:
        return MixedRegression(design, coef_prior)
    if design._family.is_gaussian:
        return GaussianRegression(design, coef_prior)
    if design._family.link == "probit":
        return ProbitRegression(design, coef_prior)
    return LaplaceRegression(design, coef_prior)
