"""How the findings depend on the model prior."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.errors import HeredityError, check_flag, listing, warn
from pymc_heredity.families.choice import regression_of
from pymc_heredity.priors.model import STANDARD_PRIORS, ModelPrior, check_model_prior
from pymc_heredity.results import store
from pymc_heredity.results.diagnostics import Checks
from pymc_heredity.results.display import Displayed, Section, rounded
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.results.tables import models_table
from pymc_heredity.sampling import Search
from pymc_heredity.search.settings import Settings
from pymc_heredity.workers import Schedule, available_cpus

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
            notes.append("* The run does not cover this prior.")
        marked = [f"{name}{'' if ok else '*'}" for name, ok in self.priors["trusted"].items()]
        top = top.set_axis(marked, axis=1)
        best = self.priors[["probability", "best_model"]].set_axis(pd.Index(marked, name="prior"))
        return [
            Section("Inclusion probabilities", notes, rounded(top, dict.fromkeys(marked, 2))),
            Section("Best model", [], rounded(best)),
        ]


def sensitivity(
    idata: Any, priors: Iterable[ModelPrior] | None = None, *, refit: bool = False
) -> Sensitivity:
    """Set the findings under several model priors side by side, from one run.

    A sampled run covers only priors near its own. For the others this warns, unless `refit`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    priors : iterable of model priors, optional
        By default the paper's eleven: EPP, and HUP, HIP, HOP, HLP and HTP with b = 1 and "ch".
    refit : bool
        Sample again under each prior that the run does not cover, from the data in the result.

    Returns
    -------
    Sensitivity
        It prints as a report. ``inclusion`` has a row for each term and a column for each prior.
        ``priors`` has, by prior, the ``best_model``, its ``probability``, the largest ``mcse`` of
        a term, and whether the column is ``trusted``.
    """
    run, refit = store.read(idata), check_flag("refit", refit)
    if priors is None:
        priors = STANDARD_PRIORS.values()
    elif not isinstance(priors, Iterable):
        priors = [priors]
    if refit and run.settings["method"] == "pymc":
        raise HeredityError("refit needs the result of ph.fit; sample your model with each prior.")
    found = compare(run, priors, refit)
    if not (trusted := found.priors["trusted"]).all():
        remedy = "Fit with each, and run longer" if refit else "Pass refit=True, or fit with each"
        warn(
            f"The run does not cover {listing(trusted.index[~trusted], 11)}, so those columns "
            f"may be far off. {remedy}."
        )
    return found


def compare(
    run: Run, priors: Iterable[ModelPrior] = tuple(STANDARD_PRIORS.values()), refit: bool = False
) -> Sensitivity:
    """Do the work of `sensitivity`, for callers that show for themselves what is not covered."""
    inclusion, rows = {}, {}
    for prior in map(check_model_prior, priors):
        checks = Checks(Posterior(run, prior))
        if refit and checks.problems:
            checks = Checks(Posterior(_sample_again(run, prior)))
        found, best = checks.posterior.inclusion(), models_table(checks.posterior, 1).iloc[0]
        inclusion[str(prior)] = pd.Series(
            found.probability, pd.Index(checks.posterior.run.space.terms, name="term")
        )
        rows[str(prior)] = (
            best.terms,
            best.probability,
            found.mcse.max(initial=0),
            not checks.problems,
        )
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(rows, name="prior"),
        ["best_model", "probability", "mcse", "trusted"],
    )
    return Sensitivity(pd.DataFrame(inclusion).fillna(0.0), table)


def _sample_again(run: Run, prior: ModelPrior) -> Run:
    used = run.settings
    schedule = Schedule(used["draws"], used["tune"], used["chains"], available_cpus(), False)
    settings = Settings.checked(used["jumps"], used["posterior_weight"], used["thin"])
    rng = np.random.default_rng(used["random_seed"] or 0)
    regression = run.collapsed()
    if run.space._kept is not None:
        regression = regression_of(
            regression.design._on(run.space._whole, may_be_wide=True), regression.coef_prior
        )
    return Search(regression, prior).sample(schedule, settings, rng)[0]
