"""Estimating the noise of one regression: a variance function, and how heavy the tails are.

Each row is judged by its residual from a fit to the others, so that one with much leverage cannot
hide. docs/method.md has the method.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.design.encoding import mean_and_sd
from pymc_heredity.design.noise import FITTED, Trend, VarianceFunction, Working

DEGREES_OF_FREEDOM = np.array([2, 2.5, 3, 4, 5, 7, 10, 15, 30, np.inf])
"""What the t distribution may have. Below 2 its scale could shrink onto a few tied rows."""

FEWEST_ROWS = 40
"""Fewer rows than this say too little of their noise for it to be examined unasked."""

CAUTIOUS_GAIN, LEAST_GAIN = 0.1, 0.001
"""What a refit must gain if the noise is only suspected, and if it was asked for. Rows that the
mean misses are taken for noisy ones and then missed by more, so a small gain is no good sign."""

_MOST_SWEEPS = 20
_MOST_FEATURES = 40
# A mean square, against the response's, below which residuals are the machine's rounding.
_EXACT = 1e-24
_MOST_TRENDS = 8
_MOST_LEVELS = 12
# No row counts for more than this many typical ones.
_FLOOR = -np.log(30.0)
# Beyond this many scales, a row gives no curvature to the likelihood either.
_GROSS = 3.0
_GRID = np.linspace(-1, 1, 17)


class Regression(NamedTuple):
    """Weighted least squares. `deleted` are the residuals from fits to the other rows.

    `spread` is the variance of those fits, per unit of noise; it is infinite for a row that
    alone determines a coefficient.
    """

    coefficients: np.ndarray
    residuals: np.ndarray
    deleted: np.ndarray
    spread: np.ndarray
    frame: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Regression":
        """Fit columns that may be aliased."""
        weighted = columns * np.sqrt(weights)[:, None]
        root = inverse_root(weighted.T @ weighted)
        frame = weighted @ root
        coefficients = root @ ((np.sqrt(weights) * y) @ frame)
        residuals, left = y - columns @ coefficients, 1 - np.einsum("ij,ij->i", frame, frame)
        left = np.where(left > 1e-6, left, np.inf)
        spread = np.where(np.isinf(left), np.inf, (1 / left - 1) / weights)
        return cls(coefficients, residuals, residuals / left, spread, frame)

    def studentised(self, precision: np.ndarray) -> np.ndarray:
        """Give residuals of one variance, whatever the rows' leverage."""
        return self.deleted / np.sqrt(1 / precision + self.spread)


