"""An experiment's response as independent effects, one for each degree of freedom."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_heredity.answers.aliases import probability_of_any
from pymc_heredity.design.data import DesignData
from pymc_heredity.design.region import Region
from pymc_heredity.errors import HeredityError
from pymc_heredity.experiments.lenth import FEWEST_EFFECTS, contrasts
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.space import monomials
from pymc_heredity.space.labels import Monomial, power_label, powers, quote

_MOST_RUNS, _MOST_COLUMNS = 256, 4000


class Effects(NamedTuple):
    """By contrast: its size, the names of its column and that one's aliases, and its probability.

    Each name says whether its column is the very same, and a residual contrast has none. The
    probability is that any of them is in the model, and NaN if none is selectable. `blocks` names a
    predictor whose contrasts were left out, and `absent` the probable terms that got no contrast.
    """

    size: np.ndarray
    names: list[dict[str, bool]]
    probability: np.ndarray
    is_orthogonal: bool
    blocks: str | None
    absent: tuple[str, ...]


class _Code(NamedTuple):
    """A predictor's orthogonal polynomials, or its levels' orthogonal contrasts, with names."""

    labels: list[str]
    columns: np.ndarray
    is_numeric: bool

    @classmethod
    def of(cls, design: DesignData, j: int) -> "_Code":
        predictor, x = design.encoding.predictors[j], design.rows.values[:, [j]]
        name = quote(predictor.variable.name)
        if predictor.levels is None:
            degrees = np.arange(1, design.space.spec.caps[j] + 1)
            labels = [power_label(name, k) for k in degrees.tolist()]
            raw = ((x - predictor.mean) / predictor.sd) ** degrees
        else:
            labels = predictor.labels if len(predictor.levels) > 2 else [name]
            raw = x == np.arange(1, len(predictor.levels))
        columns = np.linalg.qr(np.hstack([np.ones_like(x), raw]))[0][:, 1:] * len(x) ** 0.5
        if len(np.unique(x)) == 2:
            # With the fit's own centre, products have the aliases that they have in the fit.
            columns = (x - predictor.mean) / predictor.sd
        return cls(labels, columns, predictor.levels is None)

    def at(self, power: int) -> list[tuple[str, np.ndarray]]:
        """Give the named columns that stand for the predictor in a term."""
        named = list(zip(self.labels, self.columns.T, strict=True))
        return [named[power - 1]] if self.is_numeric else named


def obstacle(design: DesignData) -> str:
    """Say why a design's contrasts are not comparable effects, or nothing if they are."""
    n, widths = design.reduction.n, [len(x.mean) for x in design.encoding.predictors]
    if not design.family.is_least_squares:
        return (
            "A half-normal plot needs a Gaussian response without censoring, so that the effects "
            "have one variance. Fit a transformed response, or use ph.plot_inclusion."
        )
    if design.spec.groupings:
        return (
            "With group-level terms the effects have different variances, so a half-normal plot "
            "would mislead. Use ph.plot_inclusion."
        )
    block = Region(design).block
    if n > _MOST_RUNS or n - 1 - (0 if block is None else widths[block]) < FEWEST_EFFECTS:
        return (
            f"A half-normal plot is for an experiment with {FEWEST_EFFECTS} or more contrasts and "
            f"up to {_MOST_RUNS} runs, and this has {n:,} rows. Use ph.plot_coefficients."
        )
    if block is not None and len(widths) == 1:
        return "The only predictor is the block, so there are no effects to plot."
    if sum(widths) >= n:
        return (
            f"{n} runs cannot give each of {sum(widths):,} main effects a contrast, as a "
            "half-normal plot needs. Use ph.plot_inclusion."
        )
    return ""


def effects_of(posterior: Posterior) -> Effects:
    """Split the response among the model's terms, then other products, then residual contrasts."""
    design = posterior.run.collapsed().design
    if reason := obstacle(design):
        raise HeredityError(reason)
    block, root = Region(design).block, design.root_weights[:, None]
    codes = [_Code.of(design, j) for j in range(len(design.space.predictors))]
    products = (
        (term, len(monomial), factors)
        for monomial, term in _candidates(posterior, block)
        for factors in itertools.product(*(codes[j].at(power) for j, power in powers(monomial)))
    )
    terms, orders, factors = zip(*itertools.islice(products, _MOST_COLUMNS), strict=True)
    columns = np.column_stack([np.prod([column for _, column in x], axis=0) for x in factors])
    removed = root if block is None else np.hstack([root, codes[block].columns * root])
    found = contrasts(columns * root, removed)

    names, sets = [], []
    for j, copies in zip(found.sources, found.copies, strict=True):
        # Beyond the model, aliases are named up to the second order, or the source's own.
        most = max(orders[j], 2)
        group = [j, *(k for k in copies if terms[k] is not None or orders[k] <= most)]
        names.append({":".join(x for x, _ in factors[k]): copies.get(k, True) for k in group})
        sets.append(sorted({terms[k] for k in group} - {None, -1}))
    n_residual = found.directions.shape[1] - len(names)
    names, sets = names + [{}] * n_residual, sets + [[]] * n_residual
    probability = np.where([bool(x) for x in sets], probability_of_any(posterior, sets), np.nan)
    absent = np.setdiff1d(np.flatnonzero(posterior.probability > 0.5), [t for x in sets for t in x])

    # This unit makes the effect of a two-level factor its change from low to high.
    mains = columns[:, np.equal(orders, 1)]
    unit = np.median(np.ptp(mains, axis=0) / np.linalg.norm(mains * root, axis=0))
    y = design.spec.least_squares(design.rows)[0]
    size = unit * abs((y - y.mean()) * root[:, 0] @ found.directions)
    blocks = None if block is None else design.space.predictors[block]
    return Effects(
        size, names, probability, found.is_orthogonal, blocks, design.space.labels(absent)
    )


def _candidates(posterior: Posterior, block: int | None) -> Iterator[tuple[Monomial, int | None]]:
    """Yield the model's terms by order and then probability, and after them any other product.

    Each comes with its number: -1 in the base, and None beyond the model.
    """
    space = posterior.run.space
    rows = np.vstack([space.base_rows, space.rows])
    numbers = np.append(np.full(len(space.base_rows), -1), np.arange(space.n_terms))
    probability = np.append(posterior.probability, 2)[numbers]
    order = np.lexsort([-probability.round(9), monomials.orders(rows)])
    order = order[space.levels_of(rows)[order] == 0][:_MOST_COLUMNS]
    inside = dict(zip(monomials.as_monomials(rows[order]), numbers[order].tolist(), strict=True))
    yield from ((term, number) for term, number in inside.items() if term != (block,))
    caps = [0 if j == block else cap for j, cap in enumerate(space.spec.caps)]
    level: list[Monomial] = [()]
    while level := [
        (*term, j)
        for term in level
        for j in range(max(term, default=0), len(caps))
        if term.count(j) < caps[j]
    ]:
        yield from ((term, None) for term in level if term not in inside)
