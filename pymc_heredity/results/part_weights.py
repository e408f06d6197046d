"""Which part of a mixture of model priors the data chose."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from pymc_heredity.priors.experiment import names_of
from pymc_heredity.priors.model import cells_of, weighted_parts
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.prior_inclusion import prior_models
from pymc_heredity.search.prior.log_priors import log_priors_under_each


def part_weights(posterior: Posterior) -> np.ndarray:
    """Give each part's posterior weight: the mean of its share of a model's prior probability."""
    models = posterior.distribution
    return _mean_shares(posterior, models.gamma, models.probability)


def _mean_shares(
    posterior: Posterior, models: sparse.csr_array, probability: np.ndarray
) -> np.ndarray:
    parts = weighted_parts(posterior.prior)
    cells = [cells_of(part, posterior.run.space) for part, _ in parts]
    joint = np.column_stack(list(log_priors_under_each(cells, models)))
    joint += np.log([weight for _, weight in parts])
    # A model that is listed without its never-drawn terms may break heredity.
    valid = np.isfinite(joint[:, 0])
    mass = probability[valid] @ softmax(joint[valid], axis=1)
    return mass / mass.sum()


def describe_parts(posterior: Posterior) -> list[str]:
    """Give a sentence on how the data moved a mixture's weights, and none for another prior."""
    parts = weighted_parts(posterior.prior)
    if len(parts) == 1:
        return []
    space, weights = posterior.run.space, np.array([weight for _, weight in parts])
    if space.graph.is_capped:
        # The cap takes more from a dense part than from a sparse one.
        weights = _mean_shares(posterior, *prior_models(posterior.prior, space))
    names = names_of(posterior.prior, space)[1]
    moves = [
        f"{name} {after:.2f} (from {before:.2g})"
        for name, before, after in zip(names, weights, part_weights(posterior), strict=True)
    ]
    return [f"Posterior weights of the model prior's parts: {', '.join(moves)}."]
