"""Python functions of a model, whose values the walk adds to its scorer's."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.search.runtime.callback import Callback, PythonFunction, call_python
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point
from pymc_heredity.search.runtime.vectors import add_multiple, copy
from pymc_heredity.search.scorers.interface import score_model, score_neighbours

ITSELF = -1
_MOST_REMEMBERED = 20_000

Addend = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a model's terms, and terms to switch one at a time or `ITSELF`, to a value for each."""


class Logp(PythonFunction):
    """The sum of some addends. It remembers, since a scorer's memo may not last."""

    def __init__(self, addends: Sequence[Addend], n_terms: int) -> None:
        super().__init__(n_terms, n_terms + 1)
        self._addends = addends
        self.remembered: dict[tuple[bytes, bytes], np.ndarray] = {}

    def __call__(self, members: np.ndarray, n_switched: int) -> np.ndarray:
        """Give the values for ``callback.switched``."""
        switched = self.callback.switched[:n_switched]
        if (known := self.remembered.get(key := (members.tobytes(), switched.tobytes()))) is None:
            if len(self.remembered) > _MOST_REMEMBERED:
                self.remembered.clear()
            with np.errstate(invalid="ignore"):
                values = sum(addend(members, switched) for addend in self._addends)
            # As in PyMC's own steps, a point whose logp is NaN is rejected.
            known = self.remembered[key] = np.fmax(values, -np.inf)
            if known.max() == np.inf:
                gamma = switched_rows(members, switched, len(self.callback.members) - 1)
                raise HeredityError(
                    f"The model's logp is +inf at the indicators {gamma[known.argmax()]}."
                )
        return known


def as_addend(scorer: Any) -> Addend:
    """Let a second scorer add to a walk's own. It may not have nuisance unknowns."""
    score = _entry_point_for(type(scorer).__name__)

    def addend(members: np.ndarray, switched: np.ndarray) -> np.ndarray:
        score(scorer, members, switched, out := np.empty(len(switched)))
        return out

    return addend


def _score(scorer: Any, members: np.ndarray, switched: np.ndarray, out: np.ndarray) -> None:
    scorer = by_reference(scorer)
    if switched[0] == ITSELF:
        out[0] = score_model(scorer, members)
    else:
        score_neighbours(scorer, members, switched, out)


@cache
def _entry_point_for(scorer: str) -> Callable[..., None]:
    return entry_point(_score, scorer)


def switched_rows(members: np.ndarray, switched: np.ndarray, n_terms: int) -> np.ndarray:
    """Give the indicators of the models that an addend is asked for."""
    gamma = np.zeros((len(switched), n_terms), dtype=np.int64)
    gamma[:, members] = 1
    if switched[0] != ITSELF:
        gamma[np.arange(len(switched)), switched] ^= 1
    return gamma


@compiled
def logp_of_model(callback: Callback, members: np.ndarray) -> float:
    """Give a model's value, or zero if there is no function."""
    if callback.address == 0:
        return 0.0
    callback.switched[0] = ITSELF
    call_python(callback, members, 1)
    return callback.answer[0]


@compiled
def add_logp_of_neighbours(
    callback: Callback, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    """Add the neighbours' values to `out`."""
    if callback.address != 0 and len(switched):
        copy(switched, callback.switched)
        call_python(callback, members, len(switched))
        add_multiple(1.0, callback.answer[: len(switched)], out[: len(switched)])
