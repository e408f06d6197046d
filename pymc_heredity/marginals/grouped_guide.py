"""Finding a good fit of a generalised linear mixed model, to start from and to expand about."""

from typing import NamedTuple

import numpy as np

from pymc_heredity.marginals.grouped_fit import GroupedFit, Start, Workspace
from pymc_heredity.marginals.slices import Point, axes_at
from pymc_heredity.search.scorers.columns import Columns, narrow_columns

_ROUNDS = 4
_MOST_PICKED, _ROWS_PER_PICK = 40, 5
_LEAST_WEIGHT, _SAFE_PIVOT = 1e-3, 1e-3


class Pilot(NamedTuple):
    """A start, and the likelihood about it as least squares whose response has unit variance."""

    start: Start
    columns: Columns


def find_pilot(workspace: Workspace) -> Pilot:
    """Expand about the base, pick the terms that stand out, expand about those, and repeat."""
    rows, members, reduction = workspace.rows, np.arange(0), workspace.rows.design.reduction
    theta, fit = np.full(rows.n_unknowns, -0.5), GroupedFit(workspace, members)
    if rows.design.family.dispersion:
        theta[-1] = workspace.plain.fit[0]["base_dispersion"]
    linear, modes = workspace.plain.base_fit[rows.order], np.zeros((rows.n_groups, 2))
    start = Start(theta, 0.2 * np.eye(len(theta))[::-1], linear, np.zeros(rows.n_outer), modes)
    for _ in range(_ROUNDS):
        centre, axes = axes_at(fit.at, fit.lines(start))
        outer, fixed = np.split(centre.fit.coefficients, [rows.n_outer])
        linear = fixed @ fit.basis[rows.n_outer :]
        start = Start(centre.theta, axes, linear, outer, centre.fit.modes)
        columns = _expand(fit, centre)
        picked = np.unique(reduction.term_of[reduction.n_base + _pick(columns, reduction.n)])
        if np.array_equal(picked, members):
            break
        members, fit = picked, GroupedFit(workspace, picked)
        if not fit.is_possible:
            break
    return Pilot(start, columns)


def _expand(fit: GroupedFit, centre: Point) -> Columns:
    """Give the selectable columns' products, with the effects and the base taken out."""
    rows, reduction, coefficients = fit.rows, fit.rows.design.reduction, centre.fit.coefficients
    fit.evaluate(prior := rows.prior(centre.theta), coefficients, centre.fit.modes.copy())
    weights, flat = fit.quadrature.curvature, fit.n_flat
    # A row that this fit is sure of may be in doubt under another model.
    np.maximum(weights, _LEAST_WEIGHT * weights.mean(), out=weights)
    x = rows.columns[1 + reduction.n_base :]
    x = (x - x.mean(axis=1, keepdims=True)) / reduction.lengths[reduction.n_base :, None]
    columns = np.vstack([fit.basis[:flat], x, coefficients[flat:] @ fit.basis[flat:]])
    products = fit.information(prior, columns)
    products[:, -1] += fit.gradient(prior, columns, coefficients[: rows.n_outer])
    lengths = np.sqrt(np.where((squares := products.diagonal()[flat:-1]) > 0, squares, np.inf))
    along = np.linalg.solve(products[:flat, :flat], products[:flat, flat:])
    left = (products[flat:-1, flat:] - products[flat:-1, :flat] @ along) / lengths[:, None]
    gram, xy = left[:, :-1] / lengths, left[:, -1].copy()
    return narrow_columns(reduction.first_column, np.empty((0, 0)), np.empty(0), gram, xy)


def _pick(columns: Columns, n: int) -> np.ndarray:
    """Choose columns greedily, by BIC."""
    pivots, xy, picked = columns.square.copy(), columns.xy.copy(), []
    factor = np.empty((0, len(xy)))
    for _ in range(min(_MOST_PICKED, n // _ROWS_PER_PICK, len(xy))):
        gains = xy**2 / np.where(pivots > _SAFE_PIVOT, pivots, np.inf)
        if gains[best := int(gains.argmax())] < np.log(n):
            break
        row = (columns.gram[best] - factor[:, best] @ factor) / pivots[best] ** 0.5
        xy, pivots = xy - row * xy[best] / row[best], pivots - row**2
        factor = np.vstack([factor, row])
        picked.append(best)
    return np.array(picked, dtype=int)
