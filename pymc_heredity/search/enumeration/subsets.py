"""Scoring all subsets of a few childless terms at once, in loops that vectorise."""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.prior import cursor as cur
from pymc_heredity.search.prior.cursor import Cursor
from pymc_heredity.search.runtime.jit import compiled, vectorised
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, log_bayes_factor

_MOST_TERMS = 10


class Subsets(NamedTuple):
    """Values by subset, whose bit i stands for ``terms[i]``.

    ``products[i, j]`` is the inner product of two columns with the subset projected out; y follows
    the last term. Subsets with equal counts in each cell share a `kind`, and so a prior.
    """

    terms: np.ndarray
    products: np.ndarray
    extra: np.ndarray
    kind: np.ndarray
    log_prior: np.ndarray
    score: np.ndarray
    log_posterior: np.ndarray
    weight: np.ndarray


def new_subsets() -> Subsets:
    """Make room for them."""
    size, side = 1 << _MOST_TERMS, _MOST_TERMS + 1
    extra = np.bitwise_count(np.arange(size)).astype(np.int64)
    terms, kind = np.empty(_MOST_TERMS, np.int64), np.zeros(size, np.int64)
    return Subsets(terms, np.empty((side, side, size)), extra, kind, *np.empty((4, size)))


@vectorised
def _eliminate(
    entry: np.ndarray, left: np.ndarray, right: np.ndarray, pivot: np.ndarray, out: np.ndarray
) -> None:
    for subset in range(len(out)):
        out[subset] = entry[subset] - left[subset] * right[subset] / pivot[subset]


@compiled
def _subset_log_prior(cursor: Cursor, subsets: Subsets, size: int, subset: int) -> float:
    value = 0.0
    for sign in (1, -1):
        for i, term in enumerate(subsets.terms[:size]):
            cursor.included[cursor.prior.cell_of[term, cursor.missing[term]]] += sign * (
                subset >> i & 1
            )
        value = cur.log_draw_probability(cursor) if sign > 0 else value
    return cur.log_prior(cursor.prior, value)


@compiled
def score_subsets(
    cursor: Cursor, table: BayesFactors, subsets: Subsets, size: int, rank: int
) -> None:
    """Score the cursor's model with each subset, doubling the subsets for each term."""
    products, kind, log_prior = subsets.products, subsets.kind, subsets.log_prior
    cell, stride, n_kinds = -1, 1, 1
    for v, term in enumerate(subsets.terms[:size]):
        half = 1 << v
        for i in range(v + 1, size + 1):
            for j in range(i, size + 1):
                entry = products[i, j]
                _eliminate(
                    entry, products[v, i], products[v, j], products[v, v], entry[half : 2 * half]
                )
        # A run of terms in one cell shares a digit of the kind.
        if cursor.prior.cell_of[term, cursor.missing[term]] != cell:
            cell, stride = cursor.prior.cell_of[term, cursor.missing[term]], n_kinds
        n_kinds += stride
        for subset in range(half):
            kind[half + subset] = kind[subset] + stride

    for at in range(n_kinds):
        log_prior[at] = np.nan
    rss, extra, scores, out = (
        products[size, size],
        subsets.extra,
        subsets.score,
        subsets.log_posterior,
    )
    for subset in range(1 << size):
        if math.isnan(log_prior[kind[subset]]):
            log_prior[kind[subset]] = _subset_log_prior(cursor, subsets, size, subset)
        scores[subset] = log_bayes_factor(table, rank + extra[subset], rss[subset])
        out[subset] = scores[subset] + log_prior[kind[subset]]


@vectorised
def add_marginals(subsets: Subsets, size: int, mass: np.ndarray) -> None:
    """Add to each term the weight of its subsets, folding the weights in half for each."""
    for v in range(size - 1, -1, -1):
        without, with_term, total = subsets.weight[: 1 << v], subsets.weight[1 << v :], 0.0
        for subset in range(len(without)):
            total += with_term[subset]
            without[subset] += with_term[subset]
        mass[subsets.terms[v]] += total
