"""The Gaussian linear model, where everything is exact."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pymc_heredity.families.least_squares import LeastSquares
from pymc_heredity.families.regression import Drawn, Regression, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import enumeration
from pymc_heredity.search.chain import Chain, Settings
from pymc_heredity.search.gaussian import Columns, Gaussian, columns_of, new_gaussian
from pymc_heredity.search.scored import MAX_MODELS
from pymc_heredity.search.thinning import Budget

_MAX_ENUMERATED = 10**10
_MAX_WORKSPACE = 1 << 30
_CHEAP_WORK = 1 << 30


class GaussianRegression(Regression):
    """Normal errors of unknown variance."""

    budget = Budget(first=64, most=1024, scorings=4000)

    def new_chain(
        self, cells: Cells, settings: Settings, rng: np.random.Generator, **options: Any
    ) -> Chain:
        """Make a chain with a scorer of its own."""
        return Chain(cells, self._scorer(), settings, rng, **options)

    def draw(self, gamma: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Draw g, sigma and the coefficients exactly."""
        return LeastSquares(self.design._reduction, self.coef_prior).draw(gamma, rng)

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes about a second at most, and keeps every model."""
        if n_models > MAX_MODELS or self._workspace > _MAX_WORKSPACE:
            return False
        n_columns, length = self._columns.vectors.shape
        widest = int(np.diff(self._columns.first).max(initial=0))
        return n_models * widest * min(4 * widest, n_columns) * length <= _CHEAP_WORK

    def every_model(self, cells: Cells, n_models: int | None) -> Iterator[enumeration.Block]:
        """Score every model."""
        if n_models is None or n_models > _MAX_ENUMERATED or self._workspace > _MAX_WORKSPACE:
            raise too_large(f"{_MAX_ENUMERATED:,} models and {_MAX_WORKSPACE >> 30} GB of columns")
        return enumeration.gaussian_blocks(cells, self._scorer())

    @cached_property
    def _columns(self) -> Columns:
        return columns_of(self.design._reduction)

    @property
    def _workspace(self) -> int:
        return enumeration.workspace_bytes(len(self.design.space._graph), self._columns)

    def _scorer(self) -> Gaussian:
        return new_gaussian(self.design._reduction, self._columns, self.coef_prior)
