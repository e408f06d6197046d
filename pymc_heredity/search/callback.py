"""Any Python function of the indicators as a scorer, so the same compiled jumps serve it."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import scorer
from pymc_heredity.search.chain import Chain
from pymc_heredity.search.draws import Draws
from pymc_heredity.search.jit import compiled
from pymc_heredity.search.vectors import copy

_Signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_ITSELF = -1


class Mailbox(NamedTuple):
    """The scorer: compiled code leaves a request here, rings, and reads the answer."""

    ring: Any
    members: np.ndarray
    switched: np.ndarray
    scores: np.ndarray
    answered: np.ndarray


class Unanswered(Exception):
    """The Python function raised an exception, which cannot cross compiled code."""


class Callback:
    """Answers a `Mailbox` with `function`, which takes a vector of indicators."""

    def __init__(self, function: Callable[[np.ndarray], float], n_terms: int) -> None:
        self._function = function
        self._n_terms = n_terms
        # Only an interrupt can strike outside the `try` in `_answer`.
        self.failure: BaseException = KeyboardInterrupt()
        self.mailbox = Mailbox(
            _Signature(self._answer),
            members=np.empty(n_terms, dtype=np.int32),
            switched=np.empty(n_terms + 1, dtype=np.int32),
            scores=np.empty(n_terms + 1),
            answered=np.zeros(1, dtype=bool),
        )

    def _answer(self, size: int, n_requests: int) -> None:
        try:
            box = self.mailbox
            current = np.zeros(self._n_terms, dtype=np.int64)
            current[box.members[:size]] = 1
            for at, term in enumerate(box.switched[:n_requests].tolist()):
                gamma = current.copy()
                if term != _ITSELF:
                    gamma[term] ^= 1
                score = float(self._function(gamma))
                if score == math.inf:
                    raise HeredityError(f"The model's logp is +inf at the indicators {gamma}.")
                # As in PyMC's own steps, a point whose logp is NaN is rejected.
                box.scores[at] = -math.inf if math.isnan(score) else score
            box.answered[0] = True
        except BaseException as failure:
            self.failure = failure


class CallbackChain(Chain):
    """A chain that is scored by a `Callback`, and raises what its function raised."""

    def __init__(self, cells: Cells, callback: Callback, *args: Any, **options: Any) -> None:
        super().__init__(cells, callback.mailbox, *args, thrifty=True, **options)
        self._callback = callback

    def _fill(self, out: Draws, thin: int, restart: bool, moving: bool) -> Draws:
        try:
            return super()._fill(out, thin, restart, moving)
        except Unanswered:
            raise self._callback.failure from None


@compiled
def _ask(box: Mailbox, members: np.ndarray, n_requests: int) -> None:
    copy(members, box.members)
    box.answered[0] = False
    box.ring(len(members), n_requests)
    if not box.answered[0]:
        raise Unanswered


@compiled
def _score_model(box: Mailbox, members: np.ndarray) -> float:
    box.switched[0] = _ITSELF
    _ask(box, members, 1)
    return box.scores[0]


@compiled
def _score_neighbours(
    box: Mailbox, members: np.ndarray, switched: np.ndarray, out: np.ndarray
) -> None:
    copy(switched, box.switched)
    _ask(box, members, len(switched))
    copy(box.scores[: len(switched)], out)


scorer.register(Mailbox, _score_model, _score_neighbours)
