"""The distribution of a response, given draws of the parameters."""

from typing import Any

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
    dispersion = name and parameters.others[name][:, None] / np.sqrt(spec.weights(rows))
    return spec.family.distribution(mean, dispersion, rows.trials)
