"""How a numeric predictor may bend: nested natural cubic splines beyond its polynomial terms.

Each level adds the columns of twice as many knots, and is the child of the level before it. So
the search that selects terms also selects how finely a predictor bends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pymc_heredity.design.reduction import span

_INTERVALS = 16
_ROWS_PER_COLUMN = 8
_MOST_ROWS = 20_000
_ROWS_PER_STRAY = 40
# The share of the normal scores' range that has knots. Farther out too few rows would hold them.
_REACH = 0.6


@dataclass(frozen=True)
class Curve:
    """The columns of a predictor that may bend, as functions of its values.

    Attributes
    ----------
    limits : pair of float
        The range of the data.
    fences : pair of float
        The range without a few values that a wide gap parts from the rest. In a product with
        another predictor those are held at the fence, or they alone would decide it.
    widths : tuple of int
        The number of columns of each level.
    knots, heights
        Each column's height at each knot, on a scale from 0 to 1 between the limits.
    overlap
        What is taken from each column, by power, to leave it orthogonal to the polynomial.
    """

    limits: tuple[float, float]
    fences: tuple[float, float]
    widths: tuple[int, ...] = ()
    knots: tuple[float, ...] = ()
    heights: tuple[tuple[float, ...], ...] = ()
    overlap: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def learn(cls, values: np.ndarray, degree: int, most_levels: int = 4) -> "Curve":
        """Place the knots, and keep the levels that add to a polynomial of this `degree`."""
        distinct = np.unique(values)
        limits = float(distinct[0]), float(distinct[-1])
        ordered = np.sort(values)
        plain = cls(limits, (-_fence(-ordered[::-1]), _fence(ordered)))
        room = min(len(distinct) - 1, len(values) // _ROWS_PER_COLUMN) - degree
        # Beside a square, one more column would be nearly that square again.
        counts = [k for k in (2, 4, 8, 16)[degree > 1 :] if k - 1 <= room][:most_levels]
        if room < 1 or not most_levels:
            return plain
        counts = counts or [2]
        knots = np.unique(_knots(plain.position(distinct), counts[-1]))
        if len(knots) <= counts[-1]:
            return plain
        at = plain.position(ordered[:: 1 + len(values) // _MOST_ROWS])
        at = at if len(at) == len(values) else np.append(at, knots)
        heights = np.hstack([_finer(knots, k, k == counts[0]) for k in counts])
        level = np.searchsorted(np.array(counts) - 1, np.arange(heights.shape[1]), "right")
        columns = np.hstack([np.vander(at, degree + 1, True), _spline(knots, heights)(at)])
        independent = span(columns / np.linalg.norm(columns, axis=0))[1]
        if not independent[: degree + 1].all():
            return plain
        kept = independent[degree + 1 :]
        triangle = np.linalg.qr(columns[:, independent] / len(at) ** 0.5, mode="r")
        weights = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])[:, degree + 1 :]
        return cls(
            limits,
            plain.fences,
            tuple(int(width) for width in np.bincount(level[kept]) if width),
            tuple(knots.tolist()),
            tuple(map(tuple, (heights[:, kept] @ weights[degree + 1 :]).tolist())),
            tuple(map(tuple, weights[: degree + 1].tolist())),
        )

    def position(self, values: np.ndarray) -> np.ndarray:
        """Put values on the scale from 0 to 1 between the limits."""
        low, high = self.limits
        return (values / 2 - low / 2) / (high / 2 - low / 2)

    def splines(self, values: np.ndarray) -> np.ndarray:
        """Give the columns of all the levels, which in the data have a mean square of one."""
        if not self.widths:
            return np.empty((len(values), 0))
        at = self.position(values)
        return self._spline(at) + np.vander(at, len(self.overlap), True) @ np.array(self.overlap)

    @cached_property
    def _spline(self) -> "scipy.interpolate.CubicSpline":
        return _spline(np.array(self.knots), np.array(self.heights))


def _fence(ordered: np.ndarray) -> float:
    """Give the last value before the first wide gap near the top, or else the largest."""
    low, middle, high = np.quantile(ordered, [0.1, 0.5, 0.9])
    top = ordered[-1 - len(ordered) // _ROWS_PER_STRAY :]
    is_wide = np.diff(top) > 1.5 * np.maximum(top[:-1] - middle, high - low)
    return float(top[is_wide.argmax() if is_wide.any() and high > low else -1])


def _spline(knots: np.ndarray, heights: np.ndarray) -> "scipy.interpolate.CubicSpline":
    return scipy.interpolate.CubicSpline(knots, heights, bc_type="natural")


def _knots(distinct: np.ndarray, intervals: int) -> np.ndarray:
    """Space knots evenly in normal scores, since products feed on what a curve misses in a tail."""
    edge = _REACH * scipy.special.ndtri(1 - 1 / (len(distinct) + 1))
    inner = scipy.special.ndtr(np.linspace(-edge, edge, intervals + 1)[1:-1])
    return np.quantile(distinct, [0, *inner, 1])


def _finer(knots: np.ndarray, intervals: int, is_first: bool) -> np.ndarray:
    """Give at all the knots the heights of the splines that a level adds to the one before it."""
    own = knots[:: (len(knots) - 1) // intervals]
    return _spline(own, np.eye(len(own))[:, 1 : -1 : 1 if is_first else 2])(knots)
