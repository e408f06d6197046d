"""The space of models between a base model and a full model."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from pymc_heredity.errors import HeredityError, check_choice, listing
from pymc_heredity.space.labels import Vocabulary
from pymc_heredity.space.space import HEREDITIES, Space, SpaceSpec, check_degree, space_of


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
        self._space = space_of(_spec)
        self.heredity, self.predictors = self._space.heredity, self._space.predictors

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
            heredity=check_choice("heredity", heredity, HEREDITIES),
            caps=(degree,) * len(listed),
            degree=degree,
            base=tuple(vocabulary.parse_all(base)),
            exclude=tuple(vocabulary.parse_all(exclude)),
        )
        return cls(spec)

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of the selectable terms."""
        return self._space.terms

    @property
    def base(self) -> tuple[str, ...]:
        """The labels of the terms that are in every model."""
        return self._space.base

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
        if self._space.n_models is None:
            raise HeredityError(
                f"Counting the models of these {self._space.n_terms:,} terms is infeasible. "
                "Sampling does not need the count."
            )
        return self._space.n_models

    def models(self) -> Iterator[tuple[str, ...]]:
        """Yield every model, lazily, starting with the base model.

        Yields
        ------
        tuple of str
            The model's selectable terms.
        """
        return map(self._labels, self._space.graph.models())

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
        gamma = self._space.model(model)
        return self._labels(self._space.graph.eligible(gamma) & ~gamma)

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
        return self._labels(self._space.graph.removable(self._space.model(model)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelSpace) and self._space == other._space

    def __hash__(self) -> int:
        return hash(self._space)

    def __repr__(self) -> str:
        base = f", base: {listing(self.base)}" if self.base else ""
        return (
            f"<ModelSpace: {self._space.n_terms:,} terms in {listing(self.predictors)}; "
            f"{self.heredity} heredity{base}>"
        )

    def _labels(self, gamma: np.ndarray) -> tuple[str, ...]:
        return tuple(compress(self.terms, gamma.tolist()))


def check_space(space: object) -> Space:
    """Give the `Space` behind a user's argument."""
    if not isinstance(space, ModelSpace):
        raise HeredityError(f"space must be a ModelSpace, such as design.space, not {space!r}.")
    return space._space  # noqa: SLF001
