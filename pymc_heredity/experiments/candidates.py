"""The runs that a follow-up may choose from: a user's list, or combinations of levels."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_heredity.checks.extrapolation import warn_if_far
from pymc_heredity.design.layout import TYPED, Mixture
from pymc_heredity.design.region import Region
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, listing

POOL = 256
"""The most candidates that are compared at once."""

# A predictor with more values than this is continuous, and is tried at five of them.
_MOST_LEVELS, _TRIED = 7, 5
# A run may be this much farther from the centre than any that was made.
_REACH = 1.1
_MOST_VERTICES = 60


class Listed:
    """The distinct `values` of some runs."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.unique(values, axis=0)
        self.size = len(self.values)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Give a pool to start from."""
        return self.values[rng.permutation(self.size)[:POOL]]

    def alternatives(self, runs: np.ndarray) -> Iterator[np.ndarray]:
        """Yield pools of runs that might replace these."""
        yield from np.array_split(self.values, math.ceil(self.size / POOL))


def read_candidates(region: Region, data: Any) -> tuple[Table, np.ndarray]:
    """Check a user's candidates, and give their values."""
    try:
        table = Table(data)
        values = np.tile(region.design.rows.values[0], (len(table), 1))
        for j in (*region.settable, *region.followers) if len(table) else ():
            values[:, j] = region.predictors[j].read(table)
            table.refuse_rows(np.isnan(values[:, j]), f"{region.names[j]} is missing")
        if mixture := region.mixture:
            shares = values[:, mixture.components]
            is_off = (abs(shares.sum(axis=1) / mixture.total - 1) > TYPED) | (shares < 0).any(1)
            names = listing(region.names[j] for j in mixture.components)
            table.refuse_rows(is_off, f"{names} are not shares that sum to {mixture.total:g}")
    except HeredityError as error:
        raise HeredityError(f"Cannot use the candidates. {error}") from None
    if (values == values[:1]).all():
        raise HeredityError(
            "candidates must have at least two different runs: beside a shift of the new block, "
            "only the differences between runs tell anything."
        )
    warn_if_far(region.design, table, values)
    return table, values


class Grid:
    """The combinations of the predictors' levels that lie within the explored region.

    Each *axis* is a predictor with its levels, or a mixture's components with their blends.
    """

    def __init__(self, region: Region, rng: np.random.Generator) -> None:
        self._region, old, mixture = region, region.design.rows.values, region.mixture
        free = [j for j in region.settable if not mixture or j not in mixture.components]
        levels = {j: np.unique(old[:, j]) for j in free}
        graded = [j for j in free if region.predictors[j].levels is None and len(levels[j]) > 2]
        continuous = [j for j in graded if len(levels[j]) > _MOST_LEVELS]
        for j in continuous:
            targets = np.linspace(*region.span(j), _TRIED)[:, None]
            levels[j] = np.unique(levels[j][abs(levels[j] - targets).argmin(axis=1)])
        self._axes = [([j], x[:, None]) for j, x in levels.items()]
        if mixture:
            self._axes.append((list(mixture.components), _blends(old, mixture, rng)))
        self.size = math.prod(len(options) for _, options in self._axes)

        # A ball keeps a composite design's axial levels from meeting in a corner, and an ellipsoid
        # keeps correlated predictors together.
        low, high = old[:, graded].min(axis=0), old[:, graded].max(axis=0)
        shapes = [(graded, (low + high) / 2, np.diag(2 / (high - low)))]
        if len(continuous) > 1:
            x = old[:, continuous]
            spreads, axes = np.linalg.eigh(np.corrcoef(x.T))
            whiten = axes / np.sqrt(spreads + 1e-3) / x.std(axis=0)[:, None]
            shapes.append((continuous, x.mean(axis=0), whiten))
        self._shapes = shapes
        self._limits = _REACH * self._distances(old).max(axis=0)

        # The runs that were made are within the region, however few of the combinations are.
        self._made = old[rng.permutation(len(old))[: POOL // 4]]
        if mixture:
            at, blends = self._axes[-1]
            nearest = abs(self._made[:, None, at] - blends).sum(axis=2).argmin(axis=1)
            self._made[:, at] = blends[nearest]

    def whole(self) -> np.ndarray:
        """List every combination."""
        return self._combined(np.indices([len(x) for _, x in self._axes]).reshape(-1, self.size))

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """Give a pool to start from."""
        return self._combined(
            np.array([rng.integers(len(x), size=POOL // 4) for _, x in self._axes])
        )

    def alternatives(self, runs: np.ndarray) -> Iterator[np.ndarray]:
        """Yield pools of the runs that differ from one of these along one axis."""
        changed = []
        for at, options in self._axes:
            changed.append(np.repeat(runs, len(options), axis=0))
            changed[-1][:, at] = np.tile(options, (len(runs), 1))
        return Listed(self._within(np.vstack(changed))).alternatives(runs)

    def _combined(self, choices: np.ndarray) -> np.ndarray:
        values = np.tile(self._made[0], (choices.shape[1], 1))
        for (at, options), choice in zip(self._axes, choices, strict=True):
            values[:, at] = options[choice]
        values = np.vstack([values, self._made])
        if self._region.block is not None:
            values[:, self._region.block] = self._made[0, self._region.block]
        return self._within(values)

    def _within(self, values: np.ndarray) -> np.ndarray:
        values = self._region.followed(values)
        is_near = (self._distances(values) <= self._limits).all(axis=1)
        return values[is_near & ~np.isnan(values).any(axis=1)]

    def _distances(self, values: np.ndarray) -> np.ndarray:
        scores = ((values[:, at] - centre) @ scale for at, centre, scale in self._shapes)
        return np.column_stack([np.linalg.norm(x, axis=1) for x in scores])


def _blends(old: np.ndarray, mixture: Mixture, rng: np.random.Generator) -> np.ndarray:
    """Give the vertices of the components' ranges on the simplex, their midpoints and centroid."""
    shares = old[:, mixture.components]
    low, room = shares.min(axis=0), np.ptp(shares, axis=0)
    # Filling the components in any order, each as far as it goes, ends at a vertex.
    orders = rng.random((4 * POOL, len(low))).argsort(axis=1)
    before = np.cumsum(room[orders], axis=1) - room[orders]
    added = np.clip(mixture.total - low.sum() - before, 0, room[orders])
    vertices = _distinct(low + np.take_along_axis(added, orders.argsort(axis=1), axis=1))
    vertices = rng.permutation(vertices)[:_MOST_VERTICES]
    midpoints = np.array([(a + b) / 2 for a, b in itertools.combinations(vertices, 2)])
    made = shares[np.isclose(shares.sum(axis=1), mixture.total, rtol=1e-9, atol=0)]
    inner = (rng.permutation(_distinct(x))[: POOL // 4] for x in (midpoints, made))
    return _distinct(np.vstack([vertices, vertices.mean(axis=0), *inner]))


def _distinct(blends: np.ndarray) -> np.ndarray:
    """Round off what arithmetic added, so that equal blends are equal and print well."""
    return np.unique(blends.round(12), axis=0) + 0.0
