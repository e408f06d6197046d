"""Exact counts of a space's models, and the uniform draws that follow from them.

Counting is #P-hard in general, so each method prices its work first and declines what is too
much. Terms without children are never enumerated: each doubles the count once it is eligible.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import Protocol

import numpy as np
from scipy import sparse

from pymc_heredity.space.graph import TermGraph

_MAX_SUBSETS = 1 << 20
_MAX_CELLS = 1 << 26
_MAX_PROFILES = 100_000
_MAX_PROFILE_BITS = 1 << 32


class Census(Protocol):
    """The number of models in a space, with a way to draw them uniformly."""

    count: int

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw `size` models as rows of indicators."""


class _TooLarge(Exception):
    pass


def take_census(graph: TermGraph) -> Census | None:
    """Count a graph's models, or return None at once if that is infeasible."""
    for method in (_TwoLayers, _Components):
        try:
            return method(graph)
        except _TooLarge:
            continue
    return None


def _choose(rng: np.random.Generator, log_weights: np.ndarray, size: int) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return rng.choice(len(weights), size=size, p=weights / weights.sum())


def _toss_leaves(
    graph: TermGraph, gamma: np.ndarray, leaves: np.ndarray, rng: np.random.Generator
) -> None:
    gamma[:, leaves] = graph.eligible(gamma, leaves) & (rng.random((len(gamma), len(leaves))) < 0.5)


class _TwoLayers:
    """The closed form at degree 2: a sum over how many of each kind of main effect are in."""

    def __init__(self, graph: TermGraph) -> None:
        if graph.order.max(initial=0) > 2:
            raise _TooLarge
        self.graph = graph
        bound = graph.n_parents > graph.may_miss
        mains = np.unique(graph.parent[bound[graph.child]])
        self.leaves = np.setdiff1d(np.arange(len(graph)), mains, assume_unique=True)
        ends = np.searchsorted(mains, graph.parent_table[bound])
        single = graph.n_parents[bound] == 1
        own = np.bincount(ends[single, 0], minlength=len(mains))
        pairs = ends[~single].reshape(-1, 2)
        self.weak = bool(graph.may_miss.any())

        neighbours = _neighbours(len(mains), pairs)
        kinds = _interchangeable(own, neighbours)
        n_profiles = math.prod(len(kind) + 1 for kind in kinds)
        if n_profiles > _MAX_PROFILES or n_profiles * len(graph) > _MAX_PROFILE_BITS:
            raise _TooLarge
        self.kinds = [mains[kind] for kind in kinds]
        sizes = [len(kind) for kind in kinds]
        self.profiles = np.array(list(itertools.product(*(range(s + 1) for s in sizes))), np.int64)

        linked = np.array([[b[-1] in neighbours[a[0]] for b in kinds] for a in kinds], np.int64)
        linked = linked.reshape(len(kinds), len(kinds))
        if self.weak:
            crossed = len(pairs) - _links(linked, np.array(sizes, np.int64) - self.profiles)
        else:
            crossed = _links(linked, self.profiles)
        free = len(self.leaves) - int(bound.sum())
        tosses = free + crossed + self.profiles @ own[[kind[0] for kind in kinds]]

        binomials = [[math.comb(s, k) for k in range(s + 1)] for s in sizes]
        ways = [math.prod(chosen) for chosen in itertools.product(*binomials)]
        self.count = sum(w << t for w, t in zip(ways, tosses.tolist(), strict=True))
        self.log_weights = np.array([math.log(w) for w in ways]) + tosses * math.log(2)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        gamma = np.zeros((size, len(self.graph)), dtype=bool)
        profiles = self.profiles[_choose(rng, self.log_weights, size)]
        for kind, counts in zip(self.kinds, profiles.T, strict=True):
            gamma[:, kind] = rng.permuted(np.arange(len(kind)) < counts[:, None], axis=1)
        _toss_leaves(self.graph, gamma, self.leaves, rng)
        return gamma


