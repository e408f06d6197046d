"""The part of a model that involves one indicator's `Coefficients`, as functions of a vector."""

from typing import Any

import numpy as np
import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors
from scipy.linalg import block_diag

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError
from pymc_heredity.model.coefficients import CoefficientsRV
from pymc_heredity.model.compat import pm
from pymc_heredity.model.factors import Factors
from pymc_heredity.model.heredity import indicators, source_of

_MOST_SHIFTED = 300
_DIFFERENCE = 1e-5


def coefficient_vectors(model: Any) -> list[Any]:
    """List a model's free `Coefficients` variables."""
    return [rv for rv in model.free_RVs if isinstance(rv.owner.op, CoefficientsRV)]


def leader_of(model: Any, rv: Any) -> Any:
    """Give the variable whose step moves some coefficients: their indicator, if that is free."""
    gamma = source_of(rv.owner.op.dist_params(rv.owner)[0])
    if rv.ndim != 1:
        raise HeredityError(
            f"{rv.name} holds several vectors. Sampling needs a ph.Coefficients variable for each."
        )
    if gamma in indicators(model):
        return gamma
    if set(ancestors([gamma], blockers=model.basic_RVs)) & set(model.free_RVs):
        raise HeredityError(
            f"To be sampled, {rv.name} needs a ph.Heredity variable itself as its gamma, or fixed "
            "indicators. Constrain the models with a pm.Potential."
        )
    return rv


def vectors_led_by(model: Any, leader: Any) -> list[Any]:
    """List the `Coefficients` variables that one step moves."""
    return [x for x in coefficient_vectors(model) if leader_of(model, x) is leader]


def _gram(design: DesignData) -> np.ndarray:
    x = design.encoding.columns(design.rows.values, raw=not design.encoding.standardize)
    x = x - x.mean(axis=0)
    return x.T @ x


