"""The findings of an analysis on one page."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_heredity.answers.aliases import MEANING, alias_table, always_in, base_caveat, notable
from pymc_heredity.answers.averaging import average_of
from pymc_heredity.answers.coefficients import (
    coefficient_labels,
    equation,
    included_columns,
    inestimable_columns,
)
from pymc_heredity.answers.indecision import POOLING, Indecision, indecision, is_small_design
from pymc_heredity.answers.selection import selected
from pymc_heredity.answers.tables import inclusion_table, models_table
from pymc_heredity.checks.adequacy import check_table, describe_checks
from pymc_heredity.checks.diagnostics import Checks, posterior_of
from pymc_heredity.design.censoring import describe_censoring
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.errors import check_count, listing
from pymc_heredity.priors.experiment import names_of
from pymc_heredity.results.display import Displayed, Section, model_text, rounded
from pymc_heredity.results.part_weights import describe_parts
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import Run

_MOST_ROWS = 20
_MOST_SETS, _MOST_ALIASES = 8, 6
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Displayed):
    """The result of `summary`, which describes its attributes."""

    description: str
    notices: tuple[str, ...]
    models: pd.DataFrame
    terms: pd.DataFrame
    predictors: pd.DataFrame
    selected: tuple[str, ...]
    fdr: float
    equation: str | None
    implied: tuple[str, ...]
    verdict: str
    checks: pd.DataFrame | None = None
    discounted: pd.DataFrame | None = None
    aliases: pd.DataFrame | None = None
    undecided: Indecision | None = None
    _finer: frozenset[str] = frozenset()
    _always_in: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        models = self.models[["probability", "log_bayes_factor", "terms"]]
        models = models.rename(columns={"log_bayes_factor": "log BF"})
        models = models.set_axis(pd.RangeIndex(1, len(models) + 1, name="rank"))
        chosen = [term for term in self.selected if term not in self._finer]
        choice = f"At a false discovery rate of {100 * self.fdr:g}%: {model_text(chosen)}."
        terms = self.terms.loc[
            ~self.terms.index.isin(self._finer), ["prior", "probability", "mcse"]
        ]
        sections = [
            Section("Analysis", [self.description, *self.notices]),
            *([_undecided(self.undecided)] if self.undecided else []),
            Section("Best models", [], rounded(models, {"log BF": 1})),
            _ranked("Terms", terms),
            *self._alias_section(),
            _ranked("Predictors, in any term", self.predictors),
            Section("Selected terms", [choice]),
        ]
        if self.equation is not None:
            note = (
                f"Not in the model, but left by undoing the centring: {model_text(self.implied)}."
            )
            sections.append(
                Section("Equation of the best model", [self.equation, *[note] * bool(self.implied)])
            )
        if self.discounted is not None and len(self.discounted):
            note = f"{len(self.discounted):,} rows lie far from the fit, and count for little."
            note += " These are the farthest." * (len(self.discounted) > 5)
            sections.append(Section("Discounted rows", [note], rounded(self.discounted.head(5))))
        if self.checks is not None:
            sections.append(Section("Checks of the model", describe_checks(self.checks)))
        return [*sections, Section("Convergence", [self.verdict])]

    def _alias_section(self) -> list[Section]:
        if self.aliases is None or self.aliases.empty:
            return []
        shown = self.aliases.head(_MOST_SETS)
        notes = [MEANING, *base_caveat(shown, self._always_in)]
        if len(shown) < len(self.aliases):
            notes.append(f"{len(self.aliases) - len(shown):,} more sets matter; see ph.aliases.")
        probability = self.terms["probability"].to_dict() | dict.fromkeys(self._always_in, 2.0)
        terms = [
            listing(sorted(x, key=lambda term: -probability.get(term, 0)), _MOST_ALIASES)
            for x in shown["terms"]
        ]
        table = shown[["probability", "correlation"]].assign(terms=terms)
        table = table.set_axis(pd.RangeIndex(1, len(table) + 1, name="set"))
        return [Section("Aliased terms", notes, rounded(table))]


def _undecided(found: Indecision) -> Section:
    paragraphs, table = [found.finding], None
    if found.agreed and found.has_signal:
        paragraphs[0] += " " + found.agreement.format(model_text(found.agreed))
    if len(found.rivals) > 1:
        paragraphs[0] += " " + POOLING
        table = found.rivals[["probability", "terms"]]
        table = rounded(table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rival")))
    return Section(found.title, [*paragraphs, *found.advice], table)


def _ranked(title: str, table: pd.DataFrame) -> Section:
    """Show the most probable rows, and say what the rest come to."""
    table = table.sort_values("probability", ascending=False, kind="stable")
    shown = int(np.clip((table["probability"] >= _NEGLIGIBLE).sum(), _MOST_ROWS // 2, _MOST_ROWS))
    if len(table) <= shown + 2:
        return Section(title, [], rounded(table))
    note = (
        f"The {shown} most probable of the {len(table):,} listed. None of the rest is above "
        f"{table['probability'].iloc[shown]:.3f}."
    )
    return Section(title, [note], rounded(table.head(shown)))


def summary(idata: Any, n: int = 5, *, fdr: float = 0.05) -> Summary:
    """Summarise an analysis, for a terminal or a notebook.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many models to list.
    fdr : float
        The false discovery rate at which terms are selected; see `select`.

    Returns
    -------
    Summary
        It prints as a report. Its attributes hold the parts whole: ``description``, ``notices``,
        the tables ``models``, ``terms`` and ``predictors`` (the probability of appearing in any
        term), ``selected``, the best model's ``equation`` with the columns that are only
        ``implied`` by centring, the ``verdict`` on convergence, and the ``checks`` of `check`.
        Under heavy tails ``discounted`` has the rows that lie over three scales from the fit, by
        position in the table, with their ``response`` and their ``weight`` against any other row.
        ``aliases`` has the sets of `aliases` that matter. If a small design cannot decide, or shows
        no effect, ``undecided`` has the ``rivals`` (a table of ``terms`` and ``probability``), the
        terms ``agreed`` among them, ``advice``, and ``has_signal``, which is False in the second
        case. Otherwise it is None.
    """
    posterior, n = posterior_of(idata), check_count("n", n)
    run, formula, implied = posterior.run, None, ()
    notices = (
        [] if run.parameters is None else [*run.collapsed().design.notices, *run.parameters.notices]
    )
    notices += run.block.design.notices if run.block else ()
    if run.marginal is not None:
        notices += _fence_notices(run.marginal.design)
        best = average_of(posterior, "best", predicts=False)
        means = best.mean(best.design.spec.reported_units(standardized=False))
        left_out = ~included_columns(best)[0]
        formula = equation(best)
        if inestimable_columns(best, standardize=False, prob=0.95).any():
            notices.append(
                "The best model's equation holds only for the combinations of levels that occur in "
                "the data. Its coefficients are one of many sets that fit those alike."
            )
        implied = tuple(np.array(coefficient_labels(best))[left_out & (means != 0)].tolist())
    terms, sets = inclusion_table(posterior), None
    if run.marginal or run.block:
        sets = notable(alias_table(posterior), terms["probability"], is_small_design(run))
    return Summary(
        description=" ".join([_describe(run), *describe_parts(posterior)]),
        notices=tuple(notices),
        models=models_table(posterior, n),
        terms=terms,
        predictors=predictor_table(posterior),
        selected=selected(posterior, fdr),
        fdr=fdr,
        equation=formula,
        implied=implied,
        verdict=Checks(posterior, probe=True).verdict,
        checks=None if run.marginal is None else check_table(posterior),
        discounted=None if run.marginal is None else _discounted(run.marginal.design.rows),
        aliases=sets,
        undecided=indecision(posterior),
        _finer=run.space.finer,
        _always_in=always_in(run.space),
    )


def _fence_notices(design: DesignData) -> list[str]:
    rows = np.vstack([design.space.base_rows, design.space.rows])
    in_products = np.setdiff1d(rows[rows.max(axis=1) > rows[:, 0]], [-1]).tolist()
    curves = {design.space.predictors[j]: design.encoding.predictors[j].curve for j in in_products}
    return [
        f"A few values of {name} are far from the rest, so in products it is held within "
        f"{curve.fences[0]:g} to {curve.fences[1]:g}."
        for name, curve in curves.items()
        if curve and curve.fences != curve.limits
    ]


def _discounted(rows: Rows) -> pd.DataFrame | None:
    if rows.working is None:
        return None
    index = pd.Index(rows.positions, name="row")
    table = pd.DataFrame({"response": rows.y, "weight": rows.working.discount}, index)
    return table[rows.working.discount < 1].sort_values("weight", kind="stable")


def predictor_table(posterior: Posterior) -> pd.DataFrame:
    """Give each predictor's probability of being in any term of the model."""
    space = posterior.run.space
    term, slot = np.nonzero(space.rows >= 0)
    probability = np.zeros(len(space.predictors))
    if space.heredity == "weak":
        shape = len(space.rows), len(space.predictors)
        uses = sparse.csr_array((np.ones(len(term), bool), (term, space.rows[term, slot])), shape)
        models = posterior.distribution
        probability = np.minimum((models.gamma @ uses).T @ models.probability, 1)
    # Under strong heredity this is the main effect's probability, and otherwise a lower bound.
    np.maximum.at(probability, space.rows[term, slot], posterior.probability[term])
    probability[space.base_rows[space.base_rows >= 0]] = 1
    return pd.DataFrame({"probability": probability}, pd.Index(space.predictors, name="predictor"))


