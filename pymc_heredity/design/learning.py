"""From a user's formula, table and options to a design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design.data import MAX_COLUMNS, DesignData, Rows, Spec, reduced
from pymc_heredity.design.encoding import Encoding, Predictor, mean_and_sd
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.full_model import build_space
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.table import formula_and_table
from pymc_heredity.design.usable import ROLES, Usable
from pymc_heredity.errors import HeredityError, check_flag, warn
from pymc_heredity.families import family_of

_MAX_WIDE_COLUMNS = 10_000_000


class Options(NamedTuple):
    """The arguments of `Design`, not yet checked."""

    degree: Any
    heredity: Any
    base: Any
    exclude: Any
    standardize: Any
    family: Any
    link: Any
    weights: Any
    offset: Any
    trials: Any


def design_in_memory(formula: Any, data: Any, options: Options) -> DesignData:
    """Learn a design from a table, and tell the user its notices."""
    design, dropped = learn(formula, data, options)
    return announced(design, dropped)


def announced(design: DesignData, dropped: list[str]) -> DesignData:
    """Add the notices on dropped rows and aliased columns, and warn of every notice."""
    notices = (*dropped, *design.notices, *design.alias_notices())
    for notice in notices:
        warn(notice)
    return replace(design, notices=notices)


def learn(formula: Any, data: Any, options: Options) -> tuple[DesignData, list[str]]:
    """Give the design with its notices on columns, and apart from it those on rows."""
    standardize = check_flag("standardize", options.standardize)
    text, table = formula_and_table(formula, data)
    parsed, family = Formula(text), family_of(options.family, options.link)
    given = {role: x for role in ROLES if (x := getattr(options, role)) is not None}
    family.check_options(
        weights="weights" in given, trials="trials" in given, groups=bool(parsed.groups)
    )
    used = Usable(parsed, table, family, given, options.base, options.exclude)
    family = family.with_levels(parsed.response.name, used.response.levels or ())
    space, notices = build_space(used, options.degree, options.heredity)
    predictors = [
        Predictor.learn(v, x.values, x.levels, x.is_date) for v, x in used.predictors.items()
    ]
    rows = Rows(
        np.column_stack([x.values for x in used.predictors.values()]),
        used.extras,
        tuple(np.column_stack([x.values, *slopes]) for x, slopes in used.groups),
        used.response.values,
        used.rows,
    )
    groups = zip(parsed.groups, used.groups, rows.groups, strict=True)
    spec = Spec(
        text,
        parsed.response,
        family,
        Encoding(space, np.arange(space.n_terms), tuple(predictors), standardize),
        tuple(
            Grouping.learn(term, x.levels or (), values[:, 1:]) for term, (x, _), values in groups
        ),
        extra_columns={role: x for role, x in given.items() if isinstance(x, str)},
        excluded=used.excluded_labels,
        mean_weight=mean_and_sd(rows.extras["weights"])[0] if "weights" in given else 1.0,
    )
    _check_width(spec.encoding, is_wide := spec.is_wide_for(len(rows.y)))
    notices += family.notices(parsed.response.name, rows.y, rows.trials)
    return reduced(spec, rows, (*used.notices, *notices), is_wide), used.dropped


def _check_width(encoding: Encoding, is_wide: bool) -> None:
    limit = _MAX_WIDE_COLUMNS if is_wide else MAX_COLUMNS
    n_main = sum(len(predictor.mean) for predictor in encoding.predictors)
    if encoding.n_columns > limit or n_main > MAX_COLUMNS:
        raise HeredityError(
            f"The full model has {encoding.n_columns:,} columns, of which {n_main:,} are main "
            f"effects. The limits for this family are {limit:,} and {MAX_COLUMNS:,}. Lower the "
            "degree, or use fewer predictors or levels."
        )
