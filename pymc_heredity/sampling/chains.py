"""Making a chain, and holding one at given models to draw their parameters."""

import numpy as np
from scipy import sparse

from pymc_heredity.marginals.marginal import Marginal, Parameters
from pymc_heredity.priors.model import HOP, ModelPrior, cells_of
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.settings import DEFAULT_SETTINGS, Settings

_BURN_IN = 20


def new_chain(
    marginal: Marginal,
    prior: ModelPrior,
    rng: np.random.Generator,
    settings: Settings = DEFAULT_SETTINGS,
    keep_scored: bool = False,
) -> Chain:
    """Make a chain with a scorer of its own."""
    cells = cells_of(prior, marginal.design.space)
    return Chain(cells, marginal.new_scoring(rng), settings, rng, keep_scored)


def draw_nuisance(chain: Chain, models: sparse.csr_array, thin: int) -> Draws:
    """Draw the nuisance unknowns for each model."""
    positions: list[np.ndarray] = []
    parts: list[Draws] = []
    for members, rows in by_model(models):
        chain.gamma[:], chain.tuning = False, not parts
        chain.gamma[members] = True
        chain.run(_BURN_IN if parts else 5 * _BURN_IN, thin, moving=False)
        chain.tuning = False
        positions.append(rows)
        parts.append(chain.run(len(rows), thin, moving=False))
    return Draws.joined(parts).take(np.argsort(np.concatenate(positions)))


def draw_given(
    marginal: Marginal, models: sparse.csr_array, rng: np.random.Generator
) -> Parameters:
    """Draw the parameters for models that come without their nuisance unknowns."""
    if marginal.nuisance is None:
        return marginal.draw(models, np.empty((models.shape[0], 0)), rng)
    latent = draw_nuisance(new_chain(marginal, HOP(), rng), models, marginal.budget.first)
    return marginal.draw(models, latent.state, rng)