def inverse_root(gram: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """Give R with R' gram R = I, leaving out what is negligible beside the columns' `squares`."""
    lengths = np.sqrt(np.maximum(np.diag(gram) if squares is None else squares, 1e-300))
    sizes, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = sizes > 1e-10
    return directions[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]


def fit_tails(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the t's scale and log likelihood for each of `DEGREES_OF_FREEDOM`."""
    squares, dof = residuals**2, DEGREES_OF_FREEDOM[:-1]
    normal = max(squares.mean(), _EXACT)
    # The scale must not shrink onto tied rows, nor be held up by a few gross ones.
    least = max(1e-4 * (np.quantile(squares, 0.8) or normal), _EXACT)
    variance = np.full(len(dof), max(2 * np.median(squares), least))
    for _ in range(8):
        weights = 1 / (dof[:, None] * variance[:, None] + squares)
        variance = np.maximum(weights @ squares / weights.sum(axis=1), least)
    each = -special.betaln(0.5, dof / 2) - np.log(dof * variance) / 2
    each -= (dof + 1) / 2 * np.log1p(squares / (dof * variance)[:, None]).mean(axis=1)
    each = np.append(each, -(np.log(2 * np.pi * normal) + 1) / 2)
    return np.sqrt(np.append(variance, normal)), each * len(squares)


def t_weights(z: np.ndarray, dof: float) -> np.ndarray:
    """Give the mean of each row's latent precision."""
    return (1 + 1 / dof) / (1 + z**2 / dof)


class Feature(NamedTuple):
    """Something that the variance may follow, with nested bases that are given at its knots."""

    number: int
    knots: np.ndarray
    heights: np.ndarray
    columns: np.ndarray
    widths: tuple[int, ...]

    @classmethod
    def of(cls, number: int, values: np.ndarray, is_factor: bool = False) -> "Feature":
        """Use a factor's levels, or else lines and hinges in the normal scores."""
        if is_factor:
            knots = np.arange(values.max() + 1)
            # A level of few rows has no variance of its own.
            common = np.flatnonzero(np.bincount(values.astype(int)) >= 10)[:_MOST_LEVELS]
            heights = np.eye(len(knots))[:, common]
            return cls(number, knots, heights, heights[values.astype(int)], (len(common),))
        z = _GRID * special.ndtri(1 - 1.5 / (len(values) + 3))
        at = np.sort(values)[(special.ndtr(z) * len(values)).astype(int)]
        knots, tied = np.unique(at, return_inverse=True)
        z = np.bincount(tied, z) / np.bincount(tied)
        heights = np.column_stack([z, abs(z), np.maximum(z - 1.2, 0), np.minimum(z + 1.2, 0)])
        columns = np.column_stack([np.interp(values, knots, height) for height in heights.T])
        return cls(number, knots, heights, columns, (1, 2, 4))


def examined(design: DesignData, terms: np.ndarray, most: int = _MOST_FEATURES) -> list[int]:
    """List all the predictors or, if they are many, those of a model."""
    space = design.space
    if len(space.predictors) <= most:
        return list(range(len(space.predictors)))
    return np.setdiff1d(np.vstack([space.base_rows, space.rows[terms]]), [-1])[:most].tolist()


def features_of(design: DesignData, terms: np.ndarray, values: np.ndarray) -> list[Feature]:
    """Give the predictors that the variance may follow."""
    predictors = design.encoding.predictors
    return [
        Feature.of(j, values[:, j], predictors[j].levels is not None)
        for j in examined(design, terms)
    ]


def trend_tests(
    features: list[Feature], scores: np.ndarray, given: np.ndarray
) -> list[tuple[float, int, int]]:
    """Give the chi-square, its degrees of freedom and the width for each feature's best basis."""
    frame = given @ inverse_root(given.T @ given)
    scores = scores - frame @ (scores @ frame)
    scores /= max(scores.std(), 1e-150)
    found = []
    for feature in features:
        columns = feature.columns - frame @ (frame.T @ feature.columns)
        gram, along = columns.T @ columns, scores @ columns
        squares, tests = np.full(len(gram), len(scores)), []
        for k in feature.widths:
            root = inverse_root(gram[:k, :k], squares[:k])
            tests.append((float(((along[:k] @ root) ** 2).sum()), root.shape[1], k))
        found.append(max(tests, key=lambda test: test[0] - 4 * test[1] - 1e9 * (not test[1])))
    return found


class Problem(NamedTuple):
    """A regression of `rows`, which have prior `weights`, on `columns`.

    The variance is fitted if there are `features`. `margin` is the log likelihood by which a t
    must beat the normal.
    """

    rows: Rows
    columns: np.ndarray
    weights: np.ndarray
    features: list[Feature] | None
    margin: float


def fit_noise(problem: Problem, gain: float = CAUTIOUS_GAIN) -> "Reweighting":
    """Fit the mean and the noise by turns, while the log likelihood per row rises by `gain`."""
    noise = Reweighting(problem, None)
    for _ in range(_MOST_SWEEPS):
        if noise.is_plain or (refitted := Reweighting(problem, noise)).score < noise.score + gain:
            break
        noise = refitted
    return noise


class Reweighting:
    """The noise around a regression that is weighted by a `previous` estimate of it.

    `z` has the residuals in units of the noise's scale, and `score` is their mean log density.
    """

    def __init__(self, problem: Problem, previous: "Reweighting | None") -> None:
        rows, columns, weights, features, margin = self._problem = problem
        center, self._unit = mean_and_sd(rows.y - rows.offset)
        self._y = (rows.y - rows.offset - center) / self._unit
        self.precision: np.ndarray = weights if previous is None else previous.precision
        fit = Regression.of(columns, self._y, weights if previous is None else previous.weights)
        self.variance, known = VarianceFunction((), 0.0), np.isfinite(fit.spread)
        if features is not None:
            coefficients = fit.coefficients * self._unit
            coefficients[0] += center
            fitted = columns @ coefficients + rows.offset
            trends = self._trends(fit, fitted, np.inf if previous is None else previous.dof)
            self.variance = VarianceFunction(trends, _FLOOR, (), tuple(coefficients.tolist()))
            self.precision = weights / self.variance.given(rows.values, fitted)
        residuals = fit.studentised(self.precision)
        scales, fits = fit_tails(residuals[known])
        best = np.argmax(np.append(fits[:-1], fits[-1] + margin))
        self._scale = scales[best]
        self.dof: float = float(DEGREES_OF_FREEDOM[best])
        self.z = residuals / self._scale
        spread = (1 / self.precision + fit.spread)[known]
        self.score = float(fits[best] / len(spread) - np.log(spread).mean() / 2)

    @property
    def is_plain(self) -> bool:
        """Whether the noise was found to be normal and equal."""
        return not self.variance.trends and self.dof == np.inf

    @property
    def weights(self) -> np.ndarray:
        """Each row's weight in the next fit."""
        return self.precision * t_weights(self.z, self.dof)

    def working(self) -> Working:
        """Give least squares the slope and the expected curvature of the t's log likelihood."""
        fit = Regression.of(self._problem.columns, self._y, self.weights)
        z = fit.studentised(self.precision) / self._scale
        # Farther out a row has no pull, and its size would only cost precision.
        cut = 1 / np.maximum(abs(z) / 100, 1)
        pull = t_weights(z := z * cut, self.dof)
        discount = 1 / np.maximum((z / _GROSS) ** 2, 1)
        weight = (1 + 1 / self.dof) / (1 + 3 / self.dof) * discount
        residuals = fit.residuals * cut * pull / weight
        # The overall weight changes no probability. This one makes sigma the scale of the t.
        left = max(len(residuals) - fit.frame.shape[1], 1)
        weight *= self._scale**2 * left / max((self.precision * weight) @ residuals**2, _EXACT)
        y = self._problem.rows.y + (residuals - fit.residuals) * self._unit
        return Working(y, weight, discount)

    def _trends(self, fit: Regression, fitted: np.ndarray, dof: float) -> tuple[Trend, ...]:
        """Add trends one at a time, while a score test finds one."""
        known = np.isfinite(fit.spread)
        features = [Feature.of(FITTED, fitted), *(self._problem.features or ())]
        features = [x._replace(columns=x.columns[known]) for x in features]
        # Without the part of their variance that is the fit's, which the current function gives.
        squares = (fit.studentised(self.precision) ** 2 * self._problem.weights / self.precision)[
            known
        ]
        squares = np.maximum(squares / max(squares.mean(), 1e-300), 1e-12)
        # Outliers must not choose the trends, even where the noise is to be normal.
        robust = min(dof, 8.0)
        widths: dict[int, int] = {}
        given, theta = np.ones((len(squares), 1)), np.zeros(1)
        for _ in range(_MOST_TRENDS + 1):
            theta, scores = log_linear(given, squares, robust)
            tests = np.array(trend_tests(features, scores, given))
            gains = tests[:, 0] - 4 * tests[:, 1] - 2 * np.log(len(features))
            gains[0] += 2 * np.log(len(features)) - 2
            if gains.max() <= 0 or given.shape[1] + tests[gains.argmax(), 1] > len(squares) / 15:
                break
            widths[int(gains.argmax())] = int(tests[gains.argmax(), 2])
            parts = [features[at].columns[:, :k] for at, k in widths.items()]
            given = np.hstack([given[:, :1], *parts])
        if not widths:
            return ()
        theta = log_linear(given, squares, robust if self._problem.margin < np.inf else np.inf)[0][
            1:
        ]
        shift = np.median(given[:, 1:] @ theta) / len(widths)
        trends = []
        slopes_of = np.split(theta, np.cumsum(list(widths.values())))
        for at, slopes in zip(widths, slopes_of, strict=False):
            number, knots, heights, *_ = features[at]
            heights = heights[:, : len(slopes)] @ slopes - shift
            trends.append(Trend(number, tuple(knots.tolist()), tuple(heights.tolist())))
        return tuple(trends)


def log_linear(
    columns: np.ndarray, squares: np.ndarray, dof: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the log of the squared scale by Fisher scoring, and give each row's score too."""
    root = inverse_root(columns.T @ columns)
    frame, theta = columns @ root, np.zeros(root.shape[1])
    for _ in range(30):
        ratio = squares * np.exp(-np.clip(frame @ theta, -30, 30))
        scores = ratio * (1 + 1 / dof) / (1 + ratio / dof) - 1
        step = scores @ frame * (1 + 3 / dof)
        theta += step / max(abs(frame @ step).max() / 2, 1)
        if step @ step < 0.01:
            break
    return root @ theta, scores
