"""A design as plain values: how rows are encoded, the rows themselves, and their reduction."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_heredity.design.encoding import Encoding, mean_and_sd, weighted_blocks
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.layout import Mixture
from pymc_heredity.design.noise import VarianceFunction, Working
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.resolution import resolution
from pymc_heredity.design.usable import is_constant
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.family import Family
from pymc_heredity.priors.mixture import RSS_RATIO_FLOOR
from pymc_heredity.space.space import Space

MAX_COLUMNS = 5000
"""The most columns that are ever built all at once."""

_WIDE_IF_SHORT = 1000


@dataclass(frozen=True, eq=False)
class Spec:
    """All that was learnt from the formula and the table, which is enough to encode new rows.

    `extra_columns` names the columns that held the weights, the offset or the trials, and
    `formula_extras` has those that the formula gives. `block` is the column of an experiment's
    blocks, and `only_block` their label if there is just one, which makes no predictor. `mixture`
    is there if the model is Scheffé's. Models are scored with the prior of the computed columns'
    coefficients centred on any `prior_mean`, in the reduction's units.
    """

    formula: str
    response: Variable
    family: Family
    encoding: Encoding
    groupings: tuple[Grouping, ...]
    extra_columns: dict[str, str]
    formula_extras: dict[str, Variable]
    excluded: tuple[str, ...]
    mean_weight: float
    variance: VarianceFunction | None = None
    block: str | None = None
    only_block: str | None = None
    mixture: Mixture | None = None
    prior_mean: tuple[float, ...] = ()

    def reported_units(self, *, standardized: bool) -> np.ndarray:
        """Give `Encoding.change_of_units`, in which a mixture's components take the intercept."""
        units = self.encoding.change_of_units(standardized=standardized and not self.mixture)
        if self.mixture is not None:
            for j in self.mixture.components:
                row = 1 + self.encoding.monomials.index((int(self.encoding.starts[j]),))
                units[row] += units[0] / self.mixture.total
            units[0] = 0
        return units

    def max_rank(self, n_rows: int) -> int:
        """Give the largest rank of a possible model. A free scale needs a row to estimate it."""
        return n_rows if self.family.is_discrete else n_rows - 1

    def weights(self, rows: "Rows") -> np.ndarray:
        """Give each row's precision, against a row of the fit's mean weight and usual variance."""
        given = rows.extras.get("weights")
        weights = np.ones(len(rows.values)) if given is None else given / self.mean_weight
        if self.variance is None:
            return weights
        return weights / self.variance.at(self.encoding, rows.values, rows.offset)

    def least_squares(self, rows: "Rows") -> tuple[np.ndarray, np.ndarray]:
        """Give the response and the weights that are reduced."""
        y, weight, _ = rows.working or (rows.y, 1, None)
        return self.family.target(y, rows.trials, rows.offset), weight * self.weights(rows)

    def is_wide_for(self, n_rows: int) -> bool:
        """Tell whether a search of the whole space should build columns only as it needs them."""
        many = min(MAX_COLUMNS, max(_WIDE_IF_SHORT, 2 * n_rows))
        is_plain = not self.family.is_latent_normal and not self.groupings
        return is_plain and self.encoding.whole.n_columns > many


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows as numbers. `values` has the predictors', and `groups` each group-level term's.

    `extras` has any weights, offset, trials and censoring. Fitted rows also have a response, and
    `positions` in the user's table, and under heavy tails a `working` response.
    """

    values: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    groups: tuple[np.ndarray, ...] = ()
    y: np.ndarray = field(default_factory=lambda: np.empty(0))
    positions: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    working: Working | None = None

    @property
    def offset(self) -> np.ndarray:
        """The offset, or zeros."""
        return self.extras.get("offset", np.zeros(len(self.values)))

    @property
    def trials(self) -> np.ndarray:
        """The trials, or ones."""
        return self.extras.get("trials", np.ones(len(self.values)))

    @property
    def censoring(self) -> np.ndarray:
        """1 where the truth is above the response, -1 where it is below, and otherwise 0."""
        return self.extras.get("censoring", np.zeros(len(self.values)))

    def take(self, rows: np.ndarray | slice) -> "Rows":
        """Keep some of the rows."""
        extras = {role: values[rows] for role, values in self.extras.items()}
        fitted = (self.y[rows], self.positions[rows]) if len(self.y) else (self.y, self.positions)
        working = self.working and Working(*(x[rows] for x in self.working))
        groups = tuple(values[rows] for values in self.groups)
        return Rows(self.values[rows], extras, groups, *fitted, working)


@dataclass(frozen=True, eq=False)
class DesignData:
    """A design, whether it was in memory, streamed or saved.

    If `is_wide`, the reduction has only the base and the main effects. If it was streamed, the
    reduction is of all the rows, and `rows` is a sample.
    """

    spec: Spec
    rows: Rows
    reduction: Reduction
    notices: tuple[str, ...] = ()
    is_wide: bool = False

    @property
    def encoding(self) -> Encoding:
        """The spec's."""
        return self.spec.encoding

    @property
    def space(self) -> Space:
        """The encoding's."""
        return self.spec.encoding.space

    @property
    def family(self) -> Family:
        """The spec's."""
        return self.spec.family

    @property
    def is_sample(self) -> bool:
        """Whether the rows here are only a sample of those that were reduced."""
        return self.reduction.n != len(self.rows.y)

    @cached_property
    def root_weights(self) -> np.ndarray:
        """The square roots of the weights in the reduction."""
        return np.sqrt(self.spec.least_squares(self.rows)[1])

    @cached_property
    def frame(self) -> tuple[np.ndarray, Reduction]:
        """An orthonormal basis of the weighted columns, and their reduction in its coordinates."""
        frame, triangle = np.linalg.qr(self.matrix() * self.root_weights[:, None])
        return frame, Reduction(
            np.pad(triangle, ((0, 0), (0, 1))), len(frame), self.encoding.term_of
        )

    def matrix(self) -> np.ndarray:
        """Build the intercept and the columns that the computation uses."""
        return self.encoding.with_intercept(self.rows.values)

    def blocks(self, encoding: Encoding | None = None) -> Iterator[np.ndarray]:
        """Yield the matrix that was reduced, or that of other columns, some rows at a time."""
        return _blocks(self.spec, self.rows, encoding or built_columns(self.encoding, self.is_wide))

    def restricted(self, terms: np.ndarray) -> "DesignData":
        """Keep, and build, the columns of some terms. They must include their ancestors."""
        spec = replace(self.spec, encoding=replace(self.encoding, terms=terms))
        if not self.is_sample:
            return reduced(spec, self.rows, self.notices)
        return replace(self, spec=spec, reduction=self.reduction.restricted(terms))

    def unrestricted(self) -> "DesignData":
        """Undo `restricted`."""
        if self.is_sample:
            raise HeredityError("The data were streamed, so this needs ph.fit on them again.")
        spec = replace(self.spec, encoding=self.encoding.whole)
        return reduced(spec, self.rows, self.notices, spec.is_wide_for(len(self.rows.y)))

    def with_response(self, y: np.ndarray) -> "DesignData":
        """Give this design for another response in the same rows."""
        if np.array_equal(y, self.rows.y):
            return self
        if np.shape(y) != self.rows.y.shape or not np.isfinite(y).all():
            raise HeredityError(
                f"observed must be {len(self.rows.y):,} finite numbers, as design.y is; got shape "
                f"{np.shape(y)} with {(~np.isfinite(y)).sum()} missing or infinite."
            )
        for fault, rows in self.family.faults(np.asarray(y)).items():
            if rows.any():
                raise HeredityError(f"observed {fault} at position {rows.argmax()}.")
        if self.family.takes_trials and (y > self.rows.trials).any():
            raise HeredityError("observed counts more successes than the design has trials.")
        return reduced(self.spec, replace(self.rows, y=np.array(y, dtype=float)), self.notices)

    def with_family(self, family: Family) -> "DesignData":
        """Give this design under another family or link, with all its columns built."""
        if family == self.family and not self.is_wide:
            return self
        family.check_options(weights="weights" in self.rows.extras)
        return reduced(replace(self.spec, family=family), self.rows, self.notices)


