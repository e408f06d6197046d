"""Maximising many functions at once over a `Domain`."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy

from pymc_heredity.experiments.domain import Domain

Score = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Scores points by function and point, given the functions' numbers.

The points are by function, point and setting. If their first axis is 1, all functions share them.
"""
Objective = Callable[[np.ndarray], np.ndarray]
"""Scores rows of points."""

_CANDIDATES, _SHARED = 1024, 200
_ROUNDS, _STEPS = 4, 40
_NUDGE, _SETTLED = 1e-6, 1e-4
# The ends overshoot, so that a mixture's component can push the others aside.
_GRID = np.array([-9, *np.linspace(0, 1, 7)[1:-1], 10])


def maximize_each(score: Score, domain: Domain, n: int) -> np.ndarray:
    """Give the best point of each of `n` like functions, which learn from each other's.

    Each starts from a point of its own, so that where many points tie they spread over them.
    """
    candidates = domain.spread(max(n, _CANDIDATES))
    scores = _finite(score(candidates[None], np.arange(n)))
    second = candidates[scores.argmax(axis=1)]
    return _improve(score, domain, candidates[:n], _slack(scores), second)[0]


def maximize(objective: Objective, domain: Domain, starts: int) -> np.ndarray:
    """Give the best point of one function, from the best of each of several sets of candidates."""

    def score(points: np.ndarray, _: np.ndarray) -> np.ndarray:
        return objective(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])

    candidates = domain.spread(_CANDIDATES).reshape(starts, _CANDIDATES // starts, -1)
    scores = _finite(score(candidates, np.arange(starts)))
    first = candidates[np.arange(starts), scores.argmax(axis=1)]
    points, heights = _improve(score, domain, first, _slack(scores))
    return _polished(objective, domain, points[heights.argmax()])


def _finite(scores: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(scores), -np.inf, scores)


def _slack(scores: np.ndarray) -> np.ndarray:
    """Give the gain that is too small to be worth a jump."""
    gaps = scores.max(axis=1, keepdims=True) - scores[:, :16]
    return 1e-6 * np.median(np.nan_to_num(gaps, posinf=0), axis=1)


def _improve(
    score: Score,
    domain: Domain,
    points: np.ndarray,
    slack: np.ndarray,
    second: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb, then jump to other hills along each setting, and repeat.

    Functions with a `second` start also try that, and each other's points.
    """
    heights, who = np.empty(len(points)), np.arange(len(points))
    moved = np.zeros(len(points), dtype=bool)

    def jump(trials: np.ndarray, who: np.ndarray) -> None:
        scores = _finite(score(trials, who))
        gains = scores.max(axis=1) > heights[who] + slack[who]
        trials = np.broadcast_to(trials, (*scores.shape, trials.shape[-1]))
        points[who[gains]] = trials[gains, scores.argmax(axis=1)[gains]]
        heights[who[gains]], moved[who[gains]] = scores.max(axis=1)[gains], True

    for number in range(_ROUNDS):
        points[who], heights[who] = _climb(score, domain, points[who], who)
        if number == _ROUNDS - 1:
            break
        moved[:] = False
        if second is not None and number == 0:
            jump(_climb(score, domain, second, who)[0][:, None], who)
        for i in np.flatnonzero(domain.counts != 1):
            grid = np.arange(domain.counts[i]) if domain.counts[i] else _GRID
            trials = np.repeat(points[who, None], len(grid), axis=1)
            trials[:, :, i] = grid
            jump(domain.inside(trials.reshape(-1, points.shape[1])).reshape(trials.shape), who)
        if second is not None:
            jump(points[None, number :: 1 + len(points) // _SHARED].copy(), who)
        if not len(who := np.flatnonzero(moved)):
            break
    return points, heights


def _climb(
    score: Score, domain: Domain, points: np.ndarray, who: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the projected gradient, with Barzilai and Borwein's steps."""
    nudges = np.vstack([np.zeros(points.shape[1]), np.eye(points.shape[1])[domain.free]])

    def probe(at: np.ndarray, who: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Inwards, since a predictor may be undefined beyond its range.
        nudge = np.where(at > 0.5, -_NUDGE, _NUDGE)
        scores = _finite(score(at[:, None] + nudges * nudge[:, None], who))
        rises = np.nan_to_num(scores - scores[:, :1], posinf=0, neginf=0)
        return scores[:, 0], rises @ nudges / nudge

    heights, slopes = probe(points, who)
    steps, left = 0.2 / _longest(slopes), np.arange(len(points))
    for _ in range(_STEPS):
        trials = domain.nearest(points[left] + steps[left, None] * slopes[left])
        moves = trials - points[left]
        is_moving = _longest(moves) > _SETTLED
        left, trials, moves = left[is_moving], trials[is_moving], moves[is_moving]
        if not len(left):
            break
        height, slope = probe(trials, who[left])
        gains, bend = height > heights[left], (moves * (slopes[left] - slope)).sum(axis=1)
        secant = np.divide((moves**2).sum(axis=1), bend, out=4 * steps[left], where=bend > 0)
        steps[left] = np.where(gains, secant, np.minimum(secant, steps[left] / 3))
        up = left[gains]
        points[up], heights[up], slopes[up] = trials[gains], height[gains], slope[gains]
        steps = np.minimum(steps, 1e3 / _longest(slopes))
    return points, heights


def _longest(vectors: np.ndarray) -> np.ndarray:
    return np.maximum(abs(vectors).max(axis=1), 1e-300)


def _polished(objective: Objective, domain: Domain, point: np.ndarray) -> np.ndarray:
    """Finish with a method that learns the curvature, as a narrow ridge needs."""
    free, height = domain.free, objective(point[None])[0]
    nudges = np.eye(len(point))[free]
    around = domain.inside(point + 0.1 * np.vstack([0 * point, nudges, -nudges]))
    scale = np.nan_to_num(abs(objective(around) - height)).max()
    if not len(free) or scale == 0:
        return point

    def whole(positions: np.ndarray) -> np.ndarray:
        found = point.copy()
        found[free] = positions
        return found

    def loss(positions: np.ndarray) -> tuple[float, np.ndarray]:
        ahead = np.minimum(_NUDGE, 1 - positions)[:, None]
        behind = np.minimum(_NUDGE, positions)[:, None]
        at = whole(positions) + np.vstack([0 * point, nudges * ahead, -nudges * behind])
        losses = (height - objective(at)) / scale
        return losses[0], np.subtract(*losses[1:].reshape(2, -1)) / (ahead + behind)[:, 0]

    constraints = [
        {"type": "ineq", "fun": lambda x, cut=cut: 1 - cut.distance(whole(x)) ** 2}
        for cut in domain.ellipsoids
    ] + [
        {"type": "eq", "fun": lambda x, mix=mix: whole(x)[mix.members] @ mix.widths - mix.rest}
        for mix in domain.blends
    ]
    with warnings.catch_warnings():
        # Some versions warn when a step passes a bound by a rounding error.
        warnings.simplefilter("ignore", RuntimeWarning)
        found = scipy.optimize.minimize(
            loss,
            point[free],
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 100},
        )
    polished = domain.inside(whole(found.x.round(12))[None])
    return polished[0] if objective(polished)[0] > height else point
