"""The collapsed likelihoods as PyTensor graphs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import Reduction, counted
from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.latent import LatentMarginal
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.marginals.probit_integral import Algebra, probit_log_marginal
from pymc_heredity.model.compat import last_of_scan, pm, quiet_object_mode
from pymc_heredity.priors import mixture
from pymc_heredity.priors.coefficient import CoefficientPrior, law_of_g
from pymc_heredity.space.graph import as_models


class LogBayesFactor(Op):
    """A model's score for a response, where finding it takes iterations that the core has."""

    gufunc_signature = "(t),(n)->()"

    def __init__(self, marginal_for: Callable[[np.ndarray], Marginal]) -> None:
        self._marginal_for = marginal_for
        self._latest: tuple[Any, bytes, float] = None, b"", 0.0

    def make_node(self, gamma: Any, y: Any) -> Apply:
        """Apply it."""
        quiet_object_mode(self)
        return Apply(self, [pt.as_tensor(gamma), pt.as_tensor(y)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        """Score the model. A step for other unknowns asks for the same one many times."""
        gamma, marginal = inputs[0] != 0, self._marginal_for(inputs[1])
        if self._latest[:2] != (marginal, gamma.tobytes()):
            [score] = marginal.log_bayes_factors(as_models(gamma))
            self._latest = marginal, gamma.tobytes(), score
        outputs[0][0] = np.array(self._latest[2])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Tell PyTensor that it adds nothing to any gradient."""
        return [[False], [False]]


def probit_logp(design: DesignData, coef_prior: CoefficientPrior, gamma: Any, y: Any) -> Any:
    """Build the log marginal likelihood of a probit model."""
    if gamma.ndim != 1 or y.ndim != 1:
        raise HeredityError("The logp of CollapsedProbit takes one model and one response.")

    def log_ndtr(x: Any) -> Any:
        return pm.distributions.dist_math.normal_lcdf(0, 1, x)

    def dot(left: Any, right: Any) -> Any:
        return (left * right).sum(axis=-1) if right.ndim == 1 else _times(left, right)

    algebra = Algebra(pt, pt.as_tensor, dot, log_ndtr, last_of_scan)
    active = _active_columns(design.frame[1], gamma)
    value = probit_log_marginal(algebra, design, LatentMarginal(design, coef_prior).g, active, y)
    return pt.where((pt.eq(y, 0) | pt.eq(y, 1)).all(), value, -np.inf)


def normal_logp(design: DesignData, coef_prior: CoefficientPrior, gamma: Any, y: Any) -> Any:
    """Build the log marginal likelihood. What involves only a constant `y` is folded away."""
    frame, reduction = design.frame
    # The design knows how its own response was rounded, but not how another was.
    is_own = pt.eq(y, design.rows.y).all(axis=-1, keepdims=True)
    least_ratio = is_own * np.float64(design.reduction.least_rss_ratio)
    y = y.astype("float64") - design.rows.offset
    y = (y - y.mean(axis=-1, keepdims=True)) * design.root_weights
    inside = _times(y, frame)
    rss_outside = ((y - _times(inside, frame.T)) ** 2).sum(axis=-1, keepdims=True)
    residual = _times(inside, reduction.beyond_base(np.eye(frame.shape[1])[1:]).T)
    base_rss = rss_outside + (residual**2).sum(axis=-1, keepdims=True)

    active = _active_columns(reduction, gamma)
    left, singular, _ = pt.linalg.svd(active, full_matrices=False)
    counts = counted(pt, singular, pt.linalg.qr(active, mode="r"))
    along = _times(residual, left) * counts
    residual = residual - _times(along, left.mT)
    rss = rss_outside + (residual**2).sum(axis=-1, keepdims=True)

    n, p0 = np.float64(reduction.n), np.float64(reduction.p0)
    p = p0 + counts.sum(axis=-1, keepdims=True).astype("float64")
    law = law_of_g(coef_prior, n, p)
    log_bayes_factor = mixture.log_bayes_factor(
        pt, law, n, p, p0, pt.maximum(rss / base_rss, least_ratio)
    )
    half = (n - p0) / 2
    constant = math.lgamma(half) - math.log(2) + np.log(design.root_weights).sum()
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
