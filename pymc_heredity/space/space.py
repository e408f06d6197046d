"""A space as the rest of the package sees it. A term is numbered by its position in `rows`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pymc_heredity.errors import HeredityError, check_choice, check_count, listing
from pymc_heredity.space import monomials
from pymc_heredity.space.capped import count_capped
from pymc_heredity.space.counting import Census, take_census
from pymc_heredity.space.graph import TermGraph
from pymc_heredity.space.labels import MAX_ORDER, Monomial, Vocabulary

HEREDITIES = "strong", "weak"


@dataclass(frozen=True)
class SpaceSpec:
    """All that defines a space, as a small hashable value that survives JSON.

    The full model is the surface of order `degree` within `caps` or, without a degree, `terms`
    with their ancestors. `curves` has each predictor's number of spline levels, if any has some.
    They are terms like the powers that would follow its highest, and `base_curves` says how many
    are in every model. `max_size` caps a model's selectable terms, and so restricts every prior
    that is laid over the space.
    """

    names: tuple[str, ...]
    heredity: str
    caps: tuple[int, ...]
    degree: int | None = None
    terms: tuple[Monomial, ...] = ()
    base: tuple[Monomial, ...] = ()
    exclude: tuple[Monomial, ...] = ()
    curves: tuple[int, ...] = ()
    base_curves: tuple[int, ...] = ()
    max_size: int | None = None


def check_degree(degree: object) -> int:
    """Return a valid polynomial degree."""
    checked = check_count("degree", degree)
    if checked > MAX_ORDER:
        raise HeredityError(f"degree={checked} is above the limit of {MAX_ORDER}.")
    return checked


class Space:
    """The base terms and the selectable ones, as padded monomials, and the graph of the latter."""

    def __init__(self, spec: SpaceSpec) -> None:
        self.spec, self.predictors, self.vocabulary = spec, spec.names, Vocabulary(spec.names)
        self.heredity = check_choice("heredity", spec.heredity, HEREDITIES)
        full, base = self._polynomial(), spec.base
        self.degrees = monomials.highest_powers(full, len(spec.names))
        if spec.curves:
            curved = {j: int(self.degrees[j]) for j, levels in enumerate(spec.curves) if levels}
            self.vocabulary = Vocabulary(spec.names, curved)
            full = monomials.with_terms(full, self._curve_terms(spec.curves))
            base += self._curve_terms(spec.base_curves)
        self.base_rows = monomials.with_ancestors(monomials.as_rows(base, full.shape[1]))
        self.rows = full[monomials.find(self.base_rows, full) < 0]
        most = None if spec.max_size is None else check_count("max_size", spec.max_size)
        self.graph, self.n_terms = TermGraph.of(self.rows, self.heredity, most), len(self.rows)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The labels of all the selectable terms."""
        return self.labels(slice(None))

    @cached_property
    def base(self) -> tuple[str, ...]:
        """The labels of the terms that are in every model."""
        return tuple(map(self.vocabulary.label, monomials.as_monomials(self.base_rows)))

    @cached_property
    def census(self) -> Census | None:
        """The count of the models of any size and a way to draw them, unless that is infeasible."""
        return take_census(self.graph)

    @cached_property
    def n_models(self) -> int | None:
        """The number of models within any cap, if it can be known."""
        if self.graph.is_capped:
            return count_capped(self.graph)
        return None if self.census is None else self.census.count

    @cached_property
    def name_order(self) -> np.ndarray:
        """A number for each term that rises with its predictors' names, whatever their sequence."""
        rank = np.argsort(np.argsort(self.predictors))
        # Square roots keep different sets of terms from having one sum.
        return np.sqrt(np.append(np.sqrt(rank + np.pi), 0)[self.rows].sum(axis=1))

    @cached_property
    def levels(self) -> np.ndarray:
        """The level of each selectable term that is a curve's, and zero for the rest."""
        return self.levels_of(self.rows)

    @cached_property
    def finer(self) -> frozenset[str]:
        """The labels of the curves' levels after the first, a detail that displays leave out."""
        return frozenset(self.labels(self.levels > 1)) if self.spec.curves else frozenset()

    def levels_of(self, rows: np.ndarray) -> np.ndarray:
        """Give `levels` for any terms of the full model."""
        return np.maximum((rows == rows[:, :1]).sum(axis=1) - self.degrees[rows[:, 0]], 0)

    def labels(self, terms: np.ndarray | slice) -> tuple[str, ...]:
        """Label some terms, given by number or by indicators."""
        return tuple(map(self.vocabulary.label, monomials.as_monomials(self.rows[terms])))

    def positions(self, labels: Iterable[str]) -> np.ndarray:
        """Find labels among the selectable terms, passing over base terms."""
        base = set(monomials.as_monomials(self.base_rows))
        terms = [term for term in self.vocabulary.parse_all(labels) if term not in base]
        return self._locate(self.rows, terms, "The term {!r} is not in this space.")

    def indicators(self, labels: Iterable[str]) -> np.ndarray:
        """Mark the terms that have these labels."""
        gamma = np.zeros(self.n_terms, dtype=bool)
        gamma[self.positions(labels)] = True
        return gamma

    def model(self, labels: Iterable[str]) -> np.ndarray:
        """Give `indicators` that must obey heredity."""
        self.check_heredity(gamma := self.indicators(labels))
        return gamma

    def check_heredity(self, gamma: np.ndarray) -> None:
        """Refuse models, along the last axis, that lack parents."""
        orphans = (gamma & ~self.graph.eligible(gamma)).any(axis=tuple(range(gamma.ndim - 1)))
        if orphans.any():
            raise HeredityError(
                f"The model breaks {self.heredity} heredity: add the parents of "
                f"{listing(self.labels(orphans))}."
            )

    def __eq__(self, other: object) -> bool:
        return other is self or (
            isinstance(other, Space)
            and (self.predictors, self.heredity) == (other.predictors, other.heredity)
            and self.spec.max_size == other.spec.max_size
            and np.array_equal(self.degrees, other.degrees)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.base_rows, other.base_rows)
        )

    def __hash__(self) -> int:
        return hash((self.predictors, self.heredity, self.n_terms))

    def _curve_terms(self, counts: tuple[int, ...]) -> tuple[Monomial, ...]:
        return tuple(
            (j,) * (self.degrees[j] + 1 + k) for j, count in enumerate(counts) for k in range(count)
        )

    def _polynomial(self) -> np.ndarray:
        spec = self.spec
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
                raise HeredityError(complaint.format(self.vocabulary.label(term)))
        return at


@lru_cache(maxsize=4)
def space_of(spec: SpaceSpec) -> Space:
    """Build a space, or reuse it: a large one takes a second."""
    return Space(spec)
