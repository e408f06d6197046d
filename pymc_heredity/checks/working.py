"""One regression that stands for a posterior, on which the model's assumptions are tested."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_heredity.checks.cross_products import CrossProducts
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.design.encoding import mean_and_sd
from pymc_heredity.design.representatives import evenly
from pymc_heredity.design.reweighting import Regression, examined
from pymc_heredity.families.normal import score_and_information
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.outcomes import latent_of, linear_predictor
from pymc_heredity.results.posterior import Posterior

_MOST_ROWS = 3000
_FEW_DRAWS = 64
_MOST_RIVAL_COLUMNS = 150
# Rows this far from the fit, in robust standard deviations, join any sample.
_GROSS, _MOST_GROSS = 6.0, 20
# The knots of a trial curve, coarse to fine, as shares of the largest normal score.
_KNOTS = np.array([0, -2, 2, -1, 1, -3, 3]) / 4
# A probability must cross a half, and move this far, to count as changed.
_CHANGE = 0.25


class WorkingModel:
    """The best model with every probable term, as a weighted regression.

    `matrix` has the columns of that `model`, then those of the `rivals` that it might have had, and
    then by predictor those of a trial curve, in `bends`: the line, the square and the hinges.
    """

    def __init__(self, posterior: Posterior) -> None:
        run, self.probability = posterior.run, posterior.probability
        self.design = design = run.collapsed().design
        self.is_experiment = bool(run.settings.get("experiment"))
        assert run.parameters is not None
        best = posterior.models("renormalized" if run.table else "frequency").best(1, run.space)
        probable = np.flatnonzero(self.probability >= 0.5)
        self.terms = run.space.graph.with_ancestors(np.union1d(best.gamma.indices, probable))
        rows, y, weights = _linearised(design, run.parameters, self.terms)
        kept = self._sample(y, weights)
        self.rows, self.y, self.weights = rows.take(kept), y[kept], weights[kept]

        tested, self.has_all_rivals = self._tested(run.terms)
        encoding = replace(design.encoding, terms=np.union1d(self.terms, tested))
        term_of = np.append(-1, encoding.term_of)
        inside = np.isin(term_of, [-1, *self.terms])
        self.model, self.rivals = np.flatnonzero(inside), np.flatnonzero(~inside)
        self.tested, self._blocks = tested, [np.flatnonzero(term_of == term) for term in tested]
        parts, self.bends = [encoding.with_intercept(self.rows.values)], {}
        for j in examined(design, self.terms):
            if (predictor := encoding.predictors[j]).levels is None and predictor.curve is None:
                start = sum(part.shape[1] for part in parts)
                parts.append(_trial_curve(self.rows.values[:, j]))
                self.bends[j] = start + np.arange(parts[-1].shape[1])
        self.matrix = np.hstack(parts)
        self.fit = Regression.of(self.matrix[:, self.model], self.y, self.weights)
        self.products = self.refitted(self.y, self.weights)

    def refitted(self, y: np.ndarray, weights: np.ndarray) -> CrossProducts:
        """Give the cross-products for another response, or other weights."""
        family = self.design.family
        has_scale = not (family.is_discrete or family.has_intervals)
        return CrossProducts.of(self.matrix, y, weights, has_scale)

    def at_risk(
        self, products: CrossProducts, added: tuple[int, ...] = (), precision: float = 1.0
    ) -> np.ndarray:
        """List the terms whose verdict changes in a mended regression, with `added` columns."""
        p, space = self.probability[self.tested], self.design.space
        before = self.products.evidence(self.model, self._blocks)
        model = np.union1d(self.model, np.array(added, dtype=int))
        after = products.evidence(model, self._blocks, precision)
        # The prior log odds that would give each probability. Near 0 and 1 that is only a bound.
        prior = special.logit(p.clip(0.01, 0.99)) - before
        usual = -np.log(np.bincount(space.graph.order)[space.graph.order[self.tested]])
        prior = np.where(p > 0.99, np.maximum(prior, usual), prior)
        prior = np.where(p < 0.01, np.minimum(prior, usual), prior)
        if len(self.y) < self.design.reduction.n:
            # What a sample cannot confirm stays in doubt.
            prior = usual
        mended = special.expit(after + prior)
        return self.tested[((mended > 0.5) != (p > 0.5)) & (abs(mended - p) > _CHANGE)]

    def _sample(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if len(y) <= _MOST_ROWS:
            return np.arange(len(y))
        kept = evenly(np.arange(len(y)), _MOST_ROWS / len(y))
        encoding, values = replace(self.design.encoding, terms=self.terms), self.design.rows.values
        fit = Regression.of(encoding.with_intercept(values[kept]), y[kept], weights[kept])
        parts = np.array_split(values, len(y) // _MOST_ROWS)
        fitted = np.concatenate([encoding.with_intercept(x) @ fit.coefficients for x in parts])
        sizes = abs(y - fitted) * np.sqrt(weights)
        gross = np.flatnonzero(sizes > _GROSS * 1.4826 * np.median(sizes[kept]))
        if self.design.family.is_least_squares:
            kept[gross[np.argsort(-sizes[gross])[:_MOST_GROSS]]] = True
        return np.flatnonzero(kept)

    def _tested(self, listed: np.ndarray) -> tuple[np.ndarray, bool]:
        """Give the terms that could leave or join, and whether no rival was left out by choice."""
        space = self.design.space
        gamma = np.zeros(space.n_terms, dtype=bool)
        gamma[self.terms] = True
        # A curve's levels are a matter of detail.
        listed = listed[space.levels[listed] == 0]
        leaves = listed[space.graph.removable(gamma)[listed]]
        rivals = listed[~gamma[listed]]
        widths = np.bincount(self.design.encoding.term_of + 1, minlength=space.n_terms + 1)[1:]
        if widths[rivals].sum() > _MOST_RIVAL_COLUMNS:
            rivals = rivals[space.graph.eligible(gamma, rivals)]
        rivals = rivals[np.argsort(-self.probability[rivals], kind="stable")]
        fits = np.cumsum(widths[rivals]) <= _MOST_RIVAL_COLUMNS
        is_whole = fits.all() and len(self.design.encoding.terms) == space.n_terms
        return np.union1d(leaves, rivals[fits]), bool(is_whole)


def _linearised(
    design: DesignData, parameters: Parameters, terms: np.ndarray
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Give the rows, and the response and weights of a step of reweighted least squares."""
    spec, rows, family = design.spec, design.rows, design.family
    if family.is_least_squares and not spec.groupings:
        y, weights = spec.least_squares(rows)
        return rows, y / design.reduction.y_scale, weights
    typical = parameters.typical()
    eta = linear_predictor(spec, rows, typical)[0]
    mean = fitted = family.mean(eta)
    if spec.groupings:
        # The groups' effects are taken as known, as an offset is.
        # So are the terms left out, which would look certain if constant within groups.
        absent = ~np.isin(np.append(-1, design.encoding.term_of), [-1, *terms])
        known = typical.coefficients * (absent & (not family.is_least_squares))
        effects = typical._replace(coefficients=known)
        offset = linear_predictor(spec, rows, effects)[0]
        rows = replace(rows, extras=rows.extras | {"offset": offset})
        if family.is_least_squares:
            return rows, (rows.y - offset) / design.reduction.y_scale, spec.weights(rows)
        # But they are vague, and residuals from their means would show the link's bend.
        some = parameters.take(slice(None, None, 1 + len(parameters.coefficients) // _FEW_DRAWS))
        fitted = family.mean(linear_predictor(spec, design.rows, some)).mean(axis=0)
    if family.has_intervals:
        latent = latent_of(spec, rows, typical)
        score, information = score_and_information(*latent.limits)
        return rows, ((eta - rows.offset) / latent.sd + score / information)[0], information[0]
    slope = np.maximum((family.mean(eta + 1e-4) - family.mean(eta - 1e-4)) / 2e-4, 1e-8 * mean)
    slope = np.maximum(slope, 1e-150)
    dispersion = parameters.others.get(family.dispersion or "")
    variance = family.variance(mean, dispersion, rows.trials)
    assert variance is not None
    weights = slope / np.maximum(variance / slope, 1e-150)
    return rows, eta - rows.offset + (rows.y / rows.trials - fitted) / slope, weights


def _trial_curve(values: np.ndarray) -> np.ndarray:
    center, scale = mean_and_sd(values)
    x = (values - center) / (scale or 1.0)
    shares = special.ndtr(_KNOTS * special.ndtri(1 - 1 / (len(x) + 1)))
    knots = np.sort(x)[(shares * len(x)).astype(int)]
    # Each hinge rises toward its own tail, which keeps it apart from the line.
    hinges = np.maximum((x[:, None] - knots) * np.where(_KNOTS < 0, -1, 1), 0)
    return np.column_stack([x, x**2, hinges])
