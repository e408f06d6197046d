"""The distribution of coefficients that are zero outside the model."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from pymc_heredity.design.data import MAX_COLUMNS, DesignData
from pymc_heredity.design.design import Design, check_design
from pymc_heredity.errors import HeredityError
from pymc_heredity.model.compat import pm, random_variable
from pymc_heredity.model.heredity import check_indicator, labelled_dims


class CoefficientsRV(RandomVariable):
    """Coefficients, given the indicators and their standard deviations."""

    name = "coefficients"
    signature = "(t),(c)->(c)"
    dtype = "floatX"
    _print_name = ("Coefficients", "\\operatorname{Coefficients}")
    __props__ = (*RandomVariable.__props__, "design")

    def __init__(self, design: DesignData, **kwargs: Any) -> None:
        self.design = design
        super().__init__(**kwargs)

    def rng_fn(
        self, rng: np.random.Generator, gamma: np.ndarray, sigma: np.ndarray, size: Any
    ) -> np.ndarray:
        """Draw the coefficients of the terms that are in."""
        is_in, sigma = np.broadcast_arrays(self.design.encoding.expand(gamma), sigma)
        shape = sigma.shape if size is None else (*size, sigma.shape[-1])
        return np.where(is_in, rng.normal(0, sigma, shape), 0.0)


class Coefficients(pm.Continuous):
    """A coefficient for each column of a design: normal if its term is in, and otherwise zero.

    Use it in any likelihood, as ``design.X @ beta``. ``pm.sample`` assigns it the step of its
    indicator, which moves terms and coefficients together. The base's columns are always in.

    Parameters
    ----------
    name : str
    gamma : tensor
        A `Heredity` variable over ``design.space``, or fixed indicators.
    design : Design
    sigma : float, array or tensor
        The prior standard deviation, for all columns or for each. It may be a random variable.
        It sets the Bayes factors: a vague prior selects nothing.
    dims : str, optional
        The name of the columns' dimension, by default ``"column"``. If the model lacks it, it is
        added with the columns' labels.
    **kwargs
        As for any PyMC distribution, such as ``initval``.

    Examples
    --------
    >>> design = ph.Design("log(ozone) ~ hum*temp", ph.datasets.ozone())
    >>> with pm.Model():
    ...     gamma = ph.Heredity("gamma", design.space)
    ...     beta = ph.Coefficients("beta", gamma, design, sigma=0.5)
    ...     mean = pm.Normal("intercept", 2, 2) + design.X @ beta
    ...     y = pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("noise"), observed=design.y)
    """

    rv_type = CoefficientsRV
    rv_op = staticmethod(random_variable)

    def __new__(
        cls,
        name: str,
        gamma: Any,
        design: Design,
        sigma: Any = 1.0,
        *,
        dims: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Add the variable to the model in context."""
        labels = check_design(design).encoding.labels
        dims = labelled_dims(name, dims, kwargs, "column", labels, "design.columns")
        return super().__new__(cls, name, gamma, design, sigma, dims=dims, **kwargs)

    @classmethod
    def dist(cls, gamma: Any, design: Design, sigma: Any = 1.0, **kwargs: Any) -> Any:
        """Make the variable outside any model.

        Parameters
        ----------
        gamma, design, sigma
            As for `Coefficients`.
        **kwargs
            Such as ``size``, for a batch of vectors.

        Returns
        -------
        tensor
        """
        data = check_design(design)
        if (n_columns := data.encoding.n_columns) > MAX_COLUMNS:
            raise HeredityError(f"Coefficients takes up to {MAX_COLUMNS:,} columns. Use ph.fit.")
        parameters = check_indicator(gamma, data), _checked(sigma, n_columns)
        return super().dist([CoefficientsRV(data), *parameters], **kwargs)


def _checked(sigma: Any, n_columns: int) -> Any:
    if not hasattr(sigma, "owner"):
        values = np.asarray(sigma)
        if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values > 0)).all():
            raise HeredityError(f"sigma must be positive and finite, not {sigma!r}.")
        sigma = pt.as_tensor(values.astype(float))
    if sigma.ndim and sigma.type.shape[-1] not in (None, 1, n_columns):
        raise HeredityError(
            f"sigma must be one number, or one for each of the {n_columns} columns of design.X; "
            f"got shape {sigma.type.shape}."
        )
    return sigma * np.ones(n_columns)


@pm.distributions.distribution._support_point.register(CoefficientsRV)  # noqa: SLF001
def _zeros(op: CoefficientsRV, rv: Any, *inputs: Any) -> Any:
    return pt.zeros_like(rv)


@pm.logprob.abstract._logprob.register(CoefficientsRV)  # noqa: SLF001
def _logp(
    op: CoefficientsRV, values: Any, rng: Any, size: Any, gamma: Any, sigma: Any, **_: Any
) -> Any:
    [beta] = values
    normal = -0.5 * (beta / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)
    spike = pt.where(pt.eq(beta, 0), 0.0, -np.inf)
    logp = pt.where(op.design.encoding.expand(gamma), normal, spike).sum(axis=-1)
    return pm.distributions.dist_math.check_parameters(logp, sigma > 0, msg="sigma > 0")
