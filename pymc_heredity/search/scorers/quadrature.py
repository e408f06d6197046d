"""Integrating one grouping's effects out of any family's likelihood, a group at a time.

Each group has two effects, an unused one having no loadings. Gauss-Hermite nodes are placed about
their mode, and the wider their posterior is, the more nodes it gets.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.families.family import Pointwise
from pymc_heredity.search.runtime.internals import by_reference, call_address
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined
from pymc_heredity.search.runtime.vectors import first_above
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, log_bayes_factor_at

MOST_EFFECTS = 2
# Variances of a group's linear predictor that call for the next rule, and for more draws.
_WIDTHS = np.array([0.02, 0.3, 1.2, 4.0])
_NODES = {0: (1, 1, 1, 1, 1), 1: (3, 4, 7, 12, 24), 2: (3, 4, 5, 8, 12)}
_PROPOSALS = np.array([1, 4, 8, 12, 16])
_NEAR_MODE = 0.02
_MAX_ITERATIONS = 200

Pair = tuple[float, float]
Root = tuple[float, float, float]


class Quadrature(NamedTuple):
    """Rows in the order of their groups, which begin at `starts`, and a workspace.

    `linear` has the offset and no effects. `precision` is the effects' prior's. A row of `nodes` is
    a point and its log weight, and each rule begins at one of `rules`. `slope` and `curvature` get
    the means of the family's derivatives over the effects' posterior.
    """

    kernel: int
    rows: Pointwise
    starts: np.ndarray
    loadings: np.ndarray
    nodes: np.ndarray
    rules: np.ndarray
    linear: np.ndarray
    precision: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def new_quadrature(
    kernel: int, rows: Pointwise, starts: np.ndarray, loadings: np.ndarray
) -> Quadrature:
    """Make a workspace. `loadings` has a row for each effect."""
    rules, size = [], len(loadings)
    for count in _NODES[size]:
        axes = [np.polynomial.hermite_e.hermegauss(count if k < size else 1) for k in range(2)]
        pairs = itertools.product(*(zip(x, w / w.sum(), strict=True) for x, w in axes))
        rules.append([(u, v, np.log(a * b) + (u * u + v * v) / 2) for (u, a), (v, b) in pairs])
    linear, slope, curvature = np.zeros((3, len(rows.y)))
    loadings = np.ascontiguousarray(np.pad(loadings, ((0, MOST_EFFECTS - size), (0, 0))))
    nodes = np.vstack(rules), np.cumsum([0, *map(len, rules)])
    return Quadrature(kernel, rows, starts, loadings, *nodes, linear, np.eye(2), slope, curvature)


@compiled
def _call(q: Quadrature, start: int, stop: int, n_distinct: int, dispersion: float) -> float:
    rows = q.rows
    some = Pointwise(
        rows.y[start:stop],
        rows.trials[start:stop],
        rows.distinct[:n_distinct],
        rows.repeats[:n_distinct],
        rows.eta[start:stop],
        rows.slope[start:stop],
        rows.curvature[start:stop],
    )
    return call_address(q.kernel, by_reference(some), dispersion)


@compiled
def _log_joint(q: Quadrature, group: int, u: float, v: float, dispersion: float) -> float:
    """Give a group's log-likelihood at these effects, with their prior's exponent."""
    start, stop, p = q.starts[group], q.starts[group + 1], q.precision
    eta, linear = q.rows.eta[start:stop], q.linear[start:stop]
    x, z = q.loadings[0][start:stop], q.loadings[1][start:stop]
    for i in range(len(eta)):
        eta[i] = linear[i] + u * x[i] + v * z[i]
    prior = p[0, 0] * u * u + 2 * p[1, 0] * u * v + p[1, 1] * v * v
    return _call(q, start, stop, 0, dispersion) - prior / 2


@inlined
def _root(q: Quadrature, group: int, weights: np.ndarray) -> Root:
    """Give the Cholesky factor of a group's effects' precision, with its diagonal inverted."""
    xx, xz, zz = q.precision[0, 0], q.precision[1, 0], q.precision[1, 1]
    for i in range(q.starts[group], q.starts[group + 1]):
        x, z = q.loadings[0, i], q.loadings[1, i]
        xx, xz, zz = xx + weights[i] * x * x, xz + weights[i] * x * z, zz + weights[i] * z * z
    first = 1 / math.sqrt(xx)
    return first, xz * first, 1 / math.sqrt(max(zz - (xz * first) ** 2, 1e-14 * zz))


@inlined
def _forward(root: Root, a: float, b: float) -> Pair:
    return a * root[0], (b - root[1] * a * root[0]) * root[2]


@inlined
def _back(root: Root, a: float, b: float) -> Pair:
    return (a - root[1] * b * root[2]) * root[0], b * root[2]


@compiled
def _find_mode(
    q: Quadrature, group: int, mode: np.ndarray, dispersion: float
) -> tuple[float, Root, int]:
    """Move `mode` to the maximum. Give about the value there, the root, and the rule to use."""
    start, stop, p = q.starts[group], q.starts[group + 1], q.precision
    u, v, root = mode[0], mode[1], (1.0, 0.0, 1.0)
    value = _log_joint(q, group, u, v, dispersion)
    for _ in range(_MAX_ITERATIONS):
        a, b = -p[0, 0] * u - p[1, 0] * v, -p[1, 0] * u - p[1, 1] * v
        for i in range(start, stop):
            a, b = a + q.rows.slope[i] * q.loadings[0, i], b + q.rows.slope[i] * q.loadings[1, i]
        root = _root(q, group, q.rows.curvature)
        a, b = _forward(root, a, b)
        du, dv = _back(root, a, b)
        if not a * a + b * b > _NEAR_MODE:
            mode[0], mode[1] = u + du, v + dv
            break
        before, length = value, min(1.0, 4 / (abs(du) + abs(dv)))
        for _ in range(20):
            value = _log_joint(q, group, u + length * du, v + length * dv, dispersion)
            if value >= before:
                break
            length /= 2
        u, v = u + length * du, v + length * dv
        mode[0], mode[1] = u, v
        # With huge counts, rounding hides what gain is left.
        if not value > before:
            break
    width = 0.0
    for i in range(start, stop):
        a, b = _forward(root, q.loadings[0, i], q.loadings[1, i])
        width += a * a + b * b
    return value, root, first_above(_WIDTHS, width / (stop - start), 0, len(_WIDTHS))


@entry_point
def integrate(q: Quadrature, modes: np.ndarray, dispersion: float) -> float:
    """Give the log-likelihood, but for the prior's determinant. `modes` are starts, and are moved.

    `dispersion` is the log of any such parameter, whose prior is counted once.
    """
    q = by_reference(q)
    total, shared = _call(q, 0, 0, len(q.rows.distinct), dispersion), _call(q, 0, 0, 0, dispersion)
    for group in range(len(modes)):
        start, stop, mode, mass = q.starts[group], q.starts[group + 1], modes[group], 0.0
        peak, root, rule = _find_mode(q, group, mode, dispersion)
        slope, curvature = q.slope[start:stop], q.curvature[start:stop]
        slopes, curvatures = q.rows.slope[start:stop], q.rows.curvature[start:stop]
        for i in range(len(slope)):
            slope[i] = curvature[i] = 0.0
        for k in range(q.rules[rule], q.rules[rule + 1]):
            du, dv = _back(root, q.nodes[k, 0], q.nodes[k, 1])
            value = _log_joint(q, group, mode[0] + du, mode[1] + dv, dispersion)
            share = math.exp(value - peak + q.nodes[k, 2])
            if share > 0:
                mass += share
                for i in range(len(slope)):
                    slope[i] += share * slopes[i]
                    curvature[i] += share * curvatures[i]
        for i in range(len(slope)):
            slope[i], curvature[i] = slope[i] * (1 / mass), curvature[i] * (1 / mass)
        total += peak - shared + math.log(mass * root[0] * root[2])
    return total


@entry_point
def absorb(q: Quadrature, columns: np.ndarray, out: np.ndarray) -> None:
    """Whiten columns, so that their products are the information that the effects leave.

    Each is regressed on the effects. The result has the weighted residuals, and then the effects
    in their prior's units; unlike a difference of products, that loses no digits.
    """
    q = by_reference(q)
    n, root_weights, p = len(q.linear), q.rows.eta, q.precision
    for i in range(n):
        root_weights[i] = math.sqrt(q.curvature[i])
    first = math.sqrt(p[0, 0])
    second = math.sqrt(max(p[1, 1] - p[1, 0] ** 2 / p[0, 0], 0.0))
    for group in range(len(q.starts) - 1):
        start, stop, root = q.starts[group], q.starts[group + 1], _root(q, group, q.curvature)
        x, z = q.loadings[0][start:stop], q.loadings[1][start:stop]
        weights, roots = q.curvature[start:stop], root_weights[start:stop]
        for j in range(len(columns)):
            column, left, a, b = columns[j][start:stop], out[j][start:stop], 0.0, 0.0
            for i in range(len(x)):
                a, b = a + weights[i] * column[i] * x[i], b + weights[i] * column[i] * z[i]
            a, b = _forward(root, a, b)
            u, v = _back(root, a, b)
            for i in range(len(x)):
                left[i] = roots[i] * (column[i] - u * x[i] - v * z[i])
            out[j, n + 2 * group] = first * u + p[1, 0] / first * v
            out[j, n + 2 * group + 1] = second * v


@entry_point
def draw_effects(
    q: Quadrature, effects: np.ndarray, dispersion: float, rng: np.random.Generator
) -> None:
    """Replace starts by draws from the effects' posterior, by independence Metropolis updates."""
    q = by_reference(q)
    for group in range(len(effects)):
        _, root, rule = _find_mode(q, group, effects[group], dispersion)
        u, v, here = effects[group, 0], effects[group, 1], -np.inf
        # A skewed posterior has one tail that is longer than the normal's.
        stretch = 1.25 if rule > 1 else 1.0
        for _ in range(_PROPOSALS[rule]):
            a, b = rng.standard_normal(), rng.standard_normal()
            du, dv = _back(root, stretch * a, stretch * b)
            there = _log_joint(q, group, u + du, v + dv, dispersion) + (a * a + b * b) / 2
            if there > here or here - there < rng.standard_exponential():
                here, effects[group, 0], effects[group, 1] = there, u + du, v + dv


@entry_point
def mean_over_g(table: BayesFactors, extra: int, wald: float) -> float:
    """Give the log of the mean of ``(1 + g)^(-extra / 2) exp(-wald / (2 (1 + g)))``."""
    odds = wald / table.dof
    return log_bayes_factor_at(by_reference(table), extra, odds) - table.dof / 2 * math.log1p(odds)
