"""The tables of terms and of models."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.prior_inclusion import prior_inclusion


def inclusion(
    idata: Any, *, prior: ModelPrior | None = None, estimator: str = "auto"
) -> pd.DataFrame:
    """Give each term's posterior probability of being in the model.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit`, or of ``pm.sample`` after `complete`.
    prior : model prior, optional
        Reweight to this prior, without a new run. This warns if the run did not cover it.
    estimator : {"auto", "renormalized", "frequency", "rao_blackwell", "combined"}
        ``"renormalized"`` normalises over every scored model. ``"frequency"`` counts draws.
        ``"rao_blackwell"`` averages each term's probability given the others. ``"combined"``
        takes the scored models' part exactly and the rest from the draws. ``"auto"`` is the first
        where its error is negligible and otherwise the last, or ``"rao_blackwell"`` if models
        have no scores.

    Returns
    -------
    DataFrame
        By selectable term: ``probability``, its Monte Carlo error ``mcse`` (zero if exact), and
        the ``prior`` probability, which is simulated in spaces of over 50,000 models. In a space
        of over 1,000 terms only those that were ever drawn are listed, except for probit and mixed
        fits.
    """
    return inclusion_table(posterior_of(idata, prior), estimator)


def inclusion_table(posterior: Posterior, estimator: str = "auto") -> pd.DataFrame:
    """Tabulate the terms."""
    run, columns = posterior.run, posterior.inclusion(estimator)._asdict()
    columns["prior"] = prior_inclusion(posterior.prior, run.space)[run.terms]
    table = pd.DataFrame(columns, index=pd.Index(run.labels, name="term"), copy=True)
    table.attrs["estimator"] = posterior.resolve(estimator)
    return table


def top_models(
    idata: Any, n: int = 10, *, prior: ModelPrior | None = None, estimator: str = "auto"
) -> pd.DataFrame:
    """List the most probable models.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit`, or of ``pm.sample`` after `complete`.
    n : int
        How many models at most.
    prior : model prior, optional
        Reweight to this prior, without a new run. This warns if the run did not cover it.
    estimator : {"auto", "renormalized", "frequency", "rao_blackwell", "combined"}
        As for `inclusion`. ``"combined"`` ranks models by their scores, and scales the
        probabilities down by the mass that was not scored.

    Returns
    -------
    DataFrame
        Best first: ``terms`` (a tuple of labels, without the base), ``probability``,
        ``log_bayes_factor`` against the base model, and ``size``, the number of ``terms``. The
        Bayes factor is by importance sampling for the probit link, and NaN for a mixed model or a
        likelihood of your own. It includes any ``pm.Potential`` on the indicators.
    """
    return models_table(posterior_of(idata, prior), check_count("n", n), estimator)


def models_table(posterior: Posterior, n: int, estimator: str = "auto") -> pd.DataFrame:
    """Tabulate the best models."""
    best, run = posterior.models(estimator).best(n, posterior.run.space), posterior.run
    scores, labels = best.log_bayes_factor, dict(zip(run.terms.tolist(), run.labels, strict=True))
    if run.table is None and run.marginal is not None and run.settings["collapsed"]:
        scores = run.marginal.log_bayes_factors(best.gamma)
    members = np.split(best.gamma.sorted_indices().indices, best.gamma.indptr[1:-1])
    return pd.DataFrame(
        {
            "terms": [tuple(labels[term] for term in model.tolist()) for model in members],
            "probability": best.probability,
            "log_bayes_factor": scores,
            "size": np.diff(best.gamma.indptr).astype(np.int64),
        }
    )
