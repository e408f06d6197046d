"""Monte Carlo error of means over chains, safe for series that never change."""

from typing import NamedTuple

import numpy as np
from scipy import fft

MIN_DRAWS = 100
_MAX_R_HAT = 1.05
# A smaller disagreement would change no conclusion.
CHAIN_GAP = 0.1
_BLOCK = 256


class Mixing(NamedTuple):
    """For each series: the error of its mean, its effective sample size and split R-hat."""

    mcse: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray


def mixing(series: np.ndarray) -> Mixing:
    """Assess the series along the last axis of a (chain, draw, series) array.

    A series that is the same everywhere has no error, and NaN for the other two: it says nothing
    about mixing. One that is constant within chains but not between them has an infinite R-hat.
    """
    result = Mixing(np.zeros(series.shape[2]), *np.full((2, series.shape[2]), np.nan))
    varying = np.flatnonzero(np.ptp(series, axis=(0, 1)) > 0)
    half = series.shape[1] // 2
    for start in range(0, len(varying), _BLOCK):
        at = varying[start : start + _BLOCK]
        block = series[:, :, at]
        if half < 2:
            values = block.std(axis=(0, 1)), np.ones(len(at)), np.full(len(at), np.inf)
        else:
            values = _assess(np.concatenate([block[:, :half], block[:, -half:]]))
        for field, value in zip(result, values, strict=True):
            field[at] = value
    return result


def chain_gaps(series: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
    """Give the largest difference between two chains' means, or zero where they agree."""
    gap = np.ptp(series.mean(axis=1), axis=0)
    return np.where((gap > CHAIN_GAP) & (r_hat > _MAX_R_HAT), gap, 0)


def _assess(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Apply Geyer's initial monotone sequence to autocorrelations pooled over chains."""
    n_chains, n, _ = chains.shape
    means = chains.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * n, real=True)
    power = (np.abs(fft.rfft(chains - means, size, axis=1)) ** 2).mean(axis=0)
    covariance = fft.irfft(power, size, axis=0)[:n] / (n - 1)
    within = covariance[0]
    total = np.maximum(within * (n - 1) / n + means[:, 0].var(axis=0, ddof=1), 1e-300)
    correlation = 1 - (within - covariance) / total
    pairs = np.minimum.accumulate(correlation[: n - 1 : 2] + correlation[1:n:2], axis=0)
    ess = n_chains * n / np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 1)
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(total / ess), ess, np.sqrt(total / within)
