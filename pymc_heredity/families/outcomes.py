"""The distribution of a response given its linear predictor and the family's other parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_heredity.design.design import Design
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.response import Family
from pymc_heredity.families.regression import Drawn

_INVERSE_LINKS = {"identity": np.positive, "logit": special.expit, "probit": special.ndtr}
# Keeps a far extrapolation finite.
_LARGEST_LOG = 300.0


class Context(NamedTuple):
    """What rows have beside their predictors. `noise` is a multiple of sigma^2."""

    offset: np.ndarray
    noise: np.ndarray
    trials: np.ndarray
    groups: tuple[np.ndarray, ...]

    @classmethod
    def plain(cls, n_rows: int) -> "Context":
        """Rows with no offset, of the mean weight, one trial and a typical group."""
        return cls(np.zeros(n_rows), np.ones(n_rows), np.ones(n_rows), ())

    @classmethod
    def of(cls, design: Design) -> "Context":
        """The fitted rows."""
        plain = cls.plain(len(design.y))
        return cls(
            plain.offset if design._offset is None else design._offset,
            design._root_weights**-2,
            plain.trials if design._trials is None else design._trials,
            design._group_values,
        )

    def take(self, rows: np.ndarray | slice) -> "Context":
        """Keep some rows."""
        groups = tuple(values[rows] for values in self.groups)
        return Context(self.offset[rows], self.noise[rows], self.trials[rows], groups)


def inverse_link(family: Family, eta: np.ndarray) -> np.ndarray:
    """Give the mean; for a binomial response, per trial."""
    if family.link == "log":
        return np.exp(np.minimum(eta, _LARGEST_LOG))
    return _INVERSE_LINKS[family.link](eta)


def seen_effects(
    groupings: tuple[Grouping, ...], context: Context, others: Mapping[str, np.ndarray]
) -> np.ndarray | float:
    """Sum, by draw and row, the effects of the groups that the fit has seen."""
    total: np.ndarray | float = 0.0
    for grouping, values in zip(groupings, context.groups, strict=False):
        level, loadings = values[:, 0].astype(int), grouping.loadings(values)
        for name, loading in zip(grouping.term.effects, loadings.T, strict=True):
            total = total + others[name][..., level] * (loading * (level >= 0))
    return total


def linear_predictor(design: Design, drawn: Drawn) -> np.ndarray:
    """Give it in the fitted rows, for each draw."""
    context = Context.of(design)
    effects = seen_effects(design._groupings, context, drawn.others)
    return drawn.coefficients @ design._computed_columns().T + context.offset + effects


def outcome(
    family: Family, eta: np.ndarray, others: Mapping[str, np.ndarray], context: Context
) -> Any:
    """Give the SciPy distribution of the response, by draw and row."""
    mean = inverse_link(family, eta)
    if family.is_gaussian:
        return scipy.stats.norm(mean, others["sigma"][..., None] * np.sqrt(context.noise))
    if family.is_proportion:
        # A probability that rounds to 0 or 1 would make an outcome impossible.
        return scipy.stats.binom(context.trials.astype(np.int64), np.clip(mean, 1e-300, 1 - 1e-16))
    mean = np.clip(mean, 1e-300, 1e15)
    if family.name == "poisson":
        return scipy.stats.poisson(mean)
    alpha = others["alpha"][..., None]
    return scipy.stats.nbinom(alpha, np.minimum(alpha / (alpha + mean), 1 - 1e-16))