class Block:
    """A `Density` over the coefficients that `leader` moves, and the unknowns that shift with them.

    Attributes
    ----------
    vectors : list
        The `Coefficients` variables.
    factors : list
        The factors that it has. They are given the other `unknowns` that they involve.
    """

    def __init__(self, factors: Factors, leader: Any, point: dict[str, Any]) -> None:
        model = factors.model
        self.vectors = vectors_led_by(model, leader)
        betas = [model.rvs_to_values[x] for x in self.vectors]
        self._gamma = None if leader in self.vectors else model.rvs_to_values[leader]
        scales = [x.owner.op.dist_params(x.owner)[1] for x in self.vectors]
        scales = model.replace_rvs_by_values(scales)
        shifted = self._choose_shifted(factors, betas, point)
        try:
            slopes = self._slopes(factors, betas + shifted)
        except (NotImplementedError, NullTypeGradError):
            shifted, slopes = [], []
        self.factors = factors.involving(betas + shifted)
        self.unknowns = factors.among(model.value_vars, self.factors)
        self._log_density = factors.compiled(self.unknowns, factors.total(self.factors))
        likelihood = factors.total(x for x in self.factors if x not in self.vectors)
        self._has_gradient = bool(slopes)
        self._gradient = factors.compiled(self.unknowns, [*scales, *(slopes or [likelihood])])
        # A latent variable starts at its mean, where the mode of its scale would be zero.
        latent = set(factors.involving(betas)) & set(model.free_RVs) - set(self.vectors)
        self.n_scalars = 0 if latent else sum(np.size(point[x.name]) == 1 for x in shifted)
        self._lay_out(model, betas + shifted, point)

    def condition(self, point: dict[str, Any]) -> np.ndarray:
        """Fix the other unknowns, and give the point as a vector."""
        self._values = {x.name: np.array(point[x.name], dtype=x.dtype) for x in self.unknowns}
        return self._joined([point[x.name] for x in self._positions])

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Split a vector into the variables that it has."""
        x = np.append(x, 0)
        return {v.name: np.asarray(x[at], dtype=v.dtype) for v, at in self._positions.items()}

    def log_density(self, gamma: np.ndarray, x: np.ndarray) -> float:
        """Give the sum of the factors."""
        value = float(self._log_density(*self._arguments(gamma, x)))
        if value == np.inf:
            raise HeredityError(f"The model's logp is +inf at {self.values(x)}.")
        return value if value > -np.inf else -np.inf

    def gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the gradient with every term in and without their prior, and its precisions."""
        found, n_vectors = self._with_every_term(x), len(self.vectors)
        sigma = self._joined(found[:n_vectors])[: self.first[-1]]
        precision = np.where((sigma > 1e-100) & (sigma < 1e100), sigma, 1) ** -2
        if self._has_gradient:
            return self._joined(found[n_vectors:]), precision
        here, steps = float(found[-1]), _DIFFERENCE * (abs(x) + np.minimum(precision**-0.5, 1))
        ahead = np.array([float(self._with_every_term(x + step)[-1]) for step in np.diag(steps)])
        with np.errstate(invalid="ignore"):
            return (ahead - here) / steps, precision

    def _with_every_term(self, x: np.ndarray) -> list[np.ndarray]:
        return self._gradient(*self._arguments(np.ones(len(self.first) - 1), x))

    def _arguments(self, gamma: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        values = self._values | self.values(x)
        if self._gamma is not None:
            values[self._gamma.name] = gamma.astype(np.int64)
        return list(values.values())

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        x = np.zeros(self._size + 1)
        for at, part in zip(self._positions.values(), parts, strict=False):
            x[at] = part
        return x[:-1]

    def _choose_shifted(
        self, factors: Factors, betas: list[Any], point: dict[str, Any]
    ) -> list[Any]:
        """Choose the smallest continuous unknowns that share a likelihood with the coefficients."""
        model, own = factors.model, factors.involving(betas)
        # Those in the priors, and in factors that the walk has, must stay where they are.
        walked = [x for x in factors.involving([self._gamma]) if x not in own]
        held = factors.among(model.value_vars, walked + self.vectors)
        found = [
            x
            for x in factors.among(model.continuous_value_vars, own)
            # Another package's variable may have a step that keeps a copy of its own.
            if x not in held
            and type(model.values_to_rvs[x].owner.op).__module__.startswith(("pymc.", "pytensor."))
        ]
        found.sort(key=lambda x: np.size(point[x.name]))
        sizes = np.cumsum([np.size(point[x.name]) for x in found])
        return found[: np.searchsorted(sizes, _MOST_SHIFTED, "right")]

    def _slopes(self, factors: Factors, values: list[Any]) -> list[Any]:
        total = factors.total(x for x in factors.involving(values) if x not in self.vectors)
        total = pm.pytensorf.rewrite_pregrad(total)
        return pytensor.grad(total, values, disconnected_inputs="ignore")

    def _lay_out(self, model: Any, values: list[Any], point: dict[str, Any]) -> None:
        """Order the coefficients by term. With fixed indicators they are all base, or left out."""
        encodings = [x.owner.op.design.encoding for x in self.vectors]
        term_of = np.concatenate([encoding.term_of for encoding in encodings])
        n_terms = encodings[0].space.n_terms
        if self._gamma is None:
            [rv] = self.vectors
            [gamma] = model.replace_rvs_by_values([rv.owner.op.dist_params(rv.owner)[0]])
            is_in = encodings[0].expand(gamma.eval(mode="FAST_COMPILE")) != 0
            term_of, n_terms = is_in * -1, 0
        order = np.argsort(term_of, kind="stable")
        self.first = np.searchsorted(term_of[order], np.arange(n_terms + 1))
        kept = order[: self.first[-1]]
        self.gram = block_diag(*(_gram(x.owner.op.design) for x in self.vectors))[
            np.ix_(kept, kept)
        ]
        sizes = [np.size(point[x.name]) for x in values]
        self._size = self.first[-1] + sum(sizes) - len(order)
        position = np.where(term_of < n_terms, np.argsort(order), self._size)
        parts = np.split(
            np.append(position, np.arange(self.first[-1], self._size)), np.cumsum(sizes)
        )
        self._positions = {
            x: part.reshape(np.shape(point[x.name])) for x, part in zip(values, parts, strict=False)
        }
