"""Log Bayes factors as piecewise polynomials, the tuned twin of `priors.mixture`.

For each rank the Bayes factor is a smooth function of ``z = 1 + (n - p0) (1 - r) / r``. Each
octave of z has four panels, found from z's exponent without a logarithm. A panel is fitted by
Chebyshev interpolation when first needed; one that does not converge is integrated each time.
"""

import math
import weakref
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_heredity.priors.coefficient import CoefficientPrior, law_of_g
from pymc_heredity.priors.mixture import FIXED, INVERSE_GAMMA, RSS_RATIO_FLOOR
from pymc_heredity.search.runtime.jit import compiled, inlined, vectorised

_PANELS = 4
_NODES = 12
_COSINES = np.cos(np.outer(np.arange(_NODES), np.arange(_NODES) + 0.5) * np.pi / _NODES)
# Row k has the Chebyshev polynomial T_k by powers of x.
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, _NODES - k - 1)) for k in range(_NODES)]
)
_UNFITTED, _FITTED, _ROUGH = range(3)
_LATENT = -1
_NEGLIGIBLE = 33.0


class BayesFactors(NamedTuple):
    """A law of g, with `least` and `scale` indexed by ``p - p0``, and its panels so far.

    `dof` is ``n - p0``, or huge where the variance is known. For latent normal variables of
    unit variance, `base_rss` holds their current residual sum of squares.
    """

    n: int
    p0: int
    max_rank: int
    least_ratio: float
    dof: float
    base_rss: np.ndarray
    kind: int
    alpha: float
    beta: float
    log_norm: float
    least: np.ndarray
    scale: np.ndarray
    state: np.ndarray
    series: np.ndarray


class _Integrand(NamedTuple):
    kind: int
    alpha: float
    beta: float
    least: float
    scale: float
    dof: float
    extra: int
    odds: float


@lru_cache(maxsize=2)
def _idle_panels(*_: object) -> list[tuple[np.ndarray, np.ndarray]]:
    return []


def _borrow_panels(shape: tuple[int, int], *key: object) -> tuple[np.ndarray, np.ndarray]:
    """Take over the panels of a table that has gone, since fitting them is half of a short run.

    Live tables never share panels, so threads need no lock.
    """
    idle = _idle_panels(shape, *key)
    try:
        state, series = idle.pop()
    except IndexError:
        state, series = np.zeros(shape, dtype=np.uint8), np.empty((*shape, _NODES))
    lent = state.view()
    weakref.finalize(lent, idle.append, (state, series))
    return lent, series


def new_bayes_factors(
    prior: CoefficientPrior,
    n: int,
    p0: int,
    n_columns: int,
    *,
    n_for_g: float | None = None,
    dof: float | None = None,
    max_rank: int | None = None,
    least_ratio: float = RSS_RATIO_FLOOR,
) -> BayesFactors:
    """Make a table for ranks from `p0` to ``p0 + n_columns``, but not above `max_rank`."""
    max_rank = max_rank or n - 1
    p = np.arange(p0, min(p0 + n_columns, max_rank) + 1, dtype=float)
    law = law_of_g(prior, n_for_g or n, p)
    shape = (len(p), _PANELS * (math.frexp(n / RSS_RATIO_FLOOR)[1] + 1))
    return BayesFactors(
        n,
        p0,
        max_rank,
        least_ratio,
        dof or float(n - p0),
        np.zeros(1),
        law.kind,
        law.alpha,
        law.beta,
        law.log_norm,
        law.least + 0 * p,
        law.scale + 0 * p,
        *_borrow_panels(shape, prior, n, p0, n_for_g, dof),
    )


def latent_bayes_factors(table: BayesFactors, g: np.ndarray) -> BayesFactors:
    """Turn a table into that of latent variables of unit variance, with a fixed g for each rank."""
    return table._replace(max_rank=table.n, kind=_LATENT, scale=g, least=np.log1p(g))


@inlined
def _given_g(f: _Integrand, g: float) -> float:
    gain = math.log1p(g * f.odds / (1 + f.odds + g))
    return 0.5 * (f.dof * gain - f.extra * math.log1p(g))


@inlined
def log_prior_of_t(law: Any, t: float) -> float:
    """Give the log density of t, up to a constant, under a law that is not fixed."""
    if law.kind == INVERSE_GAMMA:
        return -0.5 * (t + 1 / math.exp(t))
    return law.alpha * t - (law.alpha + law.beta) * math.log1p(math.exp(t))


