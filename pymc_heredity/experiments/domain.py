"""The settings that are allowed: a box, cut by ellipsoids and by a mixture's total.

A *point* has the position of each `Setting` along its last axis.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design.region import Region
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.experiments.settings import settings_of

# Low, middle and high levels that vary apart declare a box, even if no run is at its corners.
_FEW_LEVELS, _APART = 3, 0.49
_THINNEST = 1e-8
_AT_EDGE = 1e-4


class Ellipsoid(NamedTuple):
    """The positions of some `members` that are no further out than the furthest run."""

    members: np.ndarray
    center: np.ndarray
    directions: np.ndarray
    radii: np.ndarray

    @classmethod
    def around(cls, members: np.ndarray, runs: np.ndarray) -> "Ellipsoid":
        """Measure by the Mahalanobis distance of these runs."""
        center = runs.mean(axis=0)
        variances, directions = np.linalg.eigh(np.cov(runs.T))
        sd = np.sqrt(np.maximum(variances, _THINNEST * variances.max()))
        furthest = np.linalg.norm((runs - center) @ directions / sd, axis=1).max()
        return cls(members, center, directions, sd * furthest)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Map it onto the unit ball."""
        return (points[..., self.members] - self.center) @ (self.directions / self.radii)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Give the distance as a multiple of the furthest run's."""
        return np.linalg.norm(self.whitened(points), axis=-1)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Project, by Newton's method for the multiplier."""
        whitened, squares = self.whitened(points), self.radii**2
        multiplier = np.zeros((len(points), 1))
        for _ in range(50):
            shrunk = whitened * squares / (squares + multiplier)
            length = np.linalg.norm(shrunk, axis=1, keepdims=True)
            if length.max() < 1 + 1e-9:
                break
            slope = (shrunk**2 / (squares + multiplier)).sum(axis=1, keepdims=True)
            multiplier += np.maximum(length - 1, 0) * length**2 / np.maximum(slope, 1e-300)
        points = points.copy()
        points[:, self.members] += ((shrunk - whitened) * self.radii) @ self.directions.T
        return points


class Blend(NamedTuple):
    """A mixture's components, whose positions times their `widths` add up to `rest`."""

    members: np.ndarray
    widths: np.ndarray
    rest: float

    def nearest(self, positions: np.ndarray) -> np.ndarray:
        """Project the members' positions, by bisection for the multiplier."""
        reach = (abs(positions).max(axis=1, keepdims=True) + 1) / self.widths.min()
        shift = np.zeros_like(reach)
        for _ in range(60):
            reach = reach / 2
            excess = (positions - shift * self.widths).clip(0, 1) @ self.widths - self.rest
            shift += np.sign(excess)[:, None] * reach
        return (positions - shift * self.widths).clip(0, 1)


