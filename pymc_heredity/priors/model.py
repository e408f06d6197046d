"""Priors on the model space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from pymc_heredity.errors import HeredityError, check_flag, check_number, listing
from pymc_heredity.priors.cells import Cells, common_refinement
from pymc_heredity.space import monomials
from pymc_heredity.space.model_space import ModelSpace, check_space
from pymc_heredity.space.monomials import distinct_rows
from pymc_heredity.space.space import Space

# Beyond this, differences of log-gamma values lose the eighth digit.
_MAX_HYPERPARAMETER = 1e7
_ROUNDING = 1e-14


class _ByGroup(Mapping[Any, float | str]):
    """A hashable mapping, so that priors with per-group values stay frozen."""

    def __init__(self, values: Mapping[Any, float | str]) -> None:
        self._values = dict(values)

    def __getitem__(self, key: Any) -> float | str:
        return self._values[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


class ModelPrior(ABC):
    """A probability for every model of a space."""

    def logp(self, space: ModelSpace, model: Iterable[str]) -> float:
        """Give the log prior probability of a model.

        Parameters
        ----------
        space : ModelSpace
        model : iterable of str
            Term labels.

        Returns
        -------
        float
            ``-inf`` if the model breaks heredity.
        """
        terms = check_space(space)
        return cells_of(self, terms).logp(terms.indicators(model))

    @abstractmethod
    def _cells(self, space: Space) -> Cells: ...


@lru_cache(maxsize=12)
def cells_of(prior: ModelPrior, space: Space) -> Cells:
    """Lay a prior over a space."""
    return prior._cells(space)  # noqa: SLF001


def names_terms(prior: ModelPrior) -> bool:
    """Tell whether a prior has values for single terms, and so tells predictors apart."""
    mappings = [value for value in vars(prior).values() if isinstance(value, Mapping)]
    return any(isinstance(key, str) for mapping in mappings for key in mapping)


def check_model_prior(prior: object) -> ModelPrior:
    """Return `prior` if it is a model prior."""
    if not isinstance(prior, ModelPrior):
        raise HeredityError(
            "prior must be a model prior: HUP(), HIP(), HOP(), HLP(), HTP() or EPP(), with the "
            f"parentheses, or a MixturePrior of them. Got {prior!r}."
        )
    return prior


@dataclass(frozen=True)
class EPP(ModelPrior):
    """The equal probability prior: every model of the space is as likely as any other.

    Where the space cannot be counted (see `ModelSpace.count`), `logp` is 0 for every model and
    the prior cannot be drawn from. Posterior probabilities do not depend on that constant.
    """

    def __str__(self) -> str:
        return "EPP"

    def _cells(self, space: Space) -> Cells:
        log_count = 0.0 if space.census is None else math.log(space.census.count)
        return replace(cells_of(HIP(1, 1), space), uniform=-log_count)


@dataclass(frozen=True)
class _Hierarchical(ModelPrior):
    a: float | Mapping[Any, float] = 1
    b: float | str | Mapping[Any, float | str] = "ch"

    _exchangeable: ClassVar[bool] = True
    _keyed_by: ClassVar[str]

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            value = getattr(self, name)
            if isinstance(value, Mapping):
                value = _ByGroup({self._key(k): _hyper(name, v) for k, v in value.items()})
            else:
                value = _hyper(name, value)
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        penalty = ",parent_penalty" if self._penalised else ""
        return f"{type(self).__name__}({self.a},{self.b}{penalty})"

    @property
    def _penalised(self) -> bool:
        return False

    @abstractmethod
    def _features(self, rows: np.ndarray) -> np.ndarray:
        """Give a row for each term; terms with equal rows form a group."""

    def _key(self, key: Any) -> Hashable:
        """Put a user's key for a group in standard form."""
        if isinstance(key, tuple) and all(isinstance(k, int | np.integer) for k in key):
            return tuple(map(int, key))
        if isinstance(key, int | np.integer):
            return int(key)
        raise HeredityError(f"{type(self).__name__} takes values by {self._keyed_by}, not {key!r}.")

    def _key_of(self, features: list[int]) -> Hashable:
        return features[0] if len(features) == 1 else tuple(features)

    def _per_term(self, name: str, space: Space, features: np.ndarray) -> np.ndarray:
        """Give hyperparameter `name` for each term, with 0 standing for "ch"."""
        value, default = getattr(self, name), getattr(_Hierarchical, name)
        if not isinstance(value, Mapping):
            return np.full(len(features), _number(value))
        values = np.full(len(features), _number(default))
        groups, group = distinct_rows(features)
        keys = [self._key_of(row) for row in groups.tolist()]
        # A term's own value overrides its group's.
        for key in sorted(value, key=lambda key: isinstance(key, str)):
            if isinstance(key, str) and len(at := space.positions([key])):
                values[at] = _number(value[key])
            elif key in keys:
                values[group == keys.index(key)] = _number(value[key])
            else:
                raise HeredityError(
                    f"{type(self).__name__} has a value of {name} for {key!r}, which is not "
                    f"selectable in this space. Its groups are: {listing(keys)}."
                )
        return values

    def _cells(self, space: Space) -> Cells:
        graph = space.graph
        features = self._features(space.rows)
        a, b = (self._per_term(name, space, features) for name in ("a", "b"))
        kinds, kind = distinct_rows(np.column_stack([distinct_rows(features)[1], a, b]))

        missing = np.arange(graph.n_parents.max(initial=0) + 1)
        possible = missing <= np.minimum(graph.may_miss, graph.n_parents)[:, None]
        slot = kind[:, None] * len(missing) + missing * self._penalised
        slots, cell = np.unique(slot[possible], return_inverse=True)
        cell_of = np.full(possible.shape, len(slots), dtype=np.int32)
        cell_of[possible] = cell

        group, a, b = kinds[slots // len(missing)].T
        if self._exchangeable:
            start = np.arange(len(slots))
            stop = start + 1
        else:
            start, stop = np.searchsorted(group, group), np.searchsorted(group, group, "right")
        stop = np.where(b == 0, stop, start)
        penalty = 2 * (slots % len(missing))
        return Cells(graph, cell_of, a.copy(), b + penalty, start, stop, self._exchangeable)


@dataclass(frozen=True)
class _Penalisable(_Hierarchical):
    parent_penalty: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        penalty = check_flag("parent_penalty", self.parent_penalty)
        object.__setattr__(self, "parent_penalty", penalty)

    @property
    def _penalised(self) -> bool:
        return self.parent_penalty


def _hyper(name: str, value: object) -> float | str:
    if name == "b" and isinstance(value, str):
        if value != "ch":
            raise HeredityError(f'b must be a positive number or "ch", not {value!r}.')
        return value
    number = check_number(name, value, 0, _MAX_HYPERPARAMETER)
    return int(number) if number.is_integer() else number


def _number(value: float | str) -> float:
    return 0.0 if value == "ch" else float(value)


@dataclass(frozen=True)
class HUP(_Hierarchical):
    """The hierarchical uniform prior: all eligible terms share one Beta(a, b) probability.

    Parameters
    ----------
    a : float
    b : float or "ch"
        ``"ch"`` is the number of selectable terms.
    """

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), 1), dtype=np.int64)

    def _key(self, key: Any) -> Hashable:
        raise HeredityError("HUP has one group, so a and b take one value each.")

    def _per_term(self, name: str, space: Space, features: np.ndarray) -> np.ndarray:
        values = super()._per_term(name, space, features)
        return np.where(values == 0, len(values), values)


