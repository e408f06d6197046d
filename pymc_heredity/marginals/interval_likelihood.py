"""The likelihood of ordered categories or censored values, without their latent variables.

Its unknowns are the `Bounds`' scales, and then the linear predictor's coordinates in the frame, in
units of the noise. In those it is log-concave.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_heredity.design.data import DesignData
from pymc_heredity.families.normal import edge_densities, log_between, score_and_information
from pymc_heredity.marginals.probit_expansion import Sites
from pymc_heredity.priors.mixture import FIXED, Law, log_density_of_t
from pymc_heredity.search.scorers.probit import LARGEST_T
from pymc_heredity.search.scorers.truncated import Bounds

_MOST_STEPS, _MOST_HALVINGS = 60, 40
_CONVERGED = 1e-8
# Without a maximum the gain dies away but the steps do not.
_STILL_MOVING = 0.01
_T = np.linspace(-LARGEST_T, LARGEST_T, 481)
_BLOCK_CELLS = 1 << 20


def units_of(design: DesignData) -> tuple[float, float]:
    """Give a censored response's centre and scale, leaving out bounds that say little."""
    target, censoring = design.spec.least_squares(design.rows)[0], design.rows.censoring
    center = target[censoring == 0].mean()
    telling = (target - center)[censoring * (target - center) >= 0] / design.reduction.y_scale
    return center, design.reduction.y_scale * (np.sqrt(np.mean(telling**2)) or 1.0)


def bounds_of(design: DesignData) -> Bounds:
    """Lay out what the response says of the latent variables."""
    rows, reduction = design.rows, design.reduction
    if design.family.is_ordered:
        y, n_gaps = rows.y.astype(np.int64), len(design.family.levels) - 2
        levers = 1.0 * (y - 1 > np.arange(n_gaps)[:, None])
        gap = np.where(y <= n_gaps, y - 1, -1)
        return Bounds(np.where(y > 0, 1.0, -1.0), np.array(rows.offset), levers, gap)
    center, scale = units_of(design)
    lever = (design.spec.least_squares(rows)[0] - center) / scale
    # Each exact row's density has a factor 1 / sigma. The rest is the flat prior in these units.
    power = float((rows.censoring == 0).sum() - reduction.p0 - 1)
    sign, n = np.array(rows.censoring), len(lever)
    return Bounds(sign, np.zeros(n), lever[None], np.full(n, -1), power)


class Mode(NamedTuple):
    """Where Newton's method ended, the expansion there, and whether that is a maximum."""

    coefficients: np.ndarray
    sites: Sites
    exists: bool


