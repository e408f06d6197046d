"""From a user's formula, table and options to a design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design import experiment
from pymc_heredity.design.aliasing import alias_notices
from pymc_heredity.design.censoring import censoring_notices
from pymc_heredity.design.data import MAX_COLUMNS, DesignData, Rows, Spec, reduced
from pymc_heredity.design.encoding import Encoding, Predictor, mean_and_sd
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.full_model import build_space, with_curves
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.layout import Mixture
from pymc_heredity.design.response import ROLES, is_binary
from pymc_heredity.design.table import formula_and_table
from pymc_heredity.design.usable import Usable
from pymc_heredity.errors import HeredityError, check_flag, warn
from pymc_heredity.families import family_of
from pymc_heredity.space.space import Space

TINY = 20
"""With no more rows than this, ``flexible=True`` gives the plain analysis."""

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
    smooth: Any = False
    flexible: bool = False
    max_size: int | None = None
    experiment: bool = False
    block: Any = None


def design_in_memory(formula: Any, data: Any, options: Options) -> DesignData:
    """Learn a design from a table, and tell the user its notices."""
    design, dropped = learn(formula, data, options)
    return announced(design, dropped)


def announced(design: DesignData, dropped: list[str]) -> DesignData:
    """Add the notices on dropped rows and aliased columns, and warn of every notice."""
    on_aliases = alias_notices(design) if design.spec.mixture is None else []
    notices = (*dropped, *design.notices, *on_aliases)
    for notice in notices:
        warn(notice)
    return replace(design, notices=notices)


def learn(formula: Any, data: Any, options: Options) -> tuple[DesignData, list[str]]:
    """Give the design with its notices on columns, and apart from it those on rows."""
    standardize = check_flag("standardize", options.standardize)
    text, table = formula_and_table(formula, data)
    parsed, block = experiment.with_block(text, table, options.block, options.experiment)
    if len(table) == 0:
        raise HeredityError("The data have no rows.")
    for variable in [parsed.response, *parsed.variables()]:
        for name in variable.columns:
            table.column(name)
    given = extras_of(parsed, options)
    family = family_of(
        options.family,
        options.link,
        lambda: "trials" not in given and is_binary(parsed.response, table),
    )
    if "censoring" in given or parsed.left.as_times:
        family = family.censored(parsed.left.as_times)
    family.check_options(
        weights="weights" in given, trials="trials" in given, groups=bool(parsed.groups)
    )
    lists = options.base, options.exclude
    used = Usable(parsed, table, family, given, *lists, block, options.experiment)
    family = family.with_levels(parsed.response.name, used.response.levels or ())
    space, mixture, notices = _space_of(used, options)
    smooth = options.smooth
    if smooth is False and options.flexible:
        smooth = len(used.rows) > TINY
    space, curves, on_curves = with_curves(space, used, smooth, parsed.smooth)
    # Under weak heredity the centre matters, so it is that of the trials, as if each had a row.
    repeats = used.extras.get("trials") if space.heredity == "weak" else None
    predictors = tuple(
        replace(Predictor.learn(variable, read, repeats), curve=curve)
        for (variable, read), curve in zip(used.predictors.items(), curves, strict=True)
    )
    if options.experiment:
        read = (x.values for x in used.predictors.values())
        predictors = tuple(map(experiment.coded, predictors, read))
    groups = [Grouping.learn(term, *x) for term, x in zip(parsed.groups, used.groups, strict=True)]
    values = np.column_stack([x.values for x in used.predictors.values()])
    rows = Rows(values, used.extras, tuple(x for _, x in groups), used.response.values, used.rows)
    spec = Spec(
        text,
        parsed.response,
        family,
        Encoding(space, np.arange(space.n_terms), predictors, standardize),
        tuple(grouping for grouping, _ in groups),
        extra_columns={role: x for role, x in given.items() if isinstance(x, str)},
        formula_extras=parsed.extras,
        excluded=used.excluded_labels,
        mean_weight=mean_and_sd(rows.extras["weights"])[0] if "weights" in given else 1.0,
        block=block,
        only_block=used.only_block,
        mixture=mixture,
    )
    _check_width(spec.encoding, is_wide := spec.is_wide_for(len(rows.y)))
    notices += on_curves + family.notices(parsed.response.name, rows.y, rows.trials)
    design = reduced(spec, rows, is_wide=is_wide)
    if "censoring" in given:
        notices += censoring_notices(parsed.response.name, rows.censoring, design.reduction.p0)
    return replace(design, notices=(*used.notices, *notices)), used.dropped


def _space_of(used: Usable, options: Options) -> tuple[Space, Mixture | None, list[str]]:
    """Give the space, any mixture that it is made for, and the notices on both."""
    degree, heredity = options.degree, options.heredity
    mixture, notices = experiment.take_mixture(used, options.experiment)
    if options.experiment:
        degree = 2 if degree is None and all(len(x) == 1 for x in used.terms.kept) else degree
        # Under weak heredity a product of components would depend on their centres.
        heredity = heredity or ("strong" if mixture else "weak")
    if used.block is not None and options.block is None:
        notices.append(f"{used.block.name} is taken for blocks: in every model, with no products.")
    components = mixture.components if mixture else ()
    space, on_terms = build_space(used, degree, heredity, options.max_size, components)
    return space, mixture, notices + on_terms


def extras_of(formula: Formula, options: Options) -> dict[str, Any]:
    """Give the weights, offset and trials, whether the formula or an argument has them."""
    given = {role: x for role in ROLES if (x := getattr(options, role)) is not None}
    for role in set(given) & set(formula.extras):
        raise HeredityError(
            f"The formula has the {role} already. Give it there or as {role}=, not both."
        )
    return given | formula.extras


def _check_width(encoding: Encoding, is_wide: bool) -> None:
    limit = _MAX_WIDE_COLUMNS if is_wide else MAX_COLUMNS
    n_main = sum(len(predictor.mean) for predictor in encoding.predictors)
    if encoding.n_columns > limit or n_main > MAX_COLUMNS:
        raise HeredityError(
            f"The full model has {encoding.n_columns:,} columns, of which {n_main:,} are main "
            f"effects. The limits for this family are {limit:,} and {MAX_COLUMNS:,}. Lower the "
            "degree, or use fewer predictors or levels."
        )
