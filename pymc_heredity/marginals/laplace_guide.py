"""Finding a good fit to expand a likelihood about, and what its surrogate still gets wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.marginals.expansion import expand
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import HOP, cells_of
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, new_bayes_factors
from pymc_heredity.search.scorers.columns import Source, wide_columns
from pymc_heredity.search.scorers.laplace import (
    Laplace,
    copy_laplace,
    fit_model,
    new_cache,
    new_laplace,
)
from pymc_heredity.search.scorers.newton import log_likelihoods
from pymc_heredity.search.scorers.quasi_newton import NO_EXPANSION, Expansion
from pymc_heredity.search.scorers.surrogate import surrogate_scores
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.table import new_jump_table
from pymc_heredity.space.graph import as_models

# With this many degrees of freedom a Gaussian model's variance is as good as known.
_KNOWN_VARIANCE = 1e20
# The scans of each stage. The first stages only approach the posterior.
_APPROACH, _LEARNING = (2, 2, 2), (24, 48, 48)
_SCANS = Settings.checked({"scan": 1}, 0.5, 1)
_RIDGE = 0.3
_MOST_LEFT_OUT, _MOST_CORRECTED = 60, 400
# A mean weighted square of the change in the linear predictor that is not worth a new expansion.
_SETTLED = 0.01


class Guide(NamedTuple):
    """An expansion, each term's correction to its surrogate, and the scores found from it."""

    expansion: Expansion
    offsets: np.ndarray
    cache: np.ndarray


class Scorers:
    """Makes a design's scorers, which share all that never changes."""

    def __init__(self, design: DesignData, coef_prior: CoefficientPrior, source: Source) -> None:
        self.design, self.coef_prior, self._n_columns = design, coef_prior, len(source.factors)
        # Counting trials makes binomial data equal to the same data as Bernoulli rows.
        self.n_for_g = float(design.rows.trials.sum())
        self._base = new_laplace(design, source, self._table())

    def new(self, expansion: Expansion = NO_EXPANSION, cache: np.ndarray | None = None) -> Laplace:
        """Make a scorer for one thread."""
        if (columns := expansion.columns).is_wide:
            own = wide_columns(columns.source, columns.first, columns.y)
            expansion = expansion._replace(columns=own)
        cache = new_cache() if cache is None else cache
        return copy_laplace(self._base, self._table(), expansion, cache)

    def expanded(self, members: np.ndarray, wanted: np.ndarray | None) -> Expansion:
        """Expand about one model's fit."""
        scorer = self.new()
        fit_model(scorer, members)
        return expand(scorer.newton, scorer.source, scorer.first, wanted)

    def _table(self) -> BayesFactors:
        n_rows = len(self.design.rows.y)
        return new_bayes_factors(
            self.coef_prior,
            n_rows,
            self.design.reduction.p0,
            self._n_columns,
            n_for_g=self.n_for_g,
            dof=_KNOWN_VARIANCE,
            max_rank=self.design.spec.max_rank(n_rows),
        )


