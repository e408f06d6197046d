"""Maximising a family's likelihood by Newton's method, in an orthonormal basis of the columns.

The family's kernel is called through its address, so a new family recompiles none of this.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.families.family import Family, Pointwise
from pymc_heredity.search.runtime.internals import by_reference, call_address
from pymc_heredity.search.runtime.jit import c_function, compiled, entry_point
from pymc_heredity.search.runtime.vectors import add_multiple, copy, dot, fill, largest

_CONVERGED = 1e-9
_MAX_ITERATIONS = 200
_SPACING = 0.02
_DISPERSION = np.dtype([("log", "f8"), ("variance", "f8")])


class Newton(NamedTuple):
    """A likelihood, and the state of its maximisation.

    `linear` is the linear predictor without the offset, and `change` what a step would add to it.
    `cholesky` factorises the information. `dispersion` has the log of any such parameter, and
    the variance of that.
    """

    kernel: int
    has_dispersion: bool
    rows: Pointwise
    offset: np.ndarray
    linear: np.ndarray
    change: np.ndarray
    cholesky: np.ndarray
    step: np.ndarray
    dispersion: np.ndarray


@cache
def _compiled_kernel(kernel: Callable[[Pointwise, float], float]) -> Any:
    return c_function(kernel, Pointwise(*np.empty((len(Pointwise._fields), 1))))


def new_newton(
    family: Family, y: np.ndarray, trials: np.ndarray, offset: np.ndarray, max_rank: int
) -> Newton:
    """Make a workspace for models of up to `max_rank` columns."""
    known = (np.array(x, dtype=float) for x in (y, trials, *np.unique(y, return_counts=True)))
    return Newton(
        _compiled_kernel(family.log_likelihood).address,
        family.dispersion is not None,
        Pointwise(*known, *np.zeros((3, len(y)))),
        np.array(offset),
        linear=np.zeros(len(y)),
        change=np.zeros(len(y)),
        cholesky=np.empty((max_rank, max_rank)),
        step=np.empty(max_rank),
        dispersion=np.zeros(1, _DISPERSION),
    )


def copy_newton(newton: Newton) -> Newton:
    """Make another workspace, which shares what never changes."""
    eta, slope, curvature, linear, change = np.zeros((5, len(newton.linear)))
    return newton._replace(
        rows=newton.rows._replace(
            y=newton.rows.y.copy(), eta=eta, slope=slope, curvature=curvature
        ),
        linear=linear,
        change=change,
        cholesky=np.empty_like(newton.cholesky),
        step=np.empty_like(newton.step),
        dispersion=newton.dispersion.copy(),
    )


@compiled
def evaluate(newton: Newton) -> float:
    """Give the log-likelihood at the current state, and fill in its derivatives."""
    copy(newton.offset, newton.rows.eta)
    add_multiple(1.0, newton.linear, newton.rows.eta)
    return call_address(newton.kernel, newton.rows, newton.dispersion[0].log)


@compiled
def step_dispersion(newton: Newton) -> bool:
    """Make a Newton step in the log dispersion, by differences, and tell if it was negligible."""
    dispersion = newton.dispersion[0]
    here = evaluate(newton)
    below = call_address(newton.kernel, newton.rows, dispersion.log - _SPACING)
    above = call_address(newton.kernel, newton.rows, dispersion.log + _SPACING)
    dispersion.variance = 1 / max((2 * here - below - above) / _SPACING**2, 0.05)
    step = min(max(dispersion.variance * (above - below) / (2 * _SPACING), -1.5), 1.5)
    dispersion.log += step
    return step**2 <= 1e-7 * dispersion.variance


@compiled
def factorise_information(newton: Newton, basis: np.ndarray) -> None:
    """Put the Cholesky factor of the information along the basis in `cholesky`."""
    lower, weighted = newton.cholesky, newton.change
    for i in range(len(basis)):
        for row in range(len(weighted)):
            weighted[row] = newton.rows.curvature[row] * basis[i, row]
        for j in range(i + 1):
            product = dot(weighted, basis[j])
            entry = product - dot(lower[i, :j], lower[j])
            # Curvatures can span so many orders that a pivot is lost to rounding.
            lower[i, j] = math.sqrt(max(entry, 1e-14 * product)) if j == i else entry / lower[j, j]


@compiled
def _solve_for_step(newton: Newton, basis: np.ndarray) -> float:
    """Put the effect of a full step in `change`, and give Newton's decrement."""
    lower, step, decrement = newton.cholesky, newton.step, 0.0
    for i in range(len(basis)):
        step[i] = (dot(newton.rows.slope, basis[i]) - dot(lower[i, :i], step)) / lower[i, i]
        decrement += step[i] ** 2
    fill(0.0, newton.change)
    for i in range(len(basis) - 1, -1, -1):
        for j in range(i + 1, len(basis)):
            step[i] -= lower[j, i] * step[j]
        step[i] /= lower[i, i]
        add_multiple(step[i], basis[i], newton.change)
    return decrement


@compiled
def _take_step(newton: Newton, before: float, decrement: float) -> float:
    """Halve the step until the log-likelihood is no lower than `before`, and give that."""
    length = min(1.0, (10 + largest(newton.linear)) / largest(newton.change))
    add_multiple(length, newton.change, newton.linear)
    value, shortest = evaluate(newton), 1e-6 * length
    # Close to the maximum, rounding hides the gain and a full step is safe.
    while not value >= before and decrement > 1e-4 and length > shortest:
        length /= 2
        add_multiple(-length, newton.change, newton.linear)
        value = evaluate(newton)
    return value


@compiled
def maximise(newton: Newton, basis: np.ndarray, value: float, diverging: float) -> float:
    """Climb from the log-likelihood `value`. Give NaN if the last step exceeds `diverging`."""
    for _ in range(_MAX_ITERATIONS):
        dispersion_settled = True
        if newton.has_dispersion:
            dispersion_settled = step_dispersion(newton)
            value = evaluate(newton)
        factorise_information(newton, basis)
        decrement = _solve_for_step(newton, basis)
        if math.isnan(decrement):
            break
        if decrement < _CONVERGED and dispersion_settled:
            return value if largest(newton.change) <= diverging else np.nan
        value = _take_step(newton, value, decrement)
    return np.nan


@entry_point
def log_likelihoods(newton: Newton, linear: np.ndarray, out: np.ndarray) -> None:
    """Evaluate the log-likelihood at each linear predictor; an overflow gives ``-inf``."""
    newton = by_reference(newton)
    for draw in range(len(out)):
        copy(linear[draw], newton.linear)
        value = evaluate(newton)
        out[draw] = -np.inf if math.isnan(value) else value
