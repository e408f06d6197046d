"""Averages from draws, for the families whose posterior has no closed form."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from pymc_heredity.answers.selection import Using, weighted_models
from pymc_heredity.answers.student_mixture import StudentMixture
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.marginals.mixed import correlation_name
from pymc_heredity.marginals.outcomes import linear_predictor, outcome
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.sampling.chains import draw_given
from pymc_heredity.search.keys import find, keys_of

_DRAWS_FOR_ONE_MODEL = 2000
_MOST_FOR_OUTCOMES = 500
_BLOCK_CELLS = 1 << 21
_NORMAL = 10**6
_BISECTIONS = 24
_NODES = 16
# A variance's tail is so long that a mean through the log link would be infinite without this.
_CAP, _MOST_FROM_TAIL = 0.95, 1.1


class DrawAverage:
    """The counterpart of `ExactAverage`: the run's own draws, or seeded ones for a single model."""

    def __init__(self, design: DesignData, models: sparse.csr_array, drawn: Parameters) -> None:
        self.design, self.models, self._drawn = design, models, drawn
        self.weights = np.full(models.shape[0], 1 / models.shape[0])

    @classmethod
    def of(cls, posterior: Posterior, using: Using) -> "DrawAverage":
        """Average over the models that `using` names."""
        run, marginal = posterior.run, posterior.run.collapsed()
        assert run.parameters is not None
        every = cls(marginal.design, run.models, run.parameters)
        if isinstance(using, str) and using == "average":
            return every
        wanted = weighted_models(posterior, using)[0]
        if wanted.shape[0] == 1:
            return cls(marginal.design, wanted, _given_model(marginal, wanted))
        return every.within(wanted)

    def within(self, models: sparse.csr_array) -> "DrawAverage":
        """Keep the draws of some models."""
        if not (kept := find(keys_of(models), keys_of(self.models)) >= 0).any():
            raise HeredityError('No draw is among those models. Use more, or using="best".')
        is_one = models.shape[0] == 1
        return DrawAverage(
            self.design, models if is_one else self.models[kept], self._drawn.take(kept)
        )

    @property
    def parameters(self) -> Parameters:
        """The draws."""
        return self._drawn

    def among(self, kept: np.ndarray) -> "DrawAverage":
        """Average over some of the draws."""
        return DrawAverage(self.design, self.models[kept], self._drawn.take(kept))

    def mean(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior mean."""
        return functionals @ self._drawn.coefficients.mean(axis=0)

    def sd(self, functionals: np.ndarray) -> np.ndarray:
        """Give each functional's posterior standard deviation."""
        return (functionals @ self._drawn.coefficients.T).std(axis=1)

    def interval(self, functionals: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Give equal-tailed intervals."""
        lower, upper = np.quantile(
            functionals @ self._drawn.coefficients.T, tail_levels(prob), axis=1
        )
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

    def predict(self, rows: Rows, prob: float | None, new: bool) -> np.ndarray:
        """Give the response's mean and, with `prob`, bounds for it or for a `new` observation."""
        size = max(_BLOCK_CELLS // len(self._drawn.coefficients), 1)
        blocks = (rows.take(slice(at, at + size)) for at in range(0, len(rows.values), size))
        return np.vstack([self._predict(block, prob, new) for block in blocks])

    def _predict(self, rows: Rows, prob: float | None, new: bool) -> np.ndarray:
        spec, drawn = self.design.spec, self._drawn
        if spec.groupings and not spec.family.is_least_squares:
            # A plot's rows have no groups at all.
            levels = [values[:, 0] for values in rows.groups] or [np.array([-1])]
            unseen = np.min(levels, axis=0) < 0
            if unseen.any():
                return self._predict_new_groups(rows, unseen, prob, new)
        inverted = spec.family.mean(linear_predictor(spec, rows, drawn))
        mean = spec.family.expected(inverted, drawn.others)
        centre = mean.mean(axis=0)
        if mean is not inverted:
            # Such a mean grows with a variance, whose largest draws must not decide it.
            capped = np.minimum(mean, np.quantile(mean, _CAP, axis=0)).mean(axis=0)
            centre = np.minimum(centre, _MOST_FROM_TAIL * capped)
        if prob is None:
            return centre[:, None]
        bounds = np.quantile(mean, tail_levels(prob), axis=0)
        if spec.groupings and spec.family.is_least_squares:
            variance = new * drawn.others["sigma"][:, None] ** 2 / spec.weights(rows)
            variance += self._new_group_variance(rows)
            spread, weights = variance[0] > 0, np.full(len(mean), 1 / len(mean))
            mixture = StudentMixture(weights, mean.T[spread], np.sqrt(variance.T[spread]), _NORMAL)
            bounds[:, spread] = [mixture.quantile(level) for level in tail_levels(prob)]
        elif new:
            some = drawn.take(slice(None, None, 1 + len(mean) // _MOST_FOR_OUTCOMES))
            law = outcome(spec, rows, some)
            quantile = _count_quantile if spec.family.is_discrete else _continuous_quantile
            bounds = np.array([quantile(law, level) for level in tail_levels(prob)]) / rows.trials
        return np.column_stack([centre, *bounds])

    def _predict_new_groups(
        self, rows: Rows, unseen: np.ndarray, prob: float | None, new: bool
    ) -> np.ndarray:
        """Average through the link over the `unseen` rows' effects. For bounds, a draw gets one."""
        family, eta = self.design.family, linear_predictor(self.design.spec, rows, self._drawn)
        sd = np.broadcast_to(np.sqrt(self._new_group_variance(rows)), eta.shape)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES if sd.any() else 1)
        means = sum(w * family.mean(eta + x * sd) for x, w in zip(nodes, weights, strict=True))
        if family.is_multiplicative:
            means = np.minimum(means, np.where(unseen, np.quantile(means, _CAP, axis=0), np.inf))
        mean = np.mean(means, axis=0) / weights.sum()
        if prob is None:
            return mean[:, None]
        kept = slice(None, None, 1 + new * (len(sd) // _MOST_FOR_OUTCOMES))
        # The golden ratio spreads the quantiles evenly, and in no order.
        levels = (0.5 + np.arange(len(sd[kept])) * (5**0.5 - 1) / 2) % 1
        effects = special.ndtri(levels)[:, None] * sd[kept]
        if not new:
            bounds = np.quantile(family.mean(eta + effects), tail_levels(prob), axis=0)
            return np.column_stack([mean, *bounds])
        shifted = replace(rows, extras=rows.extras | {"offset": rows.offset + effects})
        law = outcome(self.design.spec, shifted, self._drawn.take(kept))
        quantile = _count_quantile if family.is_discrete else _continuous_quantile
        return np.column_stack([mean, *(quantile(law, x) / rows.trials for x in tail_levels(prob))])

    def _new_group_variance(self, rows: Rows) -> np.ndarray:
        others, total = self._drawn.others, np.zeros(())
        for grouping, values in zip(self.design.spec.groupings, rows.groups, strict=False):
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
        return np.maximum(total, 0)


def tail_levels(prob: float) -> list[float]:
    """Give the quantiles that bound an equal-tailed interval."""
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
        low = np.where(reached | (middle >= high), low, middle)
        high = np.where(reached, middle, high)
    return high


def _continuous_quantile(law: Any, level: float) -> np.ndarray:
    """Bisect between the draws' own quantiles for that of their mixture."""
    each = law.ppf(level)
    low, high = each.min(axis=0), each.max(axis=0)
    for _ in range(_BISECTIONS):
        # Positive quantiles can span many orders of magnitude.
        middle = np.where(low > 0, np.sqrt(abs(low)) * np.sqrt(abs(high)), (low + high) / 2)
        reached = law.cdf(middle).mean(axis=0) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high


def _given_model(marginal: Marginal, model: sparse.csr_array) -> Parameters:
    reduction = marginal.design.reduction
    if len(reduction.independent_columns(model.indices)) > marginal.design.spec.max_rank(
        reduction.n
    ):
        raise saturated()
    copies = model[np.zeros(_DRAWS_FOR_ONE_MODEL, dtype=int)]
    return draw_given(marginal, copies, np.random.default_rng(0))


def saturated() -> HeredityError:
    """Refuse a model that has no posterior."""
    return HeredityError(
        "That model has as many parameters as there are rows, so it has no posterior. Use a "
        'smaller one, such as using="best".'
    )
