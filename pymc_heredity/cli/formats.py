"""What the commands write for other programs: JSON and CSV."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_heredity._version import __version__
from pymc_heredity.answers.summaries import summary
from pymc_heredity.checks.diagnostics import diagnose
from pymc_heredity.errors import warn
from pymc_heredity.experiments.optimum import Optimum
from pymc_heredity.results import store

_N_MODELS = 10
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
# A negative number, or a lone sign such as an experiment's level.
_HARMLESS = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[+-]")
# Some spreadsheets split at semicolons or tabs, which would start a new cell.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def as_json(idata: Any, notices: Sequence[str]) -> str:
    """Write a fit's findings as one object of strict JSON."""
    found, diagnosis, run = summary(idata, _N_MODELS), diagnose(idata), store.read(idata)
    design = run.collapsed().design
    assert found.checks is not None
    assert found.aliases is not None
    undecided = found.undecided
    content = {
        "formula": design.spec.formula,
        "rows": design.reduction.n,
        "inclusion": found.terms["probability"].to_dict(),
        "mcse": found.terms["mcse"].to_dict(),
        "predictors": found.predictors["probability"].to_dict(),
        "base": run.space.base,
        "top_models": found.models.to_dict("records"),
        "aliases": found.aliases.to_dict("records"),
        "undecided": undecided
        and {
            "has_signal": undecided.has_signal,
            "rivals": undecided.rivals.to_dict("records"),
            "agreed": undecided.agreed,
            "advice": undecided.advice,
        },
        "notices": notices,
        "trusted": diagnosis.trusted,
        "verdict": diagnosis.verdict,
        "checks": found.checks.to_dict("index"),
        "discounted": [] if found.discounted is None else found.discounted.index.tolist(),
        "method": run.settings["method"],
        "random_seed": run.settings["random_seed"],
        "version": __version__,
    }
    return json.dumps(_finite(content), indent=2, allow_nan=False) + "\n"


def optimum_as_json(best: Optimum) -> str:
    """Write the best settings as one object of strict JSON. Responses are keyed by name."""
    tables = {"settings": best.settings, "response": best.response, "new_run": best.new_run}
    content = {
        key: (x.to_frame().T if x.ndim == 1 else x).to_dict("index") for key, x in tables.items()
    }
    content |= {"probability": best.probability, "notices": best.notices, "version": __version__}
    return json.dumps(_finite(content), indent=2, allow_nan=False, default=str) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def named_chances(predictions: pd.DataFrame, symbol: str) -> pd.DataFrame:
    """Give columns of probabilities one name each, such as ``P(low)`` and ``S(30)_lower``."""
    names = []
    for column in predictions.columns:
        kind, label = column if isinstance(column, tuple) else ("mean", column)
        text = label if isinstance(label, str) else f"{label:.15g}"
        names.append(f"{symbol}({text})" + f"_{kind}" * (kind != "mean"))
    return predictions.set_axis(names, axis=1)


def as_csv(data: pd.DataFrame, predictions: pd.DataFrame) -> str:
    """Write the rows with their predictions, whose columns always have the same names."""
    names = [str(name) for name in data.columns]
    for i, name in enumerate(names):
        if name in predictions.columns:
            while names[i] in (*predictions.columns, *names[:i], *names[i + 1 :]):
                names[i] = f"input_{names[i]}"
            warn(f"The input's column {name} is written as {names[i]}.")
    columns = [
        [_text(name), *_cells(column)]
        for name, (_, column) in zip(
            [*names, *predictions.columns], [*data.items(), *predictions.items()], strict=True
        )
    ]
    return "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _cells(column: pd.Series) -> list[str]:
    def cell(value: object) -> str:
        # A gap turns whole numbers into floats, which should not show.
        return _text(repr(value).removesuffix(".0") if type(value) is float else str(value))

    # Written together, dates get a time of day only if one of them has it.
    values = column.astype(str) if column.dtype.kind == "M" else column
    pairs = zip(values.tolist(), column.isna(), strict=True)
    return ["" if missing else cell(value) for value, missing in pairs]


def _text(text: str) -> str:
    """Write a cell that a spreadsheet will not take for a formula."""
    if _FORMULA.match(text) and not _HARMLESS.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
