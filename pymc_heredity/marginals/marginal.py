"""What the rest of the package asks of a marginal likelihood."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.aliasing import NullSpace, has_aliases
from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import first_columns, span
from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.columns import Source, build_columns, correlate
from pymc_heredity.search.walk.scored import Scored
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.screening import ProposalWeights, new_proposal_weights, screen
from pymc_heredity.search.walk.thinning import Budget

_ROWS_FOR_LIKENESS = 2000
_NEAR_COPY = 0.999


class Parameters(NamedTuple):
    """Draws of the collapsed parameters, a row for each, and anything to tell the user of them.

    `coefficients` are the intercept's and the computed columns'. `others` are named as in the
    posterior; a group-level effect has a column for each level.
    """

    coefficients: np.ndarray
    others: dict[str, np.ndarray]
    notices: tuple[str, ...] = ()

    def take(self, rows: np.ndarray | slice) -> "Parameters":
        """Keep some draws."""
        return Parameters(self.coefficients[rows], {k: x[rows] for k, x in self.others.items()})


class Marginal(ABC):
    """A design and a coefficient prior, with one way of integrating the coefficients out.

    Attributes
    ----------
    nuisance : str or None
        What a model's score depends on besides the model. Without any, scores are Bayes factors.
    """

    nuisance: ClassVar[str | None] = None

    def __init__(self, design: DesignData, coef_prior: CoefficientPrior) -> None:
        self.design, self.coef_prior = design, coef_prior

    @property
    @abstractmethod
    def budget(self) -> Budget:
        """How much work a draw may take."""

    @abstractmethod
    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        """Make a scorer for one chain."""

    @abstractmethod
    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Draw the parameters for each model, given the nuisance unknowns there if it has any."""

    def _shared(self, models: sparse.csr_array, coefficients: np.ndarray) -> np.ndarray:
        """Share effects among aliased columns, of which only the first were fitted."""
        for members, rows in by_model(models) if has_aliases(self.design.reduction) else ():
            coefficients[rows] = NullSpace(self.design.reduction, members).shared(
                coefficients[rows]
            )
        return coefficients

    @cached_property
    def proposal_weights(self) -> ProposalWeights:
        """What least squares suggests to the jumps. That is valid for any family."""
        return new_proposal_weights(self.design.space, self._screen(), self._likeness)

    @cached_property
    def _seeks_aliases(self) -> bool:
        """Whether a surrogate should. Among near copies, as in spectra, all would be suspect."""
        if not self.design.is_wide and not has_aliases(self.design.reduction):
            return False
        others = self._likeness * (1 - np.eye(len(self._likeness)))
        return bool(np.median(others.max(axis=1)) < _NEAR_COPY)

    @cached_property
    def _likeness(self) -> np.ndarray:
        """The largest correlation between the columns of each two predictors."""
        encoding, values = self.design.encoding, self.design.rows.values
        basis = encoding.basis(values[:: 1 + len(values) // _ROWS_FOR_LIKENESS])[
            : len(encoding.scale)
        ]
        basis = basis - basis.mean(axis=1, keepdims=True)
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
        starts = encoding.starts[: len(encoding.predictors)]
        by_predictor = np.maximum.reduceat(abs(basis @ basis.T), starts)
        return np.maximum.reduceat(by_predictor, starts, axis=1)

    @cached_property
    def _source(self) -> tuple[Source, np.ndarray, np.ndarray]:
        """The recipe for the design's columns, where its terms start, and its unit residual."""
        design, n_base = self.design, self.design.reduction.n_base
        base_only = replace(design.encoding, terms=np.arange(0))
        data = np.vstack(list(design.blocks(base_only)))
        lengths = np.append(np.linalg.norm(data[:, 0]), design.reduction.lengths[:n_base])
        base, y = span(data[:, :-1] / lengths)[0], data[:, -1]
        for _ in range(2):
            y = y - base @ (y @ base)
        factors = np.ascontiguousarray(design.encoding.factors[n_base:])
        parts = design.encoding.basis(design.rows.values), factors, design.root_weights, base.T
        source = Source(*map(np.ascontiguousarray, parts))
        return source, first_columns(design.encoding.term_of), y / (np.linalg.norm(y) or 1)

    def prepare(self) -> None:
        """Work out now what all chains share, before it travels."""
        _ = self.proposal_weights

    def offsets(self, known: Scored) -> np.ndarray | None:
        """Learn better offsets for an approximate surrogate from models whose scores are known."""
        return None

    def _screen(self) -> np.ndarray:
        if self.design.is_wide:
            source, first, y = self._source
            readers = partial(correlate, source), partial(build_columns, source)
            return screen(self.design.space.graph, first, y, len(y), *readers)
        reduction, x = self.design.reduction, self.design.reduction.selectable
        response = reduction.first_column, reduction.residual, reduction.n
        return screen(self.design.space.graph, *response, lambda r: r @ x, lambda at: x[:, at])

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes a few seconds at most."""
        return False

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        """Score every model into `tally`, or say why not."""
        raise HeredityError(
            f'method="exact" needs each model\'s marginal likelihood, but here a score depends on '
            f'{self.nuisance}. Use method="mcmc".'
        )

    def log_bayes_factors(self, models: sparse.csr_array) -> np.ndarray:
        """Give a few models' log Bayes factors without a chain, or NaN."""
        return np.full(models.shape[0], np.nan)


def too_large(limit: str) -> HeredityError:
    """Refuse an enumeration."""
    return HeredityError(
        f'This space is too large for method="exact", whose limit is {limit}. Use method="mcmc".'
    )
