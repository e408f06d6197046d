"""Maximising a likelihood without its Hessian, which takes a pass for each pair of columns.

The likelihood is expanded once, about a good fit, into a weighted least-squares problem. A model's
solution of that is the start, and its Cholesky factor whitens the coefficients, so a few BFGS steps
are enough. Columns are multiplied out as they are needed, and never held.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.jit import compiled, inlined_early, vectorised
from pymc_heredity.search.runtime.vectors import (
    add_multiple,
    copy,
    dot,
    dot_product,
    fill,
    largest,
    multiply_each,
)
from pymc_heredity.search.scorers.columns import (
    Columns,
    make_room,
    multiply,
    narrow_columns,
    slot_for,
)
from pymc_heredity.search.scorers.factor import (
    Factor,
    keep_column,
    new_factor,
    substitute_back,
    substitute_forward,
    try_column,
)
from pymc_heredity.search.scorers.newton import Newton, evaluate, step_dispersion

_MOST_COLUMNS = 400
_BLOCK = 4096
_SAFE_PIVOT = 1e-9
_CONVERGED = 1e-10
# On the way to an infinite estimate the gradient vanishes too, but the steps do not.
_LAST_STEP = 0.01
_MAX_ITERATIONS = 35


class Expansion(NamedTuple):
    """The least-squares problem. The response of `columns` had the length `root_total`.

    `level` is that response along the weighted base, whose rows are given `times` and `over` the
    root weights. `lengths` are those by which the columns were divided, or zero until needed.
    """

    columns: Columns
    root_total: float
    level: np.ndarray
    times: np.ndarray
    over: np.ndarray
    lengths: np.ndarray
    log_dispersion: float


_NONE, _EMPTY = np.empty(0), np.empty((0, 0))
_NO_COLUMNS = narrow_columns(np.empty(0, np.int64), _EMPTY, _NONE, _EMPTY, _NONE)
NO_EXPANSION = Expansion(_NO_COLUMNS, 0.0, _NONE, _EMPTY, _EMPTY, _NONE, 0.0)


class QuasiNewton(NamedTuple):
    """An expansion, and room for one model's `chosen` columns and for BFGS's `inverse`."""

    expansion: Expansion
    factor: Factor
    chosen: np.ndarray
    inverse: np.ndarray
    gradient: np.ndarray
    difference: np.ndarray
    step: np.ndarray
    product: np.ndarray
    block: np.ndarray


def new_quasi_newton(expansion: Expansion) -> QuasiNewton:
    """Make a workspace."""
    most = min(len(expansion.lengths), expansion.times.shape[1], _MOST_COLUMNS)
    size = most + len(expansion.level)
    chosen, inverse = np.zeros(most, np.int64), np.empty((size, size))
    gradient, difference, step, product = np.empty((4, size))
    vectors = gradient, difference, step, product, np.empty(_BLOCK)
    return QuasiNewton(expansion, new_factor(most), chosen, inverse, *vectors)


@compiled
def _factorise(q: QuasiNewton, members: np.ndarray, scratch: np.ndarray) -> int:
    """Give the number of a model's columns, or -1 if they are too many or too nearly aliased."""
    columns, lengths, size = q.expansion.columns, q.expansion.lengths, 0
    make_room(columns, members)
    for term in members:
        for column in range(columns.first[term], columns.first[term + 1]):
            if size == len(q.chosen):
                return -1
            slot = slot_for(columns, column, size)
            pivot, covariance = try_column(columns, q.factor, size, slot, 0.0)
            if not pivot > _SAFE_PIVOT:
                return -1
            keep_column(q.factor, size, slot, pivot, covariance)
            if lengths[column] == 0:
                multiply(columns.source, column, scratch)
                add_multiple(-dot(scratch, columns.source.base[0]), columns.source.base[0], scratch)
                lengths[column] = math.sqrt(dot(scratch, scratch))
            q.chosen[size] = column
            size += 1
    return size


