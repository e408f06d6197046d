"""The frozen recipe that turns any rows into the design's columns."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_heredity.design.curves import Curve
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.levels import folded_level
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.space import monomials
from pymc_heredity.space.labels import Monomial, power_label, powers, quote
from pymc_heredity.space.space import Space

_BLOCK_CELLS = 1 << 17
_TANGENT_STEP = 1e-4


def read_numbers(variable: Variable, table: Table) -> np.ndarray:
    """Evaluate a numeric variable. It is NaN just where one of its columns is missing."""
    present = np.ones(len(table), dtype=bool)

    def read(name: str, level: str | None = None) -> np.ndarray:
        values = table.numbers(name) if level is None else table.has_level(name, level)
        present[np.isnan(values)] = False
        return values

    values = np.broadcast_to(variable.evaluate(read), len(table))
    table.refuse_rows(present & ~np.isfinite(values), f"{variable.name} is undefined or infinite")
    return np.where(present, values, np.nan)


@dataclass(frozen=True)
class Values:
    """A predictor's numbers, or its level numbers and levels."""

    values: np.ndarray
    levels: tuple[str, ...] | None = None
    is_date: bool = False

    def take(self, rows: np.ndarray) -> "Values":
        """Keep some rows, and only the levels that occur in them."""
        values = self.values[rows]
        if self.levels is None:
            return Values(values, is_date=self.is_date)
        used = np.unique(values).astype(int)
        renumbered = np.searchsorted(used, np.arange(len(self.levels))).tolist()
        return Values(recode(values, renumbered), tuple(self.levels[i] for i in used))

    def reordered(self, levels: Sequence[str]) -> "Values":
        """Put the levels in another order."""
        position = {level: i for i, level in enumerate(levels)}
        return Values(recode(self.values, [position[x] for x in self.levels or ()]), tuple(levels))


@dataclass(frozen=True)
class Predictor:
    """A variable's basis: itself if numeric, or a dummy for each level but the first.

    Dummies are centred like any other column; then the choice of first level changes no model.
    If `is_date`, the values are days since 1970. With a `curve` it may bend.
    """

    variable: Variable
    levels: tuple[str, ...] | None
    mean: tuple[float, ...]
    sd: tuple[float, ...]
    is_date: bool = False
    curve: Curve | None = None

    @classmethod
    def learn(
        cls, variable: Variable, read: Values, repeats: np.ndarray | None = None
    ) -> "Predictor":
        """Take the centre and scale from training values, each counted `repeats` times."""
        moments = [mean_and_sd(x, repeats) for x in _basis(read.values, read.levels).T]
        mean, sd = zip(*moments, strict=True)
        return cls(variable, read.levels, mean, sd, read.is_date)

    @property
    def labels(self) -> list[str]:
        """The names of the basis columns."""
        name = quote(self.variable.name)
        return [name] if self.levels is None else [f"{name}[{level}]" for level in self.levels[1:]]

    def read(self, table: Table, unseen: int | None = None) -> np.ndarray:
        """Read values, or level numbers. A new level is an error, unless given a number."""
        if self.is_date:
            return table.numbers(self.variable.name, dates=True)
        if self.levels is None:
            return read_numbers(self.variable, table)
        codes, found = table.factor(self.variable.columns[0])
        position = {level: i for i, level in enumerate(self.levels)}
        if unseen is None and (new := [level for level in found if level not in position]):
            first = int(np.argmax(codes == found.index(new[0])))
            alike = [x for x in self.levels if folded_level(x) == folded_level(new[0])]
            hint = f" It differs from {alike[0]!r} only in how it was typed." if alike else ""
            raise HeredityError(
                f"{self.variable.name} has the level {listing(map(repr, new))} (first in "
                f"{table.row(first)}), which the fit never saw. Its levels are "
                f"{listing(map(repr, self.levels))}.{hint}"
            )
        return recode(codes, [position.get(level, unseen or 0) for level in found])


