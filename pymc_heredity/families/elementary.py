"""The exponential and the logarithm in plain arithmetic, so that loops over rows can be vectorised.

Both are good to a few units in the last place.
"""

import math

import numpy as np
from numba.extending import register_jitable

# Adding this rounds a float to a whole number, which is then the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
# The first part of log 2 is short enough for its multiples to be exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469058e-4
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, -1, -1)])
_ATANH_SERIES = np.array([2 / k for k in range(21, 0, -2)])

_in_order = register_jitable(fastmath={"contract"}, forceinline=True, error_model="numpy")
summed_in_any_order = register_jitable(fastmath={"contract", "reassoc"}, error_model="numpy")


@_in_order
def exp(x: float) -> float:
    """Give e to the power of `x`, which is first held within 700 of zero."""
    x = 700.0 if x > 700 else -700.0 if x < -700 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    rest, total = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW, 0.0
    for k in range(len(_EXP_SERIES)):
        total = total * rest + _EXP_SERIES[k]
    return total * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@_in_order
def log1p(x: float) -> float:
    """Give log(1 + x) for a finite `x` that is not negative."""
    whole = 1 + x
    bits = np.float64(whole).view(np.int64)
    exponent = np.int64(np.uint64(bits - _ROOT_HALF_BITS) >> np.uint64(52))
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    twos = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    # Near one, x itself has digits that the sum has lost.
    excess = x if exponent == 0 else mantissa - 1
    ratio, total = excess / (2 + excess), 0.0
    for k in range(len(_ATANH_SERIES)):
        total = total * (ratio * ratio) + _ATANH_SERIES[k]
    return twos * math.log(2) + total * ratio
