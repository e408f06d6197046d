"""Step methods that put the walk inside ``pm.sample``."""

from collections.abc import Mapping
from functools import wraps
from typing import Any, ClassVar

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.model.compat import ChainHook, pm, quiet_constant_indicators
from pymc_heredity.model.heredity import HeredityRV
from pymc_heredity.model.target import Target, indicators
from pymc_heredity.search.runtime.jit import announcing_compilation
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import Thinning

_compound = pm.step_methods.compound


class _Step(ChainHook, _compound.BlockedStep):  # type: ignore[name-defined]
    """The machinery of all four steps, which differ only in the frequencies of their jumps."""

    # PyMC then makes a step for each variable.
    default_blocked = False
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: (np.int64, []) for name in Draws.empty(0, 0).stats()
    }
    _state_class = _compound.StepMethodState
    _jumps: ClassVar[Mapping[str, float] | None] = None

    def __init__(
        self,
        vars: Any = None,
        *,
        jumps: Mapping[str, float] | None = None,
        posterior_weight: float = 0.5,
        thin: int | str = "auto",
        model: Any = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = False,
    ) -> None:
        if jumps is not None and self._jumps is not None:
            raise HeredityError("Only HeredityMetropolis mixes jumps.")
        model = pm.modelcontext(model)
        [rv] = _variables(vars, model)
        self._settings = Settings.checked(self._jumps or jumps, posterior_weight, thin)
        self._target = Target(model, rv, compile_kwargs)
        self._target.warn_if_reobserved()
        self.vars = [model.rvs_to_values[rv]]
        self.var_names = (self._target.name,)
        self._start_chain(pm.util.get_random_generator(rng))
        quiet_constant_indicators()
        # Compile once here, and not in each worker.
        with announcing_compilation(True):
            self._target.new_chain(self._settings, self.rng).compile()

    # help() and the API reference take a class's signature from here.
    @wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        kwargs["blocked"] = False
        return super().__new__(cls, _variables(vars, kwargs.get("model")), **kwargs)

    def _start_chain(self, rng: Any) -> None:
        """Forget any earlier chain, and take this generator."""
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self.tune = True
        self._thinning = Thinning(self._settings.thin, self._target.budget)
        self._chain: Chain | None = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Make one draw's jumps from `point`."""
        target, is_first = self._target, self._chain is None
        if self._chain is None:
            self._chain = target.new_chain(self._settings, self.rng)
        chain, gamma = self._chain, point[target.name] != 0
        if not np.array_equal(gamma, chain.gamma):
            # The chain's latent variables belong to the model that it left, and would bias it.
            if not is_first and target.has_latent:
                raise HeredityError(
                    f"Another step moved {target.name}, but steps cannot share the latent "
                    "variables of CollapsedProbit. Use one step, such as "
                    'ph.HeredityMetropolis(jumps={"local": 0.9, "global": 0.1}).'
                )
            target.space.check_heredity(gamma)
            chain.gamma[:] = gamma
        target.condition(chain, point)
        draws = chain.run(1, self._thinning.thin)
        if self.tune:
            self._thinning.observe(draws, chain.n_scored)
        stats = {name: values[0] for name, values in draws.stats().items()}
        return {**point, target.name: draws.gamma[0].astype(np.int64)}, [stats]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_chain": None}

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Any:
        """Tell PyMC which variables this step can take."""
        ours = isinstance(var.owner and var.owner.op, HeredityRV)
        return _compound.Competence.IDEAL if ours else _compound.Competence.INCOMPATIBLE


def _variables(given: Any, model: Any) -> list[Any]:
    model = pm.modelcontext(model)
    if given is None:
        given = indicators(model)
        if not given:
            raise HeredityError("The model has no ph.Heredity variable for this step.")
    given = given if isinstance(given, list | tuple) else [given]
    return [model.values_to_rvs.get(variable, variable) for variable in given]


class HeredityMetropolis(_Step):
    """A mixture of all the kinds of jump: the default step for `Heredity`.

    If the indicator reaches nothing but one collapsed likelihood, the compiled core scores models.
    In any other model they are scored through the model's own logp.

    The statistics of a draw count its ``jumps`` and, for each kind, those ``local_proposed`` and
    ``local_accepted``, and so on. A jump is accepted if it changed the model.

    Parameters
    ----------
    vars : variable or list, optional
        By default every `Heredity` variable of the model.
    jumps : mapping, optional
        The frequency of each kind of jump: local, intermediate, global, ancestry, swap and scan.
        The default suits the likelihood. The paper's mixture is
        ``{"local": 0.5, "intermediate": 0.4, "global": 0.1}``.
    posterior_weight : float
        How far local and intermediate proposals follow the posterior (1) and not chance (0).
    thin : int or "auto"
        The jumps per draw. ``"auto"`` raises it during tuning until draws are nearly independent.
    model : pymc.Model, optional
        By default the one in context.
    rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. `initial_point` and `blocked` have no effect.
    """

    name = "heredity_metropolis"


class LocalJump(_Step):
    """Add or remove one term, proposing neighbours by their posterior probability.

    Parameters
    ----------
    vars, posterior_weight, thin, model, rng, initial_point, compile_kwargs, blocked
        As for `HeredityMetropolis`.
    """

    name = "local_jump"
    _jumps: ClassVar[Mapping[str, float]] = {"local": 1}


class IntermediateJump(_Step):
    """Make a local proposal within each order in turn, and accept or reject them together.

    Parameters
    ----------
    vars, posterior_weight, thin, model, rng, initial_point, compile_kwargs, blocked
        As for `HeredityMetropolis`.
    """

    name = "intermediate_jump"
    _jumps: ClassVar[Mapping[str, float]] = {"intermediate": 1}


class GlobalJump(_Step):
    """Propose a whole model from the prior. Alone, this suits only small spaces.

    Parameters
    ----------
    vars, thin, model, rng, initial_point, compile_kwargs, blocked
        As for `HeredityMetropolis`.
    """

    name = "global_jump"
    _jumps: ClassVar[Mapping[str, float]] = {"global": 1}


pm.step_methods.STEP_METHODS.append(HeredityMetropolis)
