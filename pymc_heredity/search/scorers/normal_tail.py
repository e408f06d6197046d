"""The log of the normal distribution function, from a table of Taylor series good to 1e-12."""

import math

import numpy as np
from scipy import special

from pymc_heredity.search.runtime.jit import compiled, vectorised

_LOWEST, _HIGHEST, _PER_UNIT, _DEGREE = -20.0, 9.0, 256, 3
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def hazard(x: np.ndarray) -> np.ndarray:
    """Give the slope of the log of the normal distribution function."""
    return math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))


def _taylor_series() -> np.ndarray:
    x = np.arange(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT + 1) / _PER_UNIT
    # The hazard solves h' = -h (x + h), which gives each of its coefficients from those before.
    h = [hazard(x)]
    for k in range(_DEGREE - 1):
        square = sum(h[i] * h[k - i] for i in range(k + 1))
        h.append(-(x * h[k] + (h[k - 1] if k else 0) + square) / (k + 1))
    integrated = [c / (k * _PER_UNIT**k) for k, c in enumerate(h, 1)]
    return np.column_stack([special.log_ndtr(x), *integrated])


_SERIES = _taylor_series()


@compiled
def _far_below(x: float) -> float:
    r = 1 / (x * x)
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r * (1 - 9 * r * (1 - 11 * r)))))
    return math.log(series / -x) - 0.5 * x * x - _LOG_ROOT_TWO_PI


@vectorised
def _log_ndtr(x: float) -> float:
    if _LOWEST < x < _HIGHEST:
        place = (x - _LOWEST) * _PER_UNIT
        nearest = np.int64(place + 0.5)
        c, d = _SERIES[np.uint64(nearest)], place - nearest
        return c[0] + d * (c[1] + d * (c[2] + d * c[3]))
    return 0.0 if x > 0 else _far_below(x)


@vectorised
def sum_log_ndtr(values: np.ndarray, weights: np.ndarray) -> float:
    """Give the weighted sum of the function over a vector."""
    total = 0.0
    for i in range(len(values)):
        total += weights[i] * _log_ndtr(values[i])
    return total


@compiled
def sum_log_between(values: np.ndarray, width: float, weights: np.ndarray) -> float:
    """Likewise sum the log probabilities of the intervals of a `width` that end at `values`."""
    total = 0.0
    for i in range(len(values)):
        # The mirror image in the lower tail keeps the digits.
        end = min(values[i], width - values[i])
        whole = _log_ndtr(end)
        share = 1 - math.exp(_log_ndtr(end - width) - whole)
        total += weights[i] * (whole + math.log(max(share, 1e-300)))
    return total
