"""What the walk asks of a likelihood. The jumps know nothing else about it.

A scorer is a named tuple with compiled functions, which `register_scorer` ties to its type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_heredity.search.runtime.internals import OPTIONS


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


def update_nuisance(
    scorer: Any, members: np.ndarray, rng: np.random.Generator, tuning: bool, state: np.ndarray
) -> None:
    """Update any other unknowns on which scores depend, and write what is recorded to `state`."""
    raise NotImplementedError("Only compiled code calls this.")


def _no_update(scorer: Any, members: Any, rng: Any, tuning: bool, state: np.ndarray) -> None:
    pass


def register_scorer(
    kind: type,
    model: Callable[..., float],
    neighbours: Callable[..., None],
    update: Callable[..., None] = _no_update,
) -> None:
    """Make named tuples of class `kind` scorers."""
    _implement(score_model, kind, model)
    _implement(score_neighbours, kind, neighbours)
    _implement(update_nuisance, kind, update)


def _implement(generic: Callable[..., Any], kind: type, function: Callable[..., Any]) -> None:
    # Never inline an overload: Numba then drops, as dead code, writes made through a reference.
    @overload(generic, jit_options=OPTIONS, strict=False)
    def _(scorer: Any, *_: Any) -> Any:
        return (
            getattr(function, "py_func", function) if scorer.target.instance_class is kind else None
        )
