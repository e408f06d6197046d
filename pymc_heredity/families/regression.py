"""What the rest of the package asks of a collapsed likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_heredity.design.design import Design
from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import HOP, ModelPrior, cells_of
from pymc_heredity.search.chain import Chain
from pymc_heredity.search.draws import Draws
from pymc_heredity.search.enumeration import Tally
from pymc_heredity.search.guides import Guides, new_guides, screen
from pymc_heredity.search.scored import as_rows, first_equal, keys_of
from pymc_heredity.search.settings import Settings
from pymc_heredity.search.thinning import Budget

_BURN_IN = 20
_ROWS_FOR_LIKENESS = 2000


class Drawn(NamedTuple):
    """Draws of the collapsed parameters, a row for each, and anything to tell the user of them.

    `coefficients` are the intercept's and the computed columns'. `others` are named as in the
    posterior; a group-level effect has a column for each level.
    """

    coefficients: np.ndarray
    others: dict[str, np.ndarray]
    notices: tuple[str, ...] = ()

    def take(self, rows: np.ndarray | slice) -> "Drawn":
        """Keep some draws."""
        return Drawn(self.coefficients[rows], {k: x[rows] for k, x in self.others.items()})


class Regression(ABC):
    """Data and a coefficient prior, under one family.

    Attributes
    ----------
    unknowns : str or None
        What a model's score depends on besides the model. Without any, scores are Bayes factors.
    """

    unknowns: ClassVar[str | None] = None

    def __init__(self, design: Design, coef_prior: CoefficientPrior) -> None:
        self.design, self.coef_prior = design, coef_prior

    @property
    @abstractmethod
    def budget(self) -> Budget:
        """How much work a draw may take."""

    @property
    def gains_from_threads(self) -> bool:
        """Whether chains run faster side by side than in turn."""
        return True

    @abstractmethod
    def new_chain(
        self, cells: Cells, settings: Settings, rng: np.random.Generator, **options: Any
    ) -> Chain:
        """Make a chain with a scorer of its own."""

    @abstractmethod
    def draw(self, gamma: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Draw the parameters for each model, given the chain's state there if it has one."""

    @cached_property
    def guides(self) -> Guides:
        """What least squares suggests to the jumps. That is valid for any family."""
        design = self.design
        basis = design._encoding.basis(
            design._values[:: 1 + len(design._values) // _ROWS_FOR_LIKENESS]
        )[:-1]
        basis = basis - basis.mean(axis=1, keepdims=True)
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-300)
        starts = np.cumsum(
            [0, *(len(predictor.mean) for predictor in design._encoding.predictors)]
        )[:-1]
        likeness = np.maximum.reduceat(
            np.maximum.reduceat(abs(basis @ basis.T), starts), starts, axis=1
        )
        return new_guides(design.space, self._screen(), likeness)

    def _screen(self) -> np.ndarray:
        reduction = self.design._reduction
        x, arguments = (
            reduction.selectable,
            (reduction.first_column, reduction.residual, reduction.n),
        )
        return screen(self.design.space._graph, *arguments, lambda r: r @ x, lambda at: x[:, at])

    def settle(self, gamma: np.ndarray, prior: ModelPrior, rng: np.random.Generator) -> Draws:
        """Draw the other unknowns for each row of `gamma`, by a chain that is held at its model."""
        cells = cells_of(prior, self.design.space)
        chain = self.new_chain(cells, Settings.checked(None, 0.5, 1), rng)
        held: list[tuple[np.ndarray, Draws]] = []
        for model, rows in by_model(gamma):
            chain.gamma[:], chain.tuning = model, not held
            chain.run(_BURN_IN if held else 5 * _BURN_IN, self.budget.first, moving=False)
            chain.tuning = False
            held.append((rows, chain.run(len(rows), self.budget.first, moving=False)))
        order = np.argsort(np.concatenate([rows for rows, _ in held]))
        return Draws(
            *(np.concatenate(x)[order] for x in zip(*(draws for _, draws in held), strict=True))
        )

    def draw_given(self, gamma: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Draw the parameters for models that come without a chain's state."""
        state = self.settle(gamma, HOP(), rng).state if self.unknowns else np.empty((len(gamma), 0))
        return self.draw(gamma, state, rng)

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes a few seconds at most."""
        return False

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        """Score every model into `tally`, or say why not."""
        raise HeredityError(
            f'method="exact" needs each model\'s marginal likelihood, but here a score depends on '
            f'{self.unknowns}. Use method="mcmc".'
        )

    def log_bayes_factors(self, gamma: np.ndarray) -> np.ndarray:
        """Give a few models' Bayes factors where scores are not those, if that is possible."""
        return np.full(len(gamma), np.nan)


def by_model(gamma: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct row of indicators, with the rows that hold it."""
    first = first_equal(keys_of(as_rows(gamma)))
    order = np.argsort(first, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(first[order])) + 1):
        yield gamma[rows[0]], rows


def too_large(limit: str) -> HeredityError:
    """Refuse an enumeration."""
    return HeredityError(
        f'This space is too large for method="exact", whose limit is {limit}. Use method="mcmc".'
    )
