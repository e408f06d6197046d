"""Vector arithmetic that allocates nothing."""

import math

import numpy as np

from pymc_heredity.search.jit import compiled, vectorised


@vectorised
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Give the inner product over the length of `x`."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@vectorised
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Copy `source` to the start of `out`."""
    for i in range(len(source)):
        out[i] = source[i]


@compiled
def project_out(basis: np.ndarray, x: np.ndarray) -> None:
    """Remove from `x` its part along each orthonormal row of `basis`."""
    for row in range(len(basis)):
        along = dot(x, basis[row])
        for i in range(len(x)):
            x[i] -= along * basis[row, i]


@vectorised
def normalise(x: np.ndarray) -> float:
    """Scale `x` to unit length, and give the length that it had."""
    length = math.sqrt(dot(x, x))
    shrink = 1 / length
    for i in range(len(x)):
        x[i] *= shrink
    return length
