"""Normal noise that is known to lie in an interval, as the latent families share it."""

import math

import numpy as np
from scipy import special

from pymc_heredity.errors import HeredityError


def refuse_for_latent(response: str, weights: bool, groups: bool) -> None:
    """Refuse what the sampler of thresholds and censored rows lacks."""
    if weights:
        raise HeredityError(f"weights= cannot be used with {response}. Leave it out.")
    if groups:
        raise HeredityError(
            f"Group-level terms cannot be used with {response}. Make the grouping a factor, or "
            "write a PyMC model with ph.Coefficients."
        )


def _mirrored(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move intervals to the lower tail, which keeps their digits."""
    return np.minimum(lower, -upper), np.minimum(upper, -lower)


def log_between(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Give the log probability that a standard normal lies in each interval."""
    low, high = map(special.log_ndtr, _mirrored(lower, upper))
    with np.errstate(divide="ignore"):
        return high + np.log(-np.expm1(np.minimum(low - high, 0)))


def edge_densities(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Give the truncated normal's density at the two ends of each interval."""
    log_mass = log_between(lower, upper) + 0.5 * math.log(2 * math.pi)
    return np.exp(-0.5 * np.array([lower, upper]) ** 2 - log_mass)


def score_and_information(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the log-likelihood's slope in the mean, and minus its second derivative.

    An interval of no length is an exact value.
    """
    is_exact = lower == upper
    ends = np.array([lower, upper + is_exact])
    densities = edge_densities(*ends)
    score, moments = densities[0] - densities[1], np.where(np.isinf(ends), 0, ends) * densities
    information = np.clip(score**2 - moments[0] + moments[1], 1e-150, 1)
    return np.where(is_exact, lower, score), np.where(is_exact, 1, information)


def draw_between(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a standard normal within each interval, by inversion in logs."""
    low, high = _mirrored(lower, upper)
    part = log_between(low, high) - rng.standard_exponential(low.shape)
    drawn = np.clip(special.ndtri_exp(np.logaddexp(special.log_ndtr(low), part)), low, high)
    return np.where(lower > -upper, -drawn, drawn)