def find_guide(scorers: Scorers, scoring_of: Callable[[Guide], Scoring]) -> Guide:
    """Expand about the base, let scans find better fits, expand about their mean, and repeat.

    The seed and the prior are fixed: the guide decides only how fast the chains mix.
    """
    design, rng, scorer = scorers.design, np.random.default_rng(0), scorers.new()
    cells, gamma = cells_of(HOP(), design.space), np.zeros(design.space.n_terms, dtype=bool)
    wanted = None if design.is_wide else np.arange(len(scorer.source.factors))
    fit_model(scorer, np.empty(0, np.int32))
    centre: Any = np.inf
    scored: list[tuple[sparse.csr_array, np.ndarray]] = []
    for stage, n_scans in enumerate([*_APPROACH, *_LEARNING]):
        linear, rows = scorer.newton.linear, scorer.newton.rows
        if not np.average((linear - centre) ** 2, weights=rows.curvature) < _SETTLED:
            centre, expansion = linear, expand(scorer.newton, scorer.source, scorer.first, wanted)
            cache = new_cache()
        guide = Guide(expansion, np.zeros(len(gamma)), cache)
        scoring = scoring_of(guide)._replace(passes=4, conditioning=False)
        chain = Chain(cells, scoring, _SCANS, rng, keep_scored=True)
        chain.gamma[:], scorer = gamma, scoring.scorer
        chain.watch(None)
        if stage < len(_APPROACH):
            # A poor fit leaves residuals that would make every term look real.
            power = min(rows.curvature.sum() / max(rows.slope @ rows.slope, 1e-300), 1.0)
            chain.wander(np.full(n_scans, power))
            models = as_models(chain.gamma)
        else:
            scored = scored or [_without_each(scorer, gamma)]
            guide = guide._replace(offsets=_correct(scoring, scored))
            chain.use(new_jump_table(None), guide.offsets)
            draws, table = chain.run(n_scans // 2, 2), chain.take_scored()
            models = as_models(draws.listed(draws.listed_terms), draws.listed_terms, len(gamma))
            scored.append((table.models, table.score))
        gamma = chain.gamma
        if stage < len(_APPROACH) + len(_LEARNING) - 1:
            _fit_mean(scorer, models)
    return guide._replace(offsets=_correct(scoring, scored))


def _without_each(scorer: Laplace, gamma: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Score a model, and it without each term: no chain would drop the strong ones."""
    terms = np.flatnonzero(gamma).astype(np.int32)
    kept = ~np.eye(min(len(terms), _MOST_LEFT_OUT) + 1, len(terms), k=-1, dtype=bool)
    scores = np.array([fit_model(scorer, terms[row]) for row in kept])
    return as_models(kept, terms, len(gamma)), scores


def _correct(scoring: Scoring, scored: list[tuple[sparse.csr_array, np.ndarray]]) -> np.ndarray:
    models, scores = zip(*scored, strict=True)
    return fit_offsets(scoring, sparse.vstack(models, format="csr"), np.concatenate(scores))


def _fit_mean(scorer: Laplace, models: sparse.csr_array) -> None:
    """Leave the scorer at the mean of the models' linear predictors."""
    newton, n_models = scorer.newton, models.shape[0]
    linear, log_dispersion = np.zeros((1, len(newton.linear))), 0.0
    for members, rows in by_model(models):
        if fit_model(scorer, members) == -np.inf:
            fit_model(scorer, members[:0])
        linear += newton.linear * len(rows) / n_models
        log_dispersion += newton.dispersion[0]["log"] * len(rows) / n_models
    newton.rows.y[:], newton.dispersion["log"] = scorer.observed, log_dispersion
    log_likelihoods(newton, linear, np.empty(1))


def fit_offsets(scoring: Scoring, models: sparse.csr_array, scores: np.ndarray) -> np.ndarray:
    """Improve a surrogate's offsets by a robust ridge regression of its errors on the terms."""
    assert scoring.surrogate is not None
    offsets, errors = scoring.surrogate.offsets.copy(), surrogate_scores(scoring.surrogate, models)
    rows = np.flatnonzero(np.isfinite(errors) & np.isfinite(scores))
    counts = np.bincount(models[rows].indices, minlength=len(offsets))
    terms = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_CORRECTED)]
    x, errors = models[rows][:, terms].toarray().astype(float), scores[rows] - errors[rows]
    weights, step = np.ones(len(rows)), 0.0
    for _ in range(4 if len(rows) else 0):
        centred, y = x - np.average(x, 0, weights), errors - np.average(errors, 0, weights)
        weighted = centred.T * weights
        step = np.linalg.solve(weighted @ centred + _RIDGE * np.eye(len(terms)), weighted @ y)
        weights = 1 / (1 + (y - centred @ step) ** 2)
    offsets[terms] += step
    return offsets
