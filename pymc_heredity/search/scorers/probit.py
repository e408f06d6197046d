"""Albert-Chib augmentation as a scorer: y tells the `Bounds` of a latent normal z.

Given z the model is Gaussian with unit variance, so the Gaussian scorer does the scoring, in the
coordinates of an orthonormal `frame` of all the columns. Between jumps, `_update` draws the
coefficients given z, then z given them, then a common scale for z with the coefficients
integrated out. That last move is the parameter expansion of Liu and Wu (1999).

Where z says much more than y does, as when events are rare, it holds the chain back. Then most
runs of jumps are made given the `deviates` instead, with z integrated out. Either is drawn afresh
given the model and its coefficients, so the chain may change between them at any update.

Ordered categories and censoring add the `scales` of the bounds. Given z those could hardly move, so
they are updated with the deviates. A censored response also has a g that is not fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.priors.mixture import FIXED, Law
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined_early
from pymc_heredity.search.runtime.vectors import add_multiple, copy, dot, fill, normalise
from pymc_heredity.search.scorers.bayes_factors import log_prior_of_t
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
from pymc_heredity.search.scorers.truncated import Bounds, draw_within

LARGEST_T = 30.0
"""Beyond this g grows no more, or a perfect fit would have no posterior."""

# Where all jumps are given z, this share of the updates still integrates it out for the scales.
_INTEGRATED_SHARE = 0.4
_STEPS_OF_G = 8


class Probit(NamedTuple):
    """The scorer. `base` spans the intercept and base columns in the frame's coordinates.

    `latent` and the bounds' offset are followed by their coordinates. Scores are given the latent
    variables while `has_latent`, which follows an update with probability `latent_share`. They are
    always given `t`, which has one prior in all models and sets g for each rank by `law`.
    """

    gaussian: GaussianScorer
    frame: np.ndarray
    base: np.ndarray
    latent: np.ndarray
    latent_in_frame: np.ndarray
    bounds: Bounds
    offset_in_frame: np.ndarray
    deviates: Deviates
    latent_share: float
    has_latent: np.ndarray
    scales: np.ndarray
    law: Law
    t: np.ndarray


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
    dof = len(s.scales) + s.bounds.power + dot(s.bounds.sign, s.bounds.sign)
    scale = math.sqrt(rng.chisquare(dof) / square)
    # Without an offset this is a Gibbs draw; an offset adds a Metropolis correction.
    cross = dot(z, s.bounds.offset) - _explained(s, rank, shrinkage, z_in_frame, s.offset_in_frame)
    if (1 - scale) * cross <= rng.standard_exponential():
        add_multiple(scale - 1, z, z)
        add_multiple(scale - 1, z_in_frame, z_in_frame)
        add_multiple(scale - 1, s.scales, s.scales)


@compiled
def _g_at(law: Law, rank: int, t: float) -> float:
    return law.least[rank] + law.scale[rank] * math.exp(min(t, LARGEST_T))


@compiled
def _draw_g(s: Probit, rank: int, fit: np.ndarray, rng: np.random.Generator) -> None:
    """Update t given the coefficients by Metropolis steps, which cost next to nothing."""
    square, here, table = 0.0, -np.inf, s.gaussian.bayes_factors
    for direction in s.gaussian.basis[:rank]:
        square += dot(direction, fit[1:]) ** 2
    for step in range(_STEPS_OF_G + 1):
        t = s.t[0] + (step > 0) * 4 / math.sqrt(1 + rank) * rng.standard_normal()
        g = _g_at(s.law, rank, t)
        there = log_prior_of_t(s.law, t) - 0.5 * (rank * math.log(g) + square / g)
        if here - there < rng.standard_exponential():
            s.t[0], here = t, there
    # The deviates read the same array of g.
    for other in range(len(table.scale)):
        table.scale[other] = _g_at(s.law, other, s.t[0])
        table.least[other] = math.log1p(table.scale[other])


@compiled
def _shrinkage(s: Probit, rank: int) -> float:
    return 1 - 1 / (1 + s.gaussian.bayes_factors.scale[rank])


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
    copy(s.bounds.offset, z)
    for i in range(len(fit)):
        add_multiple(fit[i], s.frame[i], z)
    draw_within(s.bounds, s.scales, z, rng)
    for i in range(len(fit)):
        s.latent_in_frame[i] = dot(z, s.frame[i])


@compiled
def _update(
    s: Probit, members: np.ndarray, rng: np.random.Generator, tuning: bool, state: np.ndarray
) -> None:
    """Update what scores are given. Record the scales, the fit's coordinates and, if free, g."""
    rank, n_scales = build_basis(s.gaussian, members, -1), len(s.scales)
    fit = state[n_scales : n_scales + len(s.frame)]
    if s.has_latent[0]:
        copy(s.scales, state)
        _draw_fit(s, rank, _shrinkage(s, rank), rng, fit)
    if s.latent_share < 1 or (n_scales > 0 and rng.random() < _INTEGRATED_SHARE):
        if s.has_latent[0]:
            set_deviates(s.deviates, members, state)
        update_deviates(s.deviates, members, rng, state)
        copy(state[:n_scales], s.scales)
        s.has_latent[0] = rng.random() < s.latent_share
    if s.law.kind != FIXED:
        _draw_g(s, rank, fit, rng)
        state[-1] = s.gaussian.bayes_factors.scale[rank]
        if not s.has_latent[0]:
            set_deviates(s.deviates, members, state)
    if s.has_latent[0]:
        _draw_latent(s, fit, rng)
        _draw_scale(s, rank, _shrinkage(s, rank), rng)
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
    """Start from these latent variables."""
    s.latent[:], s.latent_in_frame[:] = z, s.frame @ z
    _observe(s)