@compiled
def _log_height(f: _Integrand, t: float) -> float:
    return log_prior_of_t(f, t) + _given_g(f, f.least + f.scale * math.exp(t))


@compiled
def _slope(f: _Integrand, t: float) -> float:
    u = math.exp(t)
    g = f.least + f.scale * u
    by_g = 0.5 * (f.dof * f.odds / (1 + f.odds + g) - f.extra) / (1 + g)
    if f.kind == INVERSE_GAMMA:
        return 0.5 * (1 / u - 1) + by_g * f.scale * u
    return f.alpha - (f.alpha + f.beta) * u / (1 + u) + by_g * f.scale * u


@compiled
def _integrate(table: BayesFactors, extra: int, odds: float) -> float:
    """Apply the trapezoid rule outwards from the peak, in steps set by the peak's width."""
    least, scale, dof = table.least[extra], table.scale[extra], table.dof
    f = _Integrand(table.kind, table.alpha, table.beta, least, scale, dof, extra, odds)
    if table.kind == FIXED:
        return _given_g(f, scale)
    mode, reach = 32.0, 64.0
    while reach > 1e-3:
        mode += reach if _slope(f, mode) > 0 else -reach
        reach /= 2
    curvature = (_slope(f, mode - 0.01) - _slope(f, mode + 0.01)) / 0.02
    step = 0.5 / math.sqrt(max(curvature, 3.0))
    peak, total = _log_height(f, mode), 1.0
    for direction in (-step, step):
        t, drop = mode, 0.0
        while drop > -_NEGLIGIBLE:
            t += direction
            drop = _log_height(f, t) - peak
            total += math.exp(drop)
    return peak + math.log(total * step) - table.log_norm


@compiled
def _fit_panel(table: BayesFactors, extra: int, panel: int) -> None:
    series = table.series[extra, panel]
    for k in range(_NODES):
        series[k] = 0.0
    for node in range(_NODES):
        within = (panel % _PANELS + (_COSINES[1, node] + 1) / 2) / _PANELS
        z = math.ldexp(1 + within, panel // _PANELS)
        value = _integrate(table, extra, (z - 1) / table.dof)
        for k in range(_NODES):
            series[k] += value * _COSINES[k, node] * 2 / _NODES
    series[0] /= 2
    tail = abs(series[_NODES - 1]) + abs(series[_NODES - 2])
    table.state[extra, panel] = _FITTED if tail < 1e-9 + 1e-12 * abs(series[0]) else _ROUGH
    # The series falls off fast, so plain powers lose nothing. Each needs only higher terms.
    for power in range(_NODES):
        total = 0.0
        for k in range(power, _NODES):
            total += series[k] * _POWERS[k, power]
        series[power] = total


@inlined
def log_bayes_factor(table: BayesFactors, extra: int, rss_ratio: float) -> float:
    """Give the log Bayes factor of a model whose rank is `extra` above the base's."""
    if table.p0 + extra > table.max_rank:
        return -np.inf
    if table.kind == _LATENT:
        g = table.scale[extra]
        return 0.5 * (
            g / (1 + g) * table.base_rss[0] * (1 - rss_ratio) - extra * table.least[extra]
        )
    rss_ratio = min(max(rss_ratio, table.least_ratio), 1.0)
    return log_bayes_factor_at(table, extra, (1 - rss_ratio) / rss_ratio)


@inlined
def log_bayes_factor_at(table: BayesFactors, extra: int, odds: float) -> float:
    """Give the same, from the explained over the residual sum of squares."""
    if extra == 0:
        return 0.0
    if math.isnan(odds):
        raise FloatingPointError("A model's fit is not a number.")
    # The exponent and the first two bits of the mantissa name the panel.
    bits: Any = np.float64(1 + min(table.dof * odds, table.n / RSS_RATIO_FLOOR)).view(np.int64)
    panel = (bits >> 50) - 1023 * _PANELS
    if table.state[extra, panel] != _FITTED:
        if table.state[extra, panel] == _UNFITTED:
            _fit_panel(table, extra, panel)
        if table.state[extra, panel] == _ROUGH:
            return _integrate(table, extra, odds)
    return _polynomial(table.series[extra, panel], (bits & ((1 << 50) - 1)) / (1 << 49) - 1)


@vectorised
def _polynomial(c: np.ndarray, x: float) -> float:
    """Evaluate twelve coefficients in three independent parts."""
    square = x * x
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)
