"""Fitting the noise before the search, by turns with a short search for a pilot model."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from pymc_heredity.design.data import DesignData, reduced
from pymc_heredity.design.reweighting import (
    CAUTIOUS_GAIN,
    FEWEST_ROWS,
    LEAST_GAIN,
    Problem,
    Reweighting,
    features_of,
    fit_noise,
)
from pymc_heredity.errors import HeredityError
from pymc_heredity.families import heavy_tailed
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.sampling.chains import new_chain
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.search.walk.scored import Scored, mass_by_term
from pymc_heredity.search.walk.settings import DEFAULT_JUMPS, DEFAULT_SETTINGS, Settings

_ROUNDS = 4
_JUMPS, _BRIEF = 600, 1000
# Scans would find larger models, whose residuals say less about the noise.
_LOCAL = Settings.checked(DEFAULT_JUMPS, 0.5, _JUMPS)
_ROWS_PER_RIVAL, _MOST_RIVALS = 30, 50
_NO_TERMS = np.arange(0)


def with_fitted_noise(
    design: DesignData,
    prior: ModelPrior,
    coef_prior: CoefficientPrior,
    fits_variance: bool,
    flexible: bool,
) -> DesignData:
    """Give the design reweighted for the noise that was asked for or, if `flexible`, is needed."""
    rows, family = design.rows, design.family
    is_possible = family.is_least_squares and not design.spec.groupings
    if fits_variance and not is_possible:
        raise HeredityError(
            'variance="fitted" is for a Gaussian or t response without group-level terms or '
            "censoring. Leave it out; flexible=True still gives the curves."
        )
    flexible = flexible and is_possible and len(rows.y) >= FEWEST_ROWS
    if not (flexible or fits_variance or family.has_heavy_tails):
        return design
    margin = (
        -np.inf if family.has_heavy_tails else np.log(len(rows.y)) / 2 + 1 if flexible else np.inf
    )
    gain = LEAST_GAIN if fits_variance or family.has_heavy_tails else CAUTIOUS_GAIN
    current, terms, score = design, np.arange(0), -np.inf
    for turn in range(_ROUNDS):
        if np.array_equal(terms, terms := _pilot_terms(current, prior, coef_prior, terms)) and turn:
            break
        columns = replace(design.encoding, terms=terms).with_intercept(rows.values)
        features = features_of(design, terms, rows.values) if fits_variance or flexible else None
        noise = fit_noise(Problem(rows, columns, design.spec.weights(rows), features, margin), gain)
        if noise.score < score + gain:
            break
        current, score = _reweighted(design, noise, terms), noise.score
        if noise.is_plain:
            break
    return current


def scored_briefly(
    design: DesignData,
    prior: ModelPrior,
    coef_prior: CoefficientPrior,
    settings: Settings = DEFAULT_SETTINGS,
    jumps: int = _BRIEF,
    start: np.ndarray = _NO_TERMS,
) -> Scored:
    """Give the models that a short chain scores. Its seed is fixed, and so is what follows."""
    rng = np.random.default_rng(0)
    chain = new_chain(marginal_of(design, coef_prior), prior, rng, settings, keep_scored=True)
    chain.watch(None)
    # A start over the cap loses its last terms, which are no other's parents.
    chain.gamma[start[: design.space.graph.max_size]] = True
    chain.run(1, jumps)
    return chain.take_scored()


def _pilot_terms(
    design: DesignData, prior: ModelPrior, coef_prior: CoefficientPrior, start: np.ndarray
) -> np.ndarray:
    """Give the best model of a short chain, and the next terms, so that less misfit is left."""
    table = scored_briefly(design, prior, coef_prior, _LOCAL, _JUMPS, start)
    posterior = softmax(table.score + log_priors(cells_of(prior, design.space), table.models))
    best, mass = table.models[[posterior.argmax()]].indices, mass_by_term(table.models, posterior)
    mass[best] = 0
    rivals = np.argsort(-mass, kind="stable")[: np.count_nonzero(mass)]
    room = min(len(design.rows.y) / _ROWS_PER_RIVAL, _MOST_RIVALS)
    rivals = rivals[np.cumsum(design.encoding.widths[rivals]) <= room]
    return design.space.graph.with_ancestors(np.append(best, rivals))


def _reweighted(design: DesignData, noise: Reweighting, terms: np.ndarray) -> DesignData:
    if noise.is_plain:
        return design
    spec, rows = design.spec, design.rows
    if noise.variance.trends:
        spec = replace(spec, variance=replace(noise.variance, terms=tuple(terms.tolist())))
    if np.isfinite(noise.dof):
        spec = replace(spec, family=heavy_tailed(noise.dof))
        rows = replace(rows, working=noise.working())
    return reduced(spec, rows, design.notices, design.is_wide)
