"""The method done slowly from its definitions, sharing no code with the package.

A term is a tuple of exponents, and a model is a frozenset of selectable terms.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.special import betaln, logsumexp

import pymc_heredity as ph


def parents(term):
    return [(*term[:j], e - 1, *term[j + 1 :]) for j, e in enumerate(term) if e]


class Space:
    def __init__(self, space):
        self.space = space
        self.terms = [self.exponents(label) for label in space.terms]
        self.base = {(0,) * len(space.predictors), *map(self.exponents, space.base)}
        self.needs = all if space.heredity == "strong" else any
        self.models = [frozenset()]
        for term in sorted(self.terms, key=sum):
            self.models += [m | {term} for m in self.models if self.eligible(m, term)]
        self.index = {model: i for i, model in enumerate(self.models)}
        self.gamma = np.array([[term in model for term in self.terms] for model in self.models])

    def exponents(self, label):
        powers = dict((*part.split("^"), 1)[:2] for part in label.split(":"))
        return tuple(int(powers.get(name, 0)) for name in self.space.predictors)

    def labels(self, model):
        return tuple(x for x, t in zip(self.space.terms, self.terms, strict=True) if t in model)

    def eligible(self, model, term):
        return self.needs(p in model or p in self.base for p in parents(term))

    def switchable(self, model):
        return [term for term in self.terms if model ^ {term} in self.index]

    def log_prior(self, prior, model):
        kind = type(prior).__name__
        if kind == "EPP":
            return -math.log(len(self.models))
        if kind == "MixturePrior":
            return logsumexp([self.log_prior(x, model) for x in prior.priors], b=prior.weights)
        groups = defaultdict(list)
        for term in (t for t in self.terms if self.eligible(model, t)):
            absent = sum(p not in model and p not in self.base for p in parents(term))
            m = absent if getattr(prior, "parent_penalty", False) else 0
            shape = tuple(sorted(e for e in term if e))
            key = {"HUP": 0, "HLP": (sum(term), len(shape)), "HTP": shape}.get(kind, sum(term))
            groups[key, 0 if kind == "HIP" else m].append((term, m))

        total = 0.0
        for (key, _), members in groups.items():
            ch = len(self.terms) if kind == "HUP" else len(members)
            for batch in [[x] for x in members] if kind == "HIP" else [members]:
                term, m = batch[0]
                [label] = self.labels({term})
                a, b = _value(prior.a, label, key, 1), _value(prior.b, label, key, "ch")
                b = (ch if b == "ch" else b) + 2 * m
                i = sum(t in model for t, _ in batch)
                total += betaln(a + i, b + len(batch) - i) - betaln(a, b)
        return total

    def log_priors(self, prior):
        return np.array([self.log_prior(prior, model) for model in self.models])

    def log_bayes_factors(self, data, response, coef_prior=None):
        x = data[list(self.space.predictors)].to_numpy(float)
        x = (x - x.mean(axis=0)) / x.std(axis=0)

        def matrix(model):
            return np.column_stack([(x**term).prod(axis=1) for term in [*self.base, *model]])

        y = data[response].to_numpy(float)
        return log_bayes_factors(y, map(matrix, self.models), coef_prior)


def _value(given, label, key, default):
    return given.get(label, given.get(key, default)) if isinstance(given, Mapping) else given


def log_bayes_factors(y, matrices, coef_prior=None):
    """Score design matrices, the base first. The integral has tests of its own."""
    ranks, rss = [], []
    for matrix in matrices:
        solution, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-10)
        ranks.append(rank)
        rss.append(((y - matrix @ solution) ** 2).sum())
    ratios = np.minimum(np.array(rss) / rss[0], 1)
    return (coef_prior or ph.Intrinsic()).log_bayes_factor(len(y), ranks, ranks[0], ratios)


def normalised(log_weights):
    return np.exp(log_weights - logsumexp(log_weights))


def _local_proposal(space, posterior, weight, order=None):
    q = np.zeros((len(posterior), len(posterior)))
    for i, model in enumerate(space.models):
        terms = [t for t in space.switchable(model) if order in (None, sum(t))]
        near = [i, *(space.index[model ^ {term}] for term in terms)]
        total = posterior[near].sum()
        informed = posterior[near] / total if total else 1 / len(near)
        q[i, near] = weight * informed + (1 - weight) / len(near)
    return q


def _ancestors(space, term):
    below = [t for t in space.terms if t != term and all(np.less_equal(t, term))]
    return sorted(below, key=space.terms.index, reverse=True)


def _ancestry_paths(space, screening):
    turns = np.full(len(space.terms), 0.25 / len(space.terms))
    turns[screening.screened] += 0.75 * np.diff(screening.screened_weight, prepend=0)
    for term, turn in zip(space.terms, turns, strict=True):
        ancestors = _ancestors(space, term)
        for model in (m for m in space.models if m >= {term, *ancestors}):
            ends = [(model - {term}, turn)] * (model - {term} in space.index)
            for ancestor in ancestors:
                free = [(end, q / 2) for end, q in ends if end - {ancestor} in space.index]
                ends = [x for x in ends if x[0] - {ancestor} not in space.index]
                ends += free + [(end - {ancestor}, q) for end, q in free]
            for end, q in ends:
                yield space.index[model], space.index[end], q, turn
                yield space.index[end], space.index[model], turn, q


def _swap_paths(space, screening):
    partner = np.diff(screening.partner_weight, axis=1, prepend=0)

    def chance(model, i, j):
        used = {k for term in model for k in np.flatnonzero(term)}
        return ((i in used) * partner[i, j] + (j in used) * partner[j, i]) / max(len(used), 1)

    for model, (i, j) in itertools.product(
        space.models, itertools.combinations(range(len(partner)), 2)
    ):
        order = [{i: j, j: i}.get(k, k) for k in range(len(partner))]
        image = frozenset(tuple(term[k] for k in order) for term in model)
        if image in space.index and chance(model, i, j):
            yield space.index[model], space.index[image], chance(model, i, j), chance(image, i, j)


def _drawn_from(prior):
    if isinstance(prior, ph.MixturePrior):
        weights = np.multiply(prior.weights, [part != ph.EPP() for part in prior.priors])
        return ph.MixturePrior(prior.priors, weights)
    return ph.HIP(1, 1) if prior == ph.EPP() else prior


def _paths(kind, space, prior, posterior, weight, screening):
    """Yield each proposal's start, end, probability, and the probability of its way back."""
    n = len(posterior)
    if kind in ("ancestry", "swap"):
        yield from (_ancestry_paths if kind == "ancestry" else _swap_paths)(space, screening)
        return
    if kind == "global":
        draw = np.exp(space.log_priors(_drawn_from(prior)))
        for i, j in itertools.product(range(n), repeat=2):
            yield i, j, draw[j], draw[i]
        return
    orders = sorted({sum(term) for term in space.terms}) if kind == "intermediate" else [None]
    steps = [_local_proposal(space, posterior, weight, order) for order in orders]
    for sequence in (steps, steps[::-1]):
        paths = [(i, i, 0.5, 0.5) for i in range(n)]
        for q in sequence:
            paths = [
                (i, k, forth * q[j, k], back * q[k, j])
                for i, j, forth, back in paths
                for k in np.flatnonzero(q[j])
            ]
        yield from paths


def transition_matrix(kind, space, prior, posterior, weight=0.5, hastings=True, screening=None):
    matrix = np.zeros((len(posterior), len(posterior)))
    for i, j, forth, back in _paths(kind, space, prior, posterior, weight, screening):
        correction = back / forth if hastings else 1
        accept = min(1, posterior[j] * correction / posterior[i]) if posterior[i] else 1
        matrix[i, j] += forth * accept
        matrix[i, i] += forth * (1 - accept)
    if kind not in ("local", "intermediate", "global"):
        # The other jumps may make no proposal.
        matrix += np.diag(1 - matrix.sum(axis=1))
    return matrix
