"""The table of scored models, from which the posterior is renormalised."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.search.keys import distinct
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.walk.memo import Memo
from pymc_heredity.space.graph import ragged_rows

MAX_MODELS = 1 << 18


class Scored(NamedTuple):
    """Distinct models, as rows of indicators, with their hash keys and scores."""

    models: sparse.csr_array
    key: np.ndarray
    score: np.ndarray
    log_posterior: np.ndarray

    def take(self, rows: np.ndarray) -> "Scored":
        """Keep some rows."""
        return Scored(*(field[rows] for field in self))

    def ranking(self) -> np.ndarray:
        """List the rows, the most probable first."""
        return np.argsort(-self.log_posterior, kind="stable")


@entry_point
def _add_rows(start: np.ndarray, terms: np.ndarray, mass: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(mass)):
        for term in terms[start[row] : start[row + 1]]:
            out[term] += mass[row]


def mass_by_term(models: sparse.csr_array, mass: np.ndarray) -> np.ndarray:
    """Give ``models.T @ mass``, for which SciPy would first copy the indicators to floats."""
    out = np.zeros(models.shape[1])
    start, terms = (x.astype(np.int32, copy=False) for x in (models.indptr, models.indices))
    _add_rows(start, terms, mass, out)
    return out


def cutoffs(score: np.ndarray, log_posterior: np.ndarray) -> tuple[float, float]:
    """Give the score, and the log posterior, one of which a model must beat to be kept.

    A quarter of a full table goes by score alone, for the sake of other priors.
    """
    if (log_posterior > -np.inf).sum() <= MAX_MODELS:
        return -np.inf, -np.inf
    by_score, by_posterior = MAX_MODELS // 4 + 1, 3 * MAX_MODELS // 4 + 1
    return (
        np.partition(score, -by_score)[-by_score],
        np.partition(log_posterior, -by_posterior)[-by_posterior],
    )


def best_rows(score: np.ndarray, log_posterior: np.ndarray) -> np.ndarray:
    """Choose at most `MAX_MODELS` possible models, ascending."""
    least_score, least_posterior = cutoffs(score, log_posterior)
    return np.flatnonzero((score > least_score) | (log_posterior > least_posterior))


def _distinct_best(key: np.ndarray, score: np.ndarray, log_posterior: np.ndarray) -> np.ndarray:
    rows = distinct(key)[0]
    return rows[best_rows(score[rows], log_posterior[rows])]


def harvest(memo: Memo) -> Scored:
    """Collect the models at a memo's nodes and at the ends of its edges."""
    used, n_terms = memo.used[0], len(memo.term_keys)
    nodes, edges = memo.nodes[: used["nodes"]], memo.edges[: used["edges"]]
    expanded = np.flatnonzero(nodes["expanded"])
    runs = memo.scopes[expanded, -1]
    by_start = np.argsort(runs["start"])
    source = np.repeat(expanded[by_start], (runs["stop"] - runs["start"])[by_start])

    key = np.concatenate([nodes["key"], nodes["key"][source] ^ memo.term_keys[edges["term"]]])
    score = np.concatenate([nodes["score"], edges["score"]])
    log_posterior = np.concatenate([nodes["log_posterior"], edges["log_posterior"]])
    rows = _distinct_best(key, score, log_posterior)

    starts = np.append(nodes["first_member"], used["members"])
    at_nodes = ragged_rows(memo.members[: used["members"]], starts, n_terms)
    is_edge = rows >= len(nodes)
    edge = rows[is_edge] - len(nodes)
    switches = ragged_rows(edges["term"][edge], np.append(0, np.cumsum(is_edge)), n_terms)
    models = at_nodes[np.concatenate([rows[~is_edge], source[edge]])] != switches
    return Scored(models, key[rows], score[rows], log_posterior[rows])


def merge(tables: Sequence[Scored]) -> Scored:
    """Unite tables, within the cap."""
    if len(tables) == 1:
        return tables[0]
    models, *columns = zip(*tables, strict=True)
    key, score, log_posterior = map(np.concatenate, columns)
    joined = Scored(sparse.vstack(models, format="csr"), key, score, log_posterior)
    return joined.take(_distinct_best(key, score, log_posterior))
