"""Integrating a smooth density of a few unknowns from its values along one line for each.

A variance's posterior is too skewed for Laplace's approximation, above all where it piles up at
zero, and the trapezoid rule on a line is not troubled by that. Several unknowns are nearly
independent along the axes that `axes_at` chooses, and importance sampling corrects for the rest.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_heredity.errors import HeredityError

# The spacing of a line's points in standard deviations, and the most in any unknown.
_SPACING, _LONGEST = 1.6, 0.7
# Beyond this fall in the log density, a tail is taken to be exponential.
_FALL = 4.5
_MOST_MOVES, _MOST_POINTS, _MOST_SWEEPS = 60, 200, 8
# Samples come from a wider law than the lines' product. Fewer do if its errors, in logs, are small.
_POWER, _SAMPLES = 0.7, 128
_ENOUGH = {4: 0.05, 8: 0.1, 16: 0.2, 32: 0.35, 64: 0.5}


class Point(NamedTuple):
    """A place, the log density there, and what was fitted on the way to that."""

    theta: np.ndarray
    score: float
    fit: Any


Density = Callable[[np.ndarray, Point], Point]
"""Evaluates a place, starting from a point nearby."""


class Line(NamedTuple):
    """Evenly spaced points, at `positions` along `axis` from `origin`."""

    origin: Point
    axis: np.ndarray
    positions: np.ndarray
    points: list[Point]

    @property
    def step(self) -> float:
        """The spacing."""
        return float(self.positions[1] - self.positions[0])

    @property
    def scores(self) -> np.ndarray:
        """The points'."""
        return np.array([point.score for point in self.points])

    @property
    def peak(self) -> float:
        """The position of the maximum."""
        best = int((scores := self.scores).argmax())
        low, middle, high = scores[best - 1 : best + 2]
        return self.positions[best] + self.step * (high - low) / (4 * middle - 2 * (low + high))

    def log_integral(self) -> float:
        """Sum the points and the tails."""
        scores = self.scores
        heights = np.exp(scores - scores.max())
        heights[[0, -1]] /= -np.expm1(scores[[0, -1]] - scores[[1, -2]])
        return float(scores.max() + np.log(heights.sum() * self.step))

    def quantiles(self, levels: np.ndarray, power: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give quantiles of a power of the density, and its log there, by a spline."""
        peak, ends = self.scores.max(), self.positions[[0, -1]]
        scores = self.scores - peak
        grid = np.linspace(ends[0] - 6 * self.step, ends[1] + 6 * self.step, 400)
        inside = grid.clip(*ends)
        falls = np.where(grid < inside, scores[1] - scores[0], scores[-2] - scores[-1]) / self.step
        spline = scipy.interpolate.CubicSpline(self.positions, scores.clip(-30))
        logs = np.minimum(spline(inside), 1) - falls * abs(grid - inside)
        heights = np.exp(power * logs)
        found = np.interp(levels * heights.sum(), np.cumsum(heights) - heights / 2, grid)
        return found, peak + np.interp(found, grid, logs)


def _bracket(density: Density, centre: Point, axis: np.ndarray) -> tuple[list[Point], float]:
    """Give three points near the peak, and their spacing, which suits its width."""
    longest = _LONGEST / abs(axis).max()
    ideal = min(_SPACING, longest)
    for _ in range(_MOST_MOVES):
        step = ideal
        low, high = (density(centre.theta + x * axis, centre) for x in (-step, step))
        points = [low, centre, high]
        bend = max(2 * centre.score - low.score - high.score, 1e-9)
        shift = (high.score - low.score) / (2 * bend)
        ideal = min(step * _SPACING / bend**0.5, longest)
        if abs(shift) > 1.2:
            # Far from the peak the bend says nothing of its width.
            ideal = max(ideal, step)
        elif 0.6 * ideal <= step <= 1.15 * ideal:
            break
        move = min(max(shift * step, -2 * longest), 2 * longest)
        best = max(points, key=_score)
        centre = max(best, density(centre.theta + move * axis, best), key=_score)
    return points, step


def _line(density: Density, origin: Point, axis: np.ndarray) -> Line:
    points, step = _bracket(density, origin, axis)
    for direction in (-1, 1):
        points.reverse()
        while not points[-1].score < max(map(_score, points)) - _FALL:
            if len(points) == _MOST_POINTS:
                raise HeredityError(
                    "The groups' variances cannot be integrated to working precision. Check for "
                    "a response that has almost no noise, or counts in the billions."
                )
            points.append(density(points[-1].theta + direction * step * axis, points[-1]))
    first = (points[0].theta - origin.theta) @ axis / (axis @ axis)
    return Line(origin, axis, first + step * np.arange(len(points)), points)


def _score(point: Point) -> float:
    return point.score


def slice_through(density: Density, centre: Point, axes: np.ndarray) -> list[Line]:
    """Lay a line along each axis, near the mode. Each one's origin is on the one before."""
    for _ in range(_MOST_SWEEPS):
        lines = []
        for axis in axes:
            lines.append(line := _line(density, centre, axis))
            if len(axes) > 1 and abs(line.peak) > 0.4 * line.step:
                centre = density(centre.theta + line.peak * axis, max(line.points, key=_score))
        if all(abs(line.peak) < line.step for line in lines[1:]):
            break
    return lines


def log_integral(density: Density, lines: list[Line]) -> float:
    """Give the log of the integral, in the units of the axes."""
    shared = sum(line.origin.score for line in lines[1:])
    product = sum(line.log_integral() for line in lines) - shared
    if len(lines) == 1:
        return product
    drawn = [line.quantiles(x, _POWER) for line, x in zip(lines, _levels(len(lines)), strict=True)]
    positions, logs = (np.column_stack(field) for field in zip(*drawn, strict=True))
    expected, errors = logs.sum(axis=1) - shared, []
    for theta, guess in zip(place(lines, positions), expected, strict=True):
        errors.append(density(theta, nearest(lines, theta)).score - guess)
        if np.mean(np.square(errors)) < _ENOUGH.get(len(errors), 0) ** 2:
            break
    weights = special.softmax((1 - _POWER) * expected[: len(errors)])
    return product + float(special.logsumexp(errors, b=weights))


@cache
def _levels(size: int) -> np.ndarray:
    return scipy.stats.qmc.Sobol(size, rng=0).random(_SAMPLES).T


def nearest(lines: list[Line], theta: np.ndarray) -> Point:
    """Give the point to start from."""
    points = [point for line in lines for point in line.points]
    return points[((np.array([x.theta for x in points]) - theta) ** 2).sum(axis=1).argmin()]


def highest(lines: list[Line]) -> Point:
    """Give the best point."""
    return max((point for line in lines for point in line.points), key=_score)


def place(lines: list[Line], positions: np.ndarray) -> np.ndarray:
    """Give the place for each row of positions along the lines."""
    return lines[0].origin.theta + positions @ np.array([line.axis for line in lines])


def axes_at(density: Density, lines: list[Line]) -> tuple[Point, np.ndarray]:
    """Give the mode, and axes of one standard deviation that are uncorrelated there.

    The first moves the last unknown alone, so that should be the one that models disagree on most.
    """
    centre = density(place(lines, np.array([line.peak for line in lines])), highest(lines))
    axes = np.array([line.axis * line.step / _SPACING for line in lines])

    def bend(step: np.ndarray) -> float:
        return sum(centre.score - density(centre.theta + x, centre).score for x in (step, -step))

    bends = np.diag([bend(axis) for axis in axes])
    for i, j in itertools.combinations(range(len(axes)), 2):
        bends[i, j] = bends[j, i] = (bend(axes[i] + axes[j]) - bend(axes[i] - axes[j])) / 4
    values, vectors = np.linalg.eigh(bends)
    covariance = axes.T @ (vectors / np.maximum(values, 0.02)) @ vectors.T @ axes
    return centre, np.linalg.cholesky(covariance).T[::-1]
