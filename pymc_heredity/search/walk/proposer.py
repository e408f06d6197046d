"""What the jumps that go to any model work with."""

from typing import NamedTuple

import numpy as np

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.prior.cursor import Cursor, new_cursor
from pymc_heredity.search.walk.screening import ProposalWeights


class Proposer(NamedTuple):
    """A jump leaves its proposal in `cursor`. `terms` and `predictors` are room to work in."""

    cursor: Cursor
    weights: ProposalWeights
    parents: np.ndarray
    terms: np.ndarray
    predictors: np.ndarray


def new_proposer(cells: Cells, weights: ProposalWeights, parents: np.ndarray) -> Proposer:
    """Make a proposer at the base model."""
    n_terms = len(cells.graph)
    predictors = np.empty((n_terms + 1) * cells.graph.order.max(initial=1), np.int32)
    return Proposer(new_cursor(cells), weights, parents, np.empty(n_terms, np.int32), predictors)
