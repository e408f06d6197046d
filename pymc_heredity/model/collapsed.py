"""Likelihoods whose coefficients are integrated out."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import ancestors
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable

from pymc_heredity.design.data import MAX_COLUMNS, DesignData
from pymc_heredity.design.design import Design, check_design
from pymc_heredity.errors import HeredityError, warn
from pymc_heredity.families import family_of
from pymc_heredity.families.family import Family
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.marginals.outcomes import outcome
from pymc_heredity.model.compat import pm, random_variable
from pymc_heredity.model.heredity import HeredityRV, check_indicator
from pymc_heredity.model.logps import LogBayesFactor, normal_logp, probit_logp
from pymc_heredity.priors.coefficient import CoefficientPrior, Intrinsic, check_coefficient_prior
from pymc_heredity.sampling.chains import draw_given
from pymc_heredity.space.graph import as_models

_PROBIT = family_of("bernoulli", "probit")


class CollapsedRV(RandomVariable):
    """Replicates of the response, given the indicators and the observed response."""

    signature = "(t),(n)->(n)"
    __props__ = (*RandomVariable.__props__, "design", "coef_prior")

    def __init__(self, design: DesignData, coef_prior: CoefficientPrior, **kwargs: Any) -> None:
        self.design, self.coef_prior = design, coef_prior
        self._latest = marginal_of(design, coef_prior)
        super().__init__(**kwargs)

    def marginal(self, observed: np.ndarray) -> Marginal:
        """Give the marginal likelihood of the `observed` response."""
        if not np.array_equal(observed, self._latest.design.rows.y):
            self._latest = marginal_of(self.design.with_response(observed), self.coef_prior)
        return self._latest

    def rng_fn(
        self, rng: np.random.Generator, gamma: np.ndarray, observed: np.ndarray, size: Any
    ) -> np.ndarray:
        """Draw the collapsed parameters from their posterior, and then the response."""
        shape = gamma.shape[:-1] if size is None else tuple(size)
        models = np.broadcast_to(gamma != 0, (*shape, gamma.shape[-1]))
        marginal = self.marginal(observed.ravel())
        parameters, design = draw_given(marginal, as_models(models), rng), marginal.design
        return (
            outcome(design.spec, design.rows, parameters).rvs(random_state=rng).reshape(*shape, -1)
        )


class CollapsedNormalRV(CollapsedRV):
    """The op of `CollapsedNormal`."""

    name = "CollapsedNormal"
    dtype = "float64"
    _print_name = (name, "\\operatorname{CollapsedNormal}")
    log_marginal = staticmethod(normal_logp)


class CollapsedProbitRV(CollapsedRV):
    """The op of `CollapsedProbit`."""

    name = "CollapsedProbit"
    dtype = "int64"
    _print_name = (name, "\\operatorname{CollapsedProbit}")
    log_marginal = staticmethod(probit_logp)


class CollapsedFamilyRV(CollapsedRV):
    """The op of `Collapsed` for the other families, whose logp is an op of its own."""

    name = "Collapsed"
    _print_name = (name, "\\operatorname{Collapsed}")

    def __init__(self, design: DesignData, coef_prior: CoefficientPrior, **kwargs: Any) -> None:
        dtype = "int64" if design.family.is_discrete else "float64"
        super().__init__(design, coef_prior, **{"dtype": dtype} | kwargs)

    def log_marginal(self, design: DesignData, prior: CoefficientPrior, gamma: Any, y: Any) -> Any:
        """Build the log Bayes factor."""
        op = LogBayesFactor(self.marginal)
        return op(gamma, y) if gamma.ndim == y.ndim == 1 else Blockwise(op)(gamma, y)


def _op_for(design: DesignData) -> type[CollapsedRV]:
    if design.family.is_least_squares:
        return CollapsedNormalRV
    is_probit = _PROBIT.in_place_of(design.family) == design.family
    return CollapsedProbitRV if is_probit else CollapsedFamilyRV


class _Collapsed(pm.distributions.distribution.Distribution):
    """What the likelihoods share: all but their family."""

    _family: ClassVar[Family | None] = None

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
        data = cls._suited(design)
        if observed is None:
            raise HeredityError(f"{cls.__name__} is a likelihood: pass observed=design.y.")
        if not hasattr(observed, "owner"):
            observed = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
            data = data.with_response(observed)
        return super().__new__(
            cls, name, gamma, data, coef_prior, _response=observed, observed=observed, **kwargs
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
        """Make the variable outside any model. Its draws are given ``design.y``.

        Parameters
        ----------
        gamma, design, coef_prior
            As for the class.
        **kwargs
            Such as ``size``, for a batch of responses.

        Returns
        -------
        tensor
        """
        data = cls._suited(design)
        gamma = check_indicator(gamma, data)
        response = pt.as_tensor(data.rows.y if _response is None else _response)
        if None in response.type.shape:
            response = pt.specify_shape(response, data.rows.y.shape)
        op = _op_for(data)(data, check_coefficient_prior(coef_prior))
        return super().dist([op, gamma, response], **kwargs)

    @classmethod
    def _suited(cls, given: object) -> DesignData:
        design = check_design(given)
        family = cls._family.in_place_of(design.family) if cls._family else design.family
        if design.spec.groupings or family is None:
            kind = f"{cls._family.name} " if cls._family else ""
            raise HeredityError(
                f"{cls.__name__} takes a {kind}design without group-level terms. Use ph.fit, or "
                "write the likelihood with ph.Coefficients."
            )
        if family.has_heavy_tails:
            raise HeredityError(
                "Only ph.fit can estimate heavy tails before the search. Use that, or pm.StudentT "
                "with ph.Coefficients."
            )
        if design.encoding.n_columns > MAX_COLUMNS:
            raise HeredityError(f"{cls.__name__} takes up to {MAX_COLUMNS:,} columns. Use ph.fit.")
        return design.with_family(family)


class Collapsed(_Collapsed):
    """The design's family, with its coefficients and any scale integrated out as in `fit`.

    For a Gaussian design this is `CollapsedNormal`, and for a probit `CollapsedProbit`. For the
    other families the logp is the log Bayes factor of the model that `gamma` selects against the
    base. As for those two, draws are always posterior predictive.

    Parameters
    ----------
    name : str
    gamma : tensor
        One indicator for each of ``design.space.terms``, usually a `Heredity` variable.
    design : Design
        Of any family but ``"t"``, and without group-level terms.
    coef_prior : Intrinsic, GPrior, ZellnerSiow, HyperG, HyperGN or Robust
    observed : array
        The response, usually ``design.y``.
    **kwargs
        As for any PyMC distribution, such as ``dims``.

    Examples
    --------
    >>> design = ph.Design("mdvis ~ disea*health", ph.datasets.doctor_visits(), family="poisson")
    >>> with pm.Model():
    ...     gamma = ph.Heredity("gamma", design.space)
    ...     y = ph.Collapsed("y", gamma, design, observed=design.y)
    """

    rv_type = CollapsedRV
    rv_op = staticmethod(random_variable)


class CollapsedNormal(_Collapsed):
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
    **kwargs
        As for any PyMC distribution, such as ``dims``.

    Examples
    --------
    >>> design = ph.Design("ozone ~ .", ph.datasets.ozone(), degree=2)
    >>> with pm.Model():
    ...     gamma = ph.Heredity("gamma", design.space)
    ...     y = ph.CollapsedNormal("y", gamma, design, observed=design.y)
    """

    rv_type = CollapsedNormalRV
    rv_op = staticmethod(random_variable)
    _family = family_of("gaussian")