class IntervalLikelihood:
    """A function of *sites*, which are the rows of `frame` times the unknowns.

    They are each row's mean less its lower cut or its only one, then the same for the upper cuts,
    and then the scales. The Hessian is diagonal in these. A *basis* has orthonormal directions of
    the unknowns as rows over the sites, with the `n_flat` of the scales and the base first.
    """

    def __init__(self, design: DesignData, bounds: Bounds) -> None:
        self._bounds, self._closed = bounds, np.flatnonzero(bounds.gap >= 0)
        self._n, self.n_scales = len(bounds.sign), len(bounds.levers)
        self.n_flat = self.n_scales + design.frame[1].p0
        rows = np.hstack([-bounds.levers.T, design.frame[0]])
        scales = np.eye(self.n_scales, rows.shape[1])
        self.frame = np.vstack(
            [rows, (rows[self._closed] - scales[bounds.gap[self._closed]]), scales]
        )

    def limits(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's interval of the noise, for sites along the last axis."""
        bounds, closed = self._bounds, self._closed
        cut = -x[..., : self._n] - bounds.offset
        upper = np.where(bounds.sign > 0, np.inf, cut)
        upper[..., closed] = -x[..., self._n : self._n + len(closed)] - bounds.offset[closed]
        return np.where(bounds.sign < 0, -np.inf, cut), upper

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Give the log-likelihood with the prior of the scales, up to a constant."""
        (lower, upper), is_exact = self.limits(x), self._bounds.sign == 0
        total = log_between(lower[..., ~is_exact], upper[..., ~is_exact]).sum(axis=-1)
        scales = x[..., len(self.frame) - self.n_scales :]
        total += special.xlogy(self._bounds.power, abs(scales)).sum(axis=-1)
        total -= 0.5 * (lower[..., is_exact] ** 2).sum(axis=-1)
        return np.where((scales > 0).all(axis=-1), total, -np.inf)

    def _derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the slope and minus the second derivative for each site."""
        (lower, upper), closed = self.limits(x), self._closed
        slope, curvature = score_and_information(lower, upper)
        low, high = edge_densities(lower[closed], upper[closed])
        upper_curvature = high * (upper[closed] - slope[closed])
        slope[closed], curvature[closed] = low, low * (slope[closed] - lower[closed])
        scales, power = x[len(x) - self.n_scales :], self._bounds.power
        # What the two ends of an interval have in common is a curvature in its width.
        common = np.bincount(self._bounds.gap[closed], low * high, self.n_scales)
        curvature = np.concatenate([curvature, upper_curvature, common + power / scales**2])
        return np.concatenate([slope, -high, power / scales]), np.maximum(curvature, 1e-150)

    def mode(self, basis: np.ndarray, start: np.ndarray, law: Law | None = None) -> Mode:
        """Climb from the first coefficients `start`, under a likely g or else a flat prior."""
        theta = np.pad(start, (0, len(basis) - len(start)))
        is_free = np.arange(len(basis)) >= self.n_flat
        for _ in range(_MOST_STEPS):
            prior = is_free / (_likely_g(law, theta[is_free]) if law else np.inf)
            slope, curvature = self._derivatives(x := theta @ basis)
            gradient = basis @ slope - prior * theta
            step = np.linalg.solve((basis * curvature) @ basis.T + np.diag(prior + 1e-12), gradient)
            if step @ gradient < _CONVERGED:
                break
            here = self.log_density(x) - prior @ theta**2 / 2
            for halvings in range(_MOST_HALVINGS):
                moved = theta + step / 2**halvings
                if self.log_density(moved @ basis) - prior @ moved**2 / 2 >= here - _CONVERGED:
                    theta = moved
                    break
        # Far bounds inflate the first measure, and a nearly flat direction the second.
        moving = min(abs(step @ basis).max(), np.linalg.norm(step))
        exists = step @ gradient < 1e-4 and moving < _STILL_MOVING
        return Mode(theta, Sites(slope + curvature * x, curvature), bool(exists))

    def log_integral(
        self, basis: np.ndarray, start: np.ndarray, law: Law, points: np.ndarray
    ) -> float:
        """Integrate over the unknowns and g, given standard normal `points` in opposite pairs.

        The expansion at the mode is integrated exactly, and importance sampling corrects it.
        """
        sites, flat = self.mode(basis, start, law).sites, self.n_flat
        root = np.sqrt(sites.curvature)
        left, upper = np.linalg.qr((basis * root).T)
        centre = (sites.slope / root) @ left
        turn, singular, back = np.linalg.svd(upper[flat:, flat:])
        signal = centre[flat:] @ turn

        g, log_mass = np.array([[law.scale]]), np.zeros(1)
        if law.kind != FIXED and len(singular):
            g = law.least + law.scale * np.exp(_T[:, None])
            log_mass = log_density_of_t(np, law, _T) + np.log(_T[1] - _T[0])
        spread = 1 + g * singular**2
        log_mass -= 0.5 * (np.log(spread) + signal**2 / spread).sum(axis=1)
        log_total, half = special.logsumexp(log_mass), points.shape[1] // 2
        node = np.searchsorted(
            np.exp(log_mass - log_total).cumsum(), (np.arange(half) + 0.5) / half
        )

        variance, z = (g / spread)[np.tile(node, 2)], points[: len(basis)].T
        beyond = (variance * singular * signal + np.sqrt(variance) * z[:, flat:]) @ back
        rest = centre[:flat] + z[:, :flat] - beyond @ upper[:flat, flat:].T
        theta = np.hstack([linalg.solve_triangular(upper[:flat, :flat], rest.T).T, beyond])
        blocks = np.array_split(theta, 1 + len(theta) * len(root) // _BLOCK_CELLS)
        log_weights = np.concatenate([self.log_density(block @ basis) for block in blocks])
        log_weights += 0.5 * ((theta @ upper.T - centre) ** 2).sum(axis=1)
        log_total -= np.log(abs(np.diag(upper)[:flat])).sum()
        return float(log_total + special.logsumexp(log_weights) - np.log(len(theta)))


def _likely_g(law: Law, beyond: np.ndarray) -> float:
    """Give the usual g or, if it is free, the larger one that strong effects call for."""
    strength = 0.0 if law.kind == FIXED else beyond @ beyond / max(len(beyond), 1)
    return float(
        np.clip(strength, law.least + law.scale, law.least + law.scale * np.exp(LARGEST_T))
    )
