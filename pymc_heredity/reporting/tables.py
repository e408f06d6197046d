"""The report's tables."""

import math
from collections.abc import Mapping, Sequence

from pymc_heredity.answers.aliases import MEANING, always_in, base_caveat
from pymc_heredity.reporting.analysis import Analysis
from pymc_heredity.reporting.markup import Html, filled, joined, model, name, tag

# Rows beyond the first few are folded away, and those beyond the second number left out.
_OPEN_ROWS, _MOST_ROWS = 15, 500


def tables(analysis: Analysis) -> list[Html]:
    """Give each table that the result has something to put in."""
    parts = (_predictors, _terms, _aliases, _models, _coefficients, _checks, _priors)
    return [piece for part in parts for piece in part(analysis)]


def _table(
    columns: Mapping[str, Sequence[str]], words: Sequence[str] = (), noun: str = "rows"
) -> list[Html]:
    """Lay out cells. The first column, and those named in `words`, are not numbers."""
    kinds = ["words" if i == 0 or key in words else "number" for i, key in enumerate(columns)]
    head = [tag("th", key, scope="col", class_=k) for key, k in zip(columns, kinds, strict=True)]
    rows = [
        tag("tr", *(tag("td", cell, class_=k) for cell, k in zip(row, kinds, strict=True)))
        for row in zip(*columns.values(), strict=True)
    ]

    def block(body: list[Html]) -> Html:
        table = tag("table", tag("thead", tag("tr", *head)), tag("tbody", joined(body, "\n")))
        return tag("div", table, class_="scroll")

    if len(rows) <= _OPEN_ROWS + 5:
        return [block(rows)]
    rest = rows[_OPEN_ROWS:_MOST_ROWS]
    label = f"{len(rest):,} more {noun}" + f", of {len(rows):,} in all" * (len(rows) > _MOST_ROWS)
    return [block(rows[:_OPEN_ROWS]), tag("details", tag("summary", label), block(rest))]


def _fixed(values: Sequence[float], places: int = 3) -> list[str]:
    return ["-" if math.isnan(value) else f"{value:.{places}f}" for value in values]


def _bars(probabilities: Sequence[float]) -> list[Html]:
    return [
        joined([tag("span", tag("span", style=f"width:{p:.0%}"), class_="bar"), f"{p:.3f}"])
        for p in probabilities
    ]


def _heading(title: str, note: str) -> list[Html]:
    return [tag("h3", title), tag("p", note, class_="note")]


def _predictors(analysis: Analysis) -> list[Html]:
    probability = analysis.predictors
    if probability.empty or not analysis.has_products:
        return []
    columns = {"Predictor": list(map(name, probability.index)), "Probability": _bars(probability)}
    note = "The probability that a predictor is in the model in any term."
    return [*_heading("Predictors", note), *_table(columns, noun="predictors")]


def _terms(analysis: Analysis) -> list[Html]:
    summary = analysis.summary
    table = summary.terms.loc[analysis.terms.index]
    if table.empty:
        return []
    columns: dict[str, Sequence[str]] = {
        "Term": list(map(name, table.index)),
        "Probability": _bars(table["probability"]),
        "Prior": _fixed(table["prior"]),
    }
    note = "The probability that a term is in the model, after seeing the data and before."
    if table["mcse"].any():
        columns["Error"] = _fixed(table["mcse"], 4)
        note += " The error is the Monte Carlo standard error."
    choice = filled(
        "Selected at a false discovery rate of {}: {}.",
        f"{summary.fdr:.0%}",
        model([term for term in summary.selected if term in table.index]),
    )
    return [*_heading("Terms", note), *_table(columns, noun="terms"), tag("p", choice)]


def _aliases(analysis: Analysis) -> list[Html]:
    if (table := analysis.aliases) is None or table.empty:
        return []
    columns: dict[str, Sequence[str]] = {
        "Terms": list(map(model, table["terms"])),
        "Probability": _bars(table["probability"]),
        "Correlation": _fixed(table["correlation"]),
    }
    notes = [MEANING, "A correlation of 1 means that they are fully confounded."]
    notes += base_caveat(table, always_in(analysis.run.space))
    return [*_heading("Aliases", " ".join(notes)), *_table(columns, noun="sets")]


def _checks(analysis: Analysis) -> list[Html]:
    if not analysis.is_experiment or (table := analysis.summary.checks) is None:
        return []
    if table.empty:
        return _heading("Checks", "The fit leaves too few residuals to check.")
    columns: dict[str, Sequence[str]] = {
        "Check": list(table.index),
        "Result": ["passed" if x else tag("strong", "failed") for x in table["passed"]],
        "Finding": list((table["finding"] + " " + table["remedy"]).str.strip()),
    }
    note = "Whether the model suits the data. A few runs can reveal only a gross fault."
    return [*_heading("Checks", note), *_table(columns, ["Result", "Finding"])]


def _models(analysis: Analysis) -> list[Html]:
    table, space = analysis.summary.models, analysis.run.space
    if not analysis.run.labels:
        return []
    columns: dict[str, Sequence[str]] = {
        "Terms": list(map(model, table["terms"])),
        "Probability": _bars(table["probability"]),
    }
    note = f"Together these hold {table['probability'].sum():.1%} of the probability."
    note += " Each also has the base terms." * bool(space.base)
    if table["log_bayes_factor"].notna().any():
        columns["Log BF"] = _fixed(table["log_bayes_factor"], 1)
        note += " Log BF is the log Bayes factor against the model with none of these terms."
    return [*_heading("Best models", note), *_table(columns)]


def _coefficients(analysis: Analysis) -> list[Html]:
    table, summary = analysis.coefficients, analysis.summary
    if table is None:
        return []
    titles = {"mean": "Mean", "lower": "2.5%", "upper": "97.5%"}
    columns: dict[str, Sequence[str]] = {"Column": list(map(name, table.index))}
    columns |= {
        title: ["not estimable" if math.isnan(x) else f"{x:.4g}" for x in table[key]]
        for key, title in titles.items()
    }
    note = (
        "In the data's own units, and taking that model as given. A coefficient is the effect of "
        "its column where the predictors that it interacts with are zero, or at their first level."
    )
    if scale := analysis.run.marginal and analysis.run.marginal.design.family.scale_name:
        note += f" Effects are on the {scale} scale."
    parts = [*_heading("Coefficients of the best model", note), *_table(columns, noun="columns")]
    if summary.equation is not None:
        parts.append(tag("pre", summary.equation))
    if summary.implied:
        text = "Not in the model, but left by undoing the centring: {}."
        parts.append(tag("p", filled(text, model(summary.implied))))
    return parts


def _priors(analysis: Analysis) -> list[Html]:
    if analysis.sensitivity is None:
        return []
    table = analysis.sensitivity.priors
    if not table["trusted"].any():
        return []
    note = "The run, reweighted to each standard prior on models."
    note += " Those that it does not cover are left out." * (not table["trusted"].all())
    table = table[table["trusted"]]
    columns: dict[str, Sequence[str]] = {
        "Prior": [tag("span", prior, class_="whole") for prior in table.index],
        "Best model": list(map(model, table["best_model"])),
        "Probability": _bars(table["probability"]),
    }
    return [*_heading("Other priors", note), *_table(columns, ["Best model"])]
