"""Vector arithmetic that allocates nothing."""

import math
from typing import Any

import numpy as np

from pymc_heredity.search.runtime.jit import compiled, inlined, vectorised


@vectorised
def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Give the inner product over the length of `x`."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@vectorised
def dot_product(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> float:
    """Give the inner product of `z` with the product of `x` and `y`."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i] * z[i]
    return total


@vectorised
def multiply_each(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Put the product of two vectors at the start of `out`."""
    for i in range(len(x)):
        out[i] = x[i] * y[i]


@vectorised
def copy(source: np.ndarray, out: np.ndarray) -> None:
    """Copy `source` to the start of `out`."""
    for i in range(len(source)):
        out[i] = source[i]


@vectorised
def fill(value: Any, out: np.ndarray) -> None:
    """Set every entry of `out`."""
    for i in range(len(out)):
        out[i] = value


@vectorised
def add_multiple(multiple: float, x: np.ndarray, out: np.ndarray) -> None:
    """Add a multiple of `x` to `out`."""
    for i in range(len(x)):
        out[i] += multiple * x[i]


@compiled
def largest(x: np.ndarray) -> float:
    """Give the largest absolute value."""
    # The bits of positive floats sort as integers do, whose maximum the compiler can vectorise.
    bits: Any = 0
    for i in range(len(x)):
        bits = max(bits, np.float64(abs(x[i])).view(np.int64))
    return np.int64(bits).view(np.float64)


@compiled
def contains(x: np.ndarray, value: int) -> bool:
    """Tell whether a short vector has this value."""
    found = False
    for entry in x:
        found |= entry == value
    return found


@compiled
def project_out(basis: np.ndarray, x: np.ndarray) -> None:
    """Remove from `x` its part along each orthonormal row of `basis`."""
    for row in range(len(basis)):
        add_multiple(-dot(x, basis[row]), basis[row], x)


@vectorised
def normalise(x: np.ndarray) -> float:
    """Scale `x` to unit length, and give the length that it had."""
    length = math.sqrt(dot(x, x))
    shrink = 1 / length if length > 0 else 0.0
    for i in range(len(x)):
        x[i] *= shrink
    return length


@inlined
def first_above(ascending: np.ndarray, value: float, start: Any, stop: Any) -> int:
    """Give the first position from `start` whose entry exceeds `value`, or else `stop`."""
    while start < stop:
        middle = (start + stop) >> 1
        if ascending[middle] > value:
            stop = middle
        else:
            start = middle + 1
    return start


@compiled
def pick(running: np.ndarray, u: float) -> int:
    """Choose a position by its share of the `running` weights, given a uniform number."""
    return first_above(running, u, 0, len(running) - 1)


@compiled
def insert(values: np.ndarray, size: int, value: int) -> None:
    """Insert into the first `size` values, which are ascending."""
    while size > 0 and values[size - 1] > value:
        values[size] = values[size - 1]
        size -= 1
    values[size] = value


@compiled
def switched_into(values: np.ndarray, value: int, out: np.ndarray) -> int:
    """Copy ascending values with one put in or taken out, and give their new number."""
    size = 0
    for entry in values:
        out[size] = entry
        size += entry != value
    if size < len(values):
        return size
    insert(out, size, value)
    return size + 1
