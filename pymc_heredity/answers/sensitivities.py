"""How the findings depend on the priors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.diagnostics import Checks
from pymc_heredity.errors import HeredityError, check_flag, listing, warn
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import STANDARD_PRIORS, ModelPrior
from pymc_heredity.results import store
from pymc_heredity.results.display import Displayed, Section, rounded
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.sampling.exploration import enumerate_models, sample_models
from pymc_heredity.sampling.workers import Schedule, available_cpus, single_threaded_blas
from pymc_heredity.search.walk.settings import Settings

_MOST_TERMS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """The result of `sensitivity`, which describes its attributes."""

    inclusion: pd.DataFrame
    priors: pd.DataFrame

    def _sections(self) -> list[Section]:
        top = self.inclusion.loc[self.inclusion.mean(axis=1).nlargest(_MOST_TERMS).index]
        notes = [f"The {len(top)} most probable terms."] * (len(top) < len(self.inclusion))
        if not self.priors["trusted"].all():
            notes.append("* The run is not known to cover this prior.")
        marked = [f"{name}{'' if ok else '*'}" for name, ok in self.priors["trusted"].items()]
        top = top.set_axis(marked, axis=1)
        by_prior = self.priors.set_axis(pd.Index(marked, name="prior"))
        sections = [
            Section("Inclusion probabilities", notes, rounded(top, dict.fromkeys(marked, 2))),
            Section("Best model", [], rounded(by_prior[["probability", "best_model"]])),
        ]
        if "model_rank" in by_prior:
            named = by_prior[["model_probability", "model_rank"]]
            sections.append(Section("The named model", [], rounded(named, {"model_rank": 0})))
        return sections


def sensitivity(
    idata: Any,
    priors: Iterable[ModelPrior | CoefficientPrior] | None = None,
    *,
    model: Iterable[str] | None = None,
    estimator: str = "auto",
    refit: bool = False,
    check: bool = True,
) -> Sensitivity:
    """Set the findings under several priors side by side, from one run.

    A sampled run covers only priors near its own. For the others this warns, unless `refit`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    priors : iterable of priors, optional
        By default the paper's eleven: EPP, and HUP, HIP, HOP, HLP and HTP with b = 1 and "ch".
        A coefficient prior changes every score, so each is fitted anew, with the run's model prior.
    model : iterable of str, optional
        The term labels of a model whose probability and rank are wanted.
    estimator : {"auto", "renormalized", "frequency", "rao_blackwell", "combined"}
        As for `inclusion`.
    refit : bool
        Sample again under each prior that the run does not cover, from the data in the result.
    check : bool
        Whether to check that the run covers each prior, which takes most of the time. Without it
        there is no warning, and only exact columns are ``trusted``.

    Returns
    -------
    Sensitivity
        It prints as a report. ``inclusion`` has a row for each term and a column for each prior.
        ``priors`` has, by prior, the ``best_model``, its ``probability``, the largest ``mcse`` of
        a term, and whether the column is ``trusted``. With `model` it also has
        ``model_probability`` and ``model_rank``, the rank among the models that the run found;
        they are 0 and NaN if it did not find this one.
    """
    run, refit, check = store.read(idata), check_flag("refit", refit), check_flag("check", check)
    if refit and not check:
        raise HeredityError("refit=True needs check=True, which finds the priors to refit.")
    if priors is None:
        priors = STANDARD_PRIORS.values()
    elif not isinstance(priors, Iterable):
        priors = [priors]
    if not (priors := list(priors)):
        raise HeredityError("priors is empty. Give at least one, or None for the paper's eleven.")
    if run.settings["method"] == "pymc" and (
        refit or any(isinstance(x, CoefficientPrior) for x in priors)
    ):
        raise HeredityError(
            "A refit needs the result of ph.fit; sample your model with each prior."
        )
    with single_threaded_blas():
        found = compare(run, priors, model=model, estimator=estimator, refit=refit, check=check)
    if check and not (trusted := found.priors["trusted"]).all():
        remedy = "Fit with each, and run longer" if refit else "Pass refit=True, or fit with each"
        warn(
            f"The run does not cover {listing(trusted.index[~trusted], 11)}, so those columns "
            f"may be far off. {remedy}."
        )
    return found


def compare(
    run: Run,
    priors: Iterable[Any] = tuple(STANDARD_PRIORS.values()),
    *,
    model: Iterable[str] | None = None,
    estimator: str = "auto",
    refit: bool = False,
    check: bool = True,
) -> Sensitivity:
    """Do the work of `sensitivity`, for callers that show for themselves what is not covered."""
    wanted = None if model is None else np.flatnonzero(run.space.model(model))
    inclusion, rows = {}, {}
    priors = list(priors)
    reweighted = Posterior.under_each(
        run, [x for x in priors if not isinstance(x, CoefficientPrior)]
    )
    for prior in priors:
        if isinstance(prior, CoefficientPrior):
            posterior = Posterior(_fit_again(run, run.prior, prior, exact=run.exact is not None))
        else:
            posterior = next(reweighted)
        trusted = not Checks(posterior).problems if check else posterior.is_exact
        if refit and not trusted:
            posterior = Posterior(
                _fit_again(run, posterior.prior, posterior.run.collapsed().coef_prior)
            )
            trusted = not Checks(posterior).problems
        name, labels = str(prior).removesuffix("()"), posterior.run.labels
        found, models = posterior.inclusion(estimator), posterior.models(estimator)
        best = models.best(1, posterior.run.space)
        inclusion[name] = pd.Series(found.probability, pd.Index(labels, name="term"))
        rows[name] = {
            "best_model": run.space.labels(np.sort(best.gamma.indices)),
            "probability": best.probability[0],
            "mcse": found.mcse.max(initial=0),
            "trusted": trusted,
        }
        if wanted is not None:
            rows[name]["model_probability"], rows[name]["model_rank"] = models.standing(wanted)
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="prior"))
    return Sensitivity(pd.DataFrame(inclusion).fillna(0.0), table)


def _fit_again(
    run: Run, prior: ModelPrior, coef_prior: CoefficientPrior, *, exact: bool = False
) -> Run:
    used = run.settings
    lengths = used["draws"], used["tune"], used["chains"]
    schedule = Schedule(*lengths, available_cpus(), False, used.get("precision"))
    settings = Settings.checked(used["jumps"], used["posterior_weight"], used["thin"])
    rng = np.random.default_rng(used["random_seed"] or 0)
    design = run.collapsed().design
    marginal = marginal_of(design if run.has_every_term else design.unrestricted(), coef_prior)
    if exact:
        return enumerate_models(marginal, prior, schedule, rng)
    run = sample_models(marginal, prior, schedule, settings, rng)[0]
    return replace(run, settings=used | run.settings)
