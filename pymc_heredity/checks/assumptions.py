"""Tests of what a model assumes, each with the terms that its failure puts at risk."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_heredity.checks.cross_products import CrossProducts
from pymc_heredity.checks.working import WorkingModel
from pymc_heredity.design.learning import TINY
from pymc_heredity.design.noise import FITTED
from pymc_heredity.design.reweighting import (
    FEWEST_ROWS,
    Feature,
    Problem,
    Regression,
    Reweighting,
    features_of,
    fit_noise,
    fit_tails,
    log_linear,
    trend_tests,
)
from pymc_heredity.errors import listing

LEVEL = 0.005
"""The chance that a check fails although the model is right."""

FLEXIBLE = "Fit with flexible=True"

# The gain in log likelihood that is as rare as `LEVEL`, or rarer.
_GAIN = 4.0
_MOST_CURVES = 8
_NONE = np.arange(0)


class Finding(NamedTuple):
    """The outcome of one check, which failed if it has a remedy."""

    check: str
    finding: str
    remedy: str = ""
    terms: np.ndarray = _NONE
    rows: np.ndarray = _NONE


class Assumptions:
    """The checks of a working model. `chose_noise` tells if the fit could choose its noise."""

    def __init__(self, working: WorkingModel, chose_noise: bool) -> None:
        self._working, self._design, self._n = working, working.design, len(working.y)
        self._left = working.products.given(working.model)
        self._known = np.isfinite(working.fit.spread)
        self._residuals = working.fit.studentised(working.weights)[self._known]
        self._has_noise = self._design.family.is_least_squares
        self._may_reweight = self._has_noise and not self._design.spec.groupings
        self._tests_variance = not chose_noise and self._design.spec.variance is None
        self._tests_tails = not chose_noise and self._design.rows.working is None

    def findings(self) -> Iterator[Finding]:
        """Yield the checks that the family and the rows allow."""
        if self._left.dof < 3 or self._left.rss < 1e-9:
            return
        found = [self._curvature()]
        found += [self._variance(), self._outliers()] if self._has_noise else []
        # These three disguise each other, so they are mended together.
        terms = self._at_risk() if any(x.remedy for x in found) else _NONE
        yield from (x._replace(terms=terms) if x.remedy else x for x in found)
        if self._has_noise:
            yield from filter(None, (self._influence(), self._lack_of_fit(), self._log_scale()))
        # Otherwise it is they, and not the prior, that left the signal.
        if not len(terms):
            yield from filter(None, [self._signal_left()])

    def _curves(self, products: CrossProducts) -> list[int]:
        """Add trial curves one at a time, while one is significant."""
        left, bends = products.given(self._working.model), dict(self._working.bends)
        found: list[int] = []
        # Every width of every curve is a test.
        widths = [k for k in (2, 5, 9) if k == 2 or 8 * k <= self._n]
        level = LEVEL / max(len(bends) * len(widths), 1)
        while bends and len(found) < _MOST_CURVES:
            tests = []
            for j, columns in bends.items():
                line = left.gain(columns[:1])
                gains = (left.gain(columns[:k]) for k in widths)
                tests += [(left.p_value(gain, line), -gain[0], j) for gain in gains]
            p_value, _, j = min(tests)
            if p_value > level:
                break
            found.append(j)
            left = left.given(bends.pop(j)[: widths[-1]])
        return found

    def _columns_of(self, predictors: list[int]) -> tuple[int, ...]:
        width = 9 if self._n >= 72 else 5 if self._n >= 40 else 2
        return tuple(k for j in predictors for k in self._working.bends[j][:width].tolist())

    @cached_property
    def _features(self) -> list[Feature]:
        return features_of(self._design, self._working.terms, self._working.rows.values)

    @cached_property
    def _seems_unequal(self) -> bool:
        """Test the squared residuals by scores that outliers cannot sway."""
        working, ones = self._working, np.ones((len(self._residuals), 1))
        fitted = (working.y - working.fit.residuals) * self._design.reduction.y_scale
        features = [Feature.of(FITTED, fitted + working.rows.offset), *self._features]
        features = [x._replace(columns=x.columns[self._known]) for x in features]
        squares = np.maximum(self._residuals**2 / np.mean(self._residuals**2), 1e-12)
        tests = np.array(trend_tests(features, log_linear(ones, squares, 8.0)[1], ones))
        p_values = special.chdtrc(np.maximum(tests[:, 1], 1), tests[:, 0])
        return bool(p_values.min() < LEVEL / 2 / len(features))

    def _outlying(self, z: np.ndarray) -> np.ndarray:
        """Mark what is too far out for any of so many normal rows, given the others' spread."""
        dof = self._left.dof - 1
        others = np.maximum((z**2).sum() * self._left.dof / len(z) - z**2, 1e-300) / dof
        return z**2 / others > special.stdtrit(dof, LEVEL / 2 / self._design.reduction.n) ** 2

    @cached_property
    def _seems_heavy(self) -> bool:
        fits = fit_tails(self._residuals / self._residuals.std())[1]
        is_heavy = self._n >= FEWEST_ROWS and fits.max() > fits[-1] + _GAIN
        return bool(is_heavy or self._outlying(self._residuals).any())

    @cached_property
    def _first_curves(self) -> list[int]:
        return self._curves(self._working.products)

    @cached_property
    def _noise(self) -> Reweighting | None:
        """The noise that is left once the curves are in, if it seemed wrong without them."""
        if not self._has_noise:
            return None
        unequal = self._tests_variance and self._seems_unequal
        if not (unequal or (self._tests_tails and self._seems_heavy)):
            return None
        working, has_t = self._working, self._design.family.has_heavy_tails
        columns = working.matrix[:, [*working.model, *self._columns_of(self._first_curves)]]
        margin = -np.inf if has_t or self._n < FEWEST_ROWS else _GAIN
        features = self._features if self._tests_variance else None
        weights = self._design.spec.weights(working.rows)
        return fit_noise(Problem(working.rows, columns, weights, features, margin))

    @cached_property
    def _mended(self) -> tuple[CrossProducts, list[int]]:
        """The cross-products under that noise, and the predictors that still bend."""
        noise, working = self._noise, self._working
        if noise is None or noise.is_plain:
            return working.products, self._first_curves
        y, weight, _ = noise.working() if np.isfinite(noise.dof) else (working.rows.y, 1, None)
        y = (y - working.rows.offset) / self._design.reduction.y_scale
        products = working.refitted(y, weight * noise.precision)
        return products, self._curves(products)

    def _at_risk(self) -> np.ndarray:
        working, (products, bent), space = self._working, self._mended, self._design.space
        terms = working.at_risk(products, self._columns_of(bent))
        # A power is part of its predictor's curve, and a curve is an effect of its predictor.
        rows = space.rows[terms]
        is_power = ((rows == rows[:, :1]) | (rows < 0)).all(axis=1) & np.isin(rows[:, 0], bent)
        mains = np.flatnonzero((space.graph.order == 1) & np.isin(space.rows[:, 0], bent))
        return np.union1d(terms[~is_power], mains[working.probability[mains] < 0.5])

    def _curvature(self) -> Finding:
        if not (bent := self._mended[1]):
            return Finding("curvature", "No predictor bends more than the space allows.")
        names = [self._design.space.predictors[j] for j in sorted(bent)]
        remedy = f"{FLEXIBLE}, or with smooth={names}."
        if self._design.reduction.n <= TINY:
            remedy = f"Add powers of {listing(names)} to the formula, or raise degree."
        verb = "bends" if len(names) == 1 else "bend"
        return Finding("curvature", f"{listing(names)} {verb} more than the model does.", remedy)

    def _variance(self) -> Finding:
        if self._design.spec.variance is not None:
            return Finding("variance", "The variance is unequal, and the fit allows for that.")
        noise = self._noise
        if not (self._tests_variance and self._seems_unequal and noise and noise.variance.trends):
            return Finding("variance", "No trend in the size of the noise.")
        finding = f"The noise changes with {noise.variance.follows(self._design.space.predictors)}."
        remedy = f'{FLEXIBLE}, or with variance="fitted".'
        if self._design.reduction.n < FEWEST_ROWS:
            remedy = 'Fit with variance="fitted".'
        if not self._may_reweight:
            remedy = "Give weights=, or transform the response."
        return Finding("variance", finding, remedy)

    def _outliers(self) -> Finding:
        if self._design.family.has_heavy_tails:
            return Finding("outliers", "The tails are heavy, and the fit allows for that.")
        noise, rows = self._noise, self._design.rows
        if rows.working is not None:
            faulty = _rows(rows.positions[rows.working.discount < 1])
            return Finding("outliers", f"The fit allows for a fault in {faulty}.")
        if not (self._tests_tails and self._seems_heavy and noise and np.isfinite(noise.dof)):
            return Finding("outliers", "No row is far from the fit.")
        far = np.argsort(-abs(noise.z))[: int((abs(noise.z) > _GAIN).sum()) or 1]
        positions = self._working.rows.positions[far]
        finding = f"The noise has heavy tails. Farthest from the fit: {_rows(positions)}."
        remedy = f'{FLEXIBLE}, or with family="t".'
        if self._design.reduction.n < FEWEST_ROWS:
            remedy = 'Check those rows, or fit with family="t".'
        if not self._may_reweight:
            remedy = "Check those rows, or transform the response."
        return Finding("outliers", finding, remedy, rows=positions)

    def _influence(self) -> Finding | None:
        """Find the rows whose Cook's distance is above one."""
        working, fit = self._working, self._working.fit
        if self._n < FEWEST_ROWS or self._n < self._design.reduction.n:
            return None
        variance = working.weights @ fit.residuals**2 / self._left.dof
        pulls = working.weights * fit.deleted**2 * np.einsum("ij,ij->i", fit.frame, fit.frame)
        # Leverage alone gives a large distance, so the row must also disagree with the others.
        disagrees = fit.studentised(working.weights) ** 2 > 9 * variance
        far = (pulls > fit.frame.shape[1] * variance) & disagrees
        if not far.any():
            return Finding("influence", "No one row decides the fit.")
        rows = working.rows.positions[far]
        terms = working.at_risk(working.refitted(working.y, working.weights * ~far))
        remedy = "Check those rows, and fit again without them to compare."
        return Finding("influence", f"The fit hangs on {_rows(rows)}.", remedy, terms, rows)

    def _lack_of_fit(self) -> Finding | None:
        """Compare the residuals of the largest model at hand with the spread of replicates."""
        working = self._working
        if self._design.spec.groupings or self._design.family.has_heavy_tails:
            return None
        values = working.rows.values
        setting = pd.factorize(values @ np.sin(1 + np.arange(values.shape[1])) ** 2)[0]
        # A row that is there twice is no replicate.
        is_new = ~pd.Series(setting + 1j * working.y).duplicated().to_numpy()
        if (pure_dof := is_new.sum() - setting.max() - 1) < 2:
            return None
        weights, y = working.weights, working.y
        means = np.bincount(setting, weights * y) / np.bincount(setting, weights)
        total = weights @ (y - np.average(y, weights=weights)) ** 2
        pure = max(weights @ (y - means[setting]) ** 2 / total, 1e-14)
        left = self._left.given(working.rivals)
        if (dof := left.dof - (self._n - setting.max() - 1)) < 1:
            return None
        ratio = max(left.rss - pure, 0) / dof / (pure / pure_dof)
        if special.fdtrc(dof, pure_dof, ratio) > LEVEL:
            return Finding("lack of fit", "The residuals are no larger than between replicates.")
        precision = self._left.rss / self._left.dof / (pure / pure_dof)
        return Finding(
            "lack of fit",
            f"The model misses the means of replicates by {ratio**0.5:.1f} times their error.",
            "Raise degree, or add a predictor that is missing, such as the block.",
            working.at_risk(working.products, precision=precision),
        )

    def _log_scale(self) -> Finding | None:
        """Compare the likelihoods of the same terms on both scales."""
        working, rows, response = self._working, self._working.rows, self._design.spec.response
        if response.computed or "offset" in rows.extras or self._design.rows.y.min() <= 0:
            return None
        added = self._columns_of(self._mended[1])
        columns, log_y = working.matrix[:, [*working.model, *added]], np.log(rows.y)
        given = rows.extras.get("weights", np.ones(self._n))
        scales = (log_y, given / given.mean()), (rows.y, self._design.spec.weights(rows))
        gains = np.full(2, -log_y.sum())
        for sign, (y, weights) in zip((1, -1), scales, strict=True):
            unit = np.ptp(y)
            residuals = Regression.of(columns, y / unit, weights).residuals * np.sqrt(weights)
            # With heavy tails too, so that a few high outliers do not decide.
            fits = fit_tails(residuals)[1] + np.log(weights).sum() / 2 - self._n * np.log(unit)
            gains += sign * np.array([fits[-1], fits.max()])
        if not gains.min() > _GAIN:
            return Finding("log scale", f"{response.name} is no better on the log scale.")
        terms = working.at_risk(working.refitted(*scales[0]), added)
        rows_of = self._design.space.rows[terms]
        # Powers and main effects come and go with any change of scale.
        joins = (rows_of.max(axis=1) > rows_of[:, 0]) & (working.probability[terms] > 0.5)
        finding = f"{response.name} fits better on the log scale"
        finding += ", where an interaction goes away." if joins.any() else "."
        remedy = f"Fit log({response.name}) ~ ... if that scale suits the question."
        return Finding("log scale", finding, remedy, terms[joins])

    def _signal_left(self) -> Finding | None:
        """Test all the terms that were left out, together."""
        working, (products, bent) = self._working, self._mended
        added = self._columns_of(bent)
        left = products.given(np.array([*working.model, *added]))
        gain = left.gain(working.rivals)
        if not working.has_all_rivals or not gain[1] or left.dof - gain[1] < 3:
            return None
        if left.p_value(gain) > LEVEL:
            return Finding("signal left", "The terms that were left out add nothing together.")
        precision = left.rss / left.dof / (max(left.rss - gain[0], 1e-14) / (left.dof - gain[1]))
        terms = working.at_risk(products, added, precision)
        remedy = "Fit with prior=ph.MixturePrior([ph.HOP(), ph.HOP(1, 1)]), which may be denser."
        if working.is_experiment:
            remedy = "Put the certain terms in base=, so that their size does not hide these."
        if self._design.space.graph.is_capped:
            remedy = "Raise max_size, or fit without it."
        return Finding(
            "signal left",
            f"The terms that were left out explain {gain[0] / left.rss:.0%} of the residuals.",
            remedy,
            terms[working.probability[terms] < 0.5],
        )


def _rows(positions: np.ndarray) -> str:
    noun = "the row at position" if len(positions) == 1 else "the rows at positions"
    return f"{noun} {listing(positions.tolist(), 5)}"
