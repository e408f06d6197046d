"""The distribution of the model indicator."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.scalar.basic import Identity
from pytensor.tensor.random.op import RandomVariable

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError
from pymc_heredity.model.compat import pm, random_variable
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.model import HOP, ModelPrior, cells_of, check_model_prior
from pymc_heredity.results.prior_inclusion import draw_prior
from pymc_heredity.space.model_space import ModelSpace, check_space
from pymc_heredity.space.space import Space


class HeredityRV(RandomVariable):
    """Indicators drawn from a model prior."""

    name = "heredity"
    signature = "->(t)"
    dtype = "int64"
    _print_name = ("Heredity", "\\operatorname{Heredity}")
    __props__ = (*RandomVariable.__props__, "space", "prior")

    def __init__(self, space: Space, prior: ModelPrior, **kwargs: Any) -> None:
        self.space, self.prior = space, prior
        super().__init__(**kwargs)

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any]:
        return (pt.constant(self.space.n_terms, dtype="int64"),)

    def rng_fn(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        """Draw models."""
        shape = () if size is None else tuple(size)
        gamma = draw_prior(self.prior, self.space, rng, math.prod(shape))
        return gamma.astype(np.int64).reshape(*shape, gamma.shape[1])


class Heredity(pm.Discrete):
    """A vector of term indicators that obeys heredity, under a prior on models.

    ``pm.sample`` assigns `HeredityMetropolis` to it. Its logp is ``-inf`` outside the space, and
    its support point is the base model.

    Parameters
    ----------
    name : str
    space : ModelSpace
        The indicators follow ``space.terms``.
    prior : HUP, HIP, HOP, HLP, HTP, EPP or MixturePrior
        In a space too large to count, EPP's logp is 0 and it cannot be drawn from.
    dims : str, optional
        The name of the terms' dimension, by default ``"term"``. If the model lacks it, it is
        added with the terms' labels.
    **kwargs
        As for any PyMC distribution, such as ``initval``.

    Examples
    --------
    >>> space = ph.ModelSpace.polynomial(["a", "b"], 2)
    >>> with pm.Model():
    ...     gamma = ph.Heredity("gamma", space, prior=ph.HOP())
    """

    rv_type = HeredityRV

    def __new__(
        cls,
        name: str,
        space: ModelSpace,
        prior: ModelPrior = HOP(),
        *,
        dims: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Add the variable to the model in context."""
        dims = labelled_dims(name, dims, kwargs, "term", check_space(space).terms, "space.terms")
        return super().__new__(cls, name, space, prior, dims=dims, **kwargs)

    @classmethod
    def dist(cls, space: ModelSpace, prior: ModelPrior = HOP(), **kwargs: Any) -> Any:
        """Make the variable outside any model.

        Parameters
        ----------
        space, prior
            As for `Heredity`.
        **kwargs
            Such as ``size``, for a batch of models.

        Returns
        -------
        tensor
        """
        n_terms = len(cells_of(check_model_prior(prior), check_space(space)).graph)
        shape = kwargs.get("shape")
        last = shape[-1] if isinstance(shape, tuple | list) and shape else shape
        if isinstance(last, int | np.integer) and last != n_terms:
            raise HeredityError(f"shape must end with the {n_terms} terms, not {shape}.")
        return super().dist([space, prior], **kwargs)

    @classmethod
    def rv_op(
        cls, space: ModelSpace, prior: ModelPrior, *, size: Any = None, rng: Any = None
    ) -> Any:
        """Build the graph's node."""
        return random_variable(HeredityRV(check_space(space), prior), size=size, rng=rng)


def labelled_dims(
    name: str, dims: Any, kwargs: dict[str, Any], usual: str, labels: tuple[str, ...], source: str
) -> Any:
    """Give a new variable its dims, and label the last, unless it has a shape instead."""
    model = pm.Model.get_context(error_if_none=False)
    sized = any(kwargs.get(key) is not None for key in ("shape", "size", "observed"))
    if model is None or (dims is None and sized):
        return dims
    if dims is None:
        free = usual not in model.coords or model.coords[usual] == labels
        dims = usual if free and usual not in (name, *model.named_vars) else f"{name}_{usual}"
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if dims[-1] not in model.coords:
        model.add_coord(dims[-1], labels)
    found = model.coords[dims[-1]]
    # Other names are harmless, but the same names in another order would mislead.
    if found is not None and (
        len(found) != len(labels) or (found != labels and set(found) == set(labels))
    ):
        raise HeredityError(f"The coordinate {dims[-1]!r} must follow {source}, in that order.")
    return dims


def indicators(model: Any) -> list[Any]:
    """List a model's free `Heredity` variables."""
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, HeredityRV)]


def source_of(gamma: Any) -> Any:
    """See through what ``pm.Deterministic`` wraps a variable in."""
    while (op := gamma.owner and gamma.owner.op) and (
        isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)
    ):
        gamma = gamma.owner.inputs[0]
    return gamma


def check_indicator(gamma: Any, design: DesignData) -> Any:
    """Give indicators as a tensor, if they suit the design."""
    gamma = pt.as_tensor(gamma)
    op = (source := source_of(gamma)).owner and source.owner.op
    if isinstance(op, HeredityRV) and op.space.terms != design.space.terms:
        raise HeredityError("gamma has other terms than the design. Build it from design.space.")
    design.encoding.expand(gamma)
    return gamma


@pm.distributions.distribution._support_point.register(HeredityRV)  # noqa: SLF001
def _base_model(op: HeredityRV, rv: Any, *inputs: Any) -> Any:
    return pt.zeros_like(rv)


@pm.logprob.abstract._logprob.register(HeredityRV)  # noqa: SLF001
def _logp(op: HeredityRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    return log_prior(cells_of(op.prior, op.space), values[0])


def log_prior(cells: Cells, gamma: Any) -> Any:
    """Build the log prior of the indicators along the last axis of `gamma`."""
    graph = cells.graph
    gamma = pt.specify_shape(gamma, (*[None] * (gamma.ndim - 1), len(graph)))
    present = pt.eq(gamma, 1).astype("int64")
    if len(graph) == 0:
        return present.sum(axis=-1).astype("float64")
    is_parent = graph.parent_table < len(graph)
    absent = 1 - present[..., np.where(is_parent, graph.parent_table, 0)]
    missing = (absent * is_parent).sum(axis=-1)
    entry = np.arange(len(graph)) * cells.cell_of.shape[1] + missing
    cell = pt.as_tensor(cells.cell_of.ravel())[entry]
    allowed = pt.eq(gamma, 0) | (pt.eq(gamma, 1) & pt.lt(cell, len(cells.a)))
    return pt.where(allowed.all(axis=-1), _log_factors(cells, entry, present), -np.inf)


def _log_factors(cells: Cells, entry: Any, present: Any) -> Any:
    """Build the log prior but for heredity. `entry` is each term's place in the flat `cell_of`."""
    if cells.parts:
        logs = [
            np.log(weight) + _log_factors(part, entry, present)
            for part, weight in zip(cells.parts, cells.weights, strict=True)
        ]
        # PyTensor's own logsumexp underflows in the modes that do not rewrite it.
        peak = reduce(pt.maximum, logs)
        return peak + pt.log(sum(pt.exp(x - peak) for x in logs))
    if cells.uniform is not None:
        return pt.constant(cells.uniform, dtype="float64")
    cell, n_cells = pt.as_tensor(cells.cell_of.ravel())[entry], len(cells.a)
    member = pt.eq(cell[..., None], np.arange(n_cells)).astype("float64")
    n, i = member.sum(axis=-2), (member * present[..., None]).sum(axis=-2)
    index = np.arange(n_cells)[:, None]
    counted = ((index >= cells.ch_start) & (index < cells.ch_stop)).astype(float)
    # An empty cell's factor is 1 for any b, so give it one that is safe.
    a, b = cells.a, pt.where(n > 0, cells.b + (n[..., None] * counted).sum(axis=-2), 1.0)
    if cells.exchangeable:
        factors = pt.special.betaln(a + i, b + n - i) - pt.special.betaln(a, b)
    else:
        factors = i * np.log(a) + (n - i) * pt.log(b) - n * pt.log(a + b)
    return factors.sum(axis=-1)
