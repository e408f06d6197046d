"""What the design of an experiment adds to a formula: blocks, a centre, a mixture's constraint."""

from dataclasses import replace

import numpy as np

from pymc_heredity.design.encoding import Predictor
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.layout import BLOCK_NAME, Mixture, nearest_mixture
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
        named = (x for x in table.names if BLOCK_NAME.fullmatch(x))
        if (block := next((x for x in named if x not in taken | subtracted), None)) is None:
            return formula, None
    if not isinstance(block, str):
        raise HeredityError(f"block must be the name of a column, not {block!r}.")
    table.column(block)
    if block in taken:
        raise HeredityError(f"{block} cannot be the block: it is the response or a grouping.")
    return (formula if block in added else Formula(f"{text} + `{block}`", table.names)), block


def take_mixture(used: Usable, is_wanted: bool) -> tuple[Mixture | None, list[str]]:
    """Give any mixture that `is_wanted`, with its rows scaled to their total, and a notice."""
    variables, reads = list(used.predictors), list(used.predictors.values())
    plain = [j for j, x in enumerate(reads) if not (x.levels or x.is_date or variables[j].computed)]
    if (found := nearest_mixture([x.values for x in reads], plain)) is None:
        return None, []
    mixture, is_off = found
    fact = f"{listing(variables[j].name for j in mixture.components)} sum to {mixture.total:g}"
    if is_off.any():
        odd = f"{fact}, except at position {listing(used.rows[is_off].tolist(), 5)} (from 0)."
        return None, [f"{odd} If they are a mixture's components, correct that."] * is_wanted
    if not is_wanted:
        return None, [f"{fact}. If they are a mixture's, experiment=True fits Scheffé's model."]
    # Otherwise a model would fit their rounding.
    scale = mixture.total / np.sum([reads[j].values for j in mixture.components], axis=0)
    for j in mixture.components:
        used.predictors[variables[j]] = replace(reads[j], values=reads[j].values * scale)
    notice = f"{fact}, so this is Scheffé's model of a mixture, always with their linear blend."
    return mixture, [notice]


def coded(predictor: Predictor, values: np.ndarray) -> Predictor:
    """Centre a predictor as a design is coded, which lost or added runs must not shift."""
    if predictor.levels is None:
        return replace(predictor, mean=(float(values.min() / 2 + values.max() / 2),))
    return replace(predictor, mean=(1 / len(predictor.levels),) * len(predictor.mean))
