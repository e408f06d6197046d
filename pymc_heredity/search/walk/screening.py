"""Where the ancestry and swap jumps look: fixed before the chain starts, so any choice is valid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_heredity.space.graph import TermGraph
from pymc_heredity.space.space import Space

_ROUNDS = 6
_ADDED_PER_ROUND = 10
_MOST_SCREENED = 256
_SIGNIFICANT = 4.0
_COPIES_PER_SWAP = 3


class ProposalWeights(NamedTuple):
    """The terms that stood out in a screen, and each predictor's partners, with running weights.

    `n_swaps` is how many swaps a pass of a scan is worth.
    """

    rows: np.ndarray
    order: np.ndarray
    screened: np.ndarray
    screened_weight: np.ndarray
    partner_weight: np.ndarray
    n_swaps: int


def new_proposal_weights(
    space: Space, evidence: np.ndarray | None = None, likeness: np.ndarray | None = None
) -> ProposalWeights:
    """Weigh terms by their `evidence` from `screen`, and predictors by their `likeness`."""
    graph, n_predictors = space.graph, len(space.predictors)
    screened, weight = np.empty(0, dtype=np.int64), np.empty(0)
    if evidence is not None:
        screened = np.flatnonzero(graph.n_parents)
        if len(screened) > _MOST_SCREENED:
            screened = np.sort(
                screened[np.argpartition(evidence[screened], -_MOST_SCREENED)[-_MOST_SCREENED:]]
            )
        # Terms that are clearly real get equal turns.
        weight = np.exp(np.minimum(evidence[screened], _threshold(len(graph))) / 2)
    partners = np.zeros((n_predictors, n_predictors)) if likeness is None else likeness**2
    partners = (partners + 0.01 / n_predictors) * (1 - np.eye(n_predictors))
    return ProposalWeights(
        np.ascontiguousarray(space.rows, dtype=np.int32),
        graph.order,
        screened,
        _running(weight),
        _running(partners),
        1 + int((partners.max(axis=1) ** 2).sum() / _COPIES_PER_SWAP),
    )


def _running(weights: np.ndarray) -> np.ndarray:
    totals = np.cumsum(weights, axis=-1)
    return totals / np.maximum(totals[..., -1:], 1e-300)


def _threshold(n_terms: int) -> float:
    return 2 * np.log(n_terms + 1) + _SIGNIFICANT


def screen(
    graph: TermGraph,
    first: np.ndarray,
    y: np.ndarray,
    n: int,
    products: Callable[[np.ndarray], np.ndarray],
    columns: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Give each term's largest squared z score against the residuals of a greedy fit.

    Each round adds the significant terms with their ancestors, which uncovers weaker ones.
    `products` multiplies a vector by every unit column, and `columns` builds some of them.
    """
    evidence, chosen, residual = np.zeros(len(graph)), np.zeros(len(graph), dtype=bool), y
    for _ in range(_ROUNDS if len(graph) else 0):
        squares = n * products(residual) ** 2 / max(residual @ residual, 1e-300)
        z = np.maximum.reduceat(squares, first[:-1])
        evidence = np.maximum(evidence, z)
        new = np.flatnonzero(~chosen & (z > _threshold(len(graph))))
        new = new[np.argsort(-z[new])[:_ADDED_PER_ROUND]]
        if len(new) == 0:
            break
        chosen[graph.with_ancestors(new)] = True
        active = columns(np.flatnonzero(np.repeat(chosen, np.diff(first))))
        if 2 * active.shape[1] > n:
            break
        residual = y - active @ np.linalg.lstsq(active, y, rcond=None)[0]
    return evidence
