"""What a PyMC model says about one indicator variable, as a scorer for the walk."""

from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import ancestors
from pytensor.scalar.basic import Identity

from pymc_heredity.errors import HeredityError, warn
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.model.collapsed import CollapsedRV
from pymc_heredity.model.compat import pm
from pymc_heredity.model.heredity import HeredityRV
from pymc_heredity.priors.model import cells_of
from pymc_heredity.search.scorers.logp import Logp
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.screening import new_proposal_weights
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import CONDITIONAL_LOGP, MEMOISED_LOGP, Budget


def indicators(model: Any) -> list[Any]:
    """List a model's free `Heredity` variables."""
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, HeredityRV)]


class Target:
    """The factors of a model's logp that involve an indicator, apart from its own prior.

    Attributes
    ----------
    is_compiled : bool
        Whether those factors are exactly one collapsed likelihood, which the core can score.
    others : list of str
        The other unknowns that the factors involve.
    """

    def __init__(self, model: Any, rv: Any, compile_kwargs: dict[str, Any] | None = None) -> None:
        if rv not in indicators(model):
            raise HeredityError(f"{rv} is not a free ph.Heredity variable of the model.")
        if rv.ndim != 1:
            raise HeredityError(
                f"{rv.name} holds several models. Sampling needs a ph.Heredity variable for each."
            )
        value = model.rvs_to_values[rv]
        self.name, self.space, self.prior = value.name, rv.owner.op.space, rv.owner.op.prior

        # The logp graph shows every route from the indicator, including those through transforms.
        factors = [x for x in model.basic_RVs + model.potentials if x is not rv]
        logps = model.logp(vars=factors, sum=False) if factors else []
        reached = {
            x: logp for x, logp in zip(factors, logps, strict=True) if value in ancestors([logp])
        }
        inputs = set(ancestors(reached.values()))
        others = [other for other in model.value_vars if other in inputs and other is not value]
        self.others = [other.name for other in others]
        self._shared = [x for x in model.data_vars if x in inputs and isinstance(x, SharedVariable)]
        self._observed = {
            x.name: model.rvs_to_values[x] for x in model.observed_RVs if x in reached
        }

        collapsed = [x for x in reached if _is_collapsed_on(model, x, rv)]
        self.likelihood = collapsed[0] if len(collapsed) == 1 else None
        self.is_compiled = self.likelihood is not None and len(reached) == 1 and not others
        if not self.is_compiled:
            total = sum((logp.sum() for logp in reached.values()), start=pm.math.constant(0.0))
            options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
            self._logp = pm.pytensorf.compile([value, *others], total, **options)
            self._logp.trust_input = True
            self._dtypes = [other.dtype for other in others]
        self._values: list[np.ndarray] = []

    @property
    def budget(self) -> Budget:
        """How much work a draw may take."""
        if self.is_compiled and (marginal := self.marginal()):
            return marginal.budget
        return CONDITIONAL_LOGP if self.others else MEMOISED_LOGP

    @property
    def has_latent(self) -> bool:
        """Whether a chain carries unknowns of its own, which the model does not have."""
        return bool(self.is_compiled and (marginal := self.marginal()) and marginal.nuisance)

    def marginal(self) -> Marginal | None:
        """Give the collapsed likelihood, with the response as it is now."""
        if self.likelihood is None:
            return None
        return self.likelihood.owner.op.marginal(self._observations(self.likelihood.name))

    def data(self) -> dict[str, dict[str, np.ndarray]]:
        """Give the factors' data as they are now, by the groups in which ``pm.sample`` has them."""
        observed = {}
        for name in self._observed:
            with suppress(TypeError):  # PyMC does not record symbolic observations either.
                observed[name] = self._observations(name)
        constant = {x.name: x.get_value() for x in self._shared}
        return {"observed_data": observed, "constant_data": constant}

    def _observations(self, name: str) -> np.ndarray:
        return pm.pytensorf.extract_obs_data(self._observed[name])

    def warn_if_reobserved(self) -> None:
        """Warn if the likelihood's draws would follow another response than its logp does."""
        if self.likelihood is None:
            return
        node = self.likelihood.owner
        given = node.op.dist_params(node)[1].eval(mode="FAST_COMPILE")
        if not np.array_equal(given, self._observations(self.likelihood.name)):
            warn(
                f"{self.likelihood.name} was given new observations after it was made. Sampling "
                "uses them, but pm.sample_posterior_predictive would use the old ones. Use "
                "ph.add_posterior_predictive, or observe a pm.Data."
            )

    def new_chain(
        self, settings: Settings, rng: np.random.Generator, keep_scored: bool = False
    ) -> Chain:
        """Make a chain on this target."""
        if (marginal := self.marginal()) and self.is_compiled:
            scoring = marginal.new_scoring(rng)
        else:
            weights = marginal.proposal_weights if marginal else new_proposal_weights(self.space)
            logp = Logp(lambda gamma: self._logp(gamma, *self._values), self.space.n_terms)
            scoring = Scoring(logp.callback, weights, python=logp)
        return Chain(cells_of(self.prior, self.space), scoring, settings, rng, keep_scored)

    def condition(self, chain: Chain, point: dict[str, Any]) -> None:
        """Fix the other unknowns at `point`, which outdates all that the chain has scored."""
        if self.others:
            pairs = zip(self.others, self._dtypes, strict=True)
            self._values = [np.array(point[name], dtype=dtype) for name, dtype in pairs]
            chain.forget()


def _is_collapsed_on(model: Any, factor: Any, rv: Any) -> bool:
    """Tell whether a factor is a collapsed likelihood of fixed data with `rv` as its indicator."""
    if factor not in model.observed_RVs or not isinstance(factor.owner.op, CollapsedRV):
        return False
    gamma = factor.owner.op.dist_params(factor.owner)[0]
    while gamma.owner and _is_copy(gamma.owner.op):
        gamma = gamma.owner.inputs[0]
    return factor.ndim == 1 and gamma is rv


def _is_copy(op: Any) -> bool:
    """Recognise what ``pm.Deterministic`` wraps a variable in."""
    return isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity)
