"""What the walk asks of a likelihood. The jumps know nothing else about it.

A scorer is a named tuple with two compiled functions, which `register` ties to its type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_heredity.search.jit import OPTIONS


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


def register(kind: type, model: Callable[..., float], neighbours: Callable[..., None]) -> None:
    """Make named tuples of class `kind` scorers."""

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
