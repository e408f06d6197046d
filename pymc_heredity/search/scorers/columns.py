"""The selectable columns and their cross-products, as compiled code reads them.

A narrow design has them all. A wide one builds each when first needed and keeps it in a pool of
fixed size, so that its cost follows the models visited and not the number of terms.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.reduction import CONSTANT, Reduction
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import compiled, entry_point, inlined, vectorised
from pymc_heredity.search.runtime.vectors import (
    copy,
    dot,
    fill,
    multiply_each,
    normalise,
    project_out,
)

MAX_WIDE_RANK = 1000
# Not a multiple of 512, or the rows of the products would evict each other from the cache.
_POOL_SLOTS, _LEAST_SLOTS = 3080, 16
_POOL_CELLS = 1 << 24


class Source(NamedTuple):
    """A wide design: each column is the product of the `factors` rows of `basis`, weighted.

    `base` is an orthonormal basis of the base model, the intercept first.
    """

    basis: np.ndarray
    factors: np.ndarray
    root_weights: np.ndarray
    base: np.ndarray


class Columns(NamedTuple):
    """Unit columns with the base projected out, as the rows of `vectors`, and y of unit length.

    In a wide design `slot_of` gives a column's row or -1, and a zero in `gram` is not yet known.
    Rows beyond `gram` serve for one model at a time.
    """

    first: np.ndarray
    vectors: np.ndarray
    y: np.ndarray
    gram: np.ndarray
    xy: np.ndarray
    square: np.ndarray
    is_wide: bool
    source: Source
    slot_of: np.ndarray
    column_in: np.ndarray
    row_is_used: np.ndarray
    n_slots: np.ndarray


_NO_SOURCE = Source(np.empty((0, 0)), np.empty((0, 0), np.int32), np.empty(0), np.empty((0, 0)))


def _pool(n_columns: int, size: int) -> tuple[np.ndarray, ...]:
    slot_of, column_in = np.full(n_columns, -1, np.int32), np.empty(size, np.int32)
    return slot_of, column_in, np.zeros(size, bool), np.zeros(1, np.int64)


def columns_of(reduction: Reduction) -> Columns:
    """Lay out a narrow design. Chains can share the result while y is fixed."""
    vectors = np.ascontiguousarray(reduction.selectable.T)
    y = reduction.residual / (np.linalg.norm(reduction.residual) or 1)
    return narrow_columns(reduction.first_column, vectors, y, vectors @ vectors.T, vectors @ y)


def narrow_columns(
    first: np.ndarray, vectors: np.ndarray, y: np.ndarray, gram: np.ndarray, xy: np.ndarray
) -> Columns:
    """Hold columns whose cross-products are all known."""
    known = first, vectors, y, gram, xy, np.diag(gram).copy()
    return Columns(*known, False, _NO_SOURCE, *_pool(0, 0))


def wide_columns(source: Source, first: np.ndarray, y: np.ndarray) -> Columns:
    """Make an empty pool, for one chain."""
    size = max(min(_POOL_SLOTS, _POOL_CELLS // len(y)), _LEAST_SLOTS)
    rows = size + min(MAX_WIDE_RANK, len(y)) + 2
    empty = (
        first,
        np.empty((rows, len(y))),
        y,
        np.zeros((size, size)),
        np.empty(rows),
        np.empty(rows),
    )
    return Columns(*empty, True, source, *_pool(len(source.factors), size))


@vectorised
def multiply(source: Source, column: int, out: np.ndarray) -> None:
    """Multiply out a weighted column."""
    copy(source.root_weights, out)
    for factor in source.factors[column]:
        if factor >= 0:
            values = source.basis[factor]
            for row in range(len(out)):
                out[row] *= values[row]


@compiled
def build_column(source: Source, column: int, out: np.ndarray) -> None:
    """Give a column centred, of unit length, and then with the base projected out."""
    multiply(source, column, out)
    project_out(source.base[:1], out)
    if normalise(out) <= CONSTANT * math.sqrt(len(out)):
        fill(0.0, out)
    for _ in range(2):
        project_out(source.base, out)


@compiled
def _fetch(columns: Columns, column: int, spare: int) -> int:
    slot = columns.n_slots[0]
    if slot < len(columns.gram):
        columns.n_slots[0] += 1
        columns.slot_of[column], columns.column_in[slot] = slot, column
    else:
        slot += spare
    vector = columns.vectors[slot]
    build_column(columns.source, column, vector)
    columns.square[slot], columns.xy[slot] = dot(vector, vector), dot(vector, columns.y)
    return slot


@inlined
def slot_for(columns: Columns, column: int, spare: int) -> int:
    """Give a column's row of `vectors`. If the pool is full, that is the row kept for `spare`."""
    if not columns.is_wide:
        return column
    slot = np.int64(columns.slot_of[column])
    return slot if slot >= 0 else _fetch(columns, column, spare)  # type: ignore[return-value]


@compiled
def wide_product(columns: Columns, active: int, slot: int) -> float:
    """Give the inner product of two rows of a pool, remembering it."""
    pooled = max(active, slot) < len(columns.gram)
    if pooled and columns.gram[active, slot] != 0:
        return columns.gram[active, slot]
    product = dot(columns.vectors[active], columns.vectors[slot])
    if pooled:
        columns.gram[active, slot], columns.row_is_used[active] = product, True
    return product


@compiled
def make_room(columns: Columns, members: np.ndarray) -> None:
    """Empty a full pool that lacks one of this model's columns."""
    if not columns.is_wide or columns.n_slots[0] < len(columns.gram):
        return
    lacking = False
    for term in members:
        lacking |= columns.slot_of[columns.first[term]] < 0
    for slot in range(len(columns.gram) if lacking else 0):
        columns.slot_of[columns.column_in[slot]] = -1
        for other in range(len(columns.gram) if columns.row_is_used[slot] else 0):
            columns.gram[slot, other] = 0.0
        columns.row_is_used[slot], columns.n_slots[0] = False, 0


@entry_point
def _build_some(source: Source, wanted: np.ndarray, out: np.ndarray) -> None:
    source = by_reference(source)
    for at, column in enumerate(wanted):
        build_column(source, column, out[at])


def build_columns(source: Source, wanted: np.ndarray) -> np.ndarray:
    """Build some columns of a wide design."""
    out = np.empty((len(wanted), len(source.root_weights)))
    _build_some(source, wanted, out)
    return out.T


@entry_point
def multiply_block(
    basis: np.ndarray, factors: np.ndarray, weights: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Multiply out weighted columns, as the rows of `out`, from one row of the data on."""
    for column in range(len(out)):
        values, stop = out[column], start + out.shape[1]
        multiply_each(weights[start:stop], basis[factors[column, 0]][start:stop], values)
        for factor in factors[column, 1:]:
            for row in range(len(values) if factor >= 0 else 0):
                values[row] *= basis[factor][start:stop][row]


@entry_point
def _correlate(source: Source, residual: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    source = by_reference(source)
    for column in range(len(out)):
        multiply(source, column, scratch)
        square = dot(scratch, scratch)
        centred = square - dot(scratch, source.base[0]) ** 2
        out[column] = (
            dot(scratch, residual) / math.sqrt(centred) if centred > 1e-12 * (square + 1) else 0.0
        )


def correlate(source: Source, residual: np.ndarray) -> np.ndarray:
    """Multiply a residual by every unit column of a wide design, without keeping any."""
    out = np.empty(len(source.factors))
    _correlate(source, residual, np.empty(len(residual)), out)
    return out
