"""Counting and listing the models of a space that caps their size, one size after another."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_heredity.space.graph import TermGraph, as_models, ragged_rows

_MOST_LISTED = 1 << 18
_MOST_EDGES = 1 << 25


class _TooMany(Exception):
    pass


def count_capped(graph: TermGraph) -> int | None:
    """Count the models within the cap, or return None if that is infeasible.

    Only terms with children are listed. Any of the eligible others can fill the room that is left.
    """
    has_children = np.bincount(graph.parent, minlength=len(graph)) > 0
    kinds: Counter[tuple[int, int]] = Counter()
    try:
        for members, n_others in _by_size(graph, has_children, _MOST_LISTED, _MOST_EDGES):
            room = graph.max_size - members.shape[1]
            kinds.update((n, room) for n in n_others.tolist())
    except _TooMany:
        return None
    return sum(ways * _subsets(n, room) for (n, room), ways in kinds.items())


def list_models(graph: TermGraph) -> sparse.csr_array:
    """List every model, within the cap if there is one; count them first."""
    if not graph.is_capped:
        return as_models(graph.all_models())
    sizes = _by_size(graph, np.ones(len(graph), dtype=bool), math.inf, math.inf)
    return sparse.vstack([_as_rows(members, len(graph)) for members, _ in sizes], format="csr")


def in_batches(graph: TermGraph, n_batches: int) -> Iterator[np.ndarray]:
    """Yield the indicators of those models, a few at a time."""
    models = list_models(graph)
    for rows in np.array_split(np.arange(models.shape[0]), n_batches):
        yield models[rows].toarray()


def _by_size(
    graph: TermGraph, listed: np.ndarray, most: float, most_edges: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the models of each size in the `listed` terms, with how many others each could add."""
    needs, n_terms = graph.n_parents - graph.may_miss, len(graph)
    links = np.ones(len(graph.child), np.int8), (graph.parent, graph.child)
    children = sparse.csr_array(links, shape=(n_terms, n_terms))
    free, n_free_others = np.flatnonzero(listed & (needs <= 0)), (~listed & (needs <= 0)).sum()
    members = np.zeros((1, 0), dtype=np.int32)
    while len(members) and members.shape[1] < graph.max_size:
        # A model grows only by terms after its own, and so is reached once.
        last = members.max(axis=1, initial=-1)
        n_later = len(free) - np.searchsorted(free, last, side="right")
        most -= n_later.sum()
        if most < 0 or np.diff(children.indptr)[members].sum() > most_edges:
            raise _TooMany
        present = (_as_rows(members, n_terms) @ children).tocoo()
        freed = (needs[present.col] > 0) & (present.data >= needs[present.col])
        row, term = present.row[freed], present.col[freed]
        yield members, n_free_others + np.bincount(row[~listed[term]], minlength=len(members))

        grows = listed[term] & (term > last[row])
        if (most := most - grows.sum()) < 0:
            raise _TooMany
        source = np.repeat(np.arange(len(members)), n_later)
        from_the_end = np.arange(len(source)) - np.cumsum(n_later)[source]
        added = np.append(free[from_the_end], term[grows]).astype(np.int32)
        members = np.column_stack([members[np.append(source, row[grows])], added])
    yield members, np.zeros(len(members), dtype=np.int64)


def _as_rows(members: np.ndarray, n_terms: int) -> sparse.csr_array:
    return ragged_rows(members.ravel(), members.shape[1] * np.arange(len(members) + 1), n_terms)


def _subsets(n: int, most: int) -> int:
    """Count the subsets of `n` things that have at most `most` of them."""
    total = ways = 1
    for size in range(min(n, most)):
        ways = ways * (n - size) // (size + 1)
        total += ways
    return total
