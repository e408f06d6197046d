"""Naming models by a hash, so that they can be found among many."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import sparse


@lru_cache(maxsize=4)
def term_keys(n_terms: int) -> np.ndarray:
    """Give random words whose exclusive-or names a model. Two models clash once in 2^64."""
    return np.random.default_rng(0).bit_generator.random_raw(n_terms)


def keys_of(models: sparse.csr_array) -> np.ndarray:
    """Give each row of indicators its key."""
    words = np.append(np.uint64(0), term_keys(models.shape[1])[models.indices])
    running = np.bitwise_xor.accumulate(words)[models.indptr]
    return running[1:] ^ running[:-1]


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give where each distinct key first occurs, ascending, and which of those each key is."""
    which = pd.factorize(keys)[0]
    return np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1)), which


def find(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Give the position of each key in a table of distinct keys, or -1."""
    return pd.Index(table).get_indexer(keys)


def by_model(models: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct model's terms, ascending, with the rows that hold it."""
    first, which = distinct(keys_of(models))
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for row, rows in zip(first, groups, strict=True):
        yield np.sort(models.indices[slice(*models.indptr[row : row + 2])]).astype(np.int32), rows
