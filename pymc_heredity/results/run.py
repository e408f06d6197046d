"""What a search found, as plain arrays: the content of a result without its container."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.search.keys import find, keys_of
from pymc_heredity.search.walk.scored import Scored, merge
from pymc_heredity.space.graph import as_models
from pymc_heredity.space.space import Space


class ModelTable(NamedTuple):
    """The scored models, with the evidence on what they miss.

    A run has independent *parts*; see `parts_of`. `part` is each draw's, and `finder` the one part
    that scored a model, or -1 if several did. `confirmed` marks each draw whose model is in the
    table for a reason other than that draw: another part scored it too, or it was enumerated. The
    other draws stand for the posterior mass that the table lacks.
    """

    models: sparse.csr_array
    log_bayes_factor: np.ndarray
    finder: np.ndarray
    part: np.ndarray
    confirmed: np.ndarray
    is_complete: bool


class Exact(NamedTuple):
    """The sums of an enumeration, under the prior of the run."""

    log_evidence: float
    inclusion: np.ndarray


class BlockDraws(NamedTuple):
    """The draws of a `Coefficients` variable, laid out as `Parameters` has them."""

    name: str
    design: DesignData
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Run:
    """Draws by chain and draw, with all that is needed to turn them into answers.

    There are no Bayes factors, and so no table, when the likelihood of the indicators depends on
    other unknowns. `parameters` has the collapsed parameters, one chain after another.

    `gamma` and `conditional` have a column for each of `terms`: all the space's or, in a large
    space, those that were ever drawn. So has `visits`, the share of the jumps since the draw before
    that ended with the term in.
    """

    space: Space
    prior: ModelPrior
    terms: np.ndarray
    gamma: np.ndarray
    conditional: np.ndarray
    log_bayes_factor: np.ndarray | None = None
    table: ModelTable | None = None
    exact: Exact | None = None
    marginal: Marginal | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    parameters: Parameters | None = None
    visits: np.ndarray | None = None
    block: BlockDraws | None = None

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The labels of `terms`."""
        return self.space.labels(self.terms)

    @cached_property
    def models(self) -> sparse.csr_array:
        """The drawn models, one chain after another."""
        return as_models(self.gamma, self.terms, self.space.n_terms)

    @property
    def has_every_term(self) -> bool:
        """Whether `terms` are all the space's."""
        return len(self.terms) == self.space.n_terms

    def collapsed(self) -> Marginal:
        """Give the marginal likelihood, for the answers that need one."""
        if self.marginal is None:
            raise HeredityError(
                "This needs a result with one collapsed likelihood, as ph.fit gives. "
                "With your own likelihood, use pm.sample_posterior_predictive and "
                "pm.compute_log_likelihood, and ph.Coefficients for a table of coefficients."
            )
        return self.marginal


def parts_of(n_chains: int, n_draws: int) -> list[tuple[int, slice]]:
    """Split a run into the parts that check each other: its chains, or a lone chain's halves."""
    if n_chains > 1:
        return [(chain, slice(0, n_draws)) for chain in range(n_chains)]
    return [(0, slice(0, n_draws // 2)), (0, slice(n_draws // 2, n_draws))]


def pool_tables(
    space: Space,
    models: sparse.csr_array,
    n_chains: int,
    tables: Sequence[Scored],
    base_score: float = 0.0,
    known: Scored | None = None,
) -> ModelTable:
    """Unite the tables of the parts that drew these models. A lone table can confirm nothing.

    The `known` models were scored before any draw, and so can confirm all.
    """
    pooled = merge(tables if known is None else [known, *tables])
    is_complete = len(pooled.key) == space.n_models
    part = np.zeros((n_chains, models.shape[0] // n_chains), dtype=np.int32)
    n_finders, finder = np.zeros((2, len(pooled.key)), dtype=np.int32)
    for i, (table, draws) in enumerate(zip(tables, parts_of(*part.shape), strict=False)):
        rows = find(pooled.key, table.key)
        rows = rows[rows >= 0]
        n_finders[rows] += 1
        part[draws] = finder[rows] = i
    if known is not None:
        n_finders[find(known.key, pooled.key) >= 0] = 2
    finder[(n_finders > 1) | is_complete] = -1
    row = find(pooled.key, keys_of(models)).reshape(part.shape)
    confirmed = (row >= 0) & (finder[row] != part)
    return ModelTable(
        pooled.models, pooled.score - base_score, finder, part, confirmed, is_complete
    )
