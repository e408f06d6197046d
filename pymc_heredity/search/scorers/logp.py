"""Any Python function of the indicators as a scorer, so the same compiled jumps serve it."""

import math
from collections.abc import Callable

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.search.runtime.callback import Callback, PythonFunction, call_python
from pymc_heredity.search.runtime.jit import compiled
from pymc_heredity.search.runtime.vectors import copy
from pymc_heredity.search.scorers.interface import register_scorer

_ITSELF = -1


class Logp(PythonFunction):
    """Scores a model with each of ``callback.switched`` switched. Its callback is the scorer."""

    def __init__(self, logp: Callable[[np.ndarray], float], n_terms: int) -> None:
        super().__init__(n_terms, n_terms + 1)
        self._logp, self._n_terms = logp, n_terms

    def __call__(self, members: np.ndarray, n_switched: int) -> list[float]:
        """Give the scores."""
        gamma = np.zeros(self._n_terms, dtype=np.int64)
        gamma[members] = 1
        terms = self.callback.switched[:n_switched].tolist()
        return [self._score(gamma.copy(), term) for term in terms]

    def _score(self, gamma: np.ndarray, term: int) -> float:
        if term != _ITSELF:
            gamma[term] ^= 1
        score = float(self._logp(gamma))
        if score == math.inf:
            raise HeredityError(f"The model's logp is +inf at the indicators {gamma}.")
        # As in PyMC's own steps, a point whose logp is NaN is rejected.
        return -math.inf if math.isnan(score) else score


@compiled
def _score_model(callback: Callback, members: np.ndarray) -> float:
    callback.switched[0] = _ITSELF
    call_python(callback, members, 1)
    return callback.answer[0]


@compiled
def _score_neighbours(
    callback: Callback, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    copy(switched, callback.switched)
    call_python(callback, members, len(switched))
    copy(callback.answer[: len(switched)], out)


register_scorer(Callback, _score_model, _score_neighbours)