@dataclass(frozen=True)
class HIP(_Penalisable):
    """The hierarchical independence prior: an eligible term is in with probability a / (a + b).

    Parameters
    ----------
    a : float or mapping
    b : float, "ch" or mapping
        ``"ch"`` is the number of eligible terms of the same order. A mapping gives values by
        term label or by order; other terms keep ``a=1`` and ``b="ch"``.
    parent_penalty : bool
        Under weak heredity, use ``b + 2 m`` for a term with ``m`` parents missing.
    """

    _exchangeable = False
    _keyed_by = "term label or order"

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return monomials.orders(rows)[:, None]

    def _key(self, key: Any) -> Hashable:
        return key if isinstance(key, str) else super()._key(key)


@dataclass(frozen=True)
class HOP(_Hierarchical):
    """The hierarchical order prior: eligible terms of one order share a Beta(a, b) probability.

    Parameters
    ----------
    a : float or mapping
    b : float, "ch" or mapping
        ``"ch"`` is the number of eligible terms in the group. A mapping gives values by order,
        as in ``b={1: 1, 2: "ch"}``; other groups keep ``a=1`` and ``b="ch"``.
    """

    _keyed_by = "order"

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return monomials.orders(rows)[:, None]


@dataclass(frozen=True)
class HLP(_Penalisable):
    """The hierarchical length prior: as `HOP`, with a group for each order and length.

    A term's length is its number of distinct predictors.

    Parameters
    ----------
    a : float or mapping
    b : float, "ch" or mapping
        As for `HOP`. A mapping's keys are ``(order, length)``: squares are ``(2, 1)``.
    parent_penalty : bool
        Under weak heredity, split each group by the number ``m`` of parents missing, and use
        ``b + 2 m``.
    """

    _keyed_by = "(order, length)"

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([monomials.orders(rows), monomials.starts_factor(rows).sum(axis=1)])


