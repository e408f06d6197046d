"""The graph of parents among a space's selectable terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_heredity.space import monomials


@dataclass(frozen=True, eq=False)
class TermGraph:
    """Which selectable terms wait for which. The intercept and base terms are never absent.

    Attributes
    ----------
    order : ndarray
        The order of each term, ascending.
    parent, child : ndarray
        The two ends of each edge, sorted by child.
    may_miss : ndarray
        How many of its parents each term can do without: the heredity condition.
    max_size : int
        The most terms that a model may have; without a cap, all of them.
    """

    order: np.ndarray
    parent: np.ndarray
    child: np.ndarray
    may_miss: np.ndarray
    max_size: int

    @classmethod
    def of(cls, rows: np.ndarray, heredity: str, max_size: int | None = None) -> "TermGraph":
        """Link selectable terms. A parent that is not among them is in the base."""
        child, parent_rows = monomials.lowered(rows)
        parent = monomials.find(rows, parent_rows)
        n_parents = np.bincount(child, minlength=len(rows))
        may_miss = n_parents - 1 if heredity == "weak" else np.zeros_like(n_parents)
        most = len(rows) if max_size is None else min(max_size, len(rows))
        return cls(monomials.orders(rows), parent[parent >= 0], child[parent >= 0], may_miss, most)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def is_capped(self) -> bool:
        """Whether `max_size` rules any model out."""
        return self.max_size < len(self)

    @cached_property
    def n_parents(self) -> np.ndarray:
        """The number of selectable parents of each term."""
        return np.bincount(self.child, minlength=len(self))

    @cached_property
    def parent_table(self) -> np.ndarray:
        """Each term's selectable parents in a row, padded with the number of terms."""
        table = np.full((len(self), self.n_parents.max(initial=1)), len(self))
        table[np.arange(table.shape[1]) < self.n_parents[:, None]] = self.parent
        return table

    def missing(self, gamma: np.ndarray, terms: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Count the absent parents of `terms` in each model along the last axis of `gamma`."""
        absent = np.zeros((*gamma.shape[:-1], len(self) + 1), dtype=bool)
        absent[..., :-1] = ~gamma
        return absent[..., self.parent_table[terms]].sum(axis=-1, dtype=np.int8)

    def eligible(self, gamma: np.ndarray, terms: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Mark the `terms` that have the parents they need."""
        return self.missing(gamma, terms) <= self.may_miss[terms]

    def removable(self, gamma: np.ndarray) -> np.ndarray:
        """Mark the terms of one model that none of its other terms depends on."""
        at_limit = gamma & (self.missing(gamma) == self.may_miss)
        needed = np.zeros(len(self), dtype=bool)
        needed[self.parent[at_limit[self.child]]] = True
        return gamma & ~needed

    def with_ancestors(self, terms: np.ndarray) -> np.ndarray:
        """List some terms with all their selectable ancestors, ascending."""
        found = parents = np.unique(terms)
        while len(parents := np.setdiff1d(self.parent_table[parents], [len(self)])):
            found = np.union1d(found, parents)
        return found

    def all_models(self, at_least: float = np.inf) -> np.ndarray:
        """List every model's indicators at once; count them first.

        With `at_least`, list only the models in as many of the first terms as make that number.
        """
        gamma = np.zeros((1, len(self)), dtype=bool)
        for term in range(len(self)):
            if len(gamma) >= at_least:
                return gamma[:, :term]
            with_term = gamma[self.eligible(gamma, slice(term, term + 1))[:, 0]]
            if self.is_capped:
                with_term = with_term[with_term.sum(axis=1) < self.max_size]
            with_term[:, term] = True
            gamma = np.vstack([gamma, with_term])
        return gamma

    def models(self) -> Iterator[np.ndarray]:
        """Yield every model's indicators, counting upwards in binary from the base model."""
        gamma = np.zeros(len(self), dtype=bool)
        while True:
            yield gamma.copy()
            addable = np.flatnonzero(self.eligible(gamma) & ~gamma)
            if len(addable) == 0:
                return
            gamma[addable[-1]] = True
            gamma[addable[-1] + 1 :] = False


def ragged_rows(terms: np.ndarray, starts: np.ndarray, n_terms: int) -> sparse.csr_array:
    """Make rows of indicators from their terms, laid end to end."""
    parts = np.ones(len(terms), dtype=bool), terms.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(starts) - 1, n_terms))


def as_models(gamma: Any, terms: np.ndarray | None = None, n_terms: int = 0) -> sparse.csr_array:
    """Give indicators as sparse rows. They are of every term, or of some `terms` of `n_terms`."""
    rows = sparse.csr_array(gamma.reshape(math.prod(gamma.shape[:-1]), gamma.shape[-1]))
    return rows if terms is None else ragged_rows(terms[rows.indices], rows.indptr, n_terms)
