"""A posterior's leading models, each with a normal forecast of any new runs."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from pymc_heredity.answers.selection import resample
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.design.reduction import ALIASED, Reduction
from pymc_heredity.experiments.discrimination import Forecasts
from pymc_heredity.families.normal import score_and_information
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.outcomes import latent_of, linear_predictor
from pymc_heredity.priors.coefficient import CoefficientPrior, law_of_g
from pymc_heredity.priors.mixture import PosteriorOfG
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.space.graph import as_models

_MOST_MODELS = 200
# The others keep this much beside a certain model, or the criterion would be rounding alone.
_LEAST_DOUBT = 1e-4
# Columns of unit length that vary less than this in some direction are aliased but for rounding.
_UNSEEN = 0.02
# Variances this far above the noise are as good as flat, and keep their digits.
_FLAT = 1e6
# With so many degrees of freedom a scale is known.
_KNOWN = 1e12


class Rivals:
    """The models that stand for a posterior, as weighted regressions.

    Attributes
    ----------
    models : sparse array
    probability : ndarray
    certainty : float
        The probability of the best model.
    """

    def __init__(self, posterior: Posterior, block: int | None) -> None:
        marginal, parameters = posterior.run.collapsed(), posterior.run.parameters
        assert parameters is not None
        self._design, self._parameters, self._block = marginal.design, parameters, block
        self.certainty = float(posterior.models().probability.max())
        self.models, self.probability = _leading(posterior)
        self._encoding = replace(self._design.encoding, terms=np.unique(self.models.indices))
        self._reduction = self._reduced()
        prior, has_scale = marginal.coef_prior, self._design.family.is_least_squares
        self._laws = _laws(self._reduction, self.models, self.probability, prior, has_scale)

    def forecasts(self, values: np.ndarray) -> Forecasts:
        """Forecast the linear predictor of runs in a new block, up to its origin and unit."""
        if mixture := self._design.spec.mixture:
            # Shares that were rounded are scaled to their total, as a fit scales them.
            values, at = values.copy(), mixture.components
            values[:, at] *= mixture.total / values[:, at].sum(axis=1, keepdims=True)
        # The new block is like none of the old ones more than another.
        copies = [values]
        if self._block is not None:
            is_block = np.arange(values.shape[1]) == self._block
            blocks = np.unique(self._design.rows.values[:, self._block])
            copies = [np.where(is_block, x, values) for x in blocks[:: 1 + len(blocks) // 16]]
        columns = np.mean([self._encoding.columns(x) for x in copies], axis=0)
        mean, root, variance = self._laws
        noise = 1 / np.mean([self._precision(x) for x in copies], axis=0)
        return Forecasts(self.probability, variance, mean @ columns.T, columns @ root, noise, True)

    def _precision(self, values: np.ndarray) -> np.ndarray:
        """Give the weights of new runs with the median offset and trials, and the mean weight."""
        design, old = self._design, self._design.rows
        roles = [role for role in ("offset", "trials") if role in old.extras]
        rows = Rows(values, {x: np.full(len(values), np.median(old.extras[x])) for x in roles})
        if design.family.is_least_squares:
            return design.spec.weights(rows)
        usual = self._reduction.triangle[0, 0] ** 2 / len(old.y)
        if design.family.has_intervals:
            return np.full(len(values), usual)
        eta = linear_predictor(design.spec, rows, self._parameters.typical())[0]
        weights = _slope_and_weight(design, self._parameters, eta, rows.trials)[1]
        return weights.clip(usual / _FLAT, usual * _FLAT)

    def _reduced(self) -> Reduction:
        """Reduce the working regression, with any group effects integrated out."""
        design, others = self._design, self._parameters.others
        if design.family.is_least_squares and not design.spec.groupings:
            return design.reduction.restricted(self._encoding.terms)
        y, weights = _working(design, self._parameters)
        root = np.sqrt(weights)[:, None]
        matrix = root * np.column_stack([self._encoding.with_intercept(design.rows.values), y])
        if design.spec.groupings:
            unit = others["sigma"] if design.family.is_least_squares else 1
            parts = []
            for grouping, levels in zip(design.spec.groupings, design.rows.groups, strict=True):
                sd = np.median(others[f"{grouping.term.effects[0]}_sigma"] / unit)
                cells = np.arange(len(y)), levels[:, 0].astype(int)
                parts.append(sparse.csc_array((sd * root[:, 0], cells)))
            groups = sparse.hstack(parts, format="csc")
            ridged = sparse.csc_matrix(groups.T @ groups + sparse.identity(groups.shape[1]))
            effects = scipy.sparse.linalg.splu(ridged).solve(groups.T @ matrix)
            # A ridge regression's residuals and penalty have the whitened cross-products.
            matrix = np.vstack([matrix - groups @ effects, effects])
        # The law of g counts each trial as a row.
        n = int(design.rows.trials.sum())
        return replace(Reduction.of([matrix], self._encoding.term_of), n=n)


def _leading(posterior: Posterior) -> tuple[sparse.csr_array, np.ndarray]:
    """Give the probable models, and an even sample of the rest that carries their probability."""
    found = posterior.distribution
    weights = resample(found.probability / found.probability.sum(), _MOST_MODELS)
    models, weights = found.gamma[np.flatnonzero(weights)], weights[weights > 0]
    if len(weights) == 1:
        # No other model was ever drawn, so its rivals are those that are one term away.
        graph, terms, gamma = posterior.run.space.graph, posterior.run.terms, models.toarray()[0]
        is_free = np.where(
            gamma[terms], graph.removable(gamma)[terms], graph.eligible(gamma, terms)
        )
        switched = [gamma ^ (np.arange(len(gamma)) == x) for x in terms[is_free][:_MOST_MODELS]]
        models = as_models(np.array([gamma, *switched]))
        weights = np.append(1.0, np.full(len(switched), 1e-300))
    others = np.arange(len(weights)) != weights.argmax()
    if 0 < (doubt := weights[others].sum()) < _LEAST_DOUBT:
        weights = np.where(others, weights / doubt * _LEAST_DOUBT, 1 - _LEAST_DOUBT)
    return models, weights


def _working(design: DesignData, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Give the response and the weights of reweighted least squares, about the posterior mean."""
    spec, rows, family = design.spec, design.rows, design.family
    if family.is_least_squares:
        return spec.least_squares(rows)
    eta = linear_predictor(spec, rows, parameters.typical())[0]
    if family.has_intervals:
        latent = latent_of(spec, rows, parameters.typical())
        score, information = score_and_information(*latent.limits)
        step, weights = (latent.sd * score / information)[0], (information / latent.sd**2)[0]
    else:
        slope, weights = _slope_and_weight(design, parameters, eta, rows.trials)
        step = (rows.y / rows.trials - family.mean(eta)) / slope
    return eta - rows.offset + step, weights