def reduced(
    spec: Spec, rows: Rows, notices: tuple[str, ...] = (), is_wide: bool = False
) -> DesignData:
    """Check that rows can be analysed, and reduce them."""
    name, target = spec.response.name, spec.least_squares(rows)[0]
    numbers = np.arange(len(spec.family.levels))
    if spec.family.is_ordered and not np.array_equal(np.unique(rows.y), numbers):
        raise HeredityError(
            f"{name} must have each of the numbers 0 to {numbers[-1]}, and no other."
        )
    if spec.family.is_categorical and not np.isin(rows.y, numbers).all():
        raise HeredityError(f'{name} must be 0 or 1, or the design have family="bernoulli".')
    # Equal counts still tell against an effect, unless all are as low, or as high, as can be.
    at_bound = np.sign(spec.family.pseudo_observations(rows.y, rows.trials, 0 * rows.y))
    if abs(at_bound.mean()) == 1 if spec.family.is_discrete else is_constant(target):
        raise HeredityError(f"The response {name} is constant, so there is nothing to explain.")
    encoding = built_columns(spec.encoding, is_wide)
    reduction = Reduction.of(_blocks(spec, rows, encoding), encoding.term_of, *_units(target))
    if spec.family.is_least_squares or spec.family.takes_censoring:
        step = resolution(spec.family.target(rows.y, rows.trials, 0 * rows.y))
        reduction = replace(reduction, rounding=(step / reduction.y_scale) ** 2 / 12)
    return DesignData(spec, rows, check_base(spec, reduction), notices, is_wide)


def check_base(spec: Spec, reduction: Reduction) -> Reduction:
    """Return a reduction whose base model leaves something to explain."""
    if reduction.p0 > spec.max_rank(reduction.n):
        raise HeredityError(
            f"The base model has {reduction.p0} parameters for {reduction.n} rows. Use fewer "
            "base terms."
        )
    exact = reduction.residual @ reduction.residual < RSS_RATIO_FLOOR * reduction.n
    if exact and (spec.family.is_least_squares or spec.family.takes_censoring):
        raise HeredityError(
            f"The base terms fit {spec.response.name} exactly: nothing is left to explain."
        )
    return reduction


def built_columns(encoding: Encoding, is_wide: bool) -> Encoding:
    """Give the columns that a reduction has."""
    if not is_wide:
        return encoding
    return replace(encoding, terms=np.flatnonzero(encoding.space.graph.order == 1))


def _units(target: np.ndarray) -> tuple[float, float]:
    center, scale = mean_and_sd(target)
    return center, scale or 1.0


def _blocks(spec: Spec, rows: Rows, encoding: Encoding) -> Iterator[np.ndarray]:
    target, weights = spec.least_squares(rows)
    center, scale = _units(target)
    return weighted_blocks(encoding, rows.values, (target - center) / scale, np.sqrt(weights))
