"""The one mechanism behind every model prior: terms fall into cells, and each cell is a factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from pymc_heredity.space.graph import TermGraph
from pymc_heredity.space.monomials import distinct_rows


@dataclass(frozen=True, eq=False)
class Cells:
    """A model prior laid over a space.

    A cell holds the eligible terms that share a group and hyperparameters. Ineligible terms go
    to one further cell, numbered ``len(a)``, so a model obeys heredity when that cell has none
    of its terms. Under a cap on size, probabilities are not renormalised: the constant is seldom
    known, and cancels from the posterior.

    Attributes
    ----------
    cell_of : ndarray
        A term's cell, indexed by the term and by how many of its parents are missing.
    a, b : ndarray
        Each cell's hyperparameters, before "ch" is added to `b`.
    ch_start, ch_stop : ndarray
        The run of cells whose eligible terms "ch" counts; empty for a numeric `b`.
    exchangeable : bool
        Whether the terms of a cell share one beta-distributed probability, or are independent.
    uniform : float or None
        For EPP, the log probability of every model. The cells then only describe a proposal.
    parts, weights : tuple
        For a mixture, what it mixes. Its own cells then only count terms for theirs.
    """

    graph: TermGraph
    cell_of: np.ndarray
    a: np.ndarray
    b: np.ndarray
    ch_start: np.ndarray
    ch_stop: np.ndarray
    exchangeable: bool
    uniform: float | None = None
    parts: tuple["Cells", ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def has_uniform(self) -> bool:
        """Whether the prior or a part of it is EPP, which cannot be drawn from by cells."""
        return any(part.uniform is not None for part in self.parts or [self])

    def logp(self, gamma: np.ndarray) -> float:
        """Give the log probability of one model from the definition."""
        if self.parts:
            return float(logsumexp(np.log(self.weights) + [x.logp(gamma) for x in self.parts]))
        cell = self.cell_of[np.arange(len(gamma)), self.graph.missing(gamma)]
        eligible = np.bincount(cell, minlength=len(self.a) + 1)
        included = np.bincount(cell[gamma], minlength=len(self.a) + 1)
        if included[-1] or included.sum() > self.graph.max_size:
            return -np.inf
        if self.uniform is not None:
            return self.uniform
        before = np.concatenate([[0], np.cumsum(eligible)])
        b = self.b + before[self.ch_stop] - before[self.ch_start]
        used = eligible[:-1] > 0
        a, b, n, i = self.a[used], b[used], eligible[:-1][used], included[:-1][used]
        if self.exchangeable:
            factors = _log_rising(a, i) + _log_rising(b, n - i) - _log_rising(a + b, n)
        else:
            factors = i * np.log(a) + (n - i) * np.log(b) - n * np.log(a + b)
        return float(factors.sum())


def common_refinement(priors: Sequence[Cells]) -> Cells:
    """Give cells of which each prior's are unions."""
    by_entry = np.column_stack([cells.cell_of.ravel() for cells in priors])
    # Every prior numbers its ineligible cell last, so that row sorts last too.
    rows, cell = distinct_rows(np.vstack([by_entry, [len(cells.a) for cells in priors]]))
    cell_of = cell[:-1].reshape(priors[0].cell_of.shape).astype(np.int32)
    ones, none = np.ones(len(rows) - 1), np.zeros(len(rows) - 1, dtype=np.int64)
    return Cells(priors[0].graph, cell_of, ones, ones, none, none, True)


def _log_rising(x: np.ndarray, k: np.ndarray) -> np.ndarray:
    return gammaln(x + k) - gammaln(x)