class CollapsedProbit(_Collapsed):
    """A probit model whose coefficients are integrated out.

    The base coefficients are flat, and the others have a g-prior with unit variance. The step
    samples the exact posterior with latent variables of its own. The logp has no closed form: it
    is a fixed importance-sampling estimate, which the step uses only if the indicator also
    reaches something else. As for `CollapsedNormal`, draws are posterior predictive.

    Parameters
    ----------
    name : str
    gamma : tensor
        One indicator for each of ``design.space.terms``, usually a `Heredity` variable.
    design : Design
        With a response of 0 and 1, or with ``family="bernoulli"``.
    coef_prior : Intrinsic or GPrior
        The intrinsic prior has ``g = 2 n / p``.
    observed : array
        Zeros and ones, usually ``design.y``.
    **kwargs
        As for any PyMC distribution, such as ``dims``.
    """

    rv_type = CollapsedProbitRV
    rv_op = staticmethod(random_variable)
    _family = _PROBIT


@pm.distributions.distribution._support_point.register(CollapsedRV)  # noqa: SLF001
def _observed(op: CollapsedRV, rv: Any, rng: Any, size: Any, gamma: Any, response: Any) -> Any:
    return pt.zeros_like(rv) + response


@pm.logprob.abstract._logprob.register(CollapsedRV)  # noqa: SLF001
def _logp(op: CollapsedRV, values: Any, rng: Any, size: Any, gamma: Any, *_: Any, **__: Any) -> Any:
    return op.log_marginal(op.design, op.coef_prior, gamma, values[0])


@node_rewriter([CollapsedRV])
def _warn_of_prior_predictive(graph: Any, node: Any) -> None:
    """Change nothing, but speak up when a graph is compiled that draws gamma from its prior."""
    sources = ancestors(node.op.dist_params(node)[:1])
    if any(x.owner and isinstance(x.owner.op, HeredityRV) for x in sources):
        warn(
            f"{node.op.name} has no prior predictive distribution, as its priors are improper. "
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
