"""The distribution of a response, given draws of the parameters."""

from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design.data import Rows, Spec
from pymc_heredity.marginals.marginal import Parameters

_BLOCK_CELLS = 1 << 22


def linear_predictor(spec: Spec, rows: Rows, parameters: Parameters) -> np.ndarray:
    """Give it by draw and row, with the effects of the groups that the fit has seen."""
    n_blocks = len(rows.values) * parameters.coefficients.shape[-1] // _BLOCK_CELLS + 1
    blocks = map(spec.encoding.with_intercept, np.array_split(rows.values, n_blocks))
    eta = np.concatenate([parameters.coefficients @ x.T for x in blocks], axis=-1) + rows.offset
    for grouping, values in zip(spec.groupings, rows.groups, strict=False):
        level, loadings = values[:, 0].astype(int), grouping.loadings(values)
        for name, loading in zip(grouping.term.effects, loadings.T, strict=True):
            eta += parameters.others[name][..., level] * (loading * (level >= 0))
    return eta


def outcome(spec: Spec, rows: Rows, parameters: Parameters) -> Any:
    """Give the SciPy distribution of the response, by draw and row."""
    mean, name = spec.family.mean(linear_predictor(spec, rows, parameters)), spec.family.dispersion
    if spec.family.is_ordered:
        return spec.family.distribution(mean, parameters.others["threshold"], rows.trials)
    dispersion = name and parameters.others[name][:, None] / np.sqrt(spec.weights(rows))
    return spec.family.distribution(mean, dispersion, rows.trials)


class Latent(NamedTuple):
    """By draw and row, the latent variable is ``mean + sd * noise``, for noise within `limits`."""

    mean: np.ndarray
    sd: np.ndarray | float
    limits: tuple[np.ndarray, np.ndarray]


def latent_of(spec: Spec, rows: Rows, parameters: Parameters) -> Latent:
    """Give what ordered categories or censored values say of their latent variables."""
    mean = linear_predictor(spec, rows, parameters)
    if spec.family.is_ordered:
        return Latent(mean, 1.0, outcome(spec, rows, parameters).limits(rows.y))
    sd = parameters.others["sigma"][:, None]
    seen = (spec.family.target(rows.y, rows.trials, 0 * rows.y) - mean) / sd
    lower = np.where(rows.censoring < 0, -np.inf, seen)
    return Latent(mean, sd, (lower, np.where(rows.censoring > 0, np.inf, seen)))
