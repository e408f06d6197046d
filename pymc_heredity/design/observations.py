"""A design's rows and their reduction: the side of `Design` that the search works with."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_heredity.design.encoding import Encoding, mean_and_sd, weighted_blocks
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.response import Family
from pymc_heredity.design.selection import is_constant
from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.mixture import RSS_RATIO_FLOOR
from pymc_heredity.space.model_space import ModelSpace

MAX_COLUMNS = 5000
"""The most columns that are ever built all at once."""

_MAX_WIDE_COLUMNS = 10_000_000
_WIDE_IF_SHORT = 1000


class Observations:
    """The usable rows of a table, encoded for a space.

    If `_is_wide`, the search builds columns as it needs them, and `_reduction` has only some.
    """

    space: ModelSpace
    y: np.ndarray
    _response: Variable
    _family: Family
    _encoding: Encoding
    _values: np.ndarray
    _extras: dict[str, np.ndarray]
    _mean_weight: float
    _groupings: tuple[Grouping, ...]
    _reduction: Reduction
    _is_wide: bool = False

    @property
    def _whole_encoding(self) -> Encoding:
        """The columns of the space that was searched, of which a result may keep only a part."""
        whole = self.space._whole
        return self._encoding if whole is self.space else replace(self._encoding, space=whole)

    def _should_be_wide(self) -> bool:
        many = min(MAX_COLUMNS, max(_WIDE_IF_SHORT, 2 * len(self._values)))
        is_plain = self._family.is_gaussian and not self._groupings
        return is_plain and self._whole_encoding.n_columns > many

    def _may_exceed(self, gamma: np.ndarray, most: int) -> bool:
        """Tell whether the search was wide, and a term more takes a model over `most` columns."""
        if len(self.y) <= most or not self._should_be_wide():
            return False
        widths = self._encoding.widths[len(self.space._base_rows) :]
        return bool((gamma @ widths).max() + self._whole_encoding.widths.max() > most)

    def _check_width(self) -> None:
        n_columns = self._encoding.n_columns
        limit = _MAX_WIDE_COLUMNS if self._is_wide else MAX_COLUMNS
        n_main = sum(len(predictor.mean) for predictor in self._encoding.predictors)
        if n_columns > limit or n_main > MAX_COLUMNS:
            raise HeredityError(
                f"The full model has {n_columns:,} columns, of which {n_main:,} are main effects. "
                f"The limits for this family are {limit:,} and {MAX_COLUMNS:,}. Lower the degree, "
                "or use fewer predictors or levels."
            )

    @cached_property
    def _reduced(self) -> Encoding:
        """The columns in `_reduction`: all or, if wide, the base's and the main effects."""
        if not self._is_wide:
            return self._encoding
        return replace(
            self._encoding, space=self.space._part(np.flatnonzero(self.space._graph.order == 1))
        )

    def _on(self, space: ModelSpace, *, may_be_wide: bool = False) -> Self:
        """Give this design for a part of its space, or for the whole again."""
        other = copy.copy(self)
        for cached in ("X", "_frame", "_reduced"):
            vars(other).pop(cached, None)
        other.space, other._encoding = space, replace(self._encoding, space=space)
        other._is_wide = may_be_wide and other._should_be_wide()
        if not self._is_sample:
            other._observe(self.y)
        elif space._kept is not None:
            kept = np.isin(self._encoding.term_of, [-1, *space._kept])
            other._reduction = self._reduction.restricted(kept, other._encoding.term_of)
        else:
            raise HeredityError("The data were streamed, so this needs ph.fit on them again.")
        return other

    @cached_property
    def _root_weights(self) -> np.ndarray:
        """The square roots of the weights, scaled to a mean weight of one."""
        if self._weights is None:
            return np.ones(len(self._values))
        return np.sqrt(self._weights / self._mean_weight)

    @property
    def _is_sample(self) -> bool:
        """Whether the data were streamed, and the rows here are only a sample of them."""
        return self._reduction.n != len(self.y)

    @property
    def _weights(self) -> np.ndarray | None:
        return self._extras.get("weights")

    @property
    def _offset(self) -> np.ndarray | None:
        return self._extras.get("offset")

    @property
    def _trials(self) -> np.ndarray | None:
        return self._extras.get("trials")

    def _computed_columns(self) -> np.ndarray:
        """Give the intercept and the columns that the computation uses."""
        return np.column_stack([np.ones(len(self._values)), self._encoding.columns(self._values)])

    @cached_property
    def _frame(self) -> tuple[np.ndarray, Reduction]:
        """An orthonormal basis of the weighted columns, and their reduction in its coordinates."""
        frame, triangle = np.linalg.qr(self._computed_columns() * self._root_weights[:, None])
        return frame, Reduction(
            np.pad(triangle, ((0, 0), (0, 1))), len(frame), self._encoding.term_of
        )

    def _with_family(self, family: Family) -> Self:
        """Give this design with another link, or as Bernoulli if its response is 0 and 1."""
        if (family.name, family.link) == (self._family.name, self._family.link):
            return self
        family.check_options(weighted=self._weights is not None, counted=False, grouped=False)
        other = copy.copy(self)
        other._family = replace(family, levels=self._family.levels or ("0", "1"))
        other._observe(self.y)
        return other

    def _with_response(self, y: np.ndarray) -> Self:
        """Give this design for another response in the same rows."""
        if np.array_equal(y, self.y):
            return self
        if np.shape(y) != self.y.shape or not np.isfinite(y).all():
            raise HeredityError(
                f"observed must be {len(self.y):,} finite numbers, as design.y is; got shape "
                f"{np.shape(y)} with {(~np.isfinite(y)).sum()} missing or infinite."
            )
        other = copy.copy(self)
        other._observe(np.array(y, dtype=float))
        return other

    def _observe(self, y: np.ndarray) -> None:
        self.y = read_only(y)
        target, name = self._target, self._response.name
        if self._family.levels and not np.isin(y, (0, 1)).all():
            raise HeredityError(f'{name} must be 0 or 1, or the design have family="bernoulli".')
        if is_constant(target):
            raise HeredityError(f"The response {name} is constant, so there is nothing to explain.")
        center, scale = mean_and_sd(target)
        reduction = Reduction.of(self._blocks(), self._reduced.term_of)
        self._adopt(replace(reduction, y_center=center, y_scale=scale))

    def _adopt(self, reduction: Reduction) -> None:
        self._reduction, name = reduction, self._response.name
        if reduction.p0 >= reduction.n:
            raise HeredityError(
                f"The base model has {reduction.p0} parameters for {reduction.n} rows. Use fewer "
                "base terms."
            )
        exact = reduction.residual @ reduction.residual < RSS_RATIO_FLOOR * reduction.n
        if exact and self._family.is_gaussian:
            raise HeredityError(f"The base terms fit {name} exactly: nothing is left to explain.")

    @property
    def _target(self) -> np.ndarray:
        if self._trials is not None:
            return self.y / self._trials
        if self._family.is_gaussian and self._offset is not None:
            return self.y - self._offset
        return self.y

    def _blocks(self) -> Iterator[np.ndarray]:
        """Yield the weighted ``[1, X, y]``, with y standardised, some rows at a time."""
        center, scale = mean_and_sd(self._target)
        return weighted_blocks(
            self._reduced, self._values, (self._target - center) / scale, self._root_weights
        )


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array: the reduction was computed from its values, and would not follow a change."""
    array.flags.writeable = False
    return array
