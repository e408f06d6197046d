"""The Gaussian linear model, where everything is exact."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_heredity.design.reduction import Reduction
from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.least_squares import LeastSquares
from pymc_heredity.marginals.marginal import Marginal, Parameters, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.enumeration.tree import score_every_model
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.columns import (
    Columns,
    columns_of,
    wide_columns,
)
from pymc_heredity.search.scorers.gaussian import GaussianScorer, new_gaussian
from pymc_heredity.search.scorers.logp import ITSELF, as_addend
from pymc_heredity.search.scorers.surrogate import new_surrogate
from pymc_heredity.search.walk.scored import MAX_MODELS
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.settings import SURROGATE_JUMPS
from pymc_heredity.search.walk.thinning import Budget

_MAX_ENUMERATED = 10**11
_CHEAP_WORK = 1 << 30
# With more terms than this, scoring around hopeless proposals costs more than the table gains.
_LARGE = 200
_FEWER_NEIGHBOURS = {"local": 0.004, "intermediate": 0.001, "scan": 0.135}


class ExactMarginal(Marginal):
    """Normal errors of unknown variance."""

    @property
    def budget(self) -> Budget:
        """In a large space one step can score thousands of models."""
        if self.design.space.n_terms > _LARGE:
            return Budget(4, 1024, 2000, rounds=15)
        # In a small space, errors well below the default precision cost only a moment.
        return Budget(4, 1024, 600, rounds=50, least=24)

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        scorer, large = self._scorer(), self.design.space.n_terms > _LARGE
        return Scoring(
            scorer,
            self.proposal_weights,
            early_rejection=large,
            surrogate=new_surrogate(scorer.columns, scorer.bayes_factors, self._seeks_aliases),
            jumps=SURROGATE_JUMPS | (_FEWER_NEIGHBOURS if large else {}),
        )

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Draw g, sigma and the coefficients exactly."""
        return LeastSquares(self.design.reduction, self.coef_prior).draw(models, rng)

    def log_bayes_factors(self, models: sparse.csr_array) -> np.ndarray:
        score, scores = as_addend(self._scorer()), np.empty(models.shape[0])
        for members, rows in by_model(models):
            scores[rows] = score(members, np.array([ITSELF], np.int32))
        return scores

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes about a second at most, and keeps every model."""
        if n_models > MAX_MODELS or self.design.is_wide:
            return False
        n_columns, length = self._columns.vectors.shape
        widest = int(np.diff(self._columns.first).max(initial=0))
        return n_models * widest * min(4 * widest, n_columns) * length <= _CHEAP_WORK

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        """Score every model."""
        if n_models is None or n_models > _MAX_ENUMERATED:
            raise too_large(f"{_MAX_ENUMERATED:,} models")
        if self.design.is_wide:
            raise HeredityError(
                f"With {self.design.encoding.n_columns:,} columns for {len(self.design.rows.y):,} "
                'rows, this design is too wide for method="exact". Use method="mcmc".'
            )
        score_every_model(cells, self._scorer, n_models, tally, cores)

    def _scorer(self) -> GaussianScorer:
        laid_out = wide_columns(*self._source) if self.design.is_wide else self._columns
        return new_gaussian(self._scored, laid_out, self.coef_prior)

    @cached_property
    def _columns(self) -> Columns:
        return columns_of(self._scored)

    @cached_property
    def _scored(self) -> Reduction:
        reduction, mean = self.design.reduction, self.design.spec.prior_mean
        return reduction.less(mean) if mean else reduction
