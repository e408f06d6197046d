"""Choosing terms or models from the posterior."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import HeredityError, check_count, check_number
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.space.graph import TermGraph, as_models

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
    return selected(posterior_of(idata, prior), fdr)


def selected(posterior: Posterior, fdr: float) -> tuple[str, ...]:
    """Give the labels that `select` gives."""
    fdr, space = check_number("fdr", fdr, 0, 1), posterior.run.space
    probability, terms = posterior.probability, posterior.run.terms
    gamma = np.zeros(len(probability), dtype=bool)
    for term in terms[np.argsort(-probability[terms], kind="stable")]:
        larger = gamma.copy()
        _add_with_parents(space.graph, larger, term, probability)
        if 1 - probability[larger].mean() > fdr:
            break
        gamma = larger
    return space.labels(gamma)


def median_model(posterior: Posterior) -> np.ndarray:
    """Give the terms of probability 1/2 or more, with the parents that heredity needs."""
    probability = posterior.probability
    gamma = np.zeros(len(probability), dtype=bool)
    for term in np.flatnonzero(probability >= 0.5).tolist():
        _add_with_parents(posterior.run.space.graph, gamma, term, probability)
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


def weighted_models(posterior: Posterior, using: Using) -> tuple[sparse.csr_array, np.ndarray]:
    """Give the models that `using` asks to average, and weights that sum to one."""
    if isinstance(using, str) and using == "median":
        return as_models(median_model(posterior)), np.ones(1)
    if isinstance(using, str) and using == "average":
        models = posterior.distribution
    elif isinstance(using, str) and using == "best":
        models = posterior.models().best(1, posterior.run.space)
    elif isinstance(using, numbers.Integral):
        models = posterior.models().best(check_count("using", using), posterior.run.space)
    elif isinstance(using, Iterable) and not isinstance(using, str):
        return as_models(_named_model(posterior.run, using)), np.ones(1)
    else:
        raise HeredityError(
            'using must be "average", "best", "median", a number of top models or a list of '
            f"terms, not {using!r}."
        )
    weights = resample(models.probability / models.probability.sum(), _MAX_AVERAGED)
    rows = np.flatnonzero(weights)
    return models.gamma[rows], weights[rows]


def _named_model(run: Run, terms: Iterable[str]) -> np.ndarray:
    gamma = run.space.model(terms)
    if lost := run.space.labels(np.setdiff1d(np.flatnonzero(gamma), run.terms)):
        raise HeredityError(
            f"This result keeps only the terms that were drawn, and {lost[0]} never was. To "
            "estimate that model, fit a formula with just its terms."
        )
    return gamma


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
