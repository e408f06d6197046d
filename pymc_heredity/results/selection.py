"""Choosing terms or models from the posterior."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_heredity.errors import HeredityError, check_count, check_number
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results import store
from pymc_heredity.results.diagnostics import reweighted
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.space.graph import TermGraph
from pymc_heredity.space.model_space import ModelSpace

Using = str | int | Iterable[str]

_MAX_AVERAGED = 4000


def select(idata: Any, fdr: float = 0.05, *, prior: ModelPrior | None = None) -> tuple[str, ...]:
    """Select terms at a Bayesian false discovery rate.

    Terms are taken from the most probable down, each with the parents that heredity needs, for
    as long as the expected share of false ones among those taken is at most `fdr`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    fdr : float
        Between 0 and 1.
    prior : model prior, optional
        Reweight to this prior.

    Returns
    -------
    tuple of str
        A model of the space, which `coefficients` and `predict` take as ``using=``.
    """
    return selected(reweighted(store.read(idata), prior), fdr)


def selected(posterior: Posterior, fdr: float) -> tuple[str, ...]:
    """Give the labels that `select` gives."""
    fdr, space = check_number("fdr", fdr, 0, 1), posterior.run.space
    probability = posterior.inclusion().probability
    gamma = np.zeros(len(probability), dtype=bool)
    for term in np.argsort(-probability, kind="stable"):
        larger = gamma.copy()
        _add_with_parents(space._graph, larger, term, probability)
        if 1 - probability[larger].mean() > fdr:
            break
        gamma = larger
    return space._labels(gamma)


def median_model(posterior: Posterior) -> np.ndarray:
    """Give the terms of probability 1/2 or more, with the parents that heredity needs."""
    probability = posterior.inclusion().probability
    gamma = np.zeros(len(probability), dtype=bool)
    for term in np.flatnonzero(probability >= 0.5).tolist():
        _add_with_parents(posterior.run.space._graph, gamma, term, probability)
    return gamma


def _add_with_parents(
    graph: TermGraph, gamma: np.ndarray, term: int, probability: np.ndarray
) -> None:
    """Add a term and, the most probable first, as many of its absent parents as it needs."""
    absent = [
        parent for parent in graph.parent_table[term, : graph.n_parents[term]] if not gamma[parent]
    ]
    absent.sort(key=lambda parent: -probability[parent])
    for parent in absent[: max(len(absent) - graph.may_miss[term], 0)]:
        _add_with_parents(graph, gamma, parent, probability)
    gamma[term] = True


def weighted_models(posterior: Posterior, using: Using) -> tuple[np.ndarray, np.ndarray]:
    """Give the models that `using` asks to average, as indicators and weights that sum to one."""
    if isinstance(using, str) and using == "median":
        return median_model(posterior)[None], np.ones(1)
    if isinstance(using, str) and using == "average":
        models = posterior.distribution
    elif isinstance(using, str) and using == "best":
        models = posterior.models().best(1)
    elif isinstance(using, numbers.Integral):
        models = posterior.models().best(check_count("using", using))
    elif isinstance(using, Iterable) and not isinstance(using, str):
        return _named_model(posterior.run.space, using)[None], np.ones(1)
    else:
        raise HeredityError(
            'using must be "average", "best", "median", a number of top models or a list of '
            f"terms, not {using!r}."
        )
    weights = resample(models.probability / models.probability.sum(), _MAX_AVERAGED)
    rows = np.flatnonzero(weights)
    return models.gamma[rows].toarray(), weights[rows]


def _named_model(space: ModelSpace, terms: Iterable[str]) -> np.ndarray:
    gamma = space._whole._member(terms)
    if space._kept is None:
        return gamma
    if lost := np.setdiff1d(np.flatnonzero(gamma), space._kept).tolist():
        raise HeredityError(
            f"This result keeps only the terms that were drawn, and {space._whole.terms[lost[0]]} "
            "never was. To estimate that model, fit a formula with just its terms."
        )
    return gamma[space._kept]


def resample(weights: np.ndarray, size: int) -> np.ndarray:
    """Keep at most `size` weights above zero: the large as they are, the small by a stride."""
    if np.count_nonzero(weights) <= size:
        return weights
    descending = np.sort(weights)[::-1]
    rest = np.cumsum(descending[::-1])[::-1][:size]
    strides = rest / (size - np.arange(size))
    stride = strides[np.argmax(descending[:size] <= strides)]
    small = weights <= stride
    hits = np.diff(np.floor(np.cumsum(weights * small) / stride + 0.5), prepend=0)
    thinned = np.where(small, hits * stride, weights)
    return thinned / thinned.sum()
