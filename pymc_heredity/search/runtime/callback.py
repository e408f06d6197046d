"""Calling Python from compiled code."""

import ctypes
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_heredity.search.runtime.internals import call_address
from pymc_heredity.search.runtime.jit import compiled
from pymc_heredity.search.runtime.vectors import copy

_Signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_int64)


class Callback(NamedTuple):
    """The address of a `PythonFunction`, and the arrays that carry its arguments and its answer."""

    address: int
    members: np.ndarray
    switched: np.ndarray
    answer: np.ndarray
    answered: np.ndarray


NO_CALLBACK = Callback(
    0, np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0, bool)
)


class CallbackFailed(Exception):
    """The Python function raised an exception, which cannot cross compiled code."""


class PythonFunction(ABC):
    """A function that compiled code can call, and the last exception that it raised."""

    def __init__(self, n_terms: int, n_values: int) -> None:
        self._pointer = _Signature(self._answer)
        address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0
        members, switched = np.empty((2, n_terms + 1), dtype=np.int32)
        self.callback = Callback(address, members, switched, np.empty(n_values), np.zeros(1, bool))
        # Only an interrupt can strike outside the `try` in `_answer`.
        self.failure: BaseException = KeyboardInterrupt()

    @abstractmethod
    def __call__(self, members: np.ndarray, argument: int) -> ArrayLike:
        """Give the values for a model."""

    def _answer(self, size: int, argument: int) -> float:
        try:
            values = np.asarray(self(self.callback.members[:size], argument))
            self.callback.answer[: len(values)] = values
            self.callback.answered[0] = True
        except BaseException as failure:
            self.failure = failure
        return 0.0


@compiled
def call_python(callback: Callback, members: np.ndarray, argument: int) -> None:
    """Have the Python function fill in ``callback.answer``."""
    copy(members, callback.members)
    callback.answered[0] = False
    call_address(callback.address, len(members), np.int64(argument))
    if not callback.answered[0]:
        raise CallbackFailed
