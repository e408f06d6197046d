"""All that differs between PyMC 5 and 6, or that they need to be told about our variables."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import pymc as pm

__all__ = [
    "ChainHook",
    "last_of_scan",
    "pm",
    "quiet_constant_indicators",
    "quiet_object_mode",
    "random_variable",
]


def quiet_object_mode(op: Any) -> None:
    """Hide the Numba backend's note that it calls Python for an op of ours: nothing is amiss."""
    warnings.filterwarnings("ignore", f"Numba will use object mode to run .*{type(op).__name__}")


def random_variable(op: Any, *parameters: Any, size: Any = None, rng: Any = None) -> Any:
    """Apply a random op, with a generator of its own unless one is given."""
    quiet_object_mode(op)
    if rng is None:
        new_rng: Callable[..., Any] | None = getattr(pt.random, "shared_rng", None)
        rng = new_rng(seed=None) if new_rng else pytensor.shared(np.random.default_rng())
    return op.make_node(rng, size, *parameters).default_output()


def last_of_scan(step: Callable[..., Any], start: Any, fixed: list[Any], times: int) -> Any:
    """Apply `step` repeatedly, in a graph whose size does not depend on `times`."""
    return pytensor.scan(
        step, outputs_info=[start], non_sequences=fixed, n_steps=times, return_updates=False
    )[-1]


class ChainHook:
    """Sends each version's start-of-chain call to `_start_chain`."""

    def _start_chain(self, rng: Any) -> None:
        """Forget any earlier chain, and take this generator."""
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        """Start a chain under PyMC 5."""
        self._start_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain under PyMC 6."""
        self._start_chain(rng)


def quiet_constant_indicators() -> None:
    """Hide NumPy's 0/0 warning in ArviZ's R-hat, which any certain term sets off.

    ``pm.sample`` computes R-hat after the step has finished, so the filter has to stay in place.
    The R-hat of such a term is still NaN.
    """
    warnings.filterwarnings(
        "ignore",
        "invalid value encountered in (scalar )?divide",
        RuntimeWarning,
        r"arviz(\.stats|_stats\.base)\.diagnostics",
    )
