"""A model's logp factor by factor: which unknowns each involves, and how to evaluate it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import FunctionGraph, ancestors, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from pymc_heredity.model.compat import pm
from pymc_heredity.search.scorers.logp import switched_rows

_BATCH_CELLS = 1 << 18


class Factors:
    """The logp of each random variable and potential.

    Its graph shows every route from an unknown, including those through transforms.
    """

    def __init__(self, model: Any, compile_kwargs: dict[str, Any] | None = None) -> None:
        self.model, self._options = model, {"on_unused_input": "ignore", **(compile_kwargs or {})}
        factors = model.basic_RVs + model.potentials
        self._logps = dict(zip(factors, model.logp(vars=factors, sum=False), strict=True))
        self._inputs = {x: set(ancestors([logp])) for x, logp in self._logps.items()}

    def involving(self, values: Iterable[Any]) -> list[Any]:
        """List the factors that depend on any of these value variables."""
        values = set(values)
        return [x for x, inputs in self._inputs.items() if inputs & values]

    def among(self, variables: Iterable[Any], factors: Iterable[Any]) -> list[Any]:
        """List the variables on which any of these factors depends."""
        inputs = set().union(*(self._inputs[x] for x in factors))
        return [variable for variable in variables if variable in inputs]

    def total(self, factors: Iterable[Any]) -> Any:
        """Add up some factors."""
        return sum((self._logps[x].sum() for x in factors), start=pt.constant(0.0, dtype="float64"))

    def compiled(self, inputs: list[Any], outputs: Any) -> Any:
        """Make a function that trusts its arguments' types."""
        function = pm.pytensorf.compile(inputs, outputs, **self._options)
        function.trust_input = True
        return function


class FactorSum:
    """Some factors as an addend to the walk's scores, given the `others` that they involve."""

    def __init__(self, factors: Factors, chosen: list[Any], value: Any, n_terms: int) -> None:
        unknowns = factors.among(factors.model.value_vars, chosen)
        self.others, self._n_terms = [x for x in unknowns if x is not value], n_terms
        total, rows = factors.total(chosen), pt.lmatrix()
        # A potential is mostly so cheap that the call is all its cost.
        is_cheap = set(chosen) <= set(factors.model.potentials)
        batch = _vectorised(total, value, rows) if is_cheap else None
        self.is_batched = batch is not None
        gamma, output = (value, total) if batch is None else (rows, batch)
        self._function = factors.compiled([gamma, *self.others], output)
        self._values: list[np.ndarray] = []

    def condition(self, point: dict[str, Any]) -> None:
        """Fix the other unknowns."""
        self._values = [np.array(point[x.name], dtype=x.dtype) for x in self.others]

    def __call__(self, members: np.ndarray, switched: np.ndarray) -> np.ndarray:
        """Evaluate the factors for each model."""
        found, size = np.empty(len(switched)), 1 + _BATCH_CELLS // (self._n_terms + 1)
        for start in range(0, len(switched), size):
            rows = switched_rows(members, switched[start : start + size], self._n_terms)
            found[start : start + size] = (
                self._function(rows, *self._values)
                if self.is_batched
                else [float(self._function(gamma, *self._values)) for gamma in rows]
            )
        return found


def _vectorised(total: Any, value: Any, rows: Any) -> Any:
    """Give a graph for many models at once, or None if some operation would only be looped over."""
    graph = FunctionGraph(outputs=[total], clone=True, copy_inputs=False, copy_orphans=False)
    in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch).rewrite(graph)
    try:
        batch = vectorize_graph(
            graph.outputs[0], {value: pt.specify_shape(rows, (None, *value.type.shape))}
        )
    except (NotImplementedError, TypeError, ValueError):
        return None
    ops = [x.owner.op for x in ancestors([batch]) if x.owner]
    is_looped = any(isinstance(op, Blockwise) and not isinstance(op.core_op, Dot) for op in ops)
    return None if is_looped else batch
