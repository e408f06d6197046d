"""The terms that a design cannot tell apart, and how probable each such set is."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.design.confounding import alias_sets
from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.space.graph import ragged_rows
from pymc_heredity.space.space import Space

MEANING = (
    "The data can show that a set is active, but hardly which of its terms: heredity and the prior "
    "share out the probability that at least one is in."
)

# Every pair of columns is compared, and few rows make that cheap.
_MOST_COLUMNS, _MOST_COLUMNS_IF_SHORT, _SHORT = 1000, 2500, 300
_NOTABLE, _SETTLED = 0.25, 0.9


def aliases(idata: Any) -> pd.DataFrame:
    """List the sets of terms that the design confounds, fully or nearly.

    The data can show that a set is active, but hardly which of its terms: heredity and the prior
    share its probability among them.

    Parameters
    ----------
    idata : InferenceData or DataTree

    Returns
    -------
    DataFrame
        By set, most probable first, and empty if there is none.

        ``terms``
            A tuple of labels. Terms that are aliased with a block or other base terms come after
            those, and constant ones after ``"Intercept"``.
        ``probability``
            That at least one of them is in the model, so 1 for a set with a base term.
        ``correlation``
            The least absolute correlation within the set, given the base; 1 if fully confounded.

    Notes
    -----
    Terms are nearly aliased if about one run is all that parts them: in n rows, if their squared
    correlation is at least ``1 - 5/n``. The correlation must always be 0.71, and 0.95 is always
    enough. For terms of several columns it is the least canonical correlation, so a wide term is in
    the set of each narrower one that it can mimic. Where the terms have over 1,000 columns, or
    2,500 with up to 300 rows, only the most probable are compared.

    Examples
    --------
    >>> runs = {"a": [0, 1, 0, 1] * 2, "b": [0, 0, 1, 1] * 2, "c": [1, 0, 0, 1] * 2}
    >>> y = [5.1, 2.0, 1.9, 5.2, 4.8, 2.2, 2.1, 4.9]
    >>> ph.aliases(ph.fit("y ~ .", runs | {"y": y}, degree=2, random_seed=1)).terms[0]
    ('c', 'a:b')
    """
    return alias_table(posterior_of(idata))


def alias_table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate the sets."""
    run, space = posterior.run, posterior.run.space
    if (source := run.marginal or run.block) is None:
        raise HeredityError(
            "Aliases come from the design's columns, which a result with your own likelihood does "
            "not hold. Use ph.Coefficients in the model, or ph.fit on the same formula and data."
        )
    design, terms = source.design, _compared(source.design, posterior.probability)
    sets = alias_sets(_reduction(design, terms), design.encoding, terms)
    intercept, *base = always_in(space)
    labels = [
        (() if x.base is None else tuple(base[i] for i in x.base) or (intercept,))
        + space.labels(np.array(x.terms))
        for x in sets
    ]
    probability = probability_of_any(posterior, [x.terms for x in sets])
    probability[[x.base is not None for x in sets]] = 1
    table = pd.DataFrame(
        {
            "terms": pd.Series(labels, dtype=object),
            "probability": probability,
            "correlation": np.array([x.correlation for x in sets]),
        }
    )
    order = np.lexsort([np.array([x.terms[0] for x in sets]), -probability.round(12)])
    return table.iloc[order].reset_index(drop=True)


def probability_of_any(posterior: Posterior, sets: Sequence[Sequence[int]]) -> np.ndarray:
    """Give the probability that at least one term of each set is in the model."""
    if not sets:
        return np.empty(0)
    single, models = posterior.probability, posterior.distribution
    ends = np.cumsum([0, *map(len, sets)])
    members = ragged_rows(np.array([t for x in sets for t in x], int), ends, len(single))
    joint = (models.gamma @ members.T).T @ models.probability / models.probability.sum()
    # The terms' own probabilities are estimated better, and bound it.
    least = [single[list(x)].max(initial=0) for x in sets]
    return np.clip(joint, least, np.minimum(members @ single, 1))


def notable(table: pd.DataFrame, single: pd.Series, is_small: bool) -> pd.DataFrame:
    """Keep the sets that may well be active, unless many rows have told their terms apart."""
    table, open_terms = (
        table[table["probability"] >= _NOTABLE],
        single.between(1 - _SETTLED, _SETTLED),
    )
    in_doubt = np.array([any(open_terms.get(t, False) for t in x) for x in table["terms"]], bool)
    return table[is_small | in_doubt | (table["correlation"] == 1)].reset_index(drop=True)


def always_in(space: Space) -> tuple[str, ...]:
    """Label the intercept, and the base terms."""
    return ("(Intercept)" if "Intercept" in space.predictors else "Intercept", *space.base)


def base_caveat(table: pd.DataFrame, fixed: Sequence[str]) -> list[str]:
    """Explain the probability of any set that has one of the terms which are `always_in`."""
    if not (named := {t: 0 for terms in table["terms"] for t in terms if t in fixed}):
        return []
    return [
        f"Every model has {listing(named)}, so such a set has probability 1 whatever the data, "
        "which say little or nothing of its other terms."
    ]


def _compared(design: DesignData, probability: np.ndarray) -> np.ndarray:
    """Choose the terms: all, even those never drawn, or else the most probable."""
    space, terms, most = design.space, design.encoding.terms, _MOST_COLUMNS
    if design.reduction.n <= _SHORT and space.n_terms <= _MOST_COLUMNS_IF_SHORT:
        terms, most = np.arange(space.n_terms), _MOST_COLUMNS_IF_SHORT
    # A curve's finer levels are a matter of detail.
    terms = terms[space.levels_of(space.rows[terms]) <= 1]
    terms = terms[np.argsort(-probability[terms], kind="stable")[:most]]
    term_of = replace(design.encoding, terms=np.sort(terms)).term_of
    widths = np.searchsorted(term_of, terms, "right") - np.searchsorted(term_of, terms)
    return np.sort(terms[np.cumsum(widths) <= most])


def _reduction(design: DesignData, terms: np.ndarray) -> Reduction:
    """Give a reduction with these terms as products of centred predictors, which have no units."""
    encoding = design.encoding
    is_centred = encoding.standardize or design.space.heredity == "strong"
    if is_centred and np.isin(terms, design.reduction.term_of).all():
        return design.reduction
    encoding = replace(encoding, terms=terms, standardize=True)
    return Reduction.of(design.blocks(encoding), encoding.term_of)
