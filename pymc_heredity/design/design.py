"""The public face of a design."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.learning import Options, design_in_memory
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError
from pymc_heredity.space.model_space import ModelSpace

_MAX_CELLS = 1 << 29


class Design:
    """A formula and a table, turned into a model space and its columns.

    Rows with missing values are dropped, and columns that cannot be predictors are left out.
    Each such step gives a `HeredityWarning` and an entry in `notices`.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."`` or ``"log(y) ~ a*b + a^2 + (1 | site)"``. A censored response is
        ``Surv(time, event)``, where 1 marks an event, or ``censored(y, status)``, where the status
        is ``"left"``, ``"none"`` or ``"right"``, or else -1, 0 or 1.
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
    family : str
        ``"gaussian"``, ``"t"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negativebinomial"``, ``"gamma"``, ``"cumulative"`` or ``"lognormal"``.
        A Bernoulli response has any two values. The event is the later one: True, 1, the second
        category, or the last in alphabetical order, whatever the case. A cumulative response is
        numbers, an ordered categorical, or ``ordered(y, 'low', 'middle', 'high')``.
    link : str, optional
        ``"probit"`` for a Bernoulli response. The defaults are identity, logit and log; the
        cumulative family has only the probit.
    trials : str, int or array, optional
        For a binomial response, which counts the successes or gives their proportion.
    smooth : bool or iterable of str
        The numeric predictors that may bend, or True for all; ``s(x)`` in the formula does the
        same. The term ``s(x)`` is then a spline beyond the powers of x, and ``s(x, 2)`` and so on
        are finer ones. Outside the data such a predictor's effect goes on as a straight line.

    Attributes
    ----------
    space : ModelSpace
    y : ndarray
        The response in the rows that are used; if Bernoulli, 1 for the event; if cumulative, the
        position in `levels`.
    levels : tuple of str
        The categories of a Bernoulli or cumulative response, in order.
    censoring : ndarray
        By row: 1 if right-censored, -1 if left-censored, and otherwise 0.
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
        smooth: bool | Iterable[str] = False,
    ) -> None:
        space = degree, heredity, base, exclude, standardize
        options = Options(*space, family, link, weights, offset, trials, smooth)
        self._data = design = design_in_memory(formula, data, options)
        self.space = ModelSpace(design.space.spec)
        self.y, self.rows, self.notices = design.rows.y, design.rows.positions, design.notices
        # The reduction would not follow a change.
        self.y.flags.writeable = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The labels of the columns of `X`."""
        return self._data.encoding.labels

    @cached_property
    def X(self) -> np.ndarray:
        """The design matrix, built on first use."""
        matrix = self._matrix(self._data.rows.values)
        matrix.flags.writeable = False
        return matrix

    @property
    def event(self) -> str | None:
        """The level of a Bernoulli response that counts as the event."""
        return self.levels[1] if self.levels and not self._data.family.is_ordered else None

    @property
    def levels(self) -> tuple[str, ...]:
        """The categories of a Bernoulli or cumulative response, in order."""
        return self._data.family.levels

    @property
    def censoring(self) -> np.ndarray:
        """By row: 1 if right-censored, -1 if left-censored, and otherwise 0."""
        return self._data.rows.censoring.astype(np.int64)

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
        return self._data.encoding.expand(gamma)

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
        return self._matrix(self._data.encoding.read(Table(new_rows)))

    def __repr__(self) -> str:
        size = f"{len(self.y):,} rows, {self._data.space.n_terms:,} terms"
        return f"<Design: {self._data.spec.formula!r}, {size}>"

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        if len(values) * self._data.encoding.n_columns > _MAX_CELLS and self._data.is_wide:
            raise HeredityError("This design is too wide to build whole. ph.fit does not need to.")
        return self._data.encoding.columns(values, raw=not self._data.encoding.standardize)


def check_design(design: object) -> DesignData:
    """Give the values behind a user's argument."""
    if isinstance(design, Design):
        return design._data  # noqa: SLF001
    if not isinstance(design, DesignData):
        raise HeredityError(f"design must be a ph.Design, not {type(design).__name__}.")
    return design