class Domain:
    """Where the optimum is sought.

    Attributes
    ----------
    counts : array
        Each setting's number of levels: 0 for a range, and 1 if it is fixed.
    free, cut : array
        The settings that have a range, and those of them that are in an ellipsoid.
    """

    def __init__(self, regions: Sequence[Region], bounds: Mapping[str, Any] | None) -> None:
        self.regions, self.settings = regions, settings_of(regions, bounds)
        self.counts = np.array(
            [len(x.levels) if x.is_factor else int(x.low == x.high) for x in self.settings]
        )
        self.free = np.flatnonzero(self.counts == 0)
        self.mixtures = self._mixtures()
        self.blends = [x for x in map(self._blend, self.mixtures) if len(x.members)]
        self.ellipsoids: list[Ellipsoid] = []
        self.center = np.where(self.counts == 0, 0.5, 0)
        for ellipsoid in filter(None, map(self._explored, regions)):
            if not any(all(map(np.array_equal, ellipsoid, x)) for x in self.ellipsoids):
                self.ellipsoids.append(ellipsoid)
                self.center[ellipsoid.members] = ellipsoid.center.clip(0.01, 0.99)
        if any(x.distance(self.center) >= 1 for x in self.ellipsoids):
            raise HeredityError(
                "The results' data explored regions that hardly overlap. Give bounds for each "
                "predictor."
            )
        self.cut = np.array(sorted({i for x in self.ellipsoids for i in x.members}), dtype=int)
        self.center = self.inside(self.center[None])[0]

    def used_by(self, region: Region) -> dict[int, int]:
        """Give a result's settings, by the positions of its predictors."""
        return {x.uses[region]: i for i, x in enumerate(self.settings) if region in x.uses}

    def values(self, region: Region, points: np.ndarray) -> np.ndarray:
        """Give rows of a result's predictors, with any block left at zero."""
        points = points.reshape(-1, len(self.settings))
        values = np.zeros((len(points), len(region.names)), order="F")
        for j, i in self.used_by(region).items():
            values[:, j] = self.settings[i].predictor_values(region, points[:, i])
        return region.followed(values) if region.followers else values

    def _mixtures(self) -> dict[tuple[int, ...], float]:
        totals = {
            tuple(sorted(self.used_by(x)[j] for j in x.mixture.components)): x.mixture.total
            for x in self.regions
            if x.mixture is not None
        }
        if sum(map(len, totals)) > len(set().union(*totals)):
            raise HeredityError("The results' mixtures differ. Fit each with all the components.")
        return totals

    def _blend(self, components: tuple[int, ...]) -> Blend:
        total, settings = self.mixtures[components], [self.settings[i] for i in components]
        low, high = np.array([(x.low, x.high) for x in settings]).T
        if low.min() < 0 or not low.sum() - 1e-9 * total <= total <= high.sum() + 1e-9 * total:
            raise HeredityError(
                f"{listing(x.name for x in settings)} are shares of {total:g}, which no blend "
                "within their bounds adds up to, or which a bound makes negative. Change bounds."
            )
        varies = high > low
        members = np.array(components)[varies]
        return Blend(members, (high - low)[varies] / total, 1 - low.sum() / total)

    def _numeric(self, region: Region) -> list[int]:
        """List a result's numeric settings, apart from a mixture's."""
        blended = set().union(*self.mixtures)
        own = self.used_by(region).values()
        return sorted(i for i in own if not self.settings[i].is_factor and i not in blended)

    def _explored(self, region: Region) -> Ellipsoid | None:
        members = [
            i for i in self._numeric(region) if i in self.free and not self.settings[i].is_bounded
        ]
        if len(members) < 2:
            return None
        settings = [self.settings[i] for i in members]
        runs = np.column_stack([(x.runs(region) - x.low) / (x.high - x.low) for x in settings])
        likeness = abs(np.corrcoef(runs.T) - np.eye(len(members))).max(axis=0)
        is_cut = (likeness > _APART) | [len(np.unique(x)) > _FEW_LEVELS for x in runs.T]
        if is_cut.sum() < 2:
            return None
        return Ellipsoid.around(np.array(members)[is_cut], runs[:, is_cut])

    def remoteness(self, point: np.ndarray, among: np.ndarray) -> float:
        """Give the Mahalanobis distance in the marked settings, over the furthest run's."""
        found = [0.0]
        for region in self.regions:
            if len(members := [i for i in self._numeric(region) if among[i]]) > 1:
                runs = np.column_stack([self.settings[i].runs(region) for i in members])
                at = np.array([self.settings[i].value(point[i]) for i in members])
                ellipsoid = Ellipsoid.around(np.arange(len(at)), runs / np.ptp(runs, axis=0))
                found.append(float(ellipsoid.distance(at / np.ptp(runs, axis=0))))
        return max(found)

    def spread(self, n: int) -> np.ndarray:
        """Give the same scattered points each time: inside, on faces and at corners."""
        uniform = np.random.default_rng(0).random((n, len(self.settings)))
        stretch = np.resize([0.7, 1, 1.5, 1, 1000], n)[:, None]
        stretched = self.center + (uniform - 0.5) * stretch
        return self.inside(np.where(self.counts, np.floor(uniform * self.counts), stretched))

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Bring points in cheaply: to the box, and then towards the centre."""
        return self._drawn_in(self._in_box(points))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Project. Dykstra's method takes the box and the ellipsoids in turn."""
        found = self._in_box(points)
        outside = np.flatnonzero(np.any([x.distance(found) > 1 for x in self.ellipsoids], axis=0))
        if not len(outside):
            return found
        cut, moving = self.cut, found[outside]
        moving[:, cut] = points[outside][:, cut]
        top = np.maximum(self.counts - 1, 1)
        steps = [lambda x: x.clip(0, top), *(x.nearest for x in self.ellipsoids)][::-1]
        debts = np.zeros((len(steps), *moving.shape))
        for _ in range(12):
            for step, debt in zip(steps, debts, strict=True):
                before, moving = moving, step(owed := moving + debt)
                debt[:] = owed - moving
            if abs(moving - before).max() < 1e-9 and len(steps) == 2:
                break
        for ellipsoid in self.ellipsoids:
            moving = ellipsoid.nearest(moving)
        # What the rounds leave of a fault is mended here, or the search would feed on it.
        offset = moving[:, cut] - self.center[cut]
        room = np.where(offset > 0, 1 - self.center[cut], self.center[cut])
        excess = np.maximum((abs(offset) / room).max(axis=1, keepdims=True), 1)
        moving[:, cut] = self.center[cut] + offset / excess
        found[outside] = self._drawn_in(moving)
        return found

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        found = points.clip(0, np.where(self.counts, self.counts - 1, 1))
        for blend in self.blends:
            found[:, blend.members] = blend.nearest(points[:, blend.members])
        return found

    def _drawn_in(self, points: np.ndarray) -> np.ndarray:
        """Move points along the line to the centre until every ellipsoid holds them."""
        cut, share = self.cut, np.ones(len(points))
        for ellipsoid in self.ellipsoids:
            start = ellipsoid.whitened(self.center)
            line = ellipsoid.whitened(points) - start
            square, along = np.maximum((line**2).sum(axis=1), 1e-300), line @ start
            reach = (np.sqrt(along**2 + square * (1 - start @ start)) - along) / square
            share = np.minimum(share, reach)
        points[:, cut] -= (1 - share[:, None]) * (points[:, cut] - self.center[cut])
        return points

    def centered(self, points: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """Put the marked settings in the middle of what the others leave them."""
        points = np.where(idle, self.center, points)
        for x in self.ellipsoids:
            rest, own = ~idle[x.members], idle[x.members]
            covariance = (x.directions * x.radii**2) @ x.directions.T
            slopes = np.linalg.solve(covariance[rest][:, rest], covariance[rest][:, own])
            shift = (points[..., x.members[rest]] - x.center[rest]) @ slopes
            points[..., x.members[own]] = (x.center[own] + shift).clip(0, 1)
        return points

    def on_boundary(self, point: np.ndarray) -> np.ndarray:
        """Mark the settings that a range or an ellipsoid stops."""
        stopped = (self.counts == 0) & (np.minimum(point, 1 - point) < _AT_EDGE)
        for x in self.ellipsoids:
            if x.distance(point) > 1 - _AT_EDGE:
                normal = abs(x.directions @ (x.whitened(point) / x.radii))
                stopped[x.members] |= normal > 0.1 * normal.max()
        return stopped
