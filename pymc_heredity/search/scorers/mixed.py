"""A mixed model as a scorer: the Gaussian one, on columns that are whitened given theta.

Between jumps, `_update` makes Metropolis updates of theta given the model, and whitens again.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined_early
from pymc_heredity.search.runtime.vectors import copy, dot, normalise, project_out
from pymc_heredity.search.scorers.gaussian import (
    GaussianScorer,
    score_gaussian,
    score_gaussian_neighbours,
)
from pymc_heredity.search.scorers.interface import register_scorer
from pymc_heredity.search.scorers.whitening import Whitening, factorise, whiten

LARGEST = 12.0
"""Beyond a ratio of e^12 between standard deviations, whitening would look like aliasing."""

TUNING = np.dtype([("log_step", "f8"), ("count", "i8")])
_ACCEPTANCE = 0.3
# Below this much work for a factor, an update costs little beside the jumps.
_CHEAP = 1000


class Mixed(NamedTuple):
    """The scorer. `base` has room for the whitened `base_columns`, and `dof` is n less their count.

    `factor` is the covariance's under `theta`, and `log_weight` is what `factorise` gave for it.
    An update changes the entries of theta that `turns` lists, one at a time.
    """

    gaussian: GaussianScorer
    whitening: Whitening
    base_columns: np.ndarray
    base: np.ndarray
    dof: int
    all_terms: np.ndarray
    theta: np.ndarray
    factor: np.ndarray
    log_weight: np.ndarray
    proposed_factor: np.ndarray
    turns: np.ndarray
    tuning: np.ndarray


@compiled
def _beyond(base: np.ndarray, x: np.ndarray) -> None:
    for _ in range(2):
        project_out(base, x)


@compiled
def _observe(s: Mixed, factor: np.ndarray, terms: np.ndarray) -> float:
    """Give the Gaussian scorer these terms' columns, and give the base model's log likelihood."""
    w, columns, log_likelihood = s.whitening, s.gaussian.columns, 0.0
    for i, column in enumerate(s.base_columns):
        whiten(w, factor, column, s.base[i])
        _beyond(s.base[:i], s.base[i])
        log_likelihood -= math.log(normalise(s.base[i]))
    whiten(w, factor, len(w.columns) - 1, columns.y)
    _beyond(s.base, columns.y)
    log_likelihood -= s.dof * math.log(normalise(columns.y))

    first, skipped = columns.first, len(w.columns) - 1 - len(columns.vectors)
    for at, term in enumerate(terms):
        for j in range(first[term], first[term + 1]):
            # As in any design, a column has unit length once centred, and then loses the base.
            vector = columns.vectors[j]
            whiten(w, factor, skipped + j, vector)
            project_out(s.base[:1], vector)
            normalise(vector)
            _beyond(s.base, vector)
            for other in terms[: at + 1]:
                for k in range(first[other], min(first[other + 1], j + 1)):
                    columns.gram[j, k] = columns.gram[k, j] = dot(vector, columns.vectors[k])
            columns.xy[j], columns.square[j] = dot(vector, columns.y), columns.gram[j, j]
    return log_likelihood


@inlined_early
def _log_likelihood(s: Mixed, factor: np.ndarray, members: np.ndarray) -> float:
    return _observe(s, factor, members) + score_gaussian(s.gaussian, members)


@compiled
def _update(
    s: Mixed, members: np.ndarray, rng: np.random.Generator, tuning: bool, state: np.ndarray
) -> None:
    here = s.log_weight[0] + _log_likelihood(s, s.factor, members)
    for j in s.turns:
        before, step, accepted = s.theta[j], s.tuning[j], False
        # Steps of nearly one length mix faster than normal ones, which are often too short.
        length = math.exp(step.log_step) * (1 + 0.3 * rng.standard_normal())
        s.theta[j] += length if rng.random() < 0.5 else -length
        if abs(s.theta[j]) <= LARGEST:
            log_weight = factorise(s.whitening, s.theta, s.proposed_factor)
            there = log_weight + _log_likelihood(s, s.proposed_factor, members)
            accepted = here - there < rng.standard_exponential()
        if accepted:
            here, s.log_weight[0] = there, log_weight
            copy(s.proposed_factor, s.factor)
        else:
            s.theta[j] = before
        if tuning:
            step.log_step += (accepted - _ACCEPTANCE) / (1 + step.count / 10) ** 0.6
            step.count += 1
    _observe(s, s.factor, s.all_terms)
    copy(s.theta, state)


@inlined_early
def _score_model(s: Mixed, members: np.ndarray) -> float:
    return score_gaussian(s.gaussian, members)


@inlined_early
def _score_neighbours(s: Mixed, members: np.ndarray, switched: np.ndarray, out: np.ndarray) -> None:
    score_gaussian_neighbours(s.gaussian, members, switched, out)


register_scorer(Mixed, _score_model, _score_neighbours, _update)


@entry_point
def _start(s: Mixed) -> None:
    s = by_reference(s)
    s.log_weight[0] = factorise(s.whitening, s.theta, s.factor)
    _observe(s, s.factor, s.all_terms)


def new_mixed(
    gaussian: GaussianScorer, w: Whitening, base_columns: np.ndarray, n: int, theta: np.ndarray
) -> Mixed:
    """Make a scorer that starts from `theta`, around one whose columns it will overwrite."""
    n_turns = 2 * len(theta) + 1 if w.patterns.shape[1] * w.width < _CHEAP else max(len(theta), 2)
    scorer = Mixed(
        gaussian,
        w,
        base_columns,
        base=np.empty((len(base_columns), w.columns.shape[1])),
        dof=n - len(base_columns),
        all_terms=np.arange(len(gaussian.columns.first) - 1, dtype=np.int32),
        theta=theta,
        factor=np.empty(w.patterns.shape[1]),
        log_weight=np.empty(1),
        proposed_factor=np.empty(w.patterns.shape[1]),
        turns=np.resize(np.arange(len(theta)), n_turns),
        tuning=np.zeros(len(theta), TUNING),
    )
    _start(scorer)
    return scorer
