"""What a search found, as plain arrays: the content of a result without its container."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.design import Design
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.search.scored import Scored, find, keys_of, merge
from pymc_heredity.space.model_space import ModelSpace


class ModelTable(NamedTuple):
    """The scored models, with the evidence on what they miss.

    `confirmed` marks each draw whose model is in the table for a reason other than that draw: an
    independent chain scored it too, or it was enumerated. The other draws stand for the posterior
    mass that the table lacks.
    """

    models: sparse.csr_array
    log_bayes_factor: np.ndarray
    confirmed: np.ndarray
    is_complete: bool


class Exact(NamedTuple):
    """The sums of an enumeration, under the prior of the run."""

    log_evidence: float
    inclusion: np.ndarray


class Regression(NamedTuple):
    """The data and the coefficient prior of a collapsed likelihood."""

    design: Design
    coef_prior: CoefficientPrior


@dataclass(frozen=True, eq=False)
class Run:
    """Draws by chain and draw, with all that is needed to turn them into answers.

    There are no Bayes factors, and so no table, when the likelihood of the indicators depends on
    other unknowns.
    """

    space: ModelSpace
    prior: ModelPrior
    gamma: np.ndarray
    conditional: np.ndarray
    log_bayes_factor: np.ndarray | None = None
    table: ModelTable | None = None
    exact: Exact | None = None
    regression: Regression | None = None
    settings: dict[str, Any] = field(default_factory=dict)


def as_rows(gamma: np.ndarray) -> sparse.csr_array:
    """Give draws as sparse rows, one chain after another."""
    return sparse.csr_array(gamma.reshape(int(np.prod(gamma.shape[:-1])), gamma.shape[-1]))


def parts_of(n_chains: int, n_draws: int) -> list[tuple[int, slice]]:
    """Split a run into the parts that check each other: its chains, or a lone chain's halves."""
    if n_chains > 1:
        return [(chain, slice(0, n_draws)) for chain in range(n_chains)]
    return [(0, slice(0, n_draws // 2)), (0, slice(n_draws // 2, n_draws))]


def pool_tables(
    space: ModelSpace, gamma: np.ndarray, tables: Sequence[Scored], base_score: float = 0.0
) -> ModelTable:
    """Unite the tables of a run's parts, which follow `parts_of`. A lone one confirms nothing."""
    pooled = merge(tables)
    keys = keys_of(as_rows(gamma))
    found = np.array([find(table.key, keys) >= 0 for table in tables])
    found = found.reshape(len(tables), *gamma.shape[:2])
    for part, (chain, draws) in enumerate(parts_of(*gamma.shape[:2])):
        found[min(part, len(tables) - 1), chain, draws] = False
    kept = (find(pooled.key, keys) >= 0).reshape(gamma.shape[:2])
    is_complete = space._census is not None and space._census.count == len(pooled.key)
    confirmed = kept & (found.any(axis=0) | is_complete)
    return ModelTable(pooled.models, pooled.score - base_score, confirmed, is_complete)
