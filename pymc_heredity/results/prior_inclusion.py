"""Each term's probability before the data: exact in a small space, simulated in a large one."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import softmax

from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.model import (
    MixturePrior,
    ModelPrior,
    cells_of,
    names_terms,
    weighted_parts,
)
from pymc_heredity.search.prior.capped import simulate_capped
from pymc_heredity.search.prior.cursor import draw_models
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.space import monomials
from pymc_heredity.space.capped import list_models
from pymc_heredity.space.graph import TermGraph
from pymc_heredity.space.space import Space

_MAX_ENUMERATED = 50_000
_SIMULATED_CELLS = 2_000_000
_MOST_DRAWS = 20_000
_LARGE = 10_000


def draw_prior(prior: ModelPrior, space: Space, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw independent models from a prior, as rows of indicators."""
    cells = cells_of(prior, space)
    if not cells.has_uniform:
        return draw_models(cells, rng, size).toarray()
    if isinstance(prior, MixturePrior):
        gamma = np.empty((size, space.n_terms), dtype=bool)
        chosen = rng.choice(len(prior.priors), size, p=prior.weights)
        for part, count in zip(*np.unique(chosen, return_counts=True), strict=True):
            gamma[chosen == part] = draw_prior(prior.priors[part], space, rng, int(count))
        return gamma
    if space.census is None:
        raise HeredityError(
            "EPP cannot be drawn from in a space too large to count. Posterior sampling still "
            "works; for prior draws use a hierarchical prior such as HIP(1, 1)."
        )
    return space.census.draw(rng, size)


