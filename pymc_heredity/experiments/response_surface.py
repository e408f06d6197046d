"""One result's response as a function of the settings, averaged over any blocks."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_heredity.answers.averaging import Average, ExactAverage, average_of
from pymc_heredity.answers.draw_average import DrawAverage, tail_levels
from pymc_heredity.answers.estimability import by_estimating_models
from pymc_heredity.answers.summaries import predictor_table
from pymc_heredity.design.data import Rows
from pymc_heredity.design.region import Region
from pymc_heredity.experiments.domain import Domain
from pymc_heredity.results.posterior import Posterior

_BLOCK_CELLS = 1 << 18


class Prediction(NamedTuple):
    """The mean with its bounds, those for a new run, and the weight of models that lack them."""

    mean: np.ndarray
    new_run: np.ndarray
    lost: float


class ResponseSurface:
    """A posterior at a `Domain`'s points. Methods by draw take them as a `Score` does."""

    def __init__(self, posterior: Posterior, region: Region, domain: Domain) -> None:
        self._posterior, self.region, self._domain = posterior, region, domain
        self.design, self.family = region.design, region.design.family
        self._average, self._every = average_of(posterior), DrawAverage.of(posterior, "average")
        self.n_draws = len(self._every.weights)
        self.is_exact = isinstance(self._average, ExactAverage)
        self.trials = float(np.ceil(np.median(self.design.rows.trials)))
        block = region.block
        self._blocks = np.unique([] if block is None else self.design.rows.values[:, block])

    def _in_each_block(self, points: np.ndarray) -> list[np.ndarray]:
        values = self._domain.values(self.region, points)
        copies = [values.copy() for _ in self._blocks]
        for copy, block in zip(copies, self._blocks, strict=True):
            copy[:, self.region.block] = block
        return copies or [values]

    def mean(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the posterior mean at rows of points: exactly if possible, or from some draws."""
        average = self._average if self.is_exact else self._every.among(draws)
        blocks = self._in_each_block(points)
        return np.mean([average.predict(Rows(x), None, False)[:, 0] for x in blocks], axis=0)

    def _linear(self, values: np.ndarray, shape: tuple[int, ...], draws: np.ndarray) -> np.ndarray:
        coefficients, encoding = self._every.parameters.coefficients[draws], self.design.encoding
        if shape[0] == 1:
            return coefficients @ encoding.with_intercept(values).T
        size = max(_BLOCK_CELLS // (shape[1] * coefficients.shape[1]), 1)
        parts = []
        for start in range(0, len(draws), size):
            own = coefficients[start : start + size]
            columns = encoding.columns(values[start * shape[1] : (start + size) * shape[1]])
            columns = columns.T.reshape(-1, len(own), shape[1])
            parts.append(own[:, :1] + np.einsum("cdp,dc->dp", columns, own[:, 1:]))
        return np.vstack(parts)

    def linear(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the linear predictor by block, draw and point."""
        return np.array([self._linear(x, points.shape, draws) for x in self._in_each_block(points)])

    def by_draw(self, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the mean response by draw and point."""
        return self._expected(self.linear(points, draws), draws).mean(axis=0)

    def _expected(self, eta: np.ndarray, draws: np.ndarray) -> np.ndarray:
        others = {name: x[draws] for name, x in self._every.parameters.others.items()}
        return self.family.expected(self.family.mean(eta), others)

    def misses(
        self, points: np.ndarray, draws: np.ndarray, low: float, high: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the chance that a new run is at most `low` or above `high`, and the mean response.

        The limits are in the distribution's units: counts, or the numbers of categories.
        """
        family, eta = self.family, self.linear(points, draws)
        dispersion = None
        if family.dispersion:
            dispersion = self._every.parameters.others[family.dispersion][draws]
        if dispersion is not None and not family.is_ordered:
            weights = [self.design.spec.weights(Rows(x)) for x in self._in_each_block(points)]
            dispersion = dispersion[:, None] / np.sqrt(weights).reshape(-1, *points.shape[:2])
        law = family.distribution(family.mean(eta), dispersion, np.array(self.trials))
        miss = np.zeros(eta.shape)
        if low > -np.inf:
            miss += special.ndtr(law.limits(low)[1]) if family.is_ordered else law.cdf(low)
        if high < np.inf:
            miss += special.ndtr(-law.limits(high)[1]) if family.is_ordered else law.sf(high)
        return np.minimum(miss, 1).mean(axis=0), self._expected(eta, draws).mean(axis=0)

    def uses(self, with_noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Mark by draw the settings that its model has, and give each one's probability."""
        region, space, own = self.region, self.design.space, self._domain.used_by(self.region)
        moves = np.zeros((len(region.names), len(self._domain.settings)), dtype=bool)
        moves[list(own), list(own.values())] = True
        for j in region.followers:
            columns = region.predictors[j].variable.columns
            moves[j] = [x.name in columns for x in self._domain.settings]
        for components in map(list, self._domain.mixtures):
            # A component that no term has still makes room for the others.
            moves[:, components] = moves[:, components].any(axis=1, keepdims=True)
        term, slot = np.nonzero(space.rows >= 0)
        has = sparse.csr_array(
            (np.ones(len(term)), (term, space.rows[term, slot])), (len(space.rows), len(moves))
        )
        present = (self._every.models @ has).toarray() > 0
        probability = predictor_table(self._posterior)["probability"].to_numpy(copy=True)
        always = space.base_rows[space.base_rows >= 0].tolist()
        if with_noise and self.design.spec.variance:
            always += [x.feature for x in self.design.spec.variance.trends if x.feature >= 0]
        present[:, always], probability[always] = True, 1
        used, alone = present @ moves, (probability[:, None] * moves).max(axis=0)
        return used, np.where(moves.sum(axis=0) > 1, np.maximum(alone, used.mean(axis=0)), alone)

    def predict(self, point: np.ndarray, prob: float) -> Prediction:
        """Do as `at_rows` does, for the average of the blocks. A new run may be in any of them."""
        values = np.vstack(self._in_each_block(point))
        rows = Rows(values, {"trials": np.full(len(values), self.trials)})
        functional = self.design.encoding.with_intercept(values).mean(axis=0, keepdims=True)
        _, able, lost = next(by_estimating_models(self._average, functional))
        found = np.full((2, 3), np.nan)
        if able is not None and lost <= 0.5:
            found[:] = able.predict(rows, prob, False).mean(axis=0)
            if len(values) > 1:
                found[0, 1:] = self._bounds_over_blocks(able, values, prob)
            found[1, 1:] = np.nan
            if not self.family.is_categorical:
                each = able.predict(rows, prob, True)
                found[1, 1:] = each[:, 1].min(), each[:, 2].max()
        if lost > (1 - prob) / 2:
            found[:, 1:] = np.nan
        return Prediction(found[0], found[1], lost)

    def _bounds_over_blocks(self, average: Average, values: np.ndarray, prob: float) -> Any:
        functionals = self.design.encoding.with_intercept(values)
        if isinstance(average, ExactAverage):
            return np.ravel(average.interval(functionals.mean(axis=0, keepdims=True), prob))
        drawn = average.parameters
        means = self.family.expected(
            self.family.mean(drawn.coefficients @ functionals.T), drawn.others
        )
        return np.quantile(means.mean(axis=1), tail_levels(prob))
