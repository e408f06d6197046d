"""The space of models between a base model and a full model."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from pymc_heredity.errors import HeredityError, check_choice, check_count, listing
from pymc_heredity.space import monomials
from pymc_heredity.space.counting import Census, take_census
from pymc_heredity.space.graph import TermGraph, ragged_rows
from pymc_heredity.space.labels import MAX_ORDER, Monomial, Vocabulary


@dataclass(frozen=True)
class SpaceSpec:
    """All that defines a space, as a small hashable value that survives JSON.

    The full model is the surface of order `degree` within `caps` or, without a degree, `terms`
    with their ancestors.
    """

    names: tuple[str, ...]
    heredity: str
    caps: tuple[int, ...]
    degree: int | None = None
    terms: tuple[Monomial, ...] = ()
    base: tuple[Monomial, ...] = ()
    exclude: tuple[Monomial, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Give the fields as JSON values."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "SpaceSpec":
        """Undo `to_json`."""

        def frozen(value: Any) -> Any:
            return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

        return cls(**{name: frozen(value) for name, value in saved.items()})


def check_degree(degree: object) -> int:
    """Return a valid polynomial degree."""
    checked = check_count("degree", degree)
    if checked > MAX_ORDER:
        raise HeredityError(f"degree={checked} is above the limit of {MAX_ORDER}.")
    return checked


class ModelSpace:
    """Every model between a base model and a full model that obeys heredity.

    Make one with `ModelSpace.polynomial`, or take ``Design(...).space``. Wherever a method takes
    a *model*, that is any iterable of term labels; base terms may be named or left out.

    Attributes
    ----------
    terms : tuple of str
        The labels of the selectable terms, by order. Indicator vectors follow this sequence.
    base : tuple of str
        The labels of the terms that are in every model.
    predictors : tuple of str
        The variables from which the terms are formed.
    heredity : {"strong", "weak"}
        Whether a term needs all its parents or one.
    """

    def __init__(self, _spec: SpaceSpec) -> None:
        self._spec = _spec
        self.heredity = check_choice("heredity", _spec.heredity, ("strong", "weak"))
        self.predictors = _spec.names
        self._vocabulary = Vocabulary(_spec.names)
        full = self._full_model()
        base = monomials.with_ancestors(monomials.as_rows(_spec.base, full.shape[1]))
        self._base_rows = base
        self._rows = full[monomials.find(base, full) < 0]
        self._graph = TermGraph.of(self._rows, self.heredity)
        self._whole: ModelSpace = self
        self._kept: np.ndarray | None = None

    @classmethod
    def polynomial(
        cls,
        names: Sequence[str],
        degree: int,
        heredity: str = "strong",
        base: Iterable[str] = (),
        exclude: Iterable[str] = (),
    ) -> "ModelSpace":
        """Make the space of a complete polynomial surface.

        Parameters
        ----------
        names : sequence of str
            The predictors.
        degree : int
            The highest order of a term.
        heredity : {"strong", "weak"}
            Whether a term needs all its parents or at least one.
        base : iterable of str
            Terms that are in every model, with their ancestors.
        exclude : iterable of str
            Terms that are in no model, with their descendants.

        Returns
        -------
        ModelSpace

        Examples
        --------
        >>> space = ph.ModelSpace.polynomial(["a", "b"], 2)
        >>> space.terms
        ('a', 'b', 'a^2', 'a:b', 'b^2')
        >>> space.count()
        13
        """
        listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
        if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
            raise HeredityError(f"names must be a list of predictor names, not {names!r}.")
        if len(set(listed)) < len(listed):
            repeated = sorted({name for name in listed if listed.count(name) > 1})
            raise HeredityError(f"Predictor names must differ; repeated: {listing(repeated)}.")
        degree = check_degree(degree)
        vocabulary = Vocabulary(listed)
        spec = SpaceSpec(
            names=tuple(map(str, listed)),
            heredity=heredity,
            caps=(degree,) * len(listed),
            degree=degree,
            base=tuple(vocabulary.parse_all(base)),
            exclude=tuple(vocabulary.parse_all(exclude)),
        )
        return cls(spec)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The labels of the selectable terms."""
        return tuple(map(self._vocabulary.label, monomials.as_monomials(self._rows)))

    @cached_property
    def base(self) -> tuple[str, ...]:
        """The labels of the terms that are in every model."""
        return tuple(map(self._vocabulary.label, monomials.as_monomials(self._base_rows)))

    def count(self) -> int:
        """Count the models exactly.

        Returns
        -------
        int

        Raises
        ------
        HeredityError
            At once, if counting is infeasible, as for four predictors at degree 4.
        """
        if self._census is None:
            raise HeredityError(
                f"Counting the models of these {len(self._graph):,} terms is infeasible. "
                "Sampling does not need the count."
            )
        return self._census.count

    def models(self) -> Iterator[tuple[str, ...]]:
        """Yield every model, lazily, starting with the base model.

        Yields
        ------
        tuple of str
            The model's selectable terms.
        """
        return map(self._labels, self._graph.models())

    def addable(self, model: Iterable[str]) -> tuple[str, ...]:
        """List the terms that can each be added to a model.

        Parameters
        ----------
        model : iterable of str
            A model of this space.

        Returns
        -------
        tuple of str
        """
        gamma = self._member(model)
        return self._labels(self._graph.eligible(gamma) & ~gamma)

    def removable(self, model: Iterable[str]) -> tuple[str, ...]:
        """List the terms that can each be removed from a model.

        Parameters
        ----------
        model : iterable of str
            A model of this space.

        Returns
        -------
        tuple of str
        """
        return self._labels(self._graph.removable(self._member(model)))

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, ModelSpace)
            and (self.predictors, self.heredity) == (other.predictors, other.heredity)
            and np.array_equal(self._rows, other._rows)
            and np.array_equal(self._base_rows, other._base_rows)
        )

    def __hash__(self) -> int:
        return hash((self.predictors, self.heredity, len(self._graph)))

    def __repr__(self) -> str:
        base = f", base: {listing(self.base)}" if self.base else ""
        return (
            f"<ModelSpace: {len(self._graph):,} terms in {listing(self.predictors)}; "
            f"{self.heredity} heredity{base}>"
        )

    @cached_property
    def _census(self) -> Census | None:
        return take_census(self._graph)

    @property
    def _count_if_known(self) -> int | None:
        return None if self._census is None else self._census.count

    def _part(self, terms: np.ndarray) -> "ModelSpace":
        """Give the space of some terms and their ancestors, which remembers the `_whole`."""
        listed = monomials.as_monomials(self._rows[terms]) + monomials.as_monomials(self._base_rows)
        part = ModelSpace(replace(self._spec, degree=None, terms=tuple(listed), exclude=()))
        padding = (0, 0), (0, self._rows.shape[1] - part._rows.shape[1])
        rows = np.pad(part._rows, padding, constant_values=monomials.PAD)
        part._whole, part._kept = self, monomials.find(self._rows, rows)
        return part

    def _widened(self, models: sparse.csr_array) -> sparse.csr_array:
        """Give rows of indicators over the terms of the whole space."""
        if self._kept is None:
            return models
        return ragged_rows(self._kept[models.indices], models.indptr, len(self._whole._graph))

    def _narrowed(self, models: sparse.csr_array) -> sparse.csr_array:
        """Undo `_widened`, leaving out any other terms."""
        return models if self._kept is None else models[:, self._kept]

    def _full_model(self) -> np.ndarray:
        spec = self._spec
        if spec.degree is None:
            rows = monomials.with_ancestors(monomials.as_rows(spec.terms))
            rows = rows[(monomials.exponents(rows) <= np.array([*spec.caps, 0])[rows]).all(axis=1)]
        else:
            rows = monomials.surface(spec.caps, spec.degree)
        self._locate(rows, spec.exclude, "The excluded term {!r} is not in the full model.")
        for term in spec.exclude:
            rows = rows[~monomials.descends_from(rows, term)]
        self._locate(
            rows,
            spec.base,
            "The base term {!r} is not in the full model, or is excluded. Add it to the formula "
            "or raise the degree.",
        )
        return rows[:, : monomials.orders(rows).max(initial=1)]

    def _locate(self, rows: np.ndarray, terms: Sequence[Monomial], complaint: str) -> np.ndarray:
        """Find terms among rows, or raise `complaint` about the first that is absent."""
        width = rows.shape[1]
        at = monomials.find(rows, monomials.as_rows((term[:width] for term in terms), width))
        for term, position in zip(terms, at, strict=True):
            if position < 0 or len(term) > width:
                raise HeredityError(complaint.format(self._vocabulary.label(term)))
        return at

    def _positions(self, labels: Iterable[str]) -> np.ndarray:
        """Find labels among the selectable terms, passing over base terms."""
        base = set(monomials.as_monomials(self._base_rows))
        terms = [term for term in self._vocabulary.parse_all(labels) if term not in base]
        return self._locate(self._rows, terms, "The term {!r} is not in this space.")

    def _indicators(self, model: Iterable[str]) -> np.ndarray:
        gamma = np.zeros(len(self._graph), dtype=bool)
        gamma[self._positions(model)] = True
        return gamma

    def _member(self, model: Iterable[str]) -> np.ndarray:
        gamma = self._indicators(model)
        self._check_heredity(gamma)
        return gamma

    def _check_heredity(self, gamma: np.ndarray) -> None:
        orphans = (gamma & ~self._graph.eligible(gamma)).any(axis=tuple(range(gamma.ndim - 1)))
        if orphans.any():
            raise HeredityError(
                f"The model breaks {self.heredity} heredity: add the parents of "
                f"{listing(self._labels(orphans))}."
            )

    def _labels(self, gamma: np.ndarray) -> tuple[str, ...]:
        return tuple(compress(self.terms, gamma.tolist()))


@lru_cache(maxsize=4)
def space_of(spec: SpaceSpec) -> ModelSpace:
    """Build a space, or reuse it: a large one takes a second."""
    return ModelSpace(spec)
