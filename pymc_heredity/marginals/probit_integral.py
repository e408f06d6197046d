"""A probit model's marginal likelihood, in NumPy or PyTensor.

It has no closed form. This is Laplace's approximation at the posterior mode, corrected by
importance sampling at fixed quasi-random points.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import counted

_NEWTON_STEPS = 20
_IMPORTANCE_POINTS = 256


class Algebra(NamedTuple):
    """The operations in which the marginal likelihood is written: NumPy's or PyTensor's."""

    xp: Any
    constant: Callable[[np.ndarray], Any]
    dot: Callable[[Any, Any], Any]
    log_ndtr: Callable[[Any], Any]
    repeat: Callable[..., Any]


def _repeat(step: Callable[..., Any], value: Any, fixed: list[Any], times: int) -> Any:
    for _ in range(times):
        value = step(value, *fixed)
    return value


NUMPY = Algebra(np, np.asarray, np.matmul, special.log_ndtr, _repeat)


class _Integrand(NamedTuple):
    """``Phi(basis theta + offset)`` in each row, times a normal prior of this `precision`."""

    basis: Any
    offset: Any
    precision: Any


def probit_log_marginal(
    algebra: Algebra, design: DesignData, g: Callable[[Any], Any], active: Any, y: Any
) -> Any:
    """Integrate over a model's `active` columns of the frame's ``selectable``, with g by rank."""
    xp, (frame, reduction) = algebra.xp, design.frame
    left, singular, _ = xp.linalg.svd(active, full_matrices=False)
    counts = counted(xp, singular, xp.linalg.qr(active, mode="r"))
    p = reduction.p0 + counts.sum().astype("float64")
    base = np.column_stack([frame[:, 0], frame[:, 1:] @ reduction.base_basis])
    # A direction that does not count has no data, so its prior integrates to one.
    basis = xp.concatenate([base, algebra.dot(frame[:, 1:], left * counts)], axis=1)
    precision = xp.concatenate([np.zeros(reduction.p0), xp.ones_like(singular) / g(p)])
    sign = 2.0 * y - 1
    integrand = _Integrand(sign[:, None] * basis, sign * design.rows.offset, precision)

    points = algebra.constant(normal_points(reduction.p0 + min(reduction.selectable.shape) + 1))
    value = _log_integral(algebra, integrand, points[: precision.shape[0]])
    return value + 0.5 * xp.log(precision[reduction.p0 :]).sum()


def _derivatives(algebra: Algebra, f: _Integrand, theta: Any) -> tuple[Any, Any]:
    """Give the gradient of the log integrand, and minus its Hessian."""
    xp, dot = algebra.xp, algebra.dot
    eta = dot(f.basis, theta) + f.offset
    hazard = xp.exp(-0.5 * (eta**2 + math.log(2 * math.pi)) - algebra.log_ndtr(eta))
    information = dot(f.basis.T * (hazard * (eta + hazard)), f.basis)
    return dot(hazard, f.basis) - f.precision * theta, information + xp.diag(f.precision)


def _mode(algebra: Algebra, f: _Integrand) -> Any:
    def newton(theta: Any, *fields: Any) -> Any:
        slope, curvature = _derivatives(algebra, _Integrand(*fields), theta)
        return theta + algebra.xp.linalg.solve(curvature, slope)

    return algebra.repeat(newton, algebra.xp.zeros_like(f.precision), list(f), _NEWTON_STEPS)


def _log_integral(algebra: Algebra, f: _Integrand, points: Any) -> Any:
    """Average the integrand over its normal approximation, given standard normal `points`."""
    xp, mode = algebra.xp, _mode(algebra, f)
    lower = xp.linalg.cholesky(_derivatives(algebra, f, mode)[1])
    theta = mode[:, None] + xp.linalg.solve(lower.T, points)
    log_weights = algebra.log_ndtr(algebra.dot(f.basis, theta) + f.offset[:, None]).sum(axis=0)
    log_weights += 0.5 * (points**2 - f.precision[:, None] * theta**2).sum(axis=0)
    peak = log_weights.max()
    return peak + xp.log(xp.exp(log_weights - peak).mean()) - xp.log(xp.diag(lower)).sum()


@lru_cache(maxsize=2)
def normal_points(n_dimensions: int) -> np.ndarray:
    """Give fixed standard normal points as columns, the second half opposite to the first."""
    sobol = scipy.stats.qmc.Sobol(n_dimensions, rng=0)
    half = special.ndtri(sobol.random(_IMPORTANCE_POINTS // 2)).T
    return np.hstack([half, -half])
