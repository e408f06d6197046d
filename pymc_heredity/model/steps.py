"""Step methods that put the walk inside ``pm.sample``."""

from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, ClassVar

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.model.block import Block, coefficient_vectors, leader_of, vectors_led_by
from pymc_heredity.model.coefficients import CoefficientsRV
from pymc_heredity.model.compat import ChainHook, pm, quiet_constant_indicators
from pymc_heredity.model.factors import Factors
from pymc_heredity.model.heredity import HeredityRV, indicators
from pymc_heredity.model.movers import CoefficientMover, IndicatorMover, JointMover
from pymc_heredity.model.target import Target
from pymc_heredity.search.runtime.jit import announcing_compilation
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.settings import Settings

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
        [rv] = _leaders(_variables(vars, model), model)
        self._settings = Settings.checked(self._jumps or jumps, posterior_weight, thin)
        vectors = vectors_led_by(model, rv)
        self._new_mover: Callable[[Settings, np.random.Generator], Any]
        if rv in vectors:
            block = Block(
                Factors(model, compile_kwargs), rv, initial_point or model.initial_point()
            )
            self._new_mover = partial(CoefficientMover, block)
        else:
            target = Target(model, rv, compile_kwargs, initial_point)
            target.warn_if_reobserved()
            self._new_mover = partial(JointMover if vectors else IndicatorMover, target)
        self.vars = [model.rvs_to_values[x] for x in dict.fromkeys([rv, *vectors])]
        self.var_names = tuple(x.name for x in self.vars)
        self._start_chain(pm.util.get_random_generator(rng))
        quiet_constant_indicators()
        # Compile once here, and not in each worker.
        with announcing_compilation(True):
            self._new_mover(self._settings, self.rng)

    # help() and the API reference take a class's signature from here.
    @wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        model = pm.modelcontext(kwargs.get("model"))
        given, kwargs["blocked"] = _variables(vars, model), False
        # pm.sample gives a point, and the value variables that no other step took.
        has_point = kwargs.pop("initial_point", None) is not None
        if has_point and isinstance(vars, list) and set(vars) <= set(model.value_vars):
            _check_together(given, model)
        return super().__new__(cls, _leaders(given, model), **kwargs)

    def _start_chain(self, rng: Any) -> None:
        """Forget any earlier chain, and take this generator."""
        self.rng = pm.util.get_random_generator(rng, copy=False)
        self.tune = True
        self._mover: Any = None

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Make one draw's jumps from `point`."""
        if self._mover is None:
            self._mover = self._new_mover(self._settings, self.rng)
        moved, draws = self._mover(point, self.tune)
        return {**point, **moved}, [{name: values[0] for name, values in draws.stats().items()}]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_mover": None}

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Any:
        """Tell PyMC which variables this step can take."""
        ours = isinstance(var.owner and var.owner.op, HeredityRV | CoefficientsRV)
        return _compound.Competence.IDEAL if ours else _compound.Competence.INCOMPATIBLE


def _variables(given: Any, model: Any) -> list[Any]:
    if given is None:
        given = indicators(model) + coefficient_vectors(model)
        if not given:
            raise HeredityError("The model has no ph.Heredity variable for this step.")
    given = given if isinstance(given, list | tuple) else [given]
    return [model.values_to_rvs.get(variable, variable) for variable in given]


def _leaders(given: list[Any], model: Any) -> list[Any]:
    """Give a variable for each step that is needed. Coefficients go with their indicator."""
    vectors = coefficient_vectors(model)
    return list(dict.fromkeys(leader_of(model, x) if x in vectors else x for x in given))


def _check_together(given: list[Any], model: Any) -> None:
    for vector in coefficient_vectors(model):
        if (vector in given) != ((leader := leader_of(model, vector)) in given):
            raise HeredityError(
                f"{leader.name} and {vector.name} must move together, but another step has one of "
                "them. List the variables of your own steps, as in pm.NUTS([intercept]), or pass "
                "their options to pm.sample, as in pm.sample(target_accept=0.9)."
            )


class HeredityMetropolis(_Step):
    """A mixture of all the kinds of jump: the default step for `Heredity` and `Coefficients`.

    The compiled core scores the collapsed likelihoods, and any other factor is added through its
    logp. An indicator's `Coefficients` move with it, and the unknowns beside them in a likelihood,
    such as an intercept, shift to make room.

    The statistics of a draw count its ``jumps`` and, for each kind, those ``local_proposed`` and
    ``local_accepted``, and so on. A jump is accepted if it changed the model.

    Parameters
    ----------
    vars : variable or list, optional
        By default every `Heredity` and `Coefficients` variable of the model.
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
        As for PyMC's own steps. `blocked` has no effect.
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