@inlined_early
def _halves(q: QuasiNewton, column: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Give two vectors whose product is a block of a column. Padding picks a row of ones."""
    source = q.expansion.columns.source
    factors, basis = source.factors[column], source.basis
    first = basis[factors[0]][start:stop]
    for slot in range(2, len(factors)):
        if factors[slot] >= 0:
            multiply_each(first, basis[factors[slot]][start:stop], q.block)
            first = q.block[: stop - start]
    return first, basis[factors[1] if len(factors) > 1 else -1][start:stop]


@vectorised
def _add_product(multiple: float, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(x)):
        out[i] += multiple * x[i] * y[i]


@compiled
def _find_change(q: QuasiNewton, size: int, out: np.ndarray) -> None:
    """Give what `step` would add to the linear predictor."""
    e, p0 = q.expansion, len(q.expansion.level)
    copy(q.step[p0 : p0 + size], q.factor.along)
    substitute_back(q.factor, size)
    fill(0.0, out)
    for start in range(0, len(out), _BLOCK):
        stop = min(start + _BLOCK, len(out))
        for j in range(size):
            x, y = _halves(q, q.chosen[j], start, stop)
            _add_product(q.factor.along[j] / e.lengths[q.chosen[j]], x, y, out[start:stop])
    for b in range(p0):
        add_multiple(q.step[b] - dot(out, e.times[b]), e.over[b], out)


@compiled
def _find_gradient(q: QuasiNewton, size: int, slope: np.ndarray, scratch: np.ndarray) -> float:
    """Update `gradient`, put its fall in `difference`, and give its square."""
    e, p0, products = q.expansion, len(q.expansion.level), q.factor.rest
    copy(q.gradient[: p0 + size], q.difference)
    copy(slope, scratch)
    for b in range(p0):
        q.gradient[b] = dot(slope, e.over[b])
        add_multiple(-q.gradient[b], e.times[b], scratch)
    fill(0.0, products[:size])
    for start in range(0, len(slope), _BLOCK):
        stop = min(start + _BLOCK, len(slope))
        for j in range(size):
            x, y = _halves(q, q.chosen[j], start, stop)
            products[j] += dot_product(x, y, scratch[start:stop]) / e.lengths[q.chosen[j]]
    substitute_forward(q.factor, size)
    copy(q.factor.along[:size], q.gradient[p0:])
    add_multiple(-1.0, q.gradient[: p0 + size], q.difference)
    return dot(q.gradient[: p0 + size], q.gradient)


@compiled
def _learn(q: QuasiNewton, m: int) -> None:
    """Update the inverse Hessian by BFGS's formula."""
    step, difference, product = q.step[:m], q.difference[:m], q.product[:m]
    curvature = dot(step, difference)
    if curvature > 0:
        for i in range(m):
            product[i] = dot(difference, q.inverse[i]) / curvature
        stretch = (1 + dot(product, difference)) / curvature
        for i in range(m):
            add_multiple(stretch * step[i] - product[i], step, q.inverse[i])
            add_multiple(-step[i], product, q.inverse[i])


@compiled
def climb(q: QuasiNewton, newton: Newton, members: np.ndarray) -> tuple[float, int]:
    """Give a model's maximum and its number of columns, or NaN if this way does not reach it."""
    e, change, p0 = q.expansion, newton.change, len(q.expansion.level)
    size = _factorise(q, members, change) if p0 else -1
    if size < 0:
        return np.nan, size
    m = p0 + size
    for i in range(m):
        q.step[i] = e.level[i] if i < p0 else e.root_total * q.factor.fitted[i - p0]
        fill(0.0, q.inverse[i][:m])
        q.inverse[i, i], q.gradient[i] = 1.0, 0.0
    _find_change(q, size, newton.linear)
    newton.dispersion[0].log = e.log_dispersion
    value, moved, settled = evaluate(newton), 0.0, not newton.has_dispersion
    # The dispersion takes a step whenever the coefficients have gained three more digits.
    due, has_stepped = 0.01, False
    for _ in range(_MAX_ITERATIONS if value > -np.inf else 0):
        decrement = _find_gradient(q, size, newton.rows.slope, change)
        if has_stepped:
            _learn(q, m)
        if decrement < _CONVERGED and moved < _LAST_STEP and settled:
            return value, size
        if not settled and decrement < due:
            settled = step_dispersion(newton) and decrement < 100 * _CONVERGED
            due = max(decrement / 1000, 10 * _CONVERGED)
            value, has_stepped = evaluate(newton), False
            continue
        for i in range(m):
            q.step[i] = dot(q.gradient[:m], q.inverse[i])
        _find_change(q, size, change)
        before, moved, length, has_stepped = value, largest(change), 1.0, True
        add_multiple(1.0, change, newton.linear)
        value = evaluate(newton)
        # Close to the maximum, rounding hides the gain and a full step is safe.
        while not value >= before and decrement > 1e-4:
            length /= 2
            if length < 0.01:
                return np.nan, size
            add_multiple(-length, change, newton.linear)
            value = evaluate(newton)
        add_multiple(length - 1, q.step[:m], q.step)
    return np.nan, size