def recode(codes: np.ndarray, new: list[int]) -> np.ndarray:
    """Renumber levels, keeping NaN."""
    return np.array([*new, np.nan])[np.nan_to_num(codes, nan=-1).astype(int)]


def mean_and_sd(values: np.ndarray, repeats: np.ndarray | None = None) -> tuple[float, float]:
    """Give both without overflow, however large or small the values are."""
    unit = math.ldexp(1.0, math.frexp(np.abs(values).max())[1] - 1)
    scaled = values / unit
    if repeats is None:
        return float(scaled.mean() * unit), float(scaled.std(ddof=1) * unit)
    mean = np.average(scaled, weights=repeats)
    return float(mean * unit), float(
        np.sqrt(repeats @ (scaled - mean) ** 2 / (repeats.sum() - 1)) * unit
    )


def _basis(values: np.ndarray, levels: tuple[str, ...] | None) -> np.ndarray:
    if levels is None:
        return values[:, None]
    return np.where(np.isnan(values)[:, None], np.nan, values[:, None] == np.arange(1, len(levels)))


@dataclass(frozen=True, eq=False)
class Encoding:
    """The columns of the base and then of some `terms`, as monomials in the predictors' basis.

    A result in a large space has columns only for the terms that were drawn. The basis has each
    predictor's own columns, and after them all what each `Curve` adds.
    """

    space: Space
    terms: np.ndarray
    predictors: tuple[Predictor, ...]
    standardize: bool

    @property
    def whole(self) -> "Encoding":
        """The encoding of all the terms of the space."""
        n_terms = self.space.n_terms
        return self if len(self.terms) == n_terms else replace(self, terms=np.arange(n_terms))

    @cached_property
    def _terms(self) -> np.ndarray:
        return self._in_blocks(np.vstack([self.space.base_rows, self.space.rows[self.terms]]))

    def _in_blocks(self, rows: np.ndarray) -> np.ndarray:
        """Write terms as products of blocks of the basis. A curve's level is one block."""
        if not self._curves:
            return rows
        first = np.zeros(len(self.predictors), dtype=rows.dtype)
        first[list(self._curves)] = [block for block, _ in self._curves.values()]
        level = self.space.levels_of(rows)
        blocks = np.where(level[:, None] > 0, monomials.PAD, rows)
        blocks[level > 0, 0] = (first[rows[:, 0]] + level - 1)[level > 0]
        return blocks

    @cached_property
    def _curves(self) -> dict[int, tuple[int, Curve]]:
        """Each curve by predictor, with the block of its first level."""
        curves, block = {}, len(self.predictors)
        for j, predictor in enumerate(self.predictors):
            if predictor.curve is not None:
                curves[j] = block, predictor.curve
                block += len(predictor.curve.widths)
        return curves

    @cached_property
    def _basis_widths(self) -> np.ndarray:
        """Each block's number of basis columns, and then 1 for the padding."""
        added = [k for _, curve in self._curves.values() for k in curve.widths]
        return np.array([*(len(predictor.mean) for predictor in self.predictors), *added, 1])

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each block starts in the basis. The predictors' own come first."""
        widths = self._basis_widths[:-1]
        return np.append(np.cumsum(widths) - widths, monomials.PAD)

    @cached_property
    def n_columns(self) -> int:
        """The number of columns, found without listing them."""
        return int(self._basis_widths.astype(float)[self._terms].prod(axis=1).sum())

    @property
    def widths(self) -> np.ndarray:
        """The number of columns of each selectable term of the space."""
        return self._basis_widths.astype(float)[self._in_blocks(self.space.rows)].prod(axis=1)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's term, counting the base's, and its basis columns."""
        widths, starts = self._basis_widths, self.starts
        term, rows = np.arange(len(self._terms)), self._terms[:, :0]
        for predictor in self._terms.T[: monomials.orders(self._terms).max(initial=1)]:
            counts = widths[predictor[term]]
            source = np.repeat(np.arange(len(term)), counts)
            within = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
            term = term[source]
            rows = np.column_stack([rows[source], starts[predictor[term]] + within])
        return term, rows.astype(np.int32)

    @cached_property
    def _fenced(self) -> dict[int, Curve]:
        """The curves whose predictors have one more basis column, last of all, for products."""
        return {j: curve for j, (_, curve) in self._curves.items() if curve.fences != curve.limits}

    @cached_property
    def factors(self) -> np.ndarray:
        """The basis columns whose product is each column, as a padded row."""
        factors, width = self._layout[1], self._basis_widths[:-1].sum()
        joins = (factors.max(axis=1) > factors[:, 0])[:, None] if self._fenced else False
        for k, j in enumerate(self._fenced):
            factors = np.where(joins & (factors == self.starts[j]), np.int32(width + k), factors)
        return factors

    @cached_property
    def monomials(self) -> list[Monomial]:
        """Each column as a monomial in the predictors' own columns and the splines."""
        return monomials.as_monomials(self._layout[1])

    @cached_property
    def term_of(self) -> np.ndarray:
        """Each column's selectable term, or -1 in the base."""
        return np.append(np.full(len(self.space.base_rows), -1), self.terms)[self._layout[0]]

    @property
    def has_factor(self) -> np.ndarray:
        """Mark the columns that have a factor's dummy in them."""
        is_factor = np.zeros(len(self._basis_widths), dtype=bool)
        is_factor[: len(self.predictors)] = [x.levels is not None for x in self.predictors]
        return is_factor[self._terms].any(axis=1)[self._layout[0]]

    @property
    def is_spline(self) -> np.ndarray:
        """Mark the columns that are a curve's."""
        return self._terms[self._layout[0], 0] >= len(self.predictors)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each column."""
        return tuple(map(self.label, self.monomials))

    @cached_property
    def _basis_labels(self) -> list[str]:
        labels = [label for predictor in self.predictors for label in predictor.labels]
        for j, (_, curve) in self._curves.items():
            name = quote(self.predictors[j].variable.name)
            labels += [f"s({name})[{k + 1}]" for k in range(sum(curve.widths))]
        return labels

    def label(self, column: Monomial) -> str:
        """Name any monomial in the basis columns."""
        return ":".join(power_label(self._basis_labels[i], power) for i, power in powers(column))

    @cached_property
    def center(self) -> np.ndarray:
        """What the computation subtracts from each basis column.

        Under strong heredity centring changes no model, so it is always done: it keeps powers of
        a predictor such as a year apart.
        """
        return self._mean * (self.standardize or self.space.heredity == "strong")

    @cached_property
    def _mean(self) -> np.ndarray:
        return np.array([mean for predictor in self.predictors for mean in predictor.mean])

    @cached_property
    def scale(self) -> np.ndarray:
        """What the computation divides each basis column by."""
        return np.array([sd for predictor in self.predictors for sd in predictor.sd])

    def change_of_units(self, *, standardized: bool) -> np.ndarray:
        """Give the matrix that takes the computed columns' coefficients to those of other columns.

        Those are products of the raw predictors, or of the standardised ones. The intercept comes
        first. Multiplying out a column gives only its ancestors, and the full model has them all.
        """
        origin, unit = (self._mean, self.scale) if standardized else (0, 1)
        shift, slope = (origin - self.center) / self.scale, unit / self.scale

        def binomial(i: int, power: int) -> list[tuple[Monomial, float]]:
            if i >= len(slope):  # A spline has no units.
                return [((i,), 1.0)]
            return [
                ((i,) * k, math.comb(power, k) * slope[i] ** k * shift[i] ** (power - k))
                for k in range(power + 1)
            ]

        products = ((), *self.monomials)
        position = {product: i for i, product in enumerate(products)}
        matrix = np.zeros((len(products), len(products)))
        for j, column in enumerate(products):
            for choice in itertools.product(*(binomial(*factor) for factor in powers(column))):
                product = tuple(i for factors, _ in choice for i in factors)
                matrix[position[product], j] = math.prod(weight for _, weight in choice)
        return matrix

    def expand(self, gamma: Any) -> Any:
        """Turn indicators of terms, in an array or a tensor, into those of columns."""
        symbolic = hasattr(gamma, "owner")
        gamma = gamma if symbolic else np.asarray(gamma)
        shape = gamma.type.shape if symbolic else gamma.shape
        if not shape or shape[-1] not in (None, self.space.n_terms):
            raise HeredityError(
                f"gamma must have one entry for each of the {self.space.n_terms} terms; got "
                f"shape {shape}."
            )
        in_base = (self.term_of < 0).astype(np.int64)
        if in_base.all():
            return gamma.sum(axis=-1, keepdims=True) + in_base
        return gamma[..., np.maximum(self.term_of, 0)] * (1 - in_base) + in_base

    def read(self, table: Table) -> np.ndarray:
        """Read each predictor into a column of values or level numbers."""
        values = np.empty((len(table), len(self.predictors)))
        for j, predictor in enumerate(self.predictors):
            values[:, j] = predictor.read(table)
        return values

    def basis(self, values: np.ndarray, *, raw: bool = False) -> np.ndarray:
        """Give the basis columns as rows, then a row of ones for a monomial's padding to pick."""
        parts = [_basis(v, p.levels).T for v, p in zip(values.T, self.predictors, strict=True)]
        parts += [curve.splines(values[:, j]).T for j, (_, curve) in self._curves.items()]
        for j, curve in self._fenced.items():
            held, at = values[:, j].clip(*curve.fences), self.starts[j]
            parts.append(held if raw else (held - self.center[at]) / self.scale[at])
        basis = np.vstack([*parts, np.ones(len(values))])
        if not raw:
            basis[: len(self.scale)] -= self.center[:, None]
            basis[: len(self.scale)] /= self.scale[:, None]
        return basis

    def columns(self, values: np.ndarray, *, raw: bool = False) -> np.ndarray:
        """Form the columns from the output of `read`: as computed with, or in the data's units."""
        if not self._curves:
            return self._products(values, raw)
        low, high = np.full((2, len(self.predictors)), [[-np.inf], [np.inf]])
        for j, (_, curve) in self._curves.items():
            low[j], high[j] = curve.limits
        # Beyond the range of a predictor that may bend, every column goes on in a straight line.
        edge = values.clip(low, high)
        columns, steps = self._products(edge, raw), (abs(values - edge) / (high - low)).max(axis=1)
        if (outside := steps > 0).any():
            steps, edge = steps[outside, None] / _TANGENT_STEP, edge[outside]
            behind = self._products(edge - (values[outside] - edge) / steps, raw)
            columns[outside] += steps * (columns[outside] - behind)
        return columns

    def _products(self, values: np.ndarray, raw: bool) -> np.ndarray:
        basis = self.basis(values, raw=raw)
        columns = basis[self.factors[:, 0]]
        for factor in self.factors.T[1:]:
            columns *= basis[factor]
        return columns.T

    def with_intercept(self, values: np.ndarray, *, raw: bool = False) -> np.ndarray:
        """Give a column of ones, and then `columns`."""
        return np.column_stack([np.ones(len(values)), self.columns(values, raw=raw)])


def weighted_blocks(
    encoding: Encoding, values: np.ndarray, y: np.ndarray, root_weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the weighted ``[1, X, y]`` in blocks of rows that fit a processor's cache."""
    size = max(_BLOCK_CELLS // (encoding.n_columns + 2), 2 * encoding.n_columns)
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        block = np.vstack([np.ones(len(y[rows])), encoding.columns(values[rows]).T, y[rows]])
        block *= root_weights[rows]
        yield block.T
