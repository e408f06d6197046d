"""A generalised linear model's likelihood, expanded about one fit into weighted least squares."""

from collections.abc import Iterator

import numpy as np

from pymc_heredity.design.reduction import CONSTANT
from pymc_heredity.search.scorers.columns import (
    Columns,
    Source,
    multiply_block,
    narrow_columns,
    wide_columns,
)
from pymc_heredity.search.scorers.newton import Newton
from pymc_heredity.search.scorers.quasi_newton import Expansion

_BLOCK_CELLS = 1 << 18
# A row that this fit is sure of may be in doubt under another model.
_LEAST_WEIGHT = 1e-3


def column_blocks(
    basis: np.ndarray, factors: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield weighted products of rows of the basis, for some of the data's rows at a time."""
    size = min(max(_BLOCK_CELLS // (len(factors) + 1), 256), len(weights))
    for start in range(0, len(weights), size):
        block = np.empty((len(factors), min(size, len(weights) - start)))
        multiply_block(basis, factors, weights, start, block)
        yield slice(start, start + size), block


def expand(
    newton: Newton, source: Source, first: np.ndarray, wanted: np.ndarray | None
) -> Expansion:
    """Expand about the fit in `newton`: for the `wanted` columns now, or with None as needed."""
    weights = np.maximum(newton.rows.curvature, _LEAST_WEIGHT * newton.rows.curvature.mean())
    root = np.sqrt(weights)
    base = np.ascontiguousarray(np.linalg.qr((source.base * root).T)[0].T)
    source = source._replace(root_weights=root, base=base)
    y = root * newton.linear + newton.rows.slope / root
    level = base @ y
    y -= level @ base
    length = float(np.linalg.norm(y)) or 1.0
    lengths = np.zeros(len(source.factors))
    if wanted is None:
        columns = wide_columns(source, first, y / length)
    else:
        columns = _cross_products(source, first, y / length, wanted, lengths)
    dispersion = float(newton.dispersion[0]["log"])
    return Expansion(columns, length, level, base * root, base / root, lengths, dispersion)


def _cross_products(
    source: Source, first: np.ndarray, y: np.ndarray, wanted: np.ndarray, lengths: np.ndarray
) -> Columns:
    """Take the base out in one pass over the rows, and multiply in a second. Fill in `lengths`."""
    factors, root, base = source.factors[wanted], source.root_weights, source.base
    along = sum(x @ base[:, rows].T for rows, x in column_blocks(source.basis, factors, root))
    products, with_y = np.zeros((len(wanted), len(wanted))), np.zeros(len(wanted))
    for rows, x in column_blocks(source.basis, factors, root):
        x -= along @ base[:, rows]
        products += x @ x.T
        with_y += x @ y[rows]
    centred = np.sqrt(np.diag(products) + (np.asarray(along)[:, 1:] ** 2).sum(axis=1))
    lengths[wanted] = centred = np.where(centred > CONSTANT * np.linalg.norm(root), centred, np.inf)
    gram, xy = np.zeros((len(lengths), len(lengths))), np.zeros(len(lengths))
    gram[np.ix_(wanted, wanted)], xy[wanted] = (
        products / centred / centred[:, None],
        with_y / centred,
    )
    return narrow_columns(first, np.empty((0, 0)), y, gram, xy)._replace(source=source)
