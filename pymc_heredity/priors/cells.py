"""The one mechanism behind every model prior: terms fall into cells, and each cell is a factor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pymc_heredity.space.graph import TermGraph


@dataclass(frozen=True, eq=False)
class Cells:
    """A model prior laid over a space.

    A cell holds the eligible terms that share a group and hyperparameters. Ineligible terms go
    to one further cell, numbered ``len(a)``, so a model obeys heredity when that cell has none
    of its terms.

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
    """

    graph: TermGraph
    cell_of: np.ndarray
    a: np.ndarray
    b: np.ndarray
    ch_start: np.ndarray
    ch_stop: np.ndarray
    exchangeable: bool
    uniform: float | None = None

    def logp(self, gamma: np.ndarray) -> float:
        """Give the log probability of one model from the definition."""
        cell = self.cell_of[np.arange(len(gamma)), self.graph.missing(gamma)]
        eligible = np.bincount(cell, minlength=len(self.a) + 1)
        included = np.bincount(cell[gamma], minlength=len(self.a) + 1)
        if included[-1]:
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


def _log_rising(x: np.ndarray, k: np.ndarray) -> np.ndarray:
    return gammaln(x + k) - gammaln(x)
