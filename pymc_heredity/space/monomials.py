"""Sets of monomials as arrays, so that a million terms need no Python object each.

A row holds a monomial, padded with ``PAD``. Rows are sorted by order, then lexicographically,
which puts every term after its parents.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.space.labels import Monomial

PAD = -1
MAX_TERMS = 2_000_000


def as_rows(monomials: Iterable[Monomial], width: int | None = None) -> np.ndarray:
    """Pad monomials into rows, keeping their sequence."""
    monomials = list(monomials)
    width = width or max(map(len, monomials), default=1)
    padded = [monomial + (PAD,) * (width - len(monomial)) for monomial in monomials]
    return np.array(padded, dtype=np.int32).reshape(len(monomials), width)


def as_monomials(rows: np.ndarray) -> list[Monomial]:
    """Undo `as_rows`."""
    return [tuple(i for i in row if i != PAD) for row in rows.tolist()]


def orders(rows: np.ndarray) -> np.ndarray:
    """Give the order of each row."""
    return (rows != PAD).sum(axis=1)


def starts_factor(rows: np.ndarray) -> np.ndarray:
    """Mark the first slot of each distinct predictor in each row."""
    first = rows != PAD
    first[:, 1:] &= rows[:, 1:] != rows[:, :-1]
    return first


def exponents(rows: np.ndarray) -> np.ndarray:
    """Give each predictor's exponent at its first slot, and zero elsewhere."""
    repeats = [(rows == rows[:, [slot]]).sum(axis=1) for slot in range(rows.shape[1])]
    return np.column_stack(repeats) * starts_factor(rows)


def _sort_keys(rows: np.ndarray) -> np.ndarray:
    # Big-endian bytes compare as the numbers do.
    keyed = np.column_stack([orders(rows), rows + 1]).astype(">u4", order="C")
    return keyed.view(f"S{4 * keyed.shape[1]}").ravel()


def find(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Give the position of each wanted row among sorted `rows`, or -1."""
    if len(rows) == 0:
        return np.full(len(wanted), -1)
    keys, targets = _sort_keys(rows), _sort_keys(wanted)
    at = np.minimum(np.searchsorted(keys, targets), len(keys) - 1)
    return np.where(keys[at] == targets, at, -1)


def lowered(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the parents of all rows: each one's child, by position, and its own row."""
    child, slot = np.nonzero(starts_factor(rows))
    padded = np.column_stack([rows, np.full(len(rows), PAD, dtype=rows.dtype)])
    kept = np.arange(rows.shape[1])
    return child, padded[child[:, None], kept + (kept >= slot[:, None])]


def _check_size(n_terms: int, remedy: str) -> None:
    if n_terms > MAX_TERMS:
        raise HeredityError(
            f"The full model would have at least {n_terms:,} terms, and the limit is "
            f"{MAX_TERMS:,}. {remedy}"
        )


def surface_size(caps: Sequence[int], degree: int) -> int:
    """Count the terms of `surface` without building them."""
    by_order = [1] + [0] * degree
    for cap in caps:
        by_order = [sum(by_order[max(0, j - cap) : j + 1]) for j in range(degree + 1)]
    return sum(by_order) - 1


def surface(caps: Sequence[int], degree: int) -> np.ndarray:
    """Build every monomial up to `degree` whose exponents stay within `caps`."""
    _check_size(surface_size(caps, degree), "Lower the degree or use fewer predictors.")
    cap = np.asarray(caps, dtype=np.int64)
    levels = [np.arange(len(cap), dtype=np.int32)[:, None]]
    for _ in range(degree - 1):
        level = levels[-1]
        last = level[:, -1]
        first = last + ((level == last[:, None]).sum(axis=1) >= cap[last])
        choices = len(cap) - first
        source = np.repeat(np.arange(len(level)), choices)
        step = np.arange(len(source)) - np.repeat(np.cumsum(choices) - choices, choices)
        levels.append(np.column_stack([level[source], (first[source] + step).astype(np.int32)]))
    padding = [((0, 0), (0, degree - level.shape[1])) for level in levels]
    return np.vstack(
        [np.pad(level, p, constant_values=PAD) for level, p in zip(levels, padding, strict=True)]
    )


def with_ancestors(rows: np.ndarray) -> np.ndarray:
    """Close rows under taking parents, and sort them."""
    order = orders(rows)
    levels: list[np.ndarray] = []
    level = rows[:0]
    for j in range(rows.shape[1], 0, -1):
        level = np.vstack([rows[order == j], lowered(level)[1]])
        level = level[np.unique(_sort_keys(level), return_index=True)[1]]
        levels.insert(0, level)
        _check_size(sum(map(len, levels)), "Use terms of lower order.")
    return np.vstack(levels)


def with_terms(rows: np.ndarray, terms: Sequence[Monomial]) -> np.ndarray:
    """Add new terms to sorted rows, widening them if need be."""
    width = max([rows.shape[1], *map(len, terms)])
    rows = np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=PAD)
    rows = np.vstack([rows, as_rows(terms, width)])
    return rows[np.argsort(_sort_keys(rows), kind="stable")]


def highest_powers(rows: np.ndarray, n_predictors: int) -> np.ndarray:
    """Give each predictor's highest power among rows that have their ancestors."""
    is_pure = ((rows == rows[:, :1]) | (rows == PAD)).all(axis=1)
    return np.bincount(rows[is_pure, 0], minlength=n_predictors)


def descends_from(rows: np.ndarray, monomial: Monomial) -> np.ndarray:
    """Mark the rows that are `monomial` or one of its descendants."""
    marked = np.ones(len(rows), dtype=bool)
    for predictor in set(monomial):
        marked &= (rows == predictor).sum(axis=1) >= monomial.count(predictor)
    return marked


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do what ``np.unique(axis=0)`` does, without its slow sort of whole rows."""
    code = np.zeros(len(table), dtype=np.int64)
    first = code
    for column in table.T:
        values, digit = np.unique(column, return_inverse=True)
        _, first, code = np.unique(code * len(values) + digit, True, True)
    return table[first], code
