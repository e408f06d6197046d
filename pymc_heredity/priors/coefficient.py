"""Priors on the coefficients: Zellner's g-prior under six laws of g."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_heredity.errors import HeredityError, check_number
from pymc_heredity.priors import mixture
from pymc_heredity.priors.mixture import Law

_BLOCK = 1024
# A larger a would move the law of g off the quadrature's grid.
_MAX_A = 1e3


class CoefficientPrior(ABC):
    """A law for the g of Zellner's g-prior."""

    def log_bayes_factor(
        self, n: ArrayLike, p: ArrayLike, p0: ArrayLike, rss_ratio: ArrayLike
    ) -> Any:
        """Give the log Bayes factor of a model against the base model.

        Parameters
        ----------
        n : int or array
            The number of rows.
        p, p0 : int or array
            The rank of the model's design matrix and of the base's, each with the intercept.
        rss_ratio : float or array
            The model's residual sum of squares over the base's. It is floored at 1e-20.

        Returns
        -------
        float or ndarray
            ``-inf`` where ``p >= n``.
        """
        arguments = _checked(n, p, p0, rss_ratio)
        flat = np.column_stack([argument.ravel() for argument in arguments])
        result = np.empty(len(flat))
        for start in range(0, len(flat), _BLOCK):
            rows, rank, base_rank, ratio = flat[start : start + _BLOCK].T[..., None]
            law = self._law(rows, np.minimum(rank, rows))
            values = mixture.log_bayes_factor(np, law, rows, rank, base_rank, ratio)
            result[start : start + _BLOCK] = values[:, 0]
        return result.reshape(arguments[0].shape) if arguments[0].ndim else float(result[0])

    @abstractmethod
    def _law(self, n: Any, p: Any) -> Law:
        """Give the law of g. `n` and `p` may be numbers, arrays or tensors."""


def _checked(*arguments: ArrayLike) -> tuple[np.ndarray, ...]:
    try:
        n, p, p0, r = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in arguments))
    except (TypeError, ValueError) as error:
        raise HeredityError(f"n, p, p0 and rss_ratio must be numbers or arrays: {error}") from None
    if not np.all(np.isfinite(n) & np.isfinite(p) & (n >= 1) & (p >= p0) & (p0 >= 1)):
        raise HeredityError("n, p and p0 must be finite, with n >= 1 and p >= p0 >= 1.")
    if not np.all((r >= 0) & (r <= 1 + 1e-9)):
        raise HeredityError("rss_ratio is RSS(model) / RSS(base), so it must be from 0 to 1.")
    return n, p, p0, r


def law_of_g(prior: CoefficientPrior, n: Any, p: Any) -> Law:
    """Give the law of g for `n` rows and rank `p`."""
    return prior._law(n, p)  # noqa: SLF001


def check_coefficient_prior(prior: object) -> CoefficientPrior:
    """Return `prior` if it is a coefficient prior."""
    if not isinstance(prior, CoefficientPrior):
        raise HeredityError(
            "coef_prior must be Intrinsic(), GPrior(), ZellnerSiow(), HyperG(), HyperGN() or "
            f"Robust(), with the parentheses. Got {prior!r}."
        )
    return prior


@dataclass(frozen=True)
class Intrinsic(CoefficientPrior):
    """The intrinsic prior: ``g = n / ((p + 1) w)`` with ``w ~ Beta(1/2, 1/2)``."""

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.BETA_PRIME, n / (p + 1), n / (p + 1))


@dataclass(frozen=True)
class GPrior(CoefficientPrior):
    """Zellner's g-prior with a fixed g.

    Parameters
    ----------
    g : float, optional
        By default the number of rows: the unit information prior.
    """

    g: float | None = None

    def __post_init__(self) -> None:
        if self.g is not None:
            object.__setattr__(self, "g", check_number("g", self.g))

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.FIXED, 0.0, n if self.g is None else self.g)


@dataclass(frozen=True)
class ZellnerSiow(CoefficientPrior):
    """The Zellner-Siow Cauchy prior: ``g ~ InverseGamma(1/2, n/2)``."""

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.INVERSE_GAMMA, 0.0, n)


@dataclass(frozen=True)
class _Hyper(CoefficientPrior):
    a: float = 3

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", check_number("a", self.a, 2, _MAX_A))


@dataclass(frozen=True)
class HyperG(_Hyper):
    """The hyper-g prior of Liang et al. (2008): ``g / (1 + g) ~ Beta(1, a/2 - 1)``.

    Parameters
    ----------
    a : float
        Above 2.
    """

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.BETA_PRIME, 0.0, 1.0, 1.0, self.a / 2 - 1)


@dataclass(frozen=True)
class HyperGN(_Hyper):
    """The hyper-g/n prior of Liang et al. (2008): ``g / (n + g) ~ Beta(1, a/2 - 1)``.

    Parameters
    ----------
    a : float
        Above 2.
    """

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.BETA_PRIME, 0.0, n, 1.0, self.a / 2 - 1)


@dataclass(frozen=True)
class Robust(CoefficientPrior):
    """The robust prior of Bayarri et al. (2012): ``1 + g = (1 + n) / (p w)``, w ~ Beta(1/2, 1)."""

    def _law(self, n: Any, p: Any) -> Law:
        return Law(mixture.BETA_PRIME, (1 + n) / p - 1, (1 + n) / p, 1.0, 0.5)
