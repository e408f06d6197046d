"""Finding a good fit to expand a likelihood about, and what its surrogate still gets wrong."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.marginals.expansion import expand
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import HOP, cells_of
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.prior.effects import new_effects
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
from pymc_heredity.search.walk.proposer import new_proposer
from pymc_heredity.search.walk.scan import Scan, new_scan, wander
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.space.graph import as_models
from pymc_heredity.space.space import Space

# With this many degrees of freedom a Gaussian model's variance is as good as known.
_KNOWN_VARIANCE = 1e20
# The scans of each stage. The first stages only approach the posterior.
_APPROACH, _LEARNING = (2, 2, 2), (24, 48, 48)
_RIDGE = 0.3
_MOST_LEFT_OUT, _MOST_CORRECTED = 60, 400
# A mean weighted square of the change in the linear predictor that is not worth a new expansion.
_SETTLED = 0.01

Score = Callable[[np.ndarray], float]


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
        self._source = source

    @cached_property
    def _base(self) -> Laplace:
        return new_laplace(self.design, self._source, self._table())

    def __getstate__(self) -> dict[str, Any]:
        # A scorer holds the address of compiled code, which means nothing in another process.
        return {name: value for name, value in self.__dict__.items() if name != "_base"}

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
    centre, effects, stages = scorer.newton.linear, new_effects(cells), [*_APPROACH, *_LEARNING]
    scored: list[tuple[sparse.csr_array, np.ndarray]] = []
    for stage, n_scans in enumerate(stages):
        linear, rows = scorer.newton.linear, scorer.newton.rows
        if stage == 0 or np.average((linear - centre) ** 2, weights=rows.curvature) > _SETTLED:
            centre, expansion = linear, expand(scorer.newton, scorer.source, scorer.first, wanted)
        scoring = scoring_of(Guide(expansion, np.zeros(len(gamma)), new_cache()))
        assert scoring.surrogate is not None
        proposer, scorer = new_proposer(cells, scoring.weights, effects.parents), scoring.scorer
        scan = new_scan(scoring.surrogate, effects, proposer, passes=4)
        if stage < len(_APPROACH):
            # A poor fit leaves residuals that would make every term look real.
            power = min(rows.curvature.sum() / max(rows.slope @ rows.slope, 1e-300), 1.0)
            wander(scan, np.full(n_scans, power), gamma, rng)
            visited = as_models(gamma)
        else:
            score_of = partial(fit_model, scorer)
            scored = scored or [_without_each(score_of, gamma)]
            scoring.surrogate.offsets[:] = _correct(scoring, scored)
            visited = _tested_scans(scan, score_of, gamma, n_scans, rng, scored)
        if stage < len(stages) - 1:
            _fit_mean(scorer, visited[::2])
    return Guide(expansion, _correct(scoring, scored), new_cache())


def learn_offsets(space: Space, scoring: Scoring, score_of: Score) -> np.ndarray:
    """Learn the offsets of a surrogate whose expansion stays as it is."""
    assert scoring.surrogate is not None
    cells, rng = cells_of(HOP(), space), np.random.default_rng(0)
    effects, gamma = new_effects(cells), np.zeros(space.n_terms, dtype=bool)
    proposer = new_proposer(cells, scoring.weights, effects.parents)
    scan = new_scan(scoring.surrogate, effects, proposer, passes=4)
    wander(scan, np.ones(sum(_APPROACH)), gamma, rng)
    scored = [_without_each(score_of, gamma)]
    for n_scans in _LEARNING:
        scoring.surrogate.offsets[:] = _correct(scoring, scored)
        _tested_scans(scan, score_of, gamma, n_scans, rng, scored)
    return _correct(scoring, scored)


def _tested_scans(
    scan: Scan,
    score_of: Score,
    gamma: np.ndarray,
    n_scans: int,
    rng: np.random.Generator,
    scored: list[tuple[sparse.csr_array, np.ndarray]],
) -> sparse.csr_array:
    """Move `gamma` by scans that the true score tests, add to `scored`, and give the path.

    Untested, they would sink into models that the surrogate overrates.
    """
    errors: dict[bytes, float] = {}

    def error(model: sparse.csr_array) -> float:
        members = model.indices.astype(np.int32)
        if (key := members.tobytes()) not in errors:
            scored.append((model, np.array([score := score_of(members)])))
            errors[key] = score - float(surrogate_scores(scan.surrogate, model)[0])
        return errors[key]

    path = [as_models(gamma)]
    for _ in range(n_scans):
        wander(scan, np.ones(1), end := gamma.copy(), rng)
        if not error(path[-1]) - error(proposal := as_models(end)) > rng.standard_exponential():
            gamma[:] = end
            path.append(proposal)
        else:
            path.append(path[-1])
    return sparse.vstack(path[1:], format="csr")


def _without_each(score_of: Score, gamma: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Score a model, and it without each term: no chain would drop the strong ones."""
    terms = np.flatnonzero(gamma).astype(np.int32)
    kept = ~np.eye(min(len(terms), _MOST_LEFT_OUT) + 1, len(terms), k=-1, dtype=bool)
    scores = np.array([score_of(terms[row]) for row in kept])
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
    weights, step = np.ones(len(rows)), np.zeros(len(terms))
    for _ in range(4 if len(rows) else 0):
        centred, y = x - np.average(x, 0, weights), errors - np.average(errors, 0, weights)
        weighted = centred.T * weights
        step = np.linalg.solve(weighted @ centred + _RIDGE * np.eye(len(terms)), weighted @ y)
        weights = 1 / (1 + (y - centred @ step) ** 2)
    offsets[terms] += step
    return offsets