def simulate_prior(prior: ModelPrior, space: Space) -> sparse.csr_array:
    """Draw as many models as a fixed effort allows, from a fixed seed."""
    cells, rng = cells_of(prior, space), np.random.default_rng(0)
    if space.graph.is_capped:
        # A step costs about as much as there are predictors, or terms in the model.
        size = _SIMULATED_CELLS // max(len(space.predictors), space.graph.max_size)
        return simulate_capped(cells, rng, int(np.clip(size, 200, _MOST_DRAWS)))
    if not cells.has_uniform:
        return draw_models(cells, rng, _MOST_DRAWS, _SIMULATED_CELLS)
    size = int(np.clip(_SIMULATED_CELLS // len(cells.graph), 4, _MOST_DRAWS))
    return sparse.csr_array(draw_prior(prior, space, rng, size))


def enumerate_prior(prior: ModelPrior, space: Space) -> tuple[sparse.csr_array, np.ndarray] | None:
    """Give every model with its probability, if they are few enough."""
    if space.n_models is None or space.n_models > _MAX_ENUMERATED:
        return None
    models = list_models(space.graph)
    return models, softmax(log_priors(cells_of(prior, space), models))


def prior_models(prior: ModelPrior, space: Space) -> tuple[sparse.csr_array, np.ndarray]:
    """Give models that stand for the whole prior, with their probabilities."""
    if listed := enumerate_prior(prior, space):
        return listed
    models = simulate_prior(prior, space)
    return models, np.full(models.shape[0], 1 / models.shape[0])


@lru_cache(maxsize=12)
def prior_inclusion(prior: ModelPrior, space: Space) -> np.ndarray:
    """Give each term's prior probability. The simulation is seeded, so it never varies."""
    if listed := enumerate_prior(prior, space):
        return np.minimum(listed[0].T @ listed[1], 1)
    if space.graph.is_capped:
        return _symmetric(simulate_prior(prior, space).mean(axis=0), prior, space)
    cells, graph, census = cells_of(prior, space), space.graph, space.census
    if isinstance(prior, MixturePrior):
        by_part = [weight * prior_inclusion(part, space) for part, weight in weighted_parts(prior)]
        return np.minimum(np.sum(by_part, axis=0), 1)
    rng = np.random.default_rng(0)
    size = int(np.clip(_SIMULATED_CELLS // len(graph), 200, _MOST_DRAWS))
    if len(graph) > _LARGE and (cells.uniform is None or census is not None):
        means = simulate_prior(prior, space).mean(axis=0)
    elif cells.uniform is None:
        means = _mean_chances(cells, draw_models(cells, rng, size).toarray())
    elif census is not None:
        means = census.draw(rng, size).mean(axis=0)
    else:
        means = _uniform_by_gibbs(graph, rng, size // 10)
    if len(graph) > _LARGE and cells.uniform is None:
        mains = cells.cell_of[graph.order == 1, 0]
        eligible = np.append(0, np.cumsum(np.bincount(mains, minlength=len(cells.a))))
        b = cells.b + eligible[cells.ch_stop] - eligible[cells.ch_start]
        means[graph.order == 1] = (cells.a / (cells.a + b))[mains]
    return _symmetric(means, prior, space)


def _symmetric(means: np.ndarray, prior: ModelPrior, space: Space) -> np.ndarray:
    """Average over the terms that the prior cannot tell apart."""
    is_named = any(names_terms(part) for part, _ in weighted_parts(prior))
    orbit = np.arange(space.n_terms) if is_named else _orbits(space)
    return (np.bincount(orbit, means) / np.bincount(orbit))[orbit]


def _mean_chances(cells: Cells, gamma: np.ndarray) -> np.ndarray:
    """Average each term's probability given the lower orders, which is exact for the first."""
    graph, n_cells = cells.graph, len(cells.a) + 1
    cell = cells.cell_of[np.arange(len(graph)), graph.missing(gamma)]
    # Numbering the cells of each draw apart lets one bincount serve all draws.
    cell = cell + n_cells * np.arange(len(gamma))[:, None]

    def counts(where: np.ndarray) -> np.ndarray:
        return np.bincount(cell[where], minlength=n_cells * len(gamma)).reshape(-1, n_cells)

    everywhere = np.ones_like(gamma)
    before = np.pad(np.cumsum(counts(everywhere), axis=1), ((0, 0), (1, 0)))
    b = cells.b + before[:, cells.ch_stop] - before[:, cells.ch_start]
    means = np.empty(len(graph))
    for order in np.unique(graph.order):
        lower = everywhere & (graph.order < order) & cells.exchangeable
        chance = (cells.a + counts(lower & gamma)[:, :-1]) / (cells.a + b + counts(lower)[:, :-1])
        terms = graph.order == order
        means[terms] = np.pad(chance, ((0, 0), (0, 1))).ravel()[cell[:, terms]].mean(axis=0)
    return means


def _uniform_by_gibbs(graph: TermGraph, rng: np.random.Generator, n_chains: int) -> np.ndarray:
    """Estimate inclusion under EPP by Gibbs sampling, down from the full model."""
    burn_in, kept = 20, 20
    gamma = np.ones((len(graph), n_chains), dtype=bool)
    slack = np.repeat(graph.may_miss[:, None], n_chains, axis=1)
    by_parent = np.argsort(graph.parent, kind="stable")
    children = np.split(
        graph.child[by_parent], np.searchsorted(graph.parent[by_parent], np.arange(1, len(graph)))
    )
    total = np.zeros(len(graph))
    for sweep in range(burn_in + kept):
        for term in reversed(range(len(graph))):
            below = children[term]
            needed = gamma[term] & (gamma[below] & (slack[below] == 0)).any(axis=0)
            chance = np.where(needed, 1, 0.5 * (slack[term] >= 0))
            new = rng.random(n_chains) < chance
            slack[below] += new.astype(int) - gamma[term]
            gamma[term] = new
            total[term] += chance.mean() * (sweep >= burn_in)
    return total / kept


def _orbits(space: Space) -> np.ndarray:
    """Number the terms so that those which a renaming of predictors exchanges share a number."""
    rows, n_predictors = space.rows, len(space.predictors)
    exponents = monomials.exponents(rows)
    caps = np.zeros(n_predictors + 1, dtype=np.int64)
    for part in (rows, space.base_rows):
        np.maximum.at(caps, part, monomials.exponents(part))
    full_size = monomials.surface_size(caps[:-1].tolist(), rows.shape[1])
    if len(rows) + len(space.base_rows) != full_size:
        return np.arange(len(rows))
    kind, in_base = caps.copy(), np.unique(space.base_rows[space.base_rows >= 0])
    kind[in_base] = -1 - in_base
    factors = np.where(exponents > 0, kind[rows] * (rows.shape[1] + 1) + exponents, 0)
    return monomials.distinct_rows(np.sort(factors, axis=1))[1]
