"""Fitting one generalised linear mixed model.

Given theta, quadrature takes the inner effects out. What is left is scored as in any Laplace
family, with the outer effects beside the base's coefficients, and then theta is integrated.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.conditional import Triangle
from pymc_heredity.marginals.grouped_rows import EffectPrior, GroupedRows
from pymc_heredity.marginals.slices import Line, Point, highest, log_integral, slice_through
from pymc_heredity.search.scorers.laplace import Laplace, fit_model
from pymc_heredity.search.scorers.quadrature import Quadrature, absorb, integrate, mean_over_g

# The gain of Newton's last step is predicted and not measured, so it need not be very small.
_CONVERGED, _LAST_STEP, _FLAT = 0.1, 0.5, 1e-4
# But the determinant of many outer effects would still change with it.
_CONVERGED_WITH_OUTER = 0.002
_LONGEST_STEP, _STALLED = 5.0, 0.01
_MAX_ITERATIONS, _PATIENCE, _MOST_HALVINGS = 200, 8, 12


class Start(NamedTuple):
    """A fit from which all others start, so that a score depends on its model alone.

    `linear` is without offset and effects, and `axes` are for integrating theta.
    """

    theta: np.ndarray
    axes: np.ndarray
    linear: np.ndarray
    outer: np.ndarray
    modes: np.ndarray


class Maximum(NamedTuple):
    """A fit given theta. The coefficients are of a basis, and `triangle` has their information."""

    coefficients: np.ndarray
    modes: np.ndarray
    triangle: Triangle
    value: float


class Workspace(NamedTuple):
    """What one thread needs. `plain` scores the models without their groups."""

    rows: GroupedRows
    quadrature: Quadrature
    plain: Laplace


class GroupedFit:
    """One model, which owns the workspace until another is made.

    Its `basis` has the outer columns, and then its independent `columns` of ``[1, X]`` divided by
    `upper`, which makes them orthonormal. The first `n_flat` have no g-prior.
    """

    def __init__(self, workspace: Workspace, members: np.ndarray) -> None:
        self.rows, self.quadrature, plain = workspace
        reduction, self._table = self.rows.design.reduction, plain.bayes_factors
        self.is_possible = fit_model(plain, members.astype(np.int32)) > -np.inf
        # The effects have a proper prior, so a model is separated with them if it is without.
        self.is_separated = self.is_possible and bool(plain.fit[0]["separated"])
        self.quadrature.rows.y[:] = plain.newton.rows.y[self.rows.order]
        self._observed = plain.observed
        self.columns = reduction.independent_columns(members)
        self.upper = np.linalg.qr(reduction.triangle[:, self.columns], mode="r")
        unit = blas.dtrsm(1.0, self.upper, self.rows.columns[self.columns].T, side=1).T
        self.basis = np.concatenate([self.rows.outer_columns, unit])
        self.n_flat = self.rows.n_outer + reduction.p0

    def lines(self, start: Start) -> list[Line]:
        """Explore theta's posterior."""
        coefficients = np.append(start.outer, self.basis[self.rows.n_outer :] @ start.linear)
        guess = Maximum(coefficients, start.modes, Triangle(coefficients, coefficients), -np.inf)
        centre = self.at(start.theta, Point(start.theta, -np.inf, guess))
        return slice_through(self.at, centre, start.axes)

    def score(self, start: Start) -> float:
        """Give the log marginal likelihood, up to a constant."""
        if not self.is_possible:
            return -np.inf
        score = log_integral(self.at, lines := self.lines(start))
        if self.is_separated:
            # The fit is the softened response's, and the likelihood the real one's.
            theta, _, fit = highest(lines)
            prior, softened = self.rows.prior(theta), self.quadrature.rows.y.copy()
            for sign, y in ((1, self._observed[self.rows.order]), (-1, softened)):
                self.quadrature.rows.y[:] = y
                score += sign * self.evaluate(prior, fit.coefficients, fit.modes.copy())
        return score

    def at(self, theta: np.ndarray, near: Point) -> Point:
        """Give theta's prior times the marginal likelihood given theta."""
        prior, flat = self.rows.prior(theta), self.n_flat
        fit = self._maximise(prior, near.fit.coefficients, near.fit.modes)
        upper, projected = fit.triangle
        score = fit.value + prior.log_weight - np.log(upper.diagonal()[:flat]).sum()
        wald = float(projected[flat:] @ projected[flat:])
        return Point(theta, score + mean_over_g(self._table, len(upper) - flat, wald), fit)

    def hold(self, prior: EffectPrior, coefficients: np.ndarray) -> None:
        """Set the workspace to these values."""
        self.quadrature.precision[:] = prior.inner
        np.add(coefficients @ self.basis, self.rows.offset, out=self.quadrature.linear)

    def evaluate(self, prior: EffectPrior, coefficients: np.ndarray, modes: np.ndarray) -> float:
        """Give the log-likelihood with the outer effects' prior, and move the inner `modes`."""
        self.hold(prior, coefficients)
        outer = coefficients[: self.rows.n_outer]
        value = integrate(self.quadrature, modes, prior.log_dispersion)
        return value - float(outer @ prior.outer @ outer) / 2

    def information(self, prior: EffectPrior, columns: np.ndarray) -> np.ndarray:
        """Give it where `evaluate` was last, for columns of which the outer ones come first."""
        whitened = np.empty((len(columns), columns.shape[1] + 2 * self.rows.n_groups))
        absorb(self.quadrature, columns, whitened)
        products = whitened @ whitened.T
        products[: self.rows.n_outer, : self.rows.n_outer] += prior.outer
        return products

    def gradient(self, prior: EffectPrior, columns: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """Give it likewise, at these outer effects."""
        gradient = columns @ self.quadrature.slope
        gradient[: len(outer)] -= prior.outer @ outer
        return gradient

    def _maximise(self, prior: EffectPrior, coefficients: np.ndarray, modes: np.ndarray) -> Maximum:
        value = self.evaluate(prior, coefficients, modes := modes.copy())
        best, enough = -np.inf, _CONVERGED_WITH_OUTER if self.rows.n_outer else _CONVERGED
        n_trials = 0
        for _ in range(_MAX_ITERATIONS):
            upper = _cholesky(self.information(prior, self.basis))
            gradient = self.gradient(prior, self.basis, coefficients[: self.rows.n_outer])
            step = lapack.dpotrs(upper, gradient)[0]
            decrement, moved = step @ gradient, abs(step @ self.basis).max()
            if decrement < (enough if moved < _LAST_STEP else _FLAT):
                coefficients = coefficients + step * (moved < _LAST_STEP)
                triangle = Triangle(upper, upper @ coefficients)
                return Maximum(coefficients, modes, triangle, value + decrement / 2)
            if not np.isfinite(decrement):
                break
            # With very wide effects, quadrature's gradient need not vanish where its value peaks.
            if n_trials > _PATIENCE and value < best + _STALLED:
                return Maximum(coefficients, modes, Triangle(upper, upper @ coefficients), value)
            best = max(best, value)
            before, start, step = value, modes, step * min(1, _LONGEST_STEP / moved)
            for _ in range(_MOST_HALVINGS):
                n_trials += 1
                value = self.evaluate(prior, trial := coefficients + step, modes := start.copy())
                # Close to the maximum, the error of quadrature may hide the gain.
                if value >= before - (decrement < 1):
                    break
                step /= 2
            coefficients = trial
        raise HeredityError(
            "A model's likelihood could not be maximised. Check for wild responses, and for "
            "groups that determine the response."
        )


def _cholesky(products: np.ndarray) -> np.ndarray:
    upper, failed = lapack.dpotrf(products)
    if failed:
        # Curvatures can span so many orders that a pivot is lost to rounding.
        upper = lapack.dpotrf(products + np.diag(1e-12 * products.diagonal() + 1e-300))[0]
    return upper
