"""Averages from draws, for the families whose posterior has no closed form."""

from typing import Any

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.families.conditional import independent_columns
from pymc_heredity.families.mixed import correlation_name
from pymc_heredity.families.outcomes import Context, inverse_link, outcome, seen_effects
from pymc_heredity.families.regression import Drawn
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.results.selection import Using, weighted_models
from pymc_heredity.results.student_mixture import StudentMixture
from pymc_heredity.search.scored import as_rows, find, keys_of

_DRAWS_FOR_ONE_MODEL = 2000
_MOST_FOR_OUTCOMES = 500
_BLOCK_CELLS = 1 << 21
_NORMAL = 10**6


class DrawAverage:
    """The counterpart of `ExactAverage`: the run's own draws, or seeded ones for a single model."""

    def __init__(self, posterior: Posterior, using: Using) -> None:
        run = posterior.run
        self.design = run.collapsed().design
        assert run.drawn is not None
        gamma, self._drawn = run.gamma.reshape(len(run.drawn.coefficients), -1), run.drawn
        if not (isinstance(using, str) and using == "average"):
            models = weighted_models(posterior, using)[0]
            rows = np.flatnonzero(find(keys_of(as_rows(models)), keys_of(as_rows(gamma))) >= 0)
            if len(models) == 1:
                gamma, self._drawn = models, _given_model(run, models[0])
            elif len(rows):
                gamma, self._drawn = gamma[rows], self._drawn.take(rows)
            else:
                raise HeredityError("No draw is among those models. Use more models, or one.")
        self.gamma, self.weights = gamma, np.full(len(gamma), 1 / len(gamma))

    def mean(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior mean."""
        return functionals @ self._drawn.coefficients.mean(axis=0)

    def sd(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior standard deviation."""
        return (functionals @ self._drawn.coefficients.T).std(axis=1)

    def interval(self, functionals: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Give equal-tailed intervals."""
        lower, upper = np.quantile(functionals @ self._drawn.coefficients.T, _levels(prob), axis=1)
        return lower, upper

    def mixture(self, functionals: np.ndarray) -> StudentMixture:
        """Give a kernel estimate of each functional's posterior, keeping its mass at zero."""
        values = functionals @ self._drawn.coefficients.T
        scale = np.zeros_like(values)
        for row, slab in enumerate(values != 0):
            if slab.any():
                spread = values[row, slab].std() or abs(values[row, slab][0]) / 10
                scale[row, slab] = 0.9 * spread * slab.sum() ** -0.2
        return StudentMixture(np.full(values.shape[1], 1 / values.shape[1]), values, scale, _NORMAL)

    def predict(
        self, functionals: np.ndarray, context: Context, prob: float | None, new: bool
    ) -> np.ndarray:
        """Give the response's mean and, with `prob`, bounds for it or for a `new` observation."""
        size = max(_BLOCK_CELLS // len(self._drawn.coefficients), 1)
        blocks = [slice(start, start + size) for start in range(0, len(functionals), size)]
        return np.vstack(
            [self._predict(functionals[b], context.take(b), prob, new) for b in blocks]
        )

    def _predict(
        self, functionals: np.ndarray, context: Context, prob: float | None, new: bool
    ) -> np.ndarray:
        family, drawn = self.design._family, self._drawn
        eta = drawn.coefficients @ functionals.T + context.offset
        eta = eta + seen_effects(self.design._groupings, context, drawn.others)
        mean = inverse_link(family, eta)
        if prob is None:
            return mean.mean(axis=0)[:, None]
        if family.is_gaussian:
            variance = self._new_group_variance(context) + np.zeros_like(eta)
            variance += new * drawn.others["sigma"][:, None] ** 2 * context.noise
            bounds = np.quantile(eta, _levels(prob), axis=0)
            spread = variance[0] > 0
            weights = np.full(len(eta), 1 / len(eta))
            mixture = StudentMixture(weights, eta.T[spread], np.sqrt(variance.T[spread]), _NORMAL)
            bounds[:, spread] = [mixture.quantile(level) for level in _levels(prob)]
        elif new:
            some = slice(None, None, 1 + len(eta) // _MOST_FOR_OUTCOMES)
            law = outcome(family, eta[some], drawn.take(some).others, context)
            bounds = (
                np.array([_count_quantile(law, level) for level in _levels(prob)]) / context.trials
            )
        else:
            bounds = np.quantile(mean, _levels(prob), axis=0)
        return np.column_stack([mean.mean(axis=0), *bounds])

    def _new_group_variance(self, context: Context) -> np.ndarray | float:
        others, total = self._drawn.others, np.zeros(())
        for grouping, values in zip(self.design._groupings, context.groups, strict=False):
            names, loadings = grouping.term.effects, grouping.loadings(values) * (values[:, :1] < 0)
            parts = [
                others[f"{name}_sigma"][:, None] * x
                for name, x in zip(names, loadings.T, strict=True)
            ]
            for i, part in enumerate(parts):
                total = total + part**2
                for j in range(i):
                    correlation = others[correlation_name(names[j], names[i])][:, None]
                    total = total + 2 * correlation * part * parts[j]
        return total


def _levels(prob: float) -> list[float]:
    return [(1 - prob) / 2, (1 + prob) / 2]


def _count_quantile(law: Any, level: float) -> np.ndarray:
    """Bisect for the least count at which a mixture over draws reaches `level`."""
    mean, sd = law.mean(), law.std()
    # Cantelli's inequality brackets each draw's quantile.
    low = np.maximum(np.floor((mean - sd * np.sqrt((1 - level) / level)).min(axis=0)) - 1, -1)
    high = np.ceil(np.minimum((mean + sd * np.sqrt(level / (1 - level))).max(axis=0), 1e15))
    while (high - low > 1).any():
        middle = np.floor(np.sqrt((low + 2) * (high + 2))) - 2
        middle = np.clip(middle, low + 1, np.maximum(high - 1, low + 1))
        reached = law.cdf(middle).mean(axis=0) >= level
        low, high = (
            np.where(reached | (middle >= high), low, middle),
            np.where(reached, middle, high),
        )
    return high


def _given_model(run: Run, model: np.ndarray) -> Drawn:
    regression = run.collapsed()
    reduction = regression.design._reduction
    if len(independent_columns(reduction, model)) >= reduction.n:
        raise saturated()
    return regression.draw_given(
        np.tile(model, (_DRAWS_FOR_ONE_MODEL, 1)), np.random.default_rng(0)
    )


def saturated() -> HeredityError:
    """Refuse a model that has no posterior."""
    return HeredityError(
        "That model has as many parameters as there are rows, so it has no posterior. Use a "
        'smaller one, such as using="best".'
    )
