"""The findings of an analysis on one page."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_heredity.errors import check_count, listing
from pymc_heredity.results import store
from pymc_heredity.results.averaging import average_of
from pymc_heredity.results.coefficients import coefficient_labels, equation
from pymc_heredity.results.diagnostics import Checks
from pymc_heredity.results.display import Displayed, Section, model_text, rounded
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.results.selection import selected
from pymc_heredity.results.tables import inclusion_table, models_table

_MOST_ROWS = 20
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

    def _sections(self) -> list[Section]:
        models = self.models[["probability", "log_bayes_factor", "terms"]]
        models = models.rename(columns={"log_bayes_factor": "log BF"})
        models = models.set_axis(pd.RangeIndex(1, len(models) + 1, name="rank"))
        choice = f"At a false discovery rate of {100 * self.fdr:g}%: {model_text(self.selected)}."
        sections = [
            Section("Analysis", [self.description, *self.notices]),
            Section("Best models", [], rounded(models, {"log BF": 1})),
            _ranked("Terms", self.terms[["prior", "probability", "mcse"]]),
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
        return [*sections, Section("Convergence", [self.verdict])]


def _ranked(title: str, table: pd.DataFrame) -> Section:
    """Show the most probable rows, and say what the rest come to."""
    table = table.sort_values("probability", ascending=False, kind="stable")
    notable = int(np.clip((table["probability"] >= _NEGLIGIBLE).sum(), _MOST_ROWS // 2, _MOST_ROWS))
    if len(table) <= notable + 2:
        return Section(title, [], rounded(table))
    note = (
        f"The {notable} most probable of the {len(table):,} listed. None of the rest is above "
        f"{table['probability'].iloc[notable]:.3f}."
    )
    return Section(title, [note], rounded(table.head(notable)))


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
        ``implied`` by centring, and the ``verdict`` on convergence.
    """
    return summarise(Posterior(store.read(idata)), check_count("n", n), fdr)


def summarise(posterior: Posterior, n: int, fdr: float) -> Summary:
    """Build the summary of a posterior."""
    run, formula, implied = posterior.run, None, ()
    if run.regression is not None:
        best = average_of(posterior, "best")
        means = best.mean(best.design._encoding.change_of_units(standardized=False))
        left_out = np.append(False, best.design.expand(best.gamma[0]) == 0)
        formula = equation(best)
        implied = tuple(np.array(coefficient_labels(best))[left_out & (means != 0)].tolist())
    return Summary(
        description=_describe(run),
        notices=() if run.drawn is None else (*run.collapsed().design.notices, *run.drawn.notices),
        models=models_table(posterior, n),
        terms=inclusion_table(posterior),
        predictors=predictor_table(posterior),
        selected=selected(posterior, fdr),
        fdr=fdr,
        equation=formula,
        implied=implied,
        verdict=Checks(posterior, probe=True).verdict,
    )


def predictor_table(posterior: Posterior) -> pd.DataFrame:
    """Give each predictor's probability of being in any term of the model."""
    space = posterior.run.space
    term, slot = np.nonzero(space._rows >= 0)
    probability = np.zeros(len(space.predictors))
    if space.heredity == "weak":
        shape = len(space._rows), len(space.predictors)
        uses = sparse.csr_array((np.ones(len(term), bool), (term, space._rows[term, slot])), shape)
        models = posterior.distribution
        probability = np.minimum((models.gamma @ uses).T @ models.probability, 1)
    # Under strong heredity this is the main effect's probability, and otherwise a lower bound.
    np.maximum.at(probability, space._rows[term, slot], posterior.inclusion().probability[term])
    probability[space._base_rows[space._base_rows >= 0]] = 1
    return pd.DataFrame({"probability": probability}, pd.Index(space.predictors, name="predictor"))


def _describe(run: Run) -> str:
    space, census = run.space._whole, run.space._whole._census
    if census is None:
        count = "too many models to count"
    else:
        count = (
            f"{census.count:,} models"
            if census.count < 10**12
            else f"about 10^{math.log10(census.count):,.0f} models"
        )
    sentences = [f"{len(space._graph):,} terms under {space.heredity} heredity make {count}."]
    if run.space._kept is not None:
        sentences.append(
            f"Only the {len(run.space.terms):,} terms that were ever drawn are listed."
        )
    if space.base:
        sentences.append(f"Always included: {listing(space.base, 20)}.")
    sentences.append(f"Model prior {run.prior}.")
    if run.regression is not None:
        design, coef_prior = run.regression.design, run.regression.coef_prior
        if not (family := design._family).is_gaussian:
            event = f"; the event is {design._response.name} = {design.event}" * bool(family.levels)
            sentences.insert(0, f"Family {family.name} with the {family.link} link{event}.")
        sentences.insert(0, f"{design._formula} on {design._reduction.n:,} rows.")
        sentences.append(f"Coefficient prior {str(coef_prior).removesuffix('()')}.")
    chains, draws = run.gamma.shape[:2]
    sentences.append("Enumerated." if run.exact else f"Sampled: {chains} x {draws:,} draws.")
    return " ".join(sentences)
