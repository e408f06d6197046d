"""The model prior for designed experiments, which benchmarks/experiments/ measures."""

from functools import partial

from pymc_heredity.priors.model import HLP, MixturePrior, ModelPrior, weighted_parts
from pymc_heredity.space.space import Space

_MAIN = 1, 1


def experiment_prior(space: Space) -> MixturePrior:
    """Mix priors under which little acts, two factors in five do, and half of all the terms do."""
    hlp = partial(HLP, parent_penalty=space.heredity == "weak")
    if not (space.graph.order == 1).any():
        return MixturePrior([hlp(), hlp(2, 2)])
    second = space.rows[space.graph.order == 2].tolist()
    b = {_MAIN: 6} | {(2, len({*row[:2]})): 4 for row in second}
    return MixturePrior([hlp({_MAIN: 0.5}), hlp({_MAIN: 4}, b), hlp(2, 2)], [0.5, 0.4, 0.1])


def names_of(prior: ModelPrior, space: Space) -> tuple[str, list[str]]:
    """Name a prior and its parts for a reader. Spelt out, this one would fill four lines."""
    parts = [str(part) for part, _ in weighted_parts(prior)]
    if len(parts) == 3 and prior == experiment_prior(space):
        return "for experiments", ["sparse", "moderate", "dense"]
    return str(prior), parts