def _links(linked: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Count the interactions among the main effects of each profile."""
    return (((profiles @ linked) * profiles).sum(axis=1) - profiles @ np.diag(linked)) // 2


def _neighbours(n_mains: int, pairs: np.ndarray) -> list[np.ndarray]:
    both = np.vstack([pairs, pairs[:, ::-1]])
    both = both[np.lexsort(both.T[::-1])]
    return np.split(both[:, 1], np.searchsorted(both[:, 0], np.arange(1, n_mains)))[:n_mains]


def _interchangeable(own: np.ndarray, neighbours: list[np.ndarray]) -> list[list[int]]:
    """Group main effects that have the same partners, whether or not they cross each other."""
    apart = [(own[i], "apart", near.tobytes()) for i, near in enumerate(neighbours)]
    shared = Counter(apart)
    kinds = defaultdict(list)
    for i, near in enumerate(neighbours):
        crossed = (own[i], "crossed", np.sort(np.append(near, i)).tobytes())
        kinds[apart[i] if shared[apart[i]] > 1 else crossed].append(i)
    return list(kinds.values())


class _Components:
    """Any degree: the product over groups of terms that share no parent."""

    def __init__(self, graph: TermGraph) -> None:
        self.graph = graph
        has_children = np.bincount(graph.parent, minlength=len(graph)) > 0
        self.leaves = np.flatnonzero(~has_children)
        edges = np.ones(len(graph.child)), (graph.child, graph.parent)
        links = sparse.coo_array(edges, shape=(len(graph), len(graph)))
        component = sparse.csgraph.connected_components(links, directed=False)[1]
        names, sizes = np.unique(component, return_counts=True)
        if len(graph) * (sizes > 1).sum() > _MAX_CELLS:
            raise _TooLarge
        budget = _Budget()
        self.parts = [
            _Layers(graph, np.flatnonzero(component == name), has_children, budget)
            for name in names[sizes > 1]
        ]
        self.count = math.prod(part.count for part in self.parts) << int((sizes == 1).sum())

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        gamma = np.zeros((size, len(self.graph)), dtype=bool)
        for part in self.parts:
            part.draw_into(gamma, rng)
        _toss_leaves(self.graph, gamma, self.leaves, rng)
        return gamma


class _Budget:
    def __init__(self) -> None:
        self.subsets = self.cells = 0

    def spend(self, subsets: int, width: int) -> None:
        self.subsets += subsets
        self.cells += subsets * width
        if self.subsets > _MAX_SUBSETS or self.cells > _MAX_CELLS:
            raise _TooLarge


class _Layers:
    """One component, order by order. A state is the set of eligible terms of one order."""

    def __init__(
        self, graph: TermGraph, terms: np.ndarray, has_children: np.ndarray, budget: _Budget
    ) -> None:
        layers = [terms[graph.order[terms] == j] for j in np.unique(graph.order[terms])]
        states = graph.eligible(np.zeros(len(graph), dtype=bool), layers[0])[None]
        leaf_counts = []
        self.choices: list[list[np.ndarray]] = []
        self.successors: list[list[np.ndarray]] = []
        for layer, above in itertools.pairwise(layers):
            leaf_counts.append((states & ~has_children[layer]).sum(axis=1))
            choices = [layer[state & has_children[layer]] for state in states]
            # A state costs as much Python time as a few dozen subsets.
            budget.spend(sum(max(1 << len(choice), 32) for choice in choices), len(above))
            reached = [_eligible_after(graph, choice, above) for choice in choices]
            states, successor = _distinct(np.vstack(reached))
            self.choices.append(choices)
            self.successors.append(np.split(successor, np.cumsum([len(r) for r in reached[:-1]])))

        completions = np.array([1 << k for k in states.sum(axis=1).tolist()], dtype=object)
        self.completions: list[np.ndarray] = []
        for successors, leaves in zip(self.successors[::-1], leaf_counts[::-1], strict=True):
            self.completions.insert(0, completions)
            totals = [
                completions[s].sum() << int(k) for s, k in zip(successors, leaves, strict=True)
            ]
            completions = np.array(totals, dtype=object)
        self.count = int(completions[0])

    def draw_into(self, gamma: np.ndarray, rng: np.random.Generator) -> None:
        state = np.zeros(len(gamma), dtype=np.int64)
        for choices, successors, completions in zip(
            self.choices, self.successors, self.completions, strict=True
        ):
            log_completions = np.array([math.log(c) for c in completions])
            following = np.empty_like(state)
            for s in np.unique(state):
                rows = np.flatnonzero(state == s)
                subset = _choose(rng, log_completions[successors[s]], len(rows))
                gamma[np.ix_(rows, choices[s])] = subset[:, None] >> np.arange(len(choices[s])) & 1
                following[rows] = successors[s][subset]
            state = following


def _eligible_after(graph: TermGraph, choice: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Mark the eligible terms of `above` for every subset of `choice`, counted in binary."""
    present = np.zeros((1, len(above)), dtype=np.int8)
    for term in choice:
        present = np.vstack([present, present + (graph.parent_table[above] == term).any(axis=1)])
    return present >= (graph.n_parents - graph.may_miss)[above].astype(np.int8)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    packed = np.packbits(rows, axis=1)
    keys = np.ascontiguousarray(packed).view(f"S{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse
