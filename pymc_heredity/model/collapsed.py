"""The Gaussian likelihood with its coefficients and variance integrated out."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import ancestors
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.random.op import RandomVariable

from pymc_heredity.design.design import Design
from pymc_heredity.design.reduction import Reduction, counted
from pymc_heredity.errors import HeredityError, warn
from pymc_heredity.model.compat import pm, random_variable
from pymc_heredity.model.heredity import HeredityRV
from pymc_heredity.priors import mixture
from pymc_heredity.priors.coefficient import CoefficientPrior, Intrinsic, check_coefficient_prior
from pymc_heredity.results.least_squares import LeastSquares
from pymc_heredity.results.run import Regression


class CollapsedNormalRV(RandomVariable):
    """Replicates of the response, given the indicators and the observed response."""

    name = "CollapsedNormal"
    signature = "(t),(n)->(n)"
    dtype = "float64"
    _print_name = ("CollapsedNormal", "\\operatorname{CollapsedNormal}")
    __props__ = (*RandomVariable.__props__, "design", "coef_prior")

    def __init__(self, design: Design, coef_prior: CoefficientPrior, **kwargs: Any) -> None:
        self.design, self.coef_prior = design, coef_prior
        super().__init__(**kwargs)

    def regression(self, observed: np.ndarray) -> Regression:
        """Give the regression of the `observed` response."""
        return Regression(self.design._with_response(observed), self.coef_prior)

    def rng_fn(
        self, rng: np.random.Generator, gamma: np.ndarray, observed: np.ndarray, size: Any
    ) -> np.ndarray:
        """Draw the collapsed parameters from their posterior, and then the response."""
        shape = gamma.shape[:-1] if size is None else tuple(size)
        models = np.broadcast_to(gamma != 0, (*shape, gamma.shape[-1]))
        regression = self.regression(observed.ravel())
        design = regression.design
        drawn = LeastSquares(regression).draw(models.reshape(math.prod(shape), -1), rng)
        intercept, beta = drawn.coefficients[:, 0], drawn.coefficients[:, 1:]
        columns = design._encoding.columns(design._values)
        mean, sd = design._mean_and_sd(intercept, beta, drawn.sigma, columns)
        return rng.normal(mean, sd).reshape(*shape, len(design.y))


class CollapsedNormal(pm.distributions.distribution.Continuous):
    """A normal linear model whose coefficients and variance are integrated out.

    The logp is the log marginal likelihood of the model that `gamma` selects: one number for the
    whole response. The base coefficients are flat and p(sigma) is 1 / sigma, so it is defined up
    to a constant that all models share.

    Those improper priors leave no prior predictive distribution. Draws are always *posterior*
    predictive: coefficients given `gamma` and the observed response, then a new response.
    ``pm.sample_prior_predictive`` warns of this.

    Parameters
    ----------
    name : str
    gamma : tensor
        One indicator for each of ``design.space.terms``, usually a `Heredity` variable.
    design : Design
    coef_prior : Intrinsic, GPrior, ZellnerSiow, HyperG, HyperGN or Robust
    observed : array
        The response, usually ``design.y``.

    Examples
    --------
    >>> design = ph.Design("ozone ~ .", ph.datasets.ozone(), degree=2)
    >>> with pm.Model():
    ...     gamma = ph.Heredity("gamma", design.space)
    ...     y = ph.CollapsedNormal("y", gamma, design, observed=design.y)
    """

    rv_type = CollapsedNormalRV

    def __new__(
        cls,
        name: str,
        gamma: Any,
        design: Design,
        coef_prior: CoefficientPrior = Intrinsic(),
        *,
        observed: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Add the variable to the model in context."""
        _check(gamma, design)
        if observed is None:
            raise HeredityError("CollapsedNormal is a likelihood: pass observed=design.y.")
        if not hasattr(observed, "owner"):
            observed = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            design = design._with_response(observed)
        return super().__new__(
            cls, name, gamma, design, coef_prior, _response=observed, observed=observed, **kwargs
        )

    @classmethod
    def dist(
        cls,
        gamma: Any,
        design: Design,
        coef_prior: CoefficientPrior = Intrinsic(),
        *,
        _response: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Make the variable outside any model. Its draws are given ``design.y``."""
        gamma = _check(gamma, design)
        response = pt.as_tensor(design.y if _response is None else _response)
        response = (
            pt.specify_shape(response, design.y.shape) if None in response.type.shape else response
        )
        return super().dist(
            [gamma, response, design, check_coefficient_prior(coef_prior)], **kwargs
        )

    @classmethod
    def rv_op(
        cls, gamma: Any, response: Any, design: Design, coef_prior: CoefficientPrior, **kwargs: Any
    ) -> Any:
        """Build the graph's node."""
        return random_variable(CollapsedNormalRV(design, coef_prior), gamma, response, **kwargs)


def _check(gamma: Any, design: Design) -> Any:
    if not isinstance(design, Design):
        raise HeredityError(f"design must be a ph.Design, not {type(design).__name__}.")
    gamma = pt.as_tensor(gamma)
    op = gamma.owner and gamma.owner.op
    if isinstance(op, HeredityRV) and op.space.terms != design.space.terms:
        raise HeredityError("gamma has other terms than the design. Build it from design.space.")
    design.expand(gamma)
    return gamma


@pm.distributions.distribution._support_point.register(CollapsedNormalRV)
def _observed(
    op: CollapsedNormalRV, rv: Any, rng: Any, size: Any, gamma: Any, response: Any
) -> Any:
    return pt.zeros_like(rv) + response


@pm.logprob.abstract._logprob.register(CollapsedNormalRV)
def _logp(
    op: CollapsedNormalRV,
    values: Any,
    rng: Any,
    size: Any,
    gamma: Any,
    response: Any,
    **kwargs: Any,
) -> Any:
    return log_marginal(op.design, op.coef_prior, gamma, values[0])


@node_rewriter([CollapsedNormalRV])
def _warn_of_prior_predictive(graph: Any, node: Any) -> None:
    """Change nothing, but speak up when a graph is compiled that draws gamma from its prior."""
    sources = ancestors(node.op.dist_params(node)[:1])
    if any(x.owner and isinstance(x.owner.op, HeredityRV) for x in sources):
        warn(
            "CollapsedNormal has no prior predictive distribution, as its priors are improper. "
            "Its draws use coefficients fitted to the observed response."
        )


# Late, so that graphs which need only the variable's shape have lost it by then.
optdb.register(
    "heredity_prior_predictive",
    in2out(_warn_of_prior_predictive),
    "fast_run",
    "fast_compile",
    position=49,
)


def log_marginal(design: Design, coef_prior: CoefficientPrior, gamma: Any, y: Any) -> Any:
    """Build the log marginal likelihood. What involves only a constant `y` is folded away."""
    frame, triangle = np.linalg.qr(np.vstack(list(design._blocks(np.zeros(len(design.y)))))[:, :-1])
    reduction = Reduction(
        np.pad(triangle, ((0, 0), (0, 1))), len(design.y), design._encoding.term_of
    )

    y = y.astype("float64") - (0 if design._offset is None else design._offset)
    y = (y - y.mean(axis=-1, keepdims=True)) * design._root_weights
    inside = _times(y, frame)
    rss_outside = ((y - _times(inside, frame.T)) ** 2).sum(axis=-1, keepdims=True)
    residual = _times(inside, reduction.beyond_base(np.eye(len(triangle))[1:]).T)
    base_rss = rss_outside + (residual**2).sum(axis=-1, keepdims=True)

    active = _active_columns(reduction, gamma)
    left, singular, _ = pt.linalg.svd(active, full_matrices=False)
    counts = counted(pt, singular, pt.linalg.qr(active, mode="r"))
    along = _times(residual, left) * counts
    residual = residual - _times(along, left.mT)
    rss = rss_outside + (residual**2).sum(axis=-1, keepdims=True)

    n, p0 = np.float64(reduction.n), np.float64(reduction.p0)
    p = p0 + counts.sum(axis=-1, keepdims=True).astype("float64")
    law = coef_prior._law(n, p)
    log_bayes_factor = mixture.log_bayes_factor(pt, law, n, p, p0, rss / base_rss)
    half = (n - p0) / 2
    constant = math.lgamma(half) - math.log(2) + np.log(design._root_weights).sum()
    return (constant - half * pt.log(np.float64(np.pi) * base_rss) + log_bayes_factor)[..., 0]


def _times(vector: Any, matrix: Any) -> Any:
    """Multiply without ``dot``, which warns wherever pip installed PyTensor without a BLAS."""
    return (vector[..., :, None] * matrix).sum(axis=-2)


def _active_columns(reduction: Reduction, gamma: Any) -> Any:
    """Give the selected columns, with one of zeros so that the matrix is never empty."""
    columns = pt.as_tensor(np.pad(reduction.selectable, ((0, 0), (0, 1))))
    term_of = reduction.term_of[reduction.n_base :]
    padded = pt.concatenate(
        [pt.neq(gamma, 0), pt.ones((*gamma.shape[:-1], 1), dtype=bool)], axis=-1
    )
    active = padded[..., np.append(term_of, term_of.max(initial=-1) + 1)]
    if gamma.ndim == 1:
        return columns[:, active.nonzero()[0]]
    # Models in a batch need one shape, so the other columns go last, as zeros.
    order = pt.argsort(~active, axis=-1, stable=True)
    return (columns.T[order] * pt.take_along_axis(active, order, axis=-1)[..., None]).mT
