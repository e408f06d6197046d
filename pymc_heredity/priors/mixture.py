"""Zellner's g-prior mixed over a law of g: the integral, and draws of g.

The functions that take `xp` work on NumPy arrays and on PyTensor tensors alike, so the reference
value and the model's graph are one piece of code. The integral runs over t, where
``g = least + scale * exp(t)``; the integrand is smooth there and has one peak.
"""

import math
from typing import Any, NamedTuple

import numpy as np

RSS_RATIO_FLOOR = 1e-20
"""Residuals this small are rounding. All perfect fits tie here, so the smallest model wins."""

FIXED, BETA_PRIME, INVERSE_GAMMA = range(3)

_COARSE_STEP = 1.0
_COARSE = np.arange(-96.0, 160.0, _COARSE_STEP)
_FINE = np.linspace(0.0, 1.0, 512)
_NEGLIGIBLE = 30.0


class Law(NamedTuple):
    """The law of ``exp(t)``: beta prime (alpha, beta), inverse gamma (1/2, 1/2), or fixed at 1."""

    kind: int
    least: Any
    scale: Any
    alpha: float = 0.5
    beta: float = 0.5

    @property
    def log_norm(self) -> float:
        """The log normalising constant of the density of t."""
        if self.kind == INVERSE_GAMMA:
            return 0.5 * math.log(2 * math.pi)
        a, b = self.alpha, self.beta
        return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


def log_bayes_factor_given_g(xp: Any, g: Any, n: Any, p: Any, p0: Any, r: Any) -> Any:
    """Give log BF(g), arranged so that no two terms of size n cancel."""
    return 0.5 * ((n - p0) * xp.log1p(g * (1 - r) / (1 + g * r)) - (p - p0) * xp.log1p(g))


def log_density_of_t(xp: Any, law: Law, t: Any) -> Any:
    """Give the prior's, for a law that is not fixed."""
    u = xp.exp(t)
    if law.kind == INVERSE_GAMMA:
        log_density = -0.5 * (t + 1 / u)
    else:
        log_density = law.alpha * t - (law.alpha + law.beta) * xp.log1p(u)
    return log_density - law.log_norm


def _log_integrand(xp: Any, law: Law, t: Any, n: Any, p: Any, p0: Any, r: Any) -> Any:
    g = law.least + law.scale * xp.exp(t)
    return log_density_of_t(xp, law, t) + log_bayes_factor_given_g(xp, g, n, p, p0, r)


def _support(xp: Any, law: Law, n: Any, p: Any, p0: Any, r: Any) -> tuple[Any, Any]:
    """Bracket the part of the integrand that matters, wherever its peak lies."""
    values = _log_integrand(xp, law, _COARSE, n, p, p0, r)
    matters = values > xp.max(values, axis=-1, keepdims=True) - _NEGLIGIBLE
    low = xp.min(xp.where(matters, _COARSE, _COARSE[-1]), axis=-1, keepdims=True)
    high = xp.max(xp.where(matters, _COARSE, _COARSE[0]), axis=-1, keepdims=True)
    return low - _COARSE_STEP, high - low + 2 * _COARSE_STEP


def log_bayes_factor(xp: Any, law: Law, n: Any, p: Any, p0: Any, r: Any) -> Any:
    """Integrate BF(g) over `law`. Arguments are scalars or have a last axis of length 1."""
    r = xp.clip(r, RSS_RATIO_FLOOR, 1.0)
    if law.kind == FIXED:
        value = log_bayes_factor_given_g(xp, law.scale, n, p, p0, r)
    else:
        low, width = _support(xp, law, n, p, p0, r)
        # The trapezoid rule converges geometrically on a smooth integrand that has died away.
        values = _log_integrand(xp, law, low + width * _FINE, n, p, p0, r)
        peak = xp.max(values, axis=-1, keepdims=True)
        total = xp.sum(xp.exp(values - peak), axis=-1, keepdims=True)
        value = peak + xp.log(total * width * _FINE[1])
    return xp.where(p >= n, -np.inf, xp.where(p > p0, value, 0.0))


class PosteriorOfG:
    """The posterior of g in several models, each given by its rank and RSS ratio."""

    def __init__(self, law: Law, n: float, p: np.ndarray, p0: int, r: np.ndarray) -> None:
        self._law = law._replace(
            least=np.broadcast_to(law.least, p.shape), scale=np.broadcast_to(law.scale, p.shape)
        )
        self._n, self._p, self._p0 = n, p, p0
        self._r = np.clip(r, RSS_RATIO_FLOOR, 1.0)
        if law.kind == FIXED:
            return
        every = np.arange(len(p))[:, None]
        low, width = _support(np, self._law_of(every), n, p[every], p0, self._r[every])
        self._t = low + width * _FINE
        values = self._log_density(self._t, every)
        self._peak = values.max(axis=1)
        self._density = np.exp(values - self._peak[:, None])

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Give values of g and their weights, a row for each model, for taking expectations."""
        every = np.arange(len(self._p))[:, None]
        if self._law.kind == FIXED:
            return self._law.scale[every].astype(float), np.ones(every.shape)
        return self._g(self._t, every), self._density / self._density.sum(axis=1, keepdims=True)

    def draw(self, model: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw g exactly, once for each entry of `model`, by rejection under a staircase."""
        if self._law.kind == FIXED:
            return self._law.scale[model].astype(float)
        # The margin covers the one step that has the peak inside it.
        stairs = 1.05 * np.maximum(self._density[:, 1:], self._density[:, :-1])
        t = np.empty(len(model))
        waiting = np.arange(len(model))
        while len(waiting):
            rows = model[waiting]
            step, _ = _invert(stairs, rows, rng.random(len(rows)))
            t[waiting] = self._within(rows, step, rng.random(len(rows)))
            height = np.exp(self._log_density(t[waiting], rows) - self._peak[rows])
            waiting = waiting[rng.random(len(rows)) * stairs[rows, step] > height]
        return self._g(t, model)

    def quantile(self, model: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Give a quantile of g for each entry of `model`."""
        if self._law.kind == FIXED:
            return self._law.scale[model].astype(float)
        step, fraction = _invert(self._density[:, 1:] + self._density[:, :-1], model, level)
        return self._g(self._within(model, step, fraction), model)

    def _within(self, rows: np.ndarray, step: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        return self._t[rows, step] * (1 - fraction) + self._t[rows, step + 1] * fraction

    def _law_of(self, rows: np.ndarray) -> Law:
        return self._law._replace(least=self._law.least[rows], scale=self._law.scale[rows])

    def _g(self, t: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._law.least[rows] + self._law.scale[rows] * np.exp(t)

    def _log_density(self, t: np.ndarray, rows: np.ndarray) -> np.ndarray:
        law = self._law_of(rows)
        return _log_integrand(np, law, t, self._n, self._p[rows], self._p0, self._r[rows])


def _invert(mass: np.ndarray, rows: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the step, and the fraction of it, at which each row reaches its level of mass."""
    share = mass / mass.sum(axis=1, keepdims=True)
    # Each row adds one to the running total, so one search serves all rows.
    running = np.cumsum(share, axis=1) + np.arange(len(mass))[:, None]
    n_steps = mass.shape[1]
    step = np.clip(np.searchsorted(running.ravel(), rows + level) - rows * n_steps, 0, n_steps - 1)
    beyond = (running[rows, step] - rows - level) / np.maximum(share[rows, step], 1e-300)
    return step, np.clip(1 - beyond, 0, 1)
