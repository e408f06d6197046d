"""Log-likelihoods of generalised linear models, without their constants, and two derivatives."""

import math
from typing import NamedTuple

import numpy as np

from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.vectors import dot

LOGISTIC, POISSON, NEGATIVE_BINOMIAL = range(3)

_SPACING = 0.02


class Response(NamedTuple):
    """The data. `levels` and `repeats` tabulate `y`, for the negative binomial."""

    kind: int
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    levels: np.ndarray
    repeats: np.ndarray


class Rows(NamedTuple):
    """The linear predictor without the offset, and the likelihood's slope and curvature in it."""

    eta: np.ndarray
    residual: np.ndarray
    weight: np.ndarray


@compiled
def _logistic(response: Response, rows: Rows, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(y)):
        eta, trials = rows.eta[i] + response.offset[i], response.trials[i]
        odds = math.exp(-abs(eta))
        lesser = odds / (1 + odds)
        # Count the outcome that is less likely, which keeps the digits in the far tail.
        unlikely = trials - y[i] if eta > 0 else y[i]
        total -= unlikely * abs(eta) + trials * math.log(1 + odds)
        rows.residual[i] = (trials * lesser - unlikely) * (1.0 if eta > 0 else -1.0)
        rows.weight[i] = trials * lesser * (1 - lesser)
    return total


@compiled
def _poisson(response: Response, rows: Rows, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(y)):
        eta = rows.eta[i] + response.offset[i]
        mean = math.exp(eta)
        total += y[i] * eta - mean
        rows.residual[i], rows.weight[i] = y[i] - mean, mean
    return total


@compiled
def _log_gamma_ratio(x: float, shift: float) -> float:
    """Give log Gamma(x + shift) - log Gamma(x), by Stirling's series where those would cancel."""
    if x < 1e3:
        return math.lgamma(x + shift) - math.lgamma(x)
    leading = (x - 0.5) * math.log1p(shift / x) + shift * (math.log(x + shift) - 1)
    return leading - shift / (12 * x * (x + shift))


@compiled
def _negative_binomial(response: Response, rows: Rows, y: np.ndarray, log_alpha: float) -> float:
    """Include the prior of the dispersion: 1 / sqrt(alpha) is standard exponential."""
    alpha = math.exp(log_alpha)
    total = -0.5 * log_alpha - 1 / math.sqrt(alpha)
    for k, level in enumerate(response.levels):
        total += response.repeats[k] * (_log_gamma_ratio(level + 1, alpha - 1) - math.lgamma(alpha))
    for i in range(len(y)):
        log_ratio = rows.eta[i] + response.offset[i] - log_alpha
        ratio = math.exp(log_ratio)
        share = ratio / (1 + ratio)
        total -= y[i] * math.log1p(1 / ratio) + alpha * math.log1p(ratio)
        rows.residual[i] = y[i] / (1 + ratio) - alpha * share
        rows.weight[i] = (y[i] + alpha) * share / (1 + ratio)
    return total


@compiled
def evaluate(response: Response, rows: Rows, y: np.ndarray, log_alpha: float) -> float:
    """Give the log-likelihood of `y` at ``rows.eta``, and fill in its derivatives."""
    if response.kind == LOGISTIC:
        return _logistic(response, rows, y)
    if response.kind == POISSON:
        return _poisson(response, rows, y)
    return _negative_binomial(response, rows, y, log_alpha)


@compiled
def fit_dispersion(
    response: Response, rows: Rows, y: np.ndarray, log_alpha: float
) -> tuple[float, float]:
    """Give a Newton step in log alpha, by differences, and the inverse of the curvature."""
    below = _negative_binomial(response, rows, y, log_alpha - _SPACING)
    above = _negative_binomial(response, rows, y, log_alpha + _SPACING)
    here = _negative_binomial(response, rows, y, log_alpha)
    variance = 1 / max((2 * here - below - above) / _SPACING**2, 0.05)
    return min(max(variance * (above - below) / (2 * _SPACING), -1.5), 1.5), variance


@entry_point
def log_likelihoods(
    response: Response,
    rows: Rows,
    y: np.ndarray,
    x: np.ndarray,
    coefficients: np.ndarray,
    log_alpha: float,
    out: np.ndarray,
) -> None:
    """Evaluate the log-likelihood at each row of `coefficients`; an overflow gives ``-inf``."""
    response, rows = by_reference(response), by_reference(rows)
    for draw in range(len(out)):
        for i in range(len(y)):
            rows.eta[i] = dot(x[i], coefficients[draw])
        value = evaluate(response, rows, y, log_alpha)
        out[draw] = -np.inf if math.isnan(value) else value
