"""A quadratic expansion of any smooth density, from differences of its gradient.

A point is the coefficients and then some other unknowns. Those shift with the coefficients, as an
intercept must when a square comes in, and the curvature is what that leaves.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

_FIRST_STEP = 1e-3
_RIDGE = 1e-9
_FAR = 20.0


class Density(Protocol):
    """The factors of a posterior that involve the coefficients, or the unknowns that shift.

    `first` has each term's first coefficient, and their number. The base's come before them.
    The first `n_scalars` of the other unknowns are not part of a vector.
    """

    first: np.ndarray
    n_scalars: int

    def log_density(self, gamma: np.ndarray, x: np.ndarray) -> float:
        """Give their sum."""

    def gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the gradient of all but the coefficients' prior, and that prior's precisions."""


class Expansion(NamedTuple):
    """Where the expansion is, its `curvature`, and the others' `shift` for each coefficient."""

    anchor: np.ndarray
    curvature: np.ndarray
    shift: np.ndarray

    def moved(self, x: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Give a point other coefficients. The Jacobian of that is one."""
        return np.concatenate([beta, x[len(beta) :] + self.shift @ (beta - x[: len(beta)])])


class Curvature:
    """Collects Hessians at several points. Their mean is nearer to definite than any one."""

    def __init__(self, density: Density, size: int) -> None:
        self._density, self._steps = density, np.full(size, _FIRST_STEP)
        self._found: list[np.ndarray] = []

    def measure(self, x: np.ndarray, *, shifting: bool) -> None:
        """Add the curvature at `x`, over about a standard deviation, so that kinks do no harm."""
        precision = self._density.gradient(x)[1]
        size = len(x) if shifting else len(precision)
        found = np.zeros((size, size))
        for j in range(size):
            # A long step may leave the support.
            for length in self._steps[j] * np.array([1, 0.03, 0.001]):
                step = np.eye(1, len(x), j)[0] * length
                below, above = (self._density.gradient(at)[0][:size] for at in (x - step, x + step))
                if np.isfinite(below).all() and np.isfinite(above).all():
                    found[j] = (below - above) / (2 * length)
                    break
        least = np.append(precision, np.ones(size - len(precision)))
        self._steps[:size] = 0.5 / np.sqrt(abs(found.diagonal()) + least)
        self._found.append((found + found.T) / 2)

    def expansion(self, anchor: np.ndarray) -> Expansion:
        """Use up the Hessians."""
        found, self._found, p = self._found, [], len(anchor)
        mean, shift = np.mean(found, axis=0), np.zeros((len(self._steps) - p, p))
        if len(mean) > p and len(found) > 1:
            shift = _regression(np.mean(found[::2], axis=0), np.mean(found[1::2], axis=0), p)
        directions = np.vstack([np.eye(p), shift])[: len(mean)]
        return Expansion(anchor, _definite(directions.T @ mean @ directions), shift)


def with_best_scalars(density: Density, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Start such unknowns as an intercept and a scale at their mode, given the rest.

    Otherwise the coefficients, which converge sooner, would first fill in for them.
    """
    best, scalars = x.copy(), density.first[-1] + np.arange(density.n_scalars)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        best[scalars] = values
        return -density.log_density(gamma, best), -density.gradient(best)[0][scalars]

    if len(scalars):
        with np.errstate(all="ignore"):
            best[scalars] = optimize.minimize(loss, x[scalars], jac=True, method="L-BFGS-B").x
    return best if density.log_density(gamma, best) > density.log_density(gamma, x) + _FAR else x


def _regression(learning: np.ndarray, testing: np.ndarray, p: int) -> np.ndarray:
    """Find the shifts that leave the least curvature, and keep those that do so elsewhere too."""
    own = _definite(learning[p:, p:])
    shift = -np.linalg.solve(own + np.diag(own.diagonal() == 0), learning[p:, :p])
    change = (shift * (2 * testing[p:, :p] + testing[p:, p:] @ shift)).sum(axis=0)
    before = testing.diagonal()[:p]
    return shift * (abs(before + change) < before)


def _definite(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(abs(matrix.diagonal()))
    units = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(matrix / np.where(units > 0, units, np.inf))
    return (vectors * (abs(values) + _RIDGE)) @ vectors.T * units
