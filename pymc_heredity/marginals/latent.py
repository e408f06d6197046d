"""Albert-Chib augmentation: given latent normal variables, the model is Gaussian."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.laplace import LaplaceMarginal, separation_notices
from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.marginals.probit_expansion import Expander
from pymc_heredity.marginals.probit_integral import NUMPY, probit_log_marginal
from pymc_heredity.priors.coefficient import CoefficientPrior, GPrior, Intrinsic
from pymc_heredity.priors.mixture import FIXED, Law
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.bayes_factors import latent_bayes_factors
from pymc_heredity.search.scorers.columns import columns_of
from pymc_heredity.search.scorers.deviates import NO_EXPANSIONS, Expansions, new_deviates
from pymc_heredity.search.scorers.gaussian import new_gaussian
from pymc_heredity.search.scorers.probit import Probit, set_latent
from pymc_heredity.search.scorers.truncated import Bounds
from pymc_heredity.search.walk.scoring import Nuisance, Scoring
from pymc_heredity.search.walk.thinning import Budget

_JUMPS_PER_SWEEP = 4
_JUMPS_PER_DEVIATES = 8
# A few sweeps of the latent variables free a chain from where the expansions are poor.
_LATENT_SHARE = 0.05
# The information in a row with 6% of events, against that in its latent variable.
_LITTLE_INFORMATION = 0.25
# More than two classes can have.
_MUCH_INFORMATION = 0.7
_FEW_TERMS = 8
_CHECKED_FOR_SEPARATION = 200


class LatentMarginal(Marginal):
    """A binary response that tells whether a latent normal variable is positive."""

    nuisance = "the latent variables of the probit model"

    def __init__(self, design: DesignData, coef_prior: CoefficientPrior) -> None:
        if design.family.is_discrete and not isinstance(coef_prior, Intrinsic | GPrior):
            raise HeredityError(
                f"The probit link takes Intrinsic() or GPrior(), not {coef_prior}: its sampler "
                'needs a fixed g. For two classes, the other priors work with link="logit".'
            )
        super().__init__(design, coef_prior)

    @property
    def budget(self) -> Budget:
        """Sweeps cost in proportion to the rows, and outdate every score."""
        scorings = int(np.clip(1_500_000 // (len(self.design.rows.y) + 500), 200, 2000))
        if self._uses_deviates:
            return Budget(first=_JUMPS_PER_DEVIATES, most=64, scorings=scorings)
        return Budget(first=4 * _JUMPS_PER_SWEEP, most=256, scorings=scorings)

    def g(self, p: Any) -> Any:
        """Give g for a model of rank `p`. The intrinsic prior's is 2 n / p."""
        n = np.float64(len(self.design.rows.y))
        return (
            0 * p + (self.coef_prior.g or n) if isinstance(self.coef_prior, GPrior) else 2 * n / p
        )

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        """Make a scorer, with latent variables drawn under a model without selectable terms."""
        self._check_base()
        (frame, reduction), scales = self.design.frame, self._base_scales
        inner = new_gaussian(reduction, columns_of(reduction), GPrior())
        law = self._law(reduction.p0 + np.arange(reduction.selectable.shape[1] + 2.0))
        table = latent_bayes_factors(inner.bayes_factors, law.least + law.scale)
        table = table._replace(max_rank=self.design.spec.max_rank(len(frame)))
        expansions = self._expansions if self._uses_deviates or len(scales) else NO_EXPANSIONS
        base = np.eye(reduction.p0, frame.shape[1])
        base[1:, 1:] = reduction.base_basis.T
        scorer = Probit(
            inner._replace(bayes_factors=table),
            self._frame_rows,
            base,
            latent=np.empty(len(frame)),
            latent_in_frame=np.empty(frame.shape[1]),
            bounds=self._bounds,
            offset_in_frame=self._bounds.offset @ frame,
            deviates=new_deviates(expansions._replace(g=table.scale)),
            latent_share=_LATENT_SHARE if self._uses_deviates else 1.0,
            has_latent=np.ones(1, bool),
            scales=scales.copy(),
            law=law,
            t=np.zeros(1),
        )
        set_latent(scorer, self._first_latent(rng))
        period = _JUMPS_PER_DEVIATES if self._uses_deviates else _JUMPS_PER_SWEEP
        nuisance = Nuisance(period, size=len(scales) + frame.shape[1] + (law.kind != FIXED))
        return Scoring(scorer, self.proposal_weights, nuisance=nuisance, memo_edges=0)

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Read the coefficients off the linear predictors that the chain drew."""
        reduction = self.design.frame[1]
        coefficients = np.zeros((len(state), len(reduction.term_of) + 1))
        for members, rows in by_model(models):
            columns = reduction.independent_columns(members)
            left, upper = np.linalg.qr(reduction.triangle[:, columns])
            coefficients[np.ix_(rows, columns)] = np.linalg.solve(upper, (state[rows] @ left).T).T
        share = self._separated_share(models[:: 1 + len(state) // _CHECKED_FOR_SEPARATION])
        notices = separation_notices(self.design.family, share, "The prior keeps them finite")
        return Parameters(self._shared(models, coefficients), {}, notices)

    def log_bayes_factors(self, models: sparse.csr_array) -> np.ndarray:
        """Integrate the coefficients out of each model by importance sampling."""
        reduction = self.design.frame[1]

        def log_marginal(active: np.ndarray) -> float:
            columns = np.pad(reduction.selectable[:, active], ((0, 0), (0, 1)))
            return probit_log_marginal(NUMPY, self.design, self.g, columns, self.design.rows.y)

        return np.array([*map(log_marginal, reduction.active(models))]) - log_marginal(np.arange(0))

    @cached_property
    def _uses_deviates(self) -> bool:
        """Whether mixing better is worth a pass over the rows for each model scored."""
        is_small = self.design.space.n_terms <= _FEW_TERMS
        return self._information() < (_MUCH_INFORMATION if is_small else _LITTLE_INFORMATION)

    def _information(self) -> float:
        """Give what a row says of its mean, against what its latent variable would."""
        share = self.design.rows.y.mean()
        return np.exp(-(special.ndtri(share) ** 2)) / (2 * np.pi * share * (1 - share))

    def _law(self, p: Any) -> Law:
        return Law(FIXED, 0.0 * p, self.g(p))

    @cached_property
    def _bounds(self) -> Bounds:
        y, offset = self.design.rows.y, np.array(self.design.rows.offset)
        return Bounds(2.0 * y - 1, offset, np.empty((0, len(y))), np.full(len(y), -1))

    @property
    def _base_scales(self) -> np.ndarray:
        return np.empty(0)

    def _first_latent(self, rng: np.random.Generator) -> np.ndarray:
        y, offset = self.design.rows.y, self.design.rows.offset
        return draw_latent(y, offset - offset.mean() + special.ndtri(y.mean()), rng)

    @cached_property
    def _expansions(self) -> Expansions:
        expander = Expander(self.design, self.g, self._bounds, self.design.frame[0])
        return expander.expansions(self._base_scales)

    @cached_property
    def _frame_rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.design.frame[0].T)

    @cached_property
    def _logit(self) -> LaplaceMarginal:
        """Separation does not depend on the link, and the default one detects it."""
        family = replace(self.design.family, link=self.design.family.links[0])
        return LaplaceMarginal(self.design.with_family(family), GPrior())

    def _separated_share(self, models: sparse.csr_array) -> float:
        return self._logit.separated_share(models)

    def _check_base(self) -> None:
        nothing = sparse.csr_array((1, self.design.space.n_terms), dtype=bool)
        if self.design.space.base and self._separated_share(nothing):
            raise HeredityError(
                "The base terms predict some outcomes perfectly, and their prior is flat, so the "
                'probit posterior does not exist. Take them out of the base, or use link="logit".'
            )


def draw_latent(y: np.ndarray, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw unit normals that are positive just where y is 1, by inversion in logs."""
    sign = 2 * y - 1
    tail = special.log_ndtr(sign * mean) - rng.standard_exponential(mean.shape)
    return sign * np.maximum(sign * mean - special.ndtri_exp(tail), 1e-300)
