"""What a PyMC model says about one indicator variable, as a scorer for the walk."""

from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable

from pymc_heredity.errors import HeredityError, warn
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.model.block import Block, vectors_led_by
from pymc_heredity.model.collapsed import CollapsedRV
from pymc_heredity.model.compat import pm
from pymc_heredity.model.factors import Factors, FactorSum
from pymc_heredity.model.heredity import indicators, source_of
from pymc_heredity.priors.coefficient import Intrinsic
from pymc_heredity.priors.model import cells_of
from pymc_heredity.sampling.joint import JointChain
from pymc_heredity.search.scorers.logp import ITSELF, Logp, as_addend
from pymc_heredity.search.scorers.quadratic import new_quadratic
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.screening import new_proposal_weights
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import CONDITIONAL_LOGP, MEMOISED_LOGP, Budget

# There are no later rounds in which to make up for a frugal one.
_LEAST_SCORINGS = 10


class Target:
    """The factors of a model's logp that involve an indicator, apart from its own prior.

    Those that involve its coefficients are a `block`. Of the rest, the core scores the collapsed
    likelihoods, and whatever is left is added through its logp.

    Attributes
    ----------
    is_compiled : bool
        Whether the factors are exactly one collapsed likelihood.
    likelihood : variable or None
        The collapsed likelihood, if there is just one.
    others : list of str
        The other unknowns that the factors involve.
    """

    def __init__(
        self,
        model: Any,
        rv: Any,
        compile_kwargs: dict[str, Any] | None = None,
        point: dict[str, Any] | None = None,
    ) -> None:
        if rv not in indicators(model):
            raise HeredityError(f"{rv} is not a free ph.Heredity variable of the model.")
        if rv.ndim != 1:
            raise HeredityError(
                f"{rv.name} holds several models. Sampling needs a ph.Heredity variable for each."
            )
        value, factors = model.rvs_to_values[rv], Factors(model, compile_kwargs)
        self.name, self.space, self.prior = value.name, rv.owner.op.space, rv.owner.op.prior
        has_block = bool(vectors_led_by(model, rv))
        self.block = Block(factors, rv, point or model.initial_point()) if has_block else None
        joint = self.block.factors if self.block else []
        walked = [x for x in factors.involving([value]) if x is not rv and x not in joint]
        reached = walked + joint
        self.others = [x.name for x in factors.among(model.value_vars, reached) if x is not value]
        data = factors.among(model.data_vars, reached)
        self._shared = [x for x in data if isinstance(x, SharedVariable)]
        self._observed = {
            x.name: model.rvs_to_values[x] for x in model.observed_RVs if x in reached
        }

        collapsed = [x for x in walked if _is_collapsed_on(model, x, rv)]
        self.likelihood = collapsed[0] if len(collapsed) == 1 and not has_block else None
        self.is_compiled = self.likelihood is not None and len(reached) == 1
        # Only the walk's own scorer can have latent variables.
        collapsed.sort(key=lambda x: self._marginal_of(x).nuisance is None)
        self._main = collapsed.pop(0) if collapsed and not has_block else None
        self._added = [x for x in collapsed if self._marginal_of(x).nuisance is None]
        rest = [x for x in walked if x is not self._main and x not in self._added]
        self._rest = FactorSum(factors, rest, value, self.space.n_terms) if rest else None

    @property
    def budget(self) -> Budget:
        """How much work a draw may take."""
        if self._main is not None and (self._rest is None or self._rest.is_batched):
            budget = self._marginal_of(self._main).budget
            return budget._replace(scorings=max(budget.scorings, _LEAST_SCORINGS))
        return CONDITIONAL_LOGP if self.others else MEMOISED_LOGP

    @property
    def has_latent(self) -> bool:
        """Whether a chain carries unknowns of its own, which the model does not have."""
        return self._main is not None and self._marginal_of(self._main).nuisance is not None

    def marginal(self) -> Marginal | None:
        """Give the collapsed likelihood, with the response as it is now."""
        return None if self.likelihood is None else self._marginal_of(self.likelihood)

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

    def _marginal_of(self, likelihood: Any) -> Marginal:
        return likelihood.owner.op.marginal(self._observations(likelihood.name))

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
        """Make a chain on this target. With a block, its scores lack that."""
        if self._main is not None:
            scoring = self._marginal_of(self._main).new_scoring(rng)
        else:
            nothing = new_quadratic(np.zeros(self.space.n_terms + 1, int))
            scoring = Scoring(nothing, new_proposal_weights(self.space))
        return self._chain(scoring, settings, rng, keep_scored)

    def new_joint_chain(
        self, settings: Settings, rng: np.random.Generator
    ) -> tuple[Chain, JointChain]:
        """Make a chain of the block, and the walk that proposes its models."""
        assert self.block is not None
        scorer = new_quadratic(self.block.first)
        design = self.block.vectors[0].owner.op.design
        weights = marginal_of(design, Intrinsic()).proposal_weights
        walk = self._chain(Scoring(scorer, weights), settings, rng)
        return walk, JointChain(self.block, walk, scorer, settings.thin, rng)

    def condition(self, chain: Chain, point: dict[str, Any]) -> None:
        """Fix the other unknowns at `point`, which outdates all that the chain has scored."""
        if self._rest and self._rest.others:
            self._rest.condition(point)
            chain.forget(logp=True)

    def _chain(
        self,
        scoring: Scoring,
        settings: Settings,
        rng: np.random.Generator,
        keep_scored: bool = False,
    ) -> Chain:
        addends = [as_addend(self._marginal_of(x).new_scoring(rng).scorer) for x in self._added]
        if addends or (self._rest and self._rest.others):
            # A scan would know too little of the posterior.
            scoring = scoring._replace(jumps=scoring.jumps_given_thin)
        elif self._rest and scoring.surrogate and self.space.n_terms:
            scoring.surrogate.offsets[:] += self._effects(self._rest)
        if addends := addends + ([self._rest] if self._rest else []):
            scoring = scoring._replace(logp=Logp(addends, self.space.n_terms))
        return Chain(cells_of(self.prior, self.space), scoring, settings, rng, keep_scored)

    def _effects(self, factors: FactorSum) -> np.ndarray:
        """Give what each term alone adds to some factors, where that is finite."""
        base, terms = np.arange(0), np.arange(self.space.n_terms)
        with np.errstate(invalid="ignore"):
            effects = factors(base, terms) - factors(base, np.array([ITSELF]))
        return np.where(np.isfinite(effects), effects, 0)


def _is_collapsed_on(model: Any, factor: Any, rv: Any) -> bool:
    """Tell whether a factor is a collapsed likelihood of fixed data with `rv` as its indicator."""
    if factor not in model.observed_RVs or not isinstance(factor.owner.op, CollapsedRV):
        return False
    return factor.ndim == 1 and source_of(factor.owner.op.dist_params(factor.owner)[0]) is rv
