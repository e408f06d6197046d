"""Sets of terms whose columns are the same, or nearly."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from pymc_heredity.design.encoding import Encoding
from pymc_heredity.design.reduction import ALIASED, Reduction, span
from pymc_heredity.space.monomials import as_monomials, descends_from

# Two columns of n signs that differ in one run have n (1 - r^2) = 4, or a little more once centred.
_ONE_RUN = 5
_LEAST, _MOST = 0.5**0.5, 0.95
_ROUNDING = 1e-10


class AliasSet(NamedTuple):
    """Selectable terms by number, and the least correlation that joins them.

    If they are aliased with the base, `base` has the positions of the base terms that it takes,
    which are none if the intercept is enough.
    """

    terms: tuple[int, ...]
    correlation: float
    base: tuple[int, ...] | None = None


def near_correlation(n_rows: int) -> float:
    """Give the correlation from which columns count as aliased: one run is all that parts them."""
    return float(np.sqrt(np.clip(1 - _ONE_RUN / n_rows, _LEAST**2, _MOST**2)))


def alias_sets(reduction: Reduction, encoding: Encoding, terms: np.ndarray) -> list[AliasSet]:
    """Find the sets among some of a reduction's terms."""
    near, unit, space = near_correlation(reduction.n), reduction.unit, encoding.space
    base, base_of = unit[:, : reduction.n_base], _base_of(encoding)
    is_ancestor = np.zeros((len(terms), len(space.base)), dtype=bool)
    for i, term in enumerate(as_monomials(space.base_rows)):
        is_ancestor[:, i] = descends_from(space.rows[terms], term)
    starts, ends = (np.searchsorted(reduction.term_of, terms, side) for side in ("left", "right"))
    with_base: dict[tuple[int, ...], dict[int, float]] = defaultdict(dict)
    free = {}
    for term, start, end, above in zip(terms.tolist(), starts, ends, is_ancestor, strict=True):
        own = _orthonormal(unit[:, start:end])
        if above.any():
            # How like its parents a product is depends on their centres, and not on the design.
            parents = span(base[:, above[base_of]])[0]
            beyond = span(own - parents @ (parents.T @ own))[0]
            own = beyond if beyond.size else own
        if (r := _containment(own, reduction.base_basis)) >= near:
            partners = _base_partners(own, base, base_of, r)
            with_base[partners][term] = r
        else:
            free[term] = _orthonormal(reduction.beyond_base(own))
    found = [AliasSet(tuple(x), min(x.values()), key) for key, x in with_base.items()]
    if len(free) > 1:
        numbers, bases = np.array(list(free)), list(free.values())
        found += [AliasSet(tuple(numbers[at].tolist()), r) for at, r in _cliques(bases, near)]
    return [x._replace(correlation=1.0) if x.correlation > 1 - _ROUNDING else x for x in found]


def _base_of(encoding: Encoding) -> np.ndarray:
    """Give each base column's term, by its position in the base."""
    encoding = replace(encoding, terms=np.arange(0))
    # A term's columns come together, and are products of the same blocks of the basis.
    blocks = [
        np.searchsorted(encoding.starts[:-1], x, "right").tolist() for x in encoding.monomials
    ]
    return np.cumsum([a != b for a, b in zip(blocks, blocks[:1] + blocks, strict=False)], dtype=int)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    if columns.shape[1] == 1 and (length := np.linalg.norm(columns)) > ALIASED:
        return columns / length
    return span(columns)[0]


def _containment(inner: np.ndarray, outer: np.ndarray) -> float:
    """Give the least correlation of a contrast in one orthonormal basis with the other's span."""
    if not 0 < inner.shape[1] <= outer.shape[1]:
        return float(inner.shape[1] == 0)
    return float(np.linalg.svd(outer.T @ inner, compute_uv=False)[-1])


def _base_partners(
    own: np.ndarray, base: np.ndarray, base_of: np.ndarray, correlation: float
) -> tuple[int, ...]:
    """Drop each base term without which the rest mimic a term almost as well."""
    kept = set(base_of.tolist())
    for term in sorted(kept, reverse=True):
        rest = span(base[:, np.isin(base_of, list(kept - {term}))])[0]
        if 1 - _containment(own, rest) <= 1.5 * (1 - correlation) + _ROUNDING:
            kept.remove(term)
    return tuple(sorted(kept))


def _cliques(bases: list[np.ndarray], near: float) -> list[tuple[np.ndarray, float]]:
    """Group terms of one rank so that every pair is near, and add wider terms that hold them all.

    Asking it of every pair keeps a chain of neighbours from becoming one set. A wide term can be in
    several sets, as each of its contrasts can have other aliases.
    """
    ranks = np.array([basis.shape[1] for basis in bases])
    r = _correlations(bases, ranks, near)
    linked = np.flatnonzero((r >= near).sum(axis=1) > 1)
    if not len(linked):
        return []
    distance = 1 - r[np.ix_(linked, linked)] * (ranks[linked, None] == ranks[linked])
    # Rounding must not decide between equal correlations.
    tree = hierarchy.linkage(squareform(distance.clip(0).round(12), checks=False), "complete")
    group = hierarchy.fcluster(tree, 1 - near, "distance")
    found: list[tuple[np.ndarray, float]] = []
    for core in sorted((linked[group == k] for k in np.unique(group)), key=lambda x: ranks[x[0]]):
        members = np.union1d(
            core, np.flatnonzero((ranks > ranks[core[0]]) & (r[core] >= near).all(0))
        )
        is_repeat = ranks[core[0]] > 1 and any({*members} <= {*other} for other, _ in found)
        if len(members) > 1 and not is_repeat:
            found.append((members, float(r[np.ix_(core, members)].min())))
    return found


def _correlations(bases: list[np.ndarray], ranks: np.ndarray, near: float) -> np.ndarray:
    """Give each pair's least canonical correlation, or where it is not near, a bound on that."""
    columns, starts = np.hstack(bases), np.cumsum(ranks) - ranks
    squares = (columns.T @ columns) ** 2
    if ranks.max() == 1:
        return np.sqrt(squares)
    smaller = np.minimum.outer(ranks, ranks)
    r = np.sqrt(np.add.reduceat(np.add.reduceat(squares, starts), starts, axis=1) / smaller)
    # So far it is their root mean square.
    for i, j in np.argwhere(np.triu((r >= near) & (smaller > 1), 1)):
        inner, outer = (i, j) if ranks[i] <= ranks[j] else (j, i)
        r[i, j] = r[j, i] = _containment(bases[inner], bases[outer])
    return r