def _slope_and_weight(
    design: DesignData, parameters: Parameters, eta: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the derivative of the mean, and the information, at a linear predictor."""
    family = design.family
    slope = np.maximum((family.mean(eta + 1e-4) - family.mean(eta - 1e-4)) / 2e-4, 1e-150)
    dispersion = parameters.others.get(family.dispersion or "")
    variance = family.variance(family.mean(eta), dispersion, trials)
    assert variance is not None
    # Where a probability rounds to 1 its variance is lost, but so is nearly all the information.
    return slope, slope / np.where(variance > 0, variance / slope, 1)


class _Laws(NamedTuple):
    """By model, the slopes are normal about `mean` with covariance ``variance root root'``."""

    mean: np.ndarray
    root: np.ndarray
    variance: np.ndarray


def _directions(columns: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give all right singular vectors as columns, their singular values, and y along the left."""
    padding = max(columns.shape[1] - len(columns), 0)
    left, singular, right = np.linalg.svd(np.pad(columns, ((0, padding), (0, 0))), False)
    return right.T, singular, left[: len(y)].T @ y


def _laws(
    reduction: Reduction,
    models: sparse.csr_array,
    probability: np.ndarray,
    prior: CoefficientPrior,
    has_scale: bool,
) -> _Laws:
    """Give each model's posterior at the mean of its shrinkage g / (1 + g).

    The g-prior says nothing of a direction in which a model's columns are aliased. There the slopes
    get the prior variance of the model's average direction: an effect that the runs did not see is
    likely to be as large as those that they did.
    """
    n_base, active = reduction.n_base, reduction.active(models)
    fits = [_directions(reduction.selectable[:, has], reduction.residual) for has in active]
    rank = np.array([(singular > ALIASED).sum() for _, singular, _ in fits])
    explained = np.array([(along[singular > ALIASED] ** 2).sum() for _, singular, along in fits])
    shrinkage, variance = _shrinkage_and_variance(reduction, prior, rank, explained, has_scale)
    # With few runs some model fits almost perfectly by luck. The criterion grows with its 1 / s^2
    # and its g without bound, and would spend every run on it. So none is sharper than the median.
    median = partial(np.quantile, q=0.5, weights=probability, method="inverted_cdf")
    shrinkage, variance = shrinkage.clip(max=median(shrinkage)), variance.clip(median(variance))

    mean = np.zeros((len(fits), len(reduction.term_of)))
    root = np.zeros((*mean.shape, n_base + active.sum(axis=1).max()))
    for i, (right, singular, along) in enumerate(fits):
        is_seen, at = singular > _UNSEEN, n_base + np.flatnonzero(active[i])
        average = (singular[is_seen] ** 2).mean() if is_seen.any() else 1
        inverse_g = max(1 / shrinkage[i] - 1, 1 / _FLAT)
        precision = singular**2 + np.where(is_seen, singular**2, average) * inverse_g
        mean[i, at] = right @ (singular * along / precision)
        root[i, at, n_base : n_base + len(at)] = right / np.sqrt(precision)

    # The base is flat, and makes up for what the other columns share with it.
    rest = np.column_stack([reduction.unit[:, n_base:], reduction.triangle[1:, -1]])
    right, singular, along = _directions(reduction.unit[:, :n_base], rest)
    shared = right / np.where(singular > ALIASED, singular, np.inf) @ along
    mean[:, :n_base] = shared[:, -1] - mean[:, n_base:] @ shared[:, :-1].T
    root[:, :n_base] = -shared[:, :-1] @ root[:, n_base:]
    root[:, :n_base, :n_base] = right / np.where(singular > ALIASED, singular, _FLAT**-0.5)
    # A column that was constant takes the length of one with unit variance.
    lengths = np.nan_to_num(reduction.lengths, posinf=abs(reduction.triangle[0, 0]))
    return _Laws(mean / lengths, root / lengths[:, None], variance)


def _shrinkage_and_variance(
    reduction: Reduction,
    prior: CoefficientPrior,
    rank: np.ndarray,
    explained: np.ndarray,
    has_scale: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each model's mean of g / (1 + g), and its s^2, from the sum of squares it explains."""
    n, p0 = reduction.n, reduction.p0
    dof, total = (n - p0, reduction.residual @ reduction.residual) if has_scale else (_KNOWN,) * 2
    p = np.minimum(p0 + rank, n - has_scale)
    ratio = np.clip(1 - explained / total, reduction.least_rss_ratio, 1)
    g, mass = PosteriorOfG(law_of_g(prior, n, p), dof + p0, p, p0, ratio).nodes()
    unexplained = (mass * (1 + g * ratio[:, None]) / (1 + g)).sum(axis=1)
    return (mass * g / (1 + g)).sum(axis=1), total / dof * unexplained
