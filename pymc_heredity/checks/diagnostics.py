"""Whether a run can be trusted, and what to do if not."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.probe import can_probe, probe_missing_mass
from pymc_heredity.errors import warn
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group
from pymc_heredity.results.display import Displayed, Section, rounded
from pymc_heredity.results.monte_carlo import CHAIN_GAP, MIN_DRAWS, Mixing, chain_gaps, mixing
from pymc_heredity.results.posterior import ESTIMATORS, FROM_DRAWS, Posterior
from pymc_heredity.search.scorers.columns import MAX_WIDE_RANK
from pymc_heredity.search.walk.jumps import JUMPS

MAX_MCSE = 0.025
# Disagreements smaller than these would change no conclusion.
_ESTIMATOR_GAP = 0.02
_OVERLOOKED = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """The result of `diagnose`, which describes its attributes."""

    trusted: bool
    verdict: str
    problems: tuple[str, ...]
    estimator: str
    missing_mass: float | None
    terms: pd.DataFrame
    acceptance: dict[str, float]

    def _sections(self) -> list[Section]:
        if self.trusted and not self.acceptance and not self.terms["mcse"].any():
            return [Section("Verdict", [self.verdict])]
        facts = [f"Estimator: {self.estimator}."]
        if self.missing_mass is not None:
            facts.append(f"Posterior mass that no chain scored: {_percent(self.missing_mass)}.")
        if self.acceptance:
            rates = ", ".join(f"{kind} {_rate(rate)}" for kind, rate in self.acceptance.items())
            facts.append(f"Jumps that changed the model: {rates}.")
        worst = (
            self.terms.drop(columns=self.estimator)
            .sort_values(["mcse", "chain_range"], ascending=False)
            .head(10)
        )
        return [
            Section("Verdict", [self.verdict, " ".join(facts)]),
            Section("Terms with the largest error", [], rounded(worst, {"ess": 0, "mcse": 4})),
        ]


def _rate(share: float) -> str:
    return f"{share:.1%}" if share == 0 or share >= 0.001 else f"1 in {1 / share:,.0f}"


def _percent(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"about {share:.1%}"


def diagnose(idata: Any, *, prior: ModelPrior | None = None) -> Diagnosis:
    """Check whether a run's probabilities can be trusted.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prior : model prior, optional
        Check the run as reweighted to this prior.

    Returns
    -------
    Diagnosis
        It prints as a report, and has these attributes.

        ``trusted``, ``verdict``, ``problems``
            Whether no problem was found, that in words with any remedy, and the problems.
        ``estimator``
            The one that ``estimator="auto"`` takes.
        ``missing_mass``
            The estimated posterior mass of the models that are not in the table of scored ones,
            or None if there is no table. For a collapsed likelihood it is measured with a fresh,
            seeded chain; otherwise by how often one chain drew a model that no other scored.
        ``terms``
            By term: ``probability``, ``mcse``, ``ess``, ``r_hat``, ``chain_range`` (the largest
            difference between two chains) and each estimator's value. ESS and R-hat are those of
            the indicator or of its conditional probability, whichever is worse; they are NaN if
            neither ever varies.
        ``acceptance``
            For each kind of jump, the share that changed the model.
    """
    checks = Checks(Posterior(store.read(idata), prior), probe=True)
    posterior = checks.posterior
    terms = posterior.inclusion()._asdict()
    terms |= {
        "ess": checks.mixing.ess,
        "r_hat": checks.mixing.r_hat,
        "chain_range": checks.chain_range,
    }
    terms |= {name: posterior.inclusion(name).probability for name in checks.estimators}
    return Diagnosis(
        trusted=not checks.problems,
        verdict=checks.verdict,
        problems=checks.problems,
        estimator=posterior.resolve("auto"),
        missing_mass=checks.missing_mass,
        terms=pd.DataFrame(terms, pd.Index(posterior.run.labels, name="term"), copy=True),
        acceptance=_acceptance(get_group(idata, "sample_stats")),
    )


def _acceptance(stats: Any) -> dict[str, float]:
    used = [kind for kind in JUMPS if stats and stats.get(f"{kind}_proposed", np.zeros(1)).sum()]
    return {k: float(stats[f"{k}_accepted"].sum() / stats[f"{k}_proposed"].sum()) for k in used}


def warn_if_untrusted(posterior: Posterior) -> None:
    """Warn if a new run has a problem."""
    checks = Checks(posterior)
    if checks.problems or checks.falls_short:
        warn(checks.verdict)


def posterior_of(idata: Any, prior: ModelPrior | None = None) -> Posterior:
    """Read a result under a prior, warning if that is one which the run did not cover."""
    posterior = Posterior(store.read(idata), prior)
    if posterior.is_reweighted and (checks := Checks(posterior)).problems:
        warn(checks.verdict)
    return posterior


class Checks:
    """The evidence on one posterior's accuracy.

    With `probe` a fresh chain adds to it, as one always does under another prior than the run's.
    """

    def __init__(self, posterior: Posterior, *, probe: bool = False) -> None:
        self._probing = probe or posterior.is_reweighted
        self.posterior, self._run = posterior, posterior.run
        self.estimators = FROM_DRAWS if self._run.table is None else ESTIMATORS

    @cached_property
    def _probed(self) -> float | None:
        return probe_missing_mass(self.posterior) if self._probing else None

    @property
    def missing_mass(self) -> float | None:
        """The best estimate of the posterior mass outside the table."""
        if self._probed is not None or self._run.table is None:
            return self._probed
        return self.posterior.missing_mass

    @cached_property
    def mixing(self) -> Mixing:
        """The worse of each indicator's mixing and its conditional probability's.

        An indicator that never changes looks perfect, but its conditional probability still moves
        with the rest of the model.
        """
        both = mixing(self._run.gamma.astype(float)), mixing(self._run.conditional.round(12))
        mcse, ess, r_hat = zip(*both, strict=True)
        return Mixing(np.fmax(*mcse), np.fmin(*ess), np.fmax(*r_hat))

    @cached_property
    def chain_range(self) -> np.ndarray:
        """The largest difference between two chains' frequencies."""
        return np.ptp(self._run.gamma.mean(axis=1), axis=0)

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """What is wrong, in plain words."""
        posterior = self.posterior
        if self._is_capped:
            return (f"models of over {MAX_WIDE_RANK:,} columns may matter, but were ruled out",)
        independent = self._run.exact is not None or posterior.is_reweighted
        if not self._run.labels or (posterior.is_exact and independent):
            return ()
        # The other checks mean nothing on so few draws.
        if posterior.effective_draws < MIN_DRAWS:
            return (f"it is worth only {posterior.effective_draws:.0f} draws",)
        checks = [self._imprecise, self._chains_differ]
        # Reweighted visits are too noisy to judge by, if a fresh chain can tell instead.
        if not (posterior.is_reweighted and can_probe(self._run)):
            checks.append(self._estimators_differ)
        found = [problem for check in checks if (problem := check())]
        return tuple(found or filter(None, [self._overlooked()]))

    @property
    def verdict(self) -> str:
        """The conclusion, with the remedy if one is needed."""
        posterior, found = self.posterior, "; ".join(self.problems)
        if not found and posterior.is_exact:
            return "The probabilities are exact: every model was scored."
        if not found:
            error = posterior.inclusion().mcse.max(initial=0)
            trust = f"The run can be trusted: the largest Monte Carlo error is {error:.2g}."
            return f"{trust} {self._ending}".strip()
        if self._is_capped:
            return (
                f"This run cannot be trusted: {found}, since the design is wide. Exclude the terms "
                "with the most columns, merge levels, or take a sparser prior."
            )
        if posterior.is_reweighted:
            return (
                f"The run under {self._run.prior} does not cover the prior {posterior.prior}: "
                f"{found}. Fit again with that prior."
            )
        remedy = "Run longer: raise draws, tune or thin, with several chains and the default jumps."
        if self._run.settings.get("stop") == "budget":
            remedy = f"{self._ending} A smaller precision allows more work; fewer terms need less."
        if posterior.is_exact:
            return (
                f"The probabilities are exact, but the draws cannot be trusted: {found}. {remedy}"
            )
        return f"This run cannot be trusted: {found}. {remedy}"

    @property
    def falls_short(self) -> bool:
        """Whether the budget of work ran out with an error above the precision asked for."""
        used, error = self._run.settings, self.posterior.inclusion().mcse.max(initial=0)
        return used.get("stop") == "budget" and error > used["precision"]

    @property
    def _ending(self) -> str:
        """Say why the run stopped, if that was its own decision."""
        used, run = self._run.settings, self._run
        if not used.get("stop") or self.posterior.is_reweighted:
            return ""
        precision, error = used["precision"], self.posterior.inclusion().mcse.max(initial=0)
        if used["stop"] == "interrupt":
            return "It was interrupted."
        if self.falls_short:
            return f"It spent its budget of work before reaching the precision of {precision:g}."
        if error <= precision:
            return f"It reached the precision of {precision:g}."
        n_draws = run.gamma.shape[0] * run.gamma.shape[1]
        return f"Its {n_draws:,} draws are too few for the precision of {precision:g}."

    @cached_property
    def _is_capped(self) -> bool:
        """Whether the search was wide, and one term more would take a draw over its limit."""
        design = self._run.marginal and self._run.marginal.design
        if (
            not design
            or len(design.rows.y) <= MAX_WIDE_RANK
            or not design.spec.is_wide_for(len(design.rows.y))
        ):
            return False
        widths = design.encoding.widths
        return bool((self._run.models @ widths).max() + widths.max() > MAX_WIDE_RANK)

    def _imprecise(self) -> str | None:
        mcse = self.posterior.inclusion().mcse
        if mcse.max() <= MAX_MCSE:
            return None
        return f"the probability of {self._name(mcse)} has a Monte Carlo error of {mcse.max():.3f}"

    def _chains_differ(self) -> str | None:
        if self.chain_range.max() <= CHAIN_GAP:
            return None
        gap = chain_gaps(self._run.gamma, self.mixing.r_hat)
        if not gap.any():
            return None
        return f"the chains disagree by {gap.max():.2f} on {self._name(gap)}"

    def _estimators_differ(self) -> str | None:
        """Catch chains that are all stuck, whose draws agree with each other but not the scores."""
        chosen, counted = self.posterior.inclusion(), self.posterior.inclusion("frequency")
        gap = np.abs(chosen.probability - counted.probability)
        # A term that was seldom drawn has no usable error of its own, so allow a binomial one.
        binomial = chosen.probability * (1 - chosen.probability) / self.posterior.effective_draws
        error = np.sqrt(chosen.mcse**2 + np.maximum(counted.mcse**2, binomial))
        gap = np.where(gap > _ESTIMATOR_GAP + 4 * error, gap, 0)
        if not gap.any():
            return None
        return f"visits and scores disagree by {gap.max():.2f} on {self._name(gap)}"

    def _overlooked(self) -> str | None:
        if self._probed is None:
            return None
        # The run's own estimate is a count of its draws, and in a short run it may be zero.
        own = self.posterior.missing_mass + (self._probed / self._run.gamma[..., 0].size) ** 0.5
        if self._probed < 2 * own + _OVERLOOKED:
            return None
        return f"a fresh chain finds {self._probed:.0%} of the posterior in unscored models"

    def _name(self, values: np.ndarray) -> str:
        return self._run.labels[values.argmax()]
