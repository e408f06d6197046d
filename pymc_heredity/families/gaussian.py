"""The Gaussian linear model, where everything is exact."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_heredity.design.reduction import first_columns, span
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.least_squares import LeastSquares
from pymc_heredity.families.regression import Drawn, Regression, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import columns
from pymc_heredity.search.chain import Chain
from pymc_heredity.search.enumeration import Tally
from pymc_heredity.search.gaussian import Gaussian, new_gaussian
from pymc_heredity.search.guides import screen
from pymc_heredity.search.scored import MAX_MODELS
from pymc_heredity.search.settings import Settings
from pymc_heredity.search.thinning import Budget
from pymc_heredity.search.tree import score_every_model

_MAX_ENUMERATED = 10**11
_CHEAP_WORK = 1 << 30
# With more terms than this, scoring around hopeless proposals costs more than the table gains.
_THRIFTY_ABOVE = 200


class GaussianRegression(Regression):
    """Normal errors of unknown variance."""

    @property
    def budget(self) -> Budget:
        """In a large space one step can score thousands of models."""
        large = len(self.design.space._graph) > _THRIFTY_ABOVE
        return Budget(first=16, most=1024, scorings=8000) if large else Budget(64, 1024, 4000)

    def new_chain(
        self, cells: Cells, settings: Settings, rng: np.random.Generator, **options: Any
    ) -> Chain:
        """Make a chain with a scorer of its own."""
        options = {"thrifty": len(cells.graph) > _THRIFTY_ABOVE, **options}
        return Chain(cells, self._scorer(), settings, rng, guides=self.guides, **options)

    def draw(self, gamma: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Draw g, sigma and the coefficients exactly."""
        return LeastSquares(self.design._reduction, self.coef_prior).draw(gamma, rng)

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes about a second at most, and keeps every model."""
        if n_models > MAX_MODELS or self.design._is_wide:
            return False
        n_columns, length = self._columns.vectors.shape
        widest = int(np.diff(self._columns.first).max(initial=0))
        return n_models * widest * min(4 * widest, n_columns) * length <= _CHEAP_WORK

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        """Score every model."""
        if n_models is None or n_models > _MAX_ENUMERATED:
            raise too_large(f"{_MAX_ENUMERATED:,} models")
        if self.design._is_wide:
            raise HeredityError(
                f"With {self.design._encoding.n_columns:,} columns for {len(self.design.y):,} "
                'rows, this design is too wide for method="exact". Use method="mcmc".'
            )
        score_every_model(cells, iter(self._scorer, None), n_models, tally, cores)

    def _scorer(self) -> Gaussian:
        laid_out = columns.wide_columns(*self._source) if self.design._is_wide else self._columns
        return new_gaussian(self.design._reduction, laid_out, self.coef_prior)

    def _screen(self) -> np.ndarray:
        if not self.design._is_wide:
            return super()._screen()
        source, first, y = self._source
        readers = partial(columns.correlate, source), partial(columns.build_columns, source)
        return screen(self.design.space._graph, first, y, len(y), *readers)

    @cached_property
    def _columns(self) -> columns.Columns:
        return columns.columns_of(self.design._reduction)

    @cached_property
    def _source(self) -> tuple[columns.Source, np.ndarray, np.ndarray]:
        """A wide design's recipe for its columns, where its terms start, and its unit residual."""
        design, n_base = self.design, self.design._reduction.n_base
        data = np.vstack([block[:, [*range(1 + n_base), -1]] for block in design._blocks()])
        lengths = np.append(np.linalg.norm(data[:, 0]), design._reduction.lengths[:n_base])
        base, y = span(data[:, :-1] / lengths)[0], data[:, -1]
        for _ in range(2):
            y = y - base @ (y @ base)
        factors = np.ascontiguousarray(design._encoding.factors[n_base:])
        parts = design._encoding.basis(design._values), factors, design._root_weights, base.T
        source = columns.Source(*map(np.ascontiguousarray, parts))
        return source, first_columns(design._encoding.term_of), y / np.linalg.norm(y)