def _describe(run: Run) -> str:
    space, n_models = run.space, run.space.n_models
    if n_models is None:
        count = "too many models to count"
    elif n_models < 10**12:
        count = f"{n_models:,} models"
    else:
        count = f"about 10^{math.log10(n_models):,.0f} models"
    rules, restricted = f"{space.heredity} heredity", ""
    if space.graph.is_capped:
        rules += f" and max_size={space.graph.max_size}"
        restricted = ", restricted to models within max_size and renormalised"
    sentences = [f"{space.n_terms:,} terms under {rules} make {count}."]
    if not run.has_every_term:
        sentences.append(f"Only the {len(run.terms):,} terms that were ever drawn are listed.")
    if space.base:
        sentences.append(f"Always included: {listing(space.base, 20)}.")
    sentences.append(f"Model prior {names_of(run.prior, space)[0]}{restricted}.")
    if run.marginal is not None:
        design, coef_prior = run.marginal.design, run.marginal.coef_prior
        sentences[:0] = describe_censoring(design.rows.censoring)
        sentences[:0] = design.family.describe(design.spec.response.name)
        if design.spec.variance is not None:
            follows = design.spec.variance.follows(space.predictors)
            sentences.insert(0, f"The variance is fitted, and changes with {follows}.")
        sentences.insert(0, f"{design.spec.formula} on {design.reduction.n:,} rows.")
        sentences.append(f"Coefficient prior {str(coef_prior).removesuffix('()')}.")
    chains, draws = run.gamma.shape[:2]
    sentences.append("Enumerated." if run.exact else f"Sampled: {chains} x {draws:,} draws.")
    return " ".join(sentences)
