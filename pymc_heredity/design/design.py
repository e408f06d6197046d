"""Data met with a model space."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_heredity.design.encoding import Encoding, Predictor, mean_and_sd
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.full_model import build_space
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.observations import Observations, read_only
from pymc_heredity.design.response import Family, check_two_classes, rarity_notices
from pymc_heredity.design.selection import Selection
from pymc_heredity.design.table import Table, formula_and_table
from pymc_heredity.errors import HeredityError, check_flag, listing, warn

_MAX_CELLS = 1 << 29


class Design(Observations):
    """A formula and a table, turned into a model space and its columns.

    Rows with missing values are dropped, and columns that cannot be predictors are left out.
    Each such step gives a `HeredityWarning` and an entry in `notices`.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."`` or ``"log(y) ~ a*b + a^2 + (1 | site)"``.
    data : table
        A pandas, Polars or Arrow table, or a dict of columns. Arrays ``X, y`` may stand in for
        `formula` and `data`; the columns of ``X`` are then ``x1``, ``x2`` and so on.
    degree : int, optional
        If given, the full model is the complete surface of this order in the formula's
        variables. Otherwise it is the formula's terms with all their ancestors.
    heredity : {"strong", "weak"}
        Whether a term needs all its parents or at least one.
    base : iterable of str
        Terms that are in every model, with their ancestors.
    exclude : iterable of str
        Terms that are in no model, with their descendants.
    standardize : bool
        Whether predictors are centred and scaled before their products are formed. This changes
        probabilities only under weak heredity, where without it they depend on each predictor's
        zero and each factor's first level.
    weights : str or array, optional
        Precision weights, or their column's name. Only their ratios matter.
    offset : str or array, optional
        A known part of the linear predictor, or its column's name.
    family : {"gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"}
        A Bernoulli response has any two values. The event is the later one: True, 1, the second
        category, or the last in alphabetical order.
    link : str, optional
        ``"probit"`` for a Bernoulli response. The defaults are identity, logit and log.
    trials : str, int or array, optional
        For a binomial response, which counts the successes.

    Attributes
    ----------
    space : ModelSpace
    y : ndarray
        The response in the rows that are used; if Bernoulli, 1 for the event.
    event : str or None
        The level of a Bernoulli response that counts as the event.
    X : ndarray
        The columns of the base terms and then of the selectable terms, without the intercept.
    columns : tuple of str
        The labels of the columns of `X`.
    rows : ndarray
        The positions in `data` of the rows that are used.
    notices : tuple of str
        What was dropped, converted or found to be aliased.
    """

    def __init__(
        self,
        formula: str | ArrayLike,
        data: Any,
        *,
        degree: int | None = None,
        heredity: str = "strong",
        base: Iterable[str] = (),
        exclude: Iterable[str] = (),
        standardize: bool = True,
        weights: Any = None,
        offset: Any = None,
        family: str = "gaussian",
        link: str | None = None,
        trials: Any = None,
    ) -> None:
        space = {"degree": degree, "heredity": heredity, "base": base, "exclude": exclude}
        given = {"weights": weights, "offset": offset, "trials": trials}
        self._learn(
            formula, data, standardize=standardize, family=family, link=link, **space, **given
        )
        for notice in self.notices:
            warn(notice)

    def _learn(
        self,
        formula: Any,
        data: Any,
        *,
        degree: Any,
        heredity: Any,
        base: Any,
        exclude: Any,
        standardize: Any,
        family: Any,
        link: Any,
        **given: Any,
    ) -> None:
        standardize = check_flag("standardize", standardize)
        formula, table = formula_and_table(formula, data)
        parsed, kind = Formula(formula), Family.checked(family, link)
        kind.check_options(
            weighted=given["weights"] is not None,
            counted=given["trials"] is not None,
            grouped=bool(parsed.groups),
        )
        used = Selection(parsed, table, kind, given, base, exclude)
        if used.response.levels is not None:
            check_two_classes(parsed.response.name, used.response.levels)
        self.space, notices = build_space(used, degree, heredity)
        predictors = [
            Predictor.learn(v, x.values, x.levels, x.is_date) for v, x in used.predictors.items()
        ]

        self._formula = formula
        self._response = parsed.response
        self._encoding = Encoding(self.space, tuple(predictors), standardize)
        self._values = np.column_stack([x.values for x in used.predictors.values()])
        self._family = replace(kind, levels=used.response.levels or ())
        self._extras, self._excluded = used.extras, used.excluded_labels
        self._mean_weight = 1.0 if self._weights is None else mean_and_sd(self._weights)[0]
        self._extra_columns = {role: x for role, x in given.items() if isinstance(x, str)}
        self._group_values = tuple(
            np.column_stack([x.values, *slopes]) for x, slopes in used.groups
        )
        self._groupings = tuple(
            Grouping.learn(term, x.levels or (), values[:, 1:])
            for term, (x, _), values in zip(
                parsed.groups, used.groups, self._group_values, strict=True
            )
        )
        self.rows = used.rows
        self._is_wide = self._should_be_wide()
        self._check_width()
        self._observe(used.response.values)

        counts = np.ones(len(self.y)) if self._trials is None else self._trials
        notices += rarity_notices(kind, self._response.name, self.y, counts)
        self._column_notices = (*used.notices, *notices)
        self.notices = (*used.dropped, *self._column_notices, *self._alias_notices())

    def _alias_notices(self) -> list[str]:
        aliases = listing(self._reduction.aliases(self._reduced.labels), 6)
        return [
            f"Aliased columns add nothing to a model that has their partners: {aliases}."
        ] * bool(aliases)

    @property
    def columns(self) -> tuple[str, ...]:
        """The labels of the columns of `X`."""
        return self._encoding.labels

    @cached_property
    def X(self) -> np.ndarray:
        """The design matrix, built on first use."""
        return read_only(self._matrix(self._values))

    @property
    def event(self) -> str | None:
        """The level of a Bernoulli response that counts as the event."""
        return self._family.levels[1] if self._family.levels else None

    def expand(self, gamma: Any) -> Any:
        """Turn one indicator per term into one per column of `X`.

        Parameters
        ----------
        gamma : array or tensor
            Indicators along the last axis, following ``space.terms``.

        Returns
        -------
        array or tensor
            Base columns are always 1.
        """
        symbolic = hasattr(gamma, "owner")
        gamma = gamma if symbolic else np.asarray(gamma)
        shape = gamma.type.shape if symbolic else gamma.shape
        if not shape or shape[-1] not in (None, len(self.space.terms)):
            raise HeredityError(
                f"gamma must have one entry for each of the {len(self.space.terms)} terms; got "
                f"shape {shape}."
            )
        in_base = (self._encoding.term_of < 0).astype(np.int64)
        if in_base.all():
            return gamma.sum(axis=-1, keepdims=True) + in_base
        return gamma[..., np.maximum(self._encoding.term_of, 0)] * (1 - in_base) + in_base

    def transform(self, new_rows: Any) -> np.ndarray:
        """Encode other rows as `X` was encoded.

        Parameters
        ----------
        new_rows : table
            It needs the predictors' columns, in any order.

        Returns
        -------
        ndarray
            NaN wherever a missing value enters a column.
        """
        return self._matrix(self._encoding.read(Table(new_rows)))

    def __repr__(self) -> str:
        return (
            f"<Design: {self._formula!r}, {len(self.y):,} rows, {len(self.space._graph):,} terms>"
        )

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        if len(values) * self._encoding.n_columns > _MAX_CELLS and self._is_wide:
            raise HeredityError("This design is too wide to build whole. ph.fit does not need to.")
        return self._encoding.columns(values, raw=not self._encoding.standardize)
