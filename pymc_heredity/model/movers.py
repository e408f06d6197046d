"""One chain of a step, from a PyMC point to the next."""

from typing import Any

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.model.block import Block
from pymc_heredity.model.target import Target
from pymc_heredity.sampling.joint import JointChain
from pymc_heredity.search.scorers.quadratic import new_quadratic
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import Thinning

Point = dict[str, Any]


class IndicatorMover:
    """Moves an indicator alone."""

    def __init__(self, target: Target, settings: Settings, rng: np.random.Generator) -> None:
        self._target, self._chain = target, target.new_chain(settings, rng)
        self._thinning, self._is_first = Thinning(settings.thin, target.budget), True
        self._chain.compile()

    def __call__(self, point: Point, tuning: bool) -> tuple[Point, Draws]:
        """Give the variables that moved, and the count of the jumps."""
        target, chain = self._target, self._chain
        gamma = point[target.name] != 0
        if not np.array_equal(gamma, chain.gamma):
            # The chain's latent variables belong to the model that it left, and would bias it.
            if not self._is_first and target.has_latent:
                raise HeredityError(
                    f"Another step moved {target.name}, but steps cannot share the latent "
                    "variables of its likelihood. Use one step, such as "
                    'ph.HeredityMetropolis(jumps={"local": 0.9, "global": 0.1}).'
                )
            target.space.check_heredity(gamma)
            chain.gamma[:] = gamma
        target.condition(chain, point)
        chain.tuning, self._is_first = tuning, False
        draws = chain.run(1, self._thinning.thin)
        if tuning:
            self._thinning.observe(draws, chain.n_scored)
        return {target.name: draws.gamma[0].astype(np.int64)}, draws


class JointMover:
    """Moves an indicator with its coefficients."""

    def __init__(self, target: Target, settings: Settings, rng: np.random.Generator) -> None:
        self._target, (self._walk, self._chain) = target, target.new_joint_chain(settings, rng)
        self._walk.compile()

    def __call__(self, point: Point, tuning: bool) -> tuple[Point, Draws]:
        """Give the variables that moved, and the count of the jumps."""
        target, gamma = self._target, point[self._target.name] != 0
        assert target.block is not None
        if not np.array_equal(gamma, self._walk.gamma):
            target.space.check_heredity(gamma)
        target.condition(self._walk, point)
        state, draws = self._chain.draw(gamma, target.block.condition(point), tuning)
        self._walk.gamma[:] = state.gamma
        return target.block.values(state.x) | {target.name: state.gamma.astype(np.int64)}, draws


class CoefficientMover:
    """Moves coefficients whose indicators are fixed."""

    def __init__(self, block: Block, settings: Settings, rng: np.random.Generator) -> None:
        self._block = block
        self._chain = JointChain(block, None, new_quadratic(block.first), settings.thin, rng)

    def __call__(self, point: Point, tuning: bool) -> tuple[Point, Draws]:
        """Give the variables that moved, and a count of no jumps."""
        state, draws = self._chain.draw(np.zeros(0, bool), self._block.condition(point), tuning)
        return self._block.values(state.x), draws
