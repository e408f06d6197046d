"""What the walk asks of a likelihood. The jumps know nothing else about it.

A scorer is a named tuple with compiled functions, which `register` ties to its type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_heredity.search.jit import OPTIONS, pasted


def score_model(scorer: Any, members: np.ndarray) -> float:
    """Give the log marginal likelihood of a model, up to a constant."""
    raise NotImplementedError("Only compiled code calls this.")


def score_neighbours(
    scorer: Any, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Score each model that differs from `members` by one of the `switched` terms.

    Both lists are ascending.
    """
    raise NotImplementedError("Only compiled code calls this.")


def refresh(scorer: Any, members: np.ndarray, rng: np.random.Generator, state: np.ndarray) -> None:
    """Update the other unknowns, if scores depend on any, and write them to `state`."""
    raise NotImplementedError("Only compiled code calls this.")


@pasted
def _no_unknowns(
    scorer: Any, members: np.ndarray, rng: np.random.Generator, state: np.ndarray
) -> None:
    pass


def register(
    kind: type,
    model: Callable[..., float],
    neighbours: Callable[..., None],
    update: Callable[..., None] = _no_unknowns,
) -> None:
    """Make named tuples of class `kind` scorers."""

    @overload(refresh, jit_options=OPTIONS, inline="always", strict=False)
    def _(scorer: Any, members: Any, rng: Any, state: Any) -> Any:
        if scorer.target.instance_class is kind:
            return lambda scorer, members, rng, state: update(scorer, members, rng, state)
        return None

    @overload(score_model, jit_options=OPTIONS, inline="always", strict=False)
    def _(scorer: Any, members: Any) -> Any:
        if scorer.target.instance_class is kind:
            return lambda scorer, members: model(scorer, members)
        return None

    @overload(score_neighbours, jit_options=OPTIONS, inline="always", strict=False)
    def _(scorer: Any, members: Any, switched: Any, out: Any) -> Any:
        if scorer.target.instance_class is kind:
            return lambda scorer, members, switched, out: neighbours(scorer, members, switched, out)
        return None
