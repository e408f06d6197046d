"""Albert-Chib augmentation as a scorer: y is 1 where a latent normal z is positive.

Given z the model is Gaussian with unit variance, so the Gaussian scorer does the scoring, in the
coordinates of an orthonormal `frame` of all the columns. Between jumps, `_update` draws the
coefficients given z, then z given them, then a common scale for z with the coefficients
integrated out. That last move is the parameter expansion of Liu and Wu (1999).

Where z says much more than y does, as when events are rare, it holds the chain back. Then most
runs of jumps are made given the `deviates` instead, with z integrated out. Either is drawn afresh
given the model and its coefficients, so the chain may change between them at any update.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined_early
from pymc_heredity.search.runtime.vectors import add_multiple, copy, dot, fill, normalise
from pymc_heredity.search.scorers.deviates import (
    Deviates,
    score_given_deviates,
    score_neighbours_given_deviates,
    set_deviates,
    update_deviates,
)
from pymc_heredity.search.scorers.gaussian import (
    GaussianScorer,
    build_basis,
    score_gaussian,
    score_gaussian_neighbours,
)
from pymc_heredity.search.scorers.interface import register_scorer


class Probit(NamedTuple):
    """The scorer. `base` spans the intercept and base columns in the frame's coordinates.

    `latent` and `offset` are followed by their coordinates. Scores are given the latent variables
    while `has_latent`, which follows an update with probability `latent_share`.
    """

    gaussian: GaussianScorer
    frame: np.ndarray
    base: np.ndarray
    sign: np.ndarray
    latent: np.ndarray
    latent_in_frame: np.ndarray
    offset: np.ndarray
    offset_in_frame: np.ndarray
    deviates: Deviates
    latent_share: float
    has_latent: np.ndarray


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
def _observe_latent(s: Probit) -> None:
    """Make the latent variables the Gaussian scorer's response."""
    columns = s.gaussian.columns
    for i in range(len(columns.y)):
        columns.y[i] = s.latent_in_frame[i + 1] - s.offset_in_frame[i + 1]
    for row in range(1, len(s.base)):
        add_multiple(-dot(columns.y, s.base[row, 1:]), s.base[row, 1:], columns.y)
    s.gaussian.bayes_factors.base_rss[0] = normalise(columns.y) ** 2
    for column in range(len(columns.xy)):
        columns.xy[column] = dot(columns.y, columns.vectors[column])


@compiled
def _explained(s: Probit, rank: int, shrinkage: float, a: np.ndarray, b: np.ndarray) -> float:
    """Give what the coefficients' prior takes off the inner product of two vectors."""
    total = 0.0
    for direction in s.base:
        total += dot(direction, a) * dot(direction, b)
    for direction in s.gaussian.basis[:rank]:
        total += shrinkage * dot(direction, a[1:]) * dot(direction, b[1:])
    return total


@compiled
def _draw_along(
    s: Probit, direction: np.ndarray, shrinkage: float, rng: np.random.Generator, fit: np.ndarray
) -> None:
    skip = len(fit) - len(direction)
    estimate = dot(direction, s.latent_in_frame[skip:]) - dot(direction, s.offset_in_frame[skip:])
    drawn = shrinkage * estimate + math.sqrt(shrinkage) * rng.standard_normal()
    add_multiple(drawn, direction, fit[skip:])


@compiled
def _draw_scale(s: Probit, rank: int, shrinkage: float, rng: np.random.Generator) -> None:
    z, z_in_frame = s.latent, s.latent_in_frame
    square = dot(z, z) - _explained(s, rank, shrinkage, z_in_frame, z_in_frame)
    scale = math.sqrt(rng.chisquare(len(z)) / square)
    # Without an offset this is a Gibbs draw; an offset adds a Metropolis correction.
    cross = dot(z, s.offset) - _explained(s, rank, shrinkage, z_in_frame, s.offset_in_frame)
    if (1 - scale) * cross <= rng.standard_exponential():
        add_multiple(scale - 1, z, z)
        add_multiple(scale - 1, z_in_frame, z_in_frame)


@compiled
def _rank_and_shrinkage(s: Probit, members: np.ndarray) -> tuple[int, float]:
    rank, g = build_basis(s.gaussian, members, -1), s.gaussian.bayes_factors.scale
    return rank, 1 - 1 / (1 + g[min(rank, len(g) - 1)])


@compiled
def _draw_fit(
    s: Probit, rank: int, shrinkage: float, rng: np.random.Generator, fit: np.ndarray
) -> None:
    fill(0.0, fit)
    for direction in s.base:
        _draw_along(s, direction, 1.0, rng, fit)
    for direction in s.gaussian.basis[:rank]:
        _draw_along(s, direction, shrinkage, rng, fit)


@compiled
def _draw_latent(s: Probit, fit: np.ndarray, rng: np.random.Generator) -> None:
    z = s.latent
    copy(s.offset, z)
    for i in range(len(fit)):
        add_multiple(fit[i], s.frame[i], z)
    for row in range(len(z)):
        z[row] = s.sign[row] * normal_above(-s.sign[row] * z[row], rng)
    for i in range(len(fit)):
        s.latent_in_frame[i] = dot(z, s.frame[i])


@compiled
def _update(
    s: Probit, members: np.ndarray, rng: np.random.Generator, tuning: bool, fit: np.ndarray
) -> None:
    """Update what scores are given, and leave the drawn linear predictor's coordinates in `fit`."""
    rank, shrinkage = _rank_and_shrinkage(s, members)
    if s.has_latent[0]:
        _draw_fit(s, rank, shrinkage, rng, fit)
    if s.latent_share < 1:
        if s.has_latent[0]:
            set_deviates(s.deviates, members, fit)
        update_deviates(s.deviates, members, rng, fit)
        s.has_latent[0] = rng.random() < s.latent_share
    if s.has_latent[0]:
        _draw_latent(s, fit, rng)
        _draw_scale(s, rank, shrinkage, rng)
        _observe_latent(s)


@inlined_early
def _score_model(s: Probit, members: np.ndarray) -> float:
    if s.has_latent[0]:
        return score_gaussian(s.gaussian, members)
    return score_given_deviates(s.deviates, members)


@inlined_early
def _score_neighbours(
    s: Probit, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    if s.has_latent[0]:
        score_gaussian_neighbours(s.gaussian, members, switched, out)
    else:
        score_neighbours_given_deviates(s.deviates, members, switched, out)


register_scorer(Probit, _score_model, _score_neighbours, _update)


@entry_point
def _observe(s: Probit) -> None:
    _observe_latent(by_reference(s))


def set_latent(s: Probit, z: np.ndarray) -> None:
    """Start from these latent variables. Their signs are the response."""
    s.latent[:], s.sign[:], s.latent_in_frame[:] = z, np.sign(z), s.frame @ z
    _observe(s)
