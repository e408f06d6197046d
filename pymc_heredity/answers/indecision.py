"""Whether a small design has decided, and if not, between which explanations.

Many models differ only in terms that do next to nothing. So each counts toward its *explanation*:
the smallest model within it whose Bayes factor is within `_WORTH` of the best of them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import listing
from pymc_heredity.priors.model import cells_of
from pymc_heredity.results.posterior import Models, Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.search.keys import keys_of
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.space.space import Space

# Any table of so few rows is small. A longer one is a design if each predictor has few values.
_FEW_ROWS, _MOST_RUNS, _MOST_LEVELS = 24, 100, 7
# Jeffreys: a Bayes factor below this is barely worth a mention.
_WORTH = 3.0
_DOUBT = 0.2
_MOST_SHOWN, _LEAST_SHOWN = 5, 0.03
_QUANTILES, _LEADING = 2000, 500
_TIED = 1e-6

POOLING = "An explanation's probability includes the models that only add idle terms to it."
_DEFAULT_PRIORS = (
    "If this is an experiment, fit it with experiment=True: the default prior expects few active "
    "terms, and a few runs seldom overturn that."
)
_SEPARATE = "ph.follow_up gives the next runs that best tell the rivals apart."
_LOOK_CLOSER = (
    "To see smaller effects, move the factors further, lessen the noise, or add runs, which "
    "ph.follow_up can choose."
)


class Indecision(NamedTuple):
    """What a small design left open: which of some `rivals` holds, or whether anything does."""

    has_signal: bool
    title: str
    finding: str
    rivals: pd.DataFrame
    advice: tuple[str, ...]

    @property
    def agreed(self) -> tuple[str, ...]:
        """The terms that the rivals share, leaving aside the one with no terms."""
        models = [terms for terms in self.rivals["terms"] if terms]
        if len(models) < 2:
            return ()
        return tuple(term for term in models[0] if all(term in other for other in models))

    @property
    def agreement(self) -> str:
        """A sentence with a place for the `agreed` terms."""
        if all(self.rivals["terms"]):
            return "They agree on {}."
        return "Those with any terms agree on {}."


def is_small_design(run: Run) -> bool:
    """Tell whether a result is of an experiment, or of a table that may well be one."""
    if run.marginal is None:
        return False
    design = run.marginal.design
    if run.settings.get("experiment") or design.reduction.n <= _FEW_ROWS:
        return True
    return design.reduction.n <= _MOST_RUNS and all(
        len(np.unique(column)) <= _MOST_LEVELS for column in design.rows.values.T
    )


def indecision(posterior: Posterior) -> Indecision | None:
    """Say what a small design left open, if anything.

    It is undecided if `_DOUBT` of the probability goes to explanations that lack part of the
    leading one, or to any single other one. Failing that, if most goes to the empty explanation,
    there is no sign of an effect. An empty best model is never passed over in silence.
    """
    run = posterior.run
    if not run.labels or not is_small_design(run):
        return None
    models, probability = explanations(posterior)
    leaves = _leaves(models, run.space)
    disputes = np.diff(models[:, leaves[[0]].indices].indptr) < leaves[[0]].nnz
    is_contested = max(probability[disputes].sum(), probability[1:].max(initial=0)) >= _DOUBT
    is_empty = models[[0]].nnz == 0
    finds_nothing = is_empty or posterior.models().best(1, run.space).gamma.nnz == 0
    if not (is_contested or finds_nothing):
        return None
    has_signal = bool(is_contested or not is_empty or probability[0] < 0.5)
    shown = np.arange(min(len(probability), _MOST_SHOWN))
    shown = shown[(probability[shown] >= _LEAST_SHOWN) | (shown <= has_signal)]
    terms = [run.space.labels(np.sort(models[[i]].indices)) for i in shown]
    rivals = pd.DataFrame({"terms": terms, "probability": probability[shown]})
    advice = [_DEFAULT_PRIORS] * (finds_nothing and not run.settings.get("experiment"))
    if finds_nothing and len(names := _numbered_levels(run.collapsed().design)) > 1:
        advice.append(
            f"{listing(names)} were taken as numbers, whose interactions are only products. If "
            f"their levels are codes, or may interact in any way, write C({names[0]}) and so on."
        )
    advice.append(_SEPARATE if has_signal else _LOOK_CLOSER)
    n = run.collapsed().design.reduction.n
    if has_signal:
        title = "The design cannot decide"
        finding = f"These {n} runs leave the choice between different explanations open."
    else:
        title = "No clear sign of any effect" + " beyond the base" * bool(run.space.base)
        finding = f"That does not show that there is none: {n} runs can reveal only large effects."
    return Indecision(has_signal, title, finding, rivals, tuple(advice))


def _numbered_levels(design: DesignData) -> list[str]:
    """Name the numbers that have three to five equally common values, as in an orthogonal array."""
    counts = (np.unique(column, return_counts=True)[1] for column in design.rows.values.T)
    return [
        predictor.variable.name
        for predictor, count in zip(design.encoding.predictors, counts, strict=True)
        if predictor.levels is None and 3 <= len(count) <= 5 and np.ptp(count) <= 1 < count.min()
    ]


def explanations(posterior: Posterior) -> tuple[sparse.csr_array, np.ndarray]:
    """Give the explanations and their probabilities, most probable first."""
    run, found = posterior.run, posterior.distribution
    models, mass = _thinned(found)
    gamma, size = models.gamma, np.diff(models.gamma.indptr)
    score = models.log_bayes_factor
    if run.table is None or np.isnan(score).any():
        # Up to a constant, a Bayes factor is a model's probability over its prior.
        prior = log_priors(cells_of(run.prior, run.space), gamma)
        score = np.log(models.probability + 1e-300) - prior
    has = gamma[:, np.unique(gamma.indices)].toarray().astype(np.float32)
    within = np.where((1 - has[mass > 0]) @ has.T == 0, score, -np.inf)
    fits = within >= within.max(axis=1, keepdims=True) - np.log(_WORTH)
    within[~fits | (size > np.where(fits, size, size.max()).min(axis=1, keepdims=True))] = -np.inf
    # Aliases tie, and share a model that has both.
    is_best = within >= within.max(axis=1, keepdims=True) - _TIED
    probability = (mass[mass > 0] / is_best.sum(axis=1)) @ is_best

    def ranked(rows: np.ndarray) -> np.ndarray:
        by_name = gamma[rows] @ run.space.name_order
        return rows[np.lexsort([by_name, size[rows], -probability[rows].round(9)])]

    # Under weak heredity, which parents come with an interaction makes no new explanation.
    rows = ranked(np.flatnonzero(probability))
    _, first, kind = np.unique(keys_of(_leaves(gamma[rows], run.space)), True, True)
    probability[rows[first]] = np.bincount(kind, probability[rows])
    rows = ranked(rows[first])
    return gamma[rows], probability[rows]


def _thinned(models: Models) -> tuple[Models, np.ndarray]:
    """Keep the leading models with their mass, and an even sample of the rest with theirs."""
    order = np.argsort(-models.probability, kind="stable")
    mass = models.probability[order] / models.probability.sum()
    if (tail := np.cumsum(mass[_LEADING:])).size:
        at = np.searchsorted(tail, (np.arange(_QUANTILES) + 0.5) / _QUANTILES * tail[-1])
        mass[_LEADING:] = np.bincount(at, minlength=len(tail)) * tail[-1] / _QUANTILES
    is_kept = (mass > 0) | (np.diff(models.gamma.indptr)[order] == 0)
    return Models(*(field[order[is_kept]] for field in models)), mass[is_kept]


def _leaves(models: sparse.csr_array, space: Space) -> sparse.csr_array:
    """Keep the terms of each model that have no child in it."""
    graph = space.graph
    edges = np.ones(len(graph.child), bool), (graph.child, graph.parent)
    return models > models @ sparse.csr_array(edges, shape=(space.n_terms, space.n_terms))
