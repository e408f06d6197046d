"""What the design of an experiment adds to a formula: blocks, a centre, a mixture's constraint."""

from dataclasses import replace

import numpy as np

from pymc_heredity.design.encoding import Predictor
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.layout import BLOCK_NAME, Mixture, find_mixture
from pymc_heredity.design.table import Table
from pymc_heredity.design.usable import Usable
from pymc_heredity.errors import HeredityError, listing


def with_block(text: str, table: Table, block: object, seeks: bool) -> tuple[Formula, str | None]:
    """Read a formula with the column of blocks in it. If it `seeks` one, its name will do."""
    formula = Formula(text, table.names)
    if block is None and not seeks:
        return formula, None
    taken = {*formula.response.columns, *(x for term in formula.groups for x in term.factors)}
    added = {x for v in formula.variables(with_subtracted=False) for x in v.columns}
    if block is None:
        subtracted = {x for v in formula.variables() for x in v.columns} - added
        covered = set(table.names) - subtracted if formula.has_dot else added
        found = [x for x in table.names if x in covered - taken and BLOCK_NAME.fullmatch(x)]
        return formula, next(iter(found), None)
    if not isinstance(block, str):
        raise HeredityError(f"block must be the name of a column, not {block!r}.")
    table.column(block)
    if block in taken:
        raise HeredityError(f"{block} cannot be the block: it is the response or a grouping.")
    return (formula if block in added else Formula(f"{text} + `{block}`", table.names)), block


def mixture_in(used: Usable) -> Mixture | None:
    """Find the components of a mixture among the predictors."""
    plain = [
        j
        for j, (variable, read) in enumerate(used.predictors.items())
        if read.levels is None and not (variable.computed or read.is_date)
    ]
    return find_mixture([x.values for x in used.predictors.values()], plain)


def make_exact(mixture: Mixture, used: Usable) -> None:
    """Scale each row's components to their total, or a model would fit their rounding."""
    variables = [list(used.predictors)[j] for j in mixture.components]
    sums = np.sum([used.predictors[variable].values for variable in variables], axis=0)
    for variable in variables:
        read = used.predictors[variable]
        used.predictors[variable] = replace(read, values=read.values * (mixture.total / sums))


def describe(mixture: Mixture, used: Usable, is_fitted: bool) -> str:
    """Tell the user of a mixture."""
    names = listing(list(used.predictors)[j].name for j in mixture.components)
    found = f"{names} sum to {mixture.total:g}"
    if is_fitted:
        return f"{found}, so this is Scheffé's model of a mixture, always with their linear blend."
    return f"{found}. If they are a mixture's components, experiment=True fits Scheffé's model."


def coded(predictor: Predictor, values: np.ndarray) -> Predictor:
    """Centre a predictor as a design is coded, which lost or added runs must not shift."""
    if predictor.levels is None:
        return replace(predictor, mean=(float(values.min() / 2 + values.max() / 2),))
    return replace(predictor, mean=(1 / len(predictor.levels),) * len(predictor.mean))
