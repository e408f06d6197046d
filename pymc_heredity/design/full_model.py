"""The model space that a formula describes, cut down to what the data can support."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_heredity.design.curves import Curve
from pymc_heredity.design.encoding import Values
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.usable import Usable
from pymc_heredity.errors import HeredityError, check_choice, listing
from pymc_heredity.space import monomials
from pymc_heredity.space.labels import MAX_ORDER, Monomial, Vocabulary, powers, quote
from pymc_heredity.space.space import HEREDITIES, Space, SpaceSpec, check_degree, space_of


def build_space(
    used: Usable,
    degree: int | None,
    heredity: str,
    max_size: int | None,
    components: tuple[int, ...] = (),
) -> tuple[Space, list[str]]:
    """Give the space, and a notice for each of the formula's own terms that it lacks.

    The `components` of a mixture are in the base. They need no powers, as their products span them.
    """
    names = tuple(variable.name for variable in used.predictors)
    if not names:
        raise HeredityError(" ".join([*used.notices, "The formula has no usable predictor."]))
    if len(set(names)) < len(names):
        raise HeredityError("A column has the same name as a transform in the formula. Rename it.")
    vocabulary = Vocabulary(names)
    position = {variable: i for i, variable in enumerate(used.predictors)}
    renumbered = [position.get(variable, -1) for variable in used.terms.variables]

    def renumber(terms: list[Monomial]) -> list[Monomial]:
        """Leave out unusable variables. What remains of a term is one of its ancestors."""
        return [
            t for term in terms if (t := tuple(renumbered[i] for i in term if renumbered[i] >= 0))
        ]

    def usable(terms: list[Monomial]) -> list[Monomial]:
        return renumber([term for term in terms if all(renumbered[i] >= 0 for i in term)])

    kept, removed = renumber(used.terms.kept), usable(used.terms.removed)
    _check_subtractions(kept, removed, usable(used.exclude), vocabulary)

    highest = map(_highest_power, used.predictors.values())
    caps = tuple(1 if j in components else power for j, power in enumerate(highest))

    def supported(term: Monomial) -> bool:
        return all(power <= caps[i] for i, power in powers(term))

    notices = []
    if beyond := [vocabulary.label(term) for term in kept if not supported(term)]:
        notices.append(
            f"Left out {listing(beyond)}: a factor has no powers, and a predictor with k distinct "
            f"values has none above k - 1.{' Nor has a component any.' * bool(components)}"
        )
    excluded = [term for term in usable(used.exclude) if supported(term)]
    if degree is not None:
        degree = check_degree(degree)
        if above := [vocabulary.label(term) for term in kept if len(term) > degree]:
            notices.append(f"Left out {listing(above)}: the order is above degree={degree}.")
        excluded += [term for term in removed if supported(term) and len(term) <= degree]
    if used.block is not None:
        block = position[used.block]
        kept = [tuple(i for i in term if i != block) or (block,) for term in kept]
        excluded = [term for term in excluded if block not in term]
        others = [j for j in range(len(names)) if j != block and (degree or 0) > 1]
        excluded += [(min(j, block), max(j, block)) for j in others]
    spec = SpaceSpec(
        names=names,
        heredity=check_choice("heredity", heredity, HEREDITIES),
        caps=caps,
        degree=degree,
        terms=tuple(kept) if degree is None else (),
        base=(*renumber(used.base), *((j,) for j in components)),
        exclude=tuple(excluded),
        max_size=max_size,
    )
    return space_of(spec), notices


def with_curves(
    space: Space, used: Usable, smooth: Any, written: list[Variable]
) -> tuple[Space, list[Curve | None], list[str]]:
    """Let the predictors bend that `smooth` or the formula names, as far as the data allow."""
    named = {*written, *used.base_curves}
    if not isinstance(smooth, bool | np.bool_):
        named |= _named(smooth, used)
    curves: list[Curve | None] = [None] * len(used.predictors)
    notices = []
    for j, (variable, read) in enumerate(used.predictors.items()):
        name = variable.name
        if variable in named and read.levels is not None:
            raise HeredityError(f"{name} is a factor, so it cannot bend. Write {name} without s().")
        if read.levels is None and (variable in named or smooth is True or smooth is np.True_):
            most_levels = used.excluded_curves.get(variable, MAX_ORDER) - 1
            curves[j] = curve = Curve.learn(read.values, int(space.degrees[j]), most_levels)
            if used.base_curves.get(variable, 0) > len(curve.widths):
                raise HeredityError(f"The curve of {name} in base= is excluded, or too fine.")
            if variable in named and most_levels and not curve.widths:
                notices.append(f"{name} has too few rows or distinct values for a curve.")
            if curve.widths and f"s({quote(name)})" in space.predictors:
                raise HeredityError(f"The column s({name}) has the name of a curve. Rename it.")
    levels = tuple(len(curve.widths) if curve else 0 for curve in curves)
    if any(levels):
        in_base = tuple(used.base_curves.get(variable, 0) for variable in used.predictors)
        space = space_of(replace(space.spec, curves=levels, base_curves=in_base))
    return space, curves, notices


def _named(smooth: Any, used: Usable) -> set[Variable]:
    if not isinstance(smooth, Iterable):
        raise HeredityError(f"smooth must be True, False or a list of predictors, not {smooth!r}.")
    terms = Vocabulary([variable.name for variable in used.terms.variables]).parse_all(smooth)
    if any(len(term) > 1 for term in terms):
        raise HeredityError("smooth takes predictors, not their powers or products.")
    return {used.terms.variables[term[0]] for term in terms}


def _highest_power(read: Values) -> int:
    if read.levels is not None:
        return 1
    # The first rows usually settle it, which spares sorting a tall column.
    if len(np.unique(read.values[: 8 * MAX_ORDER])) > MAX_ORDER:
        return MAX_ORDER
    return min(len(np.unique(read.values)) - 1, MAX_ORDER)


def _check_subtractions(
    kept: list[Monomial], removed: list[Monomial], excluded: list[Monomial], vocabulary: Vocabulary
) -> None:
    rows = monomials.as_rows(kept)
    for term in (term for term in removed if term not in excluded):
        if (descendants := monomials.descends_from(rows, term)).any():
            label, child = vocabulary.label(term), vocabulary.label(kept[descendants.argmax()])
            raise HeredityError(
                f"The formula removes {label} but keeps {child}, which descends from it. Add "
                f"exclude=[{label!r}] to remove both. Or keep {label} in the formula: under "
                f"heredity='weak' the data may then choose {child} without it."
            )
