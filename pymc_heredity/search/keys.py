"""Naming models by a hash, so that they can be found among many."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import sparse

from pymc_heredity.search.runtime.jit import entry_point


@lru_cache(maxsize=4)
def term_keys(n_terms: int) -> np.ndarray:
    """Give random words whose exclusive-or names a model. Two models clash once in 2^64."""
    return np.random.default_rng(0).bit_generator.random_raw(n_terms)


def keys_of(models: sparse.csr_array) -> np.ndarray:
    """Give each row of indicators its key."""
    words = np.append(np.uint64(0), term_keys(models.shape[1])[models.indices])
    running = np.bitwise_xor.accumulate(words)[models.indptr]
    return running[1:] ^ running[:-1]


@entry_point
def _number(keys: np.ndarray, slots: np.ndarray, first: np.ndarray, which: np.ndarray) -> int:
    mask, count = len(slots) - 1, 0
    for row, key in enumerate(keys):
        slot = np.int64(key >> np.uint64(32)) & mask
        while slots[slot] != 0 and keys[slots[slot] - 1] != key:
            slot = (slot + 1) & mask
        if slots[slot] == 0:
            slots[slot], first[count], which[row] = row + 1, row, count
            count += 1
        which[row] = which[slots[slot] - 1]
    return count


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give where each distinct key first occurs, ascending, and which of those each key is."""
    # This hash table is several times faster than pandas' or than sorting.
    slots = np.zeros(2 << len(keys).bit_length(), dtype=np.int32)
    first, which = np.empty((2, len(keys)), dtype=np.int64)
    return first[: _number(keys, slots, first, which)], which


def find(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Give the position of each key in a table of distinct keys, or -1."""
    at = distinct(np.concatenate([table, keys]))[1][len(table) :]
    return np.where(at < len(table), at, -1)


def by_model(models: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct model's terms, ascending, with the rows that hold it."""
    first, which = distinct(keys_of(models))
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for row, rows in zip(first, groups, strict=True):
        yield np.sort(models.indices[slice(*models.indptr[row : row + 2])]).astype(np.int32), rows
