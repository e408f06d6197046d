"""What a response says of its latent normal variables, and draws that agree with it."""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.jit import compiled


class Bounds(NamedTuple):
    """Where each row's latent variable lies, in units of the noise.

    It is above its cut, below it or at it, as `sign` is 1, -1 or 0. The cuts are
    ``scales @ levers`` for some positive unknowns: none in a probit model, the gaps between the
    thresholds of ordered categories, or 1 / sigma under censoring. A row whose `gap` is not -1 lies
    within that scale of its cut. The density has the first scale to a `power`, and the variable's
    mean has an `offset`.
    """

    sign: np.ndarray
    offset: np.ndarray
    levers: np.ndarray
    gap: np.ndarray
    power: float = 0.0


@compiled
def normal_above(bound: float, rng: np.random.Generator) -> float:
    """Draw a standard normal's excess over `bound`, given that it exceeds it, however far out."""
    while bound < 0.25:
        x = rng.standard_normal()
        x = abs(x) if bound >= 0 else x
        if x > bound:
            return x - bound
    # Rejection from a shifted exponential (Robert 1995).
    peak = 2 / (bound + math.hypot(bound, 2))
    while True:
        excess = rng.standard_exponential() / (bound + peak)
        if (excess - peak) ** 2 < 2 * rng.standard_exponential():
            return excess


@compiled
def normal_between(bound: float, width: float, rng: np.random.Generator) -> float:
    """Likewise, given that the excess is under `width`."""
    is_mirrored = 2 * bound + width < 0
    low = -bound - width if is_mirrored else bound
    peak = max(low, 0.0) ** 2
    # Where the density changes little a uniform proposal serves, and elsewhere few draws overshoot.
    is_flat = (low + width) ** 2 - peak < 2
    while True:
        if is_flat:
            excess = width * rng.random()
            is_kept = (low + excess) ** 2 - peak < 2 * rng.standard_exponential()
        else:
            excess = normal_above(low, rng)
            is_kept = not excess > width
        if is_kept:
            return width - excess if is_mirrored else excess


@compiled
def draw_within(
    bounds: Bounds, scales: np.ndarray, z: np.ndarray, rng: np.random.Generator
) -> None:
    """Replace the latent variables' means by draws."""
    for row in range(len(z)):
        cut, sign, gap = 0.0, bounds.sign[row], bounds.gap[row]
        for j in range(len(scales)):
            cut += scales[j] * bounds.levers[j, row]
        if gap >= 0:
            cut += normal_between(cut - z[row], scales[gap], rng)
        elif sign != 0:
            cut += sign * normal_above(sign * (cut - z[row]), rng)
        z[row] = cut