@dataclass(frozen=True)
class HTP(_Penalisable):
    """The hierarchical type prior: as `HOP`, with a group for each type.

    A term's type is its sorted exponents. HTP and `HLP` are the same up to degree 3.

    Parameters
    ----------
    a : float or mapping
    b : float, "ch" or mapping
        As for `HOP`. A mapping's keys are types: ``(2,)`` for squares, ``(1, 1)`` for two-way
        interactions.
    parent_penalty : bool
        Under weak heredity, split each group by the number ``m`` of parents missing, and use
        ``b + 2 m``.
    """

    _keyed_by = "type, such as (1, 1)"

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return np.sort(monomials.exponents(rows), axis=1)

    def _key(self, key: Any) -> Hashable:
        standard = super()._key(key)
        return tuple(sorted(standard)) if isinstance(standard, tuple) else (standard,)

    def _key_of(self, features: list[int]) -> Hashable:
        return tuple(exponent for exponent in features if exponent)


@dataclass(frozen=True, init=False)
class MixturePrior(ModelPrior):
    """A weighted average of model priors, so that the data choose among them.

    A model's probability is the sum over the parts of a part's weight times the probability that
    it gives the model. `summary` reports each part's posterior weight.

    Parameters
    ----------
    priors : sequence of model priors
        Mixtures among them are flattened, and equal parts are merged. `EPP` can be a part only in
        a space that can be counted (see `ModelSpace.count`).
    weights : sequence of float, optional
        One for each prior, by default equal. They are scaled to sum to one, and a part with a
        weight of zero is dropped.

    Examples
    --------
    >>> print(ph.MixturePrior([ph.HOP(1, "ch"), ph.HOP(1, 1)], [9, 1]))
    MixturePrior([HOP(1,ch), HOP(1,1)], [0.9, 0.1])
    """

    priors: tuple[ModelPrior, ...]
    weights: tuple[float, ...]

    def __init__(
        self, priors: Iterable[ModelPrior], weights: Iterable[float] | None = None
    ) -> None:
        parts = _listed("priors", priors, "[HOP(), HOP(1, 1)]")
        if not parts:
            raise HeredityError("MixturePrior needs at least one prior, but priors is empty.")
        merged: dict[ModelPrior, Fraction] = {}
        for part, weight in zip(parts, _checked_weights(weights, len(parts)), strict=True):
            if not isinstance(part, ModelPrior):
                raise HeredityError(
                    "Each part of a MixturePrior must be a model prior such as HOP(), with the "
                    f"parentheses. Got {part!r}."
                )
            for inner, share in weighted_parts(part):
                merged[inner] = merged.get(inner, 0) + Fraction(weight) * Fraction(share)
        total = sum(merged.values(), Fraction())
        # Scaling twice could move the last digit, and a saved or printed prior must read back.
        scale = 1 if abs(total - 1) < _ROUNDING else total
        kept = {part: w for part, weight in merged.items() if (w := float(weight / scale))}
        object.__setattr__(self, "priors", tuple(kept))
        object.__setattr__(self, "weights", tuple(kept.values()))

    def __str__(self) -> str:
        are_default = set(self.weights) == {1 / len(self.weights)}
        weights = "" if are_default else f", {list(self.weights)}"
        return f"MixturePrior([{', '.join(map(str, self.priors))}]{weights})"

    def _cells(self, space: Space) -> Cells:
        parts = tuple(cells_of(prior, space) for prior in self.priors)
        if len(parts) == 1:
            return parts[0]
        if EPP() in self.priors and space.census is None:
            raise HeredityError(
                "EPP cannot be part of a MixturePrior in a space too large to count: the "
                "probability that it gives each model is unknown. Use HIP(1, 1) in its place."
            )
        return replace(common_refinement(parts), parts=parts, weights=self.weights)


def weighted_parts(prior: ModelPrior) -> list[tuple[ModelPrior, float]]:
    """Give a mixture's parts with their weights. Any other prior is its own only part."""
    if isinstance(prior, MixturePrior):
        return list(zip(prior.priors, prior.weights, strict=True))
    return [(prior, 1.0)]


def _listed(name: str, values: Any, example: str) -> list[Any]:
    # A set has no order to pair by, and a mapping would silently lose its values.
    is_misleading = isinstance(values, str | bytes | Mapping | Set)
    if is_misleading or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        raise HeredityError(
            f"MixturePrior takes its {name} as a list, such as {example}, not {values!r}."
        )
    return list(values)


def _checked_weights(weights: Iterable[float] | None, n_priors: int) -> list[float]:
    given = [1] * n_priors if weights is None else _listed("weights", weights, "[0.9, 0.1]")
    if len(given) != n_priors:
        raise HeredityError(
            f"MixturePrior needs one weight for each prior: it got {len(given)} for {n_priors}."
        )
    numbers = [check_number("Each weight of a MixturePrior", x, closed=True) for x in given]
    if not any(numbers):
        raise HeredityError("The weights of a MixturePrior are all zero; one must be positive.")
    return numbers


STANDARD_PRIORS: dict[str, ModelPrior] = {
    str(prior): prior
    for prior in (EPP(), *(kind(1, b) for kind in (HUP, HIP, HOP, HLP, HTP) for b in (1, "ch")))
}
"""The eleven priors that the paper compares, by label."""
