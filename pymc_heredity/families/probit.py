"""Probit regression by Albert-Chib augmentation, with its marginal likelihood."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_heredity.design.design import Design
from pymc_heredity.design.reduction import counted
from pymc_heredity.design.response import Family
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.conditional import independent_columns
from pymc_heredity.families.laplace import LaplaceRegression, separation_notices
from pymc_heredity.families.regression import Drawn, Regression, by_model
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import CoefficientPrior, GPrior, Intrinsic
from pymc_heredity.search import probit
from pymc_heredity.search.bayes_factors import latent_bayes_factors
from pymc_heredity.search.chain import Chain
from pymc_heredity.search.columns import columns_of
from pymc_heredity.search.gaussian import new_gaussian
from pymc_heredity.search.settings import Settings
from pymc_heredity.search.thinning import Budget

_JUMPS_PER_SWEEP = 4
_NEWTON_STEPS = 20
_IMPORTANCE_POINTS = 256
_CHECKED_FOR_SEPARATION = 200


class Algebra(NamedTuple):
    """The operations in which the marginal likelihood is written: NumPy's or PyTensor's."""

    xp: Any
    constant: Callable[[np.ndarray], Any]
    dot: Callable[[Any, Any], Any]
    log_ndtr: Callable[[Any], Any]
    repeat: Callable[..., Any]


def _repeat(step: Callable[..., Any], value: Any, fixed: list[Any], times: int) -> Any:
    for _ in range(times):
        value = step(value, *fixed)
    return value


_NUMPY = Algebra(np, np.asarray, np.matmul, special.log_ndtr, _repeat)


class ProbitRegression(Regression):
    """A binary response that tells whether a latent normal variable is positive."""

    unknowns = "the latent variables of the probit model"

    def __init__(self, design: Design, coef_prior: CoefficientPrior) -> None:
        if not isinstance(coef_prior, Intrinsic | GPrior):
            raise HeredityError(
                f"The probit link takes Intrinsic() or GPrior(), not {coef_prior}: its sampler "
                'needs a fixed g. The other priors work with link="logit".'
            )
        super().__init__(design, coef_prior)

    @property
    def budget(self) -> Budget:
        """Sweeps cost in proportion to the rows, and outdate every score."""
        scorings = int(np.clip(1_500_000 // (len(self.design.y) + 500), 200, 2000))
        return Budget(first=4 * _JUMPS_PER_SWEEP, most=256, scorings=scorings)

    def g(self, p: Any) -> Any:
        """Give g for a model of rank `p`. The intrinsic prior's is 2 n / p."""
        n = np.float64(len(self.design.y))
        return (
            0 * p + (self.coef_prior.g or n) if isinstance(self.coef_prior, GPrior) else 2 * n / p
        )

    def new_chain(
        self, cells: Cells, settings: Settings, rng: np.random.Generator, **options: Any
    ) -> Chain:
        """Make a chain with latent variables of its own."""
        return self.chain_on(self.new_scorer(rng), cells, settings, rng, **options)

    def chain_on(
        self,
        scorer: probit.Probit,
        cells: Cells,
        settings: Settings,
        rng: np.random.Generator,
        **options: Any,
    ) -> Chain:
        """Make a chain on a given scorer."""
        shape: dict[str, Any] = {
            "sweep": _JUMPS_PER_SWEEP,
            "n_state": len(scorer.frame),
            "memo_edges": 0,
        }
        return Chain(
            cells, scorer, settings, rng, guides=self.guides, thrifty=True, **shape | options
        )

    def new_scorer(self, rng: np.random.Generator) -> probit.Probit:
        """Make a scorer, with latent variables drawn under the intercept alone."""
        self._check_base()
        design, (frame, reduction) = self.design, self.design._frame
        n, offset = len(design.y), self._offset
        inner = new_gaussian(reduction, columns_of(reduction), GPrior())
        p = np.arange(reduction.p0, reduction.p0 + len(inner.bayes_factors.scale), dtype=float)
        base = np.eye(reduction.p0, frame.shape[1])
        base[1:, 1:] = reduction.base_basis.T
        scorer = probit.Probit(
            inner._replace(bayes_factors=latent_bayes_factors(inner.bayes_factors, self.g(p))),
            self._frame_rows,
            base,
            sign=np.empty(n),
            latent=np.empty(n),
            latent_in_frame=np.empty(frame.shape[1]),
            offset=offset,
            offset_in_frame=offset @ frame,
            base_shrinkage=1.0,
            expand_scale=True,
        )
        level = offset - offset.mean() + special.ndtri(design.y.mean())
        probit.set_latent(scorer, draw_latent(design.y, level, rng))
        return scorer

    def draw(self, gamma: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Read the coefficients off the linear predictors that the chain drew."""
        reduction = self.design._frame[1]
        coefficients = np.zeros((len(gamma), len(reduction.term_of) + 1))
        for model, rows in by_model(gamma):
            columns = independent_columns(reduction, model)
            left, upper = np.linalg.qr(reduction.triangle[:, columns])
            coefficients[np.ix_(rows, columns)] = np.linalg.solve(upper, (state[rows] @ left).T).T
        some = gamma[:: 1 + len(gamma) // _CHECKED_FOR_SEPARATION]
        remedy = "The prior keeps them finite"
        return Drawn(
            coefficients,
            {},
            separation_notices(self.design, self._logit.separated_share(some), remedy),
        )

    def log_bayes_factors(self, gamma: np.ndarray) -> np.ndarray:
        """Integrate the coefficients out of each model by importance sampling."""
        reduction = self.design._frame[1]
        term_of = reduction.term_of[reduction.n_base :]

        def marginal(model: np.ndarray) -> float:
            active = np.pad(reduction.selectable[:, model[term_of]], ((0, 0), (0, 1)))
            return float(self.log_marginal(_NUMPY, active, self.design.y))

        return np.array([*map(marginal, gamma)]) - marginal(np.zeros(gamma.shape[1], dtype=bool))

    def log_marginal(self, algebra: Algebra, active: Any, y: Any) -> Any:
        """Give a model's log marginal likelihood, in NumPy or PyTensor.

        It has no closed form. This is Laplace's approximation at the posterior mode, corrected by
        importance sampling at fixed quasi-random points. `active` has the model's columns of
        ``reduction.selectable``.
        """
        (xp, constant, dot, log_ndtr, repeat), (frame, reduction) = algebra, self.design._frame
        left, singular, _ = xp.linalg.svd(active, full_matrices=False)
        counts = counted(xp, singular, xp.linalg.qr(active, mode="r"))
        p = reduction.p0 + counts.sum().astype("float64")
        base = np.column_stack([frame[:, 0], frame[:, 1:] @ reduction.base_basis])
        sign = 2.0 * y - 1
        # A direction that does not count has no data, so its prior integrates to one.
        basis = sign[:, None] * xp.concatenate([base, dot(frame[:, 1:], left * counts)], axis=1)
        precision = xp.concatenate([np.zeros(reduction.p0), xp.ones_like(singular) / self.g(p)])
        offset = sign * self._offset

        def slope_and_curvature(
            theta: Any, basis: Any, offset: Any, precision: Any
        ) -> tuple[Any, Any]:
            eta = dot(basis, theta) + offset
            hazard = xp.exp(-0.5 * (eta**2 + math.log(2 * math.pi)) - log_ndtr(eta))
            information = dot(basis.T * (hazard * (eta + hazard)), basis)
            return dot(hazard, basis) - precision * theta, information + xp.diag(precision)

        def newton(theta: Any, *fixed: Any) -> Any:
            slope, curvature = slope_and_curvature(theta, *fixed)
            return theta + xp.linalg.solve(curvature, slope)

        fixed = [basis, offset, precision]
        mode = repeat(newton, xp.zeros_like(precision), fixed, _NEWTON_STEPS)
        lower = xp.linalg.cholesky(slope_and_curvature(mode, *fixed)[1])
        points = constant(self._points)[: precision.shape[0]]
        theta = mode[:, None] + xp.linalg.solve(lower.T, points)
        log_weights = log_ndtr(dot(basis, theta) + offset[:, None]).sum(axis=0)
        log_weights += 0.5 * (points**2 - precision[:, None] * theta**2).sum(axis=0)
        peak = log_weights.max()
        volume = 0.5 * xp.log(precision[reduction.p0 :]).sum() - xp.log(xp.diag(lower)).sum()
        value = peak + xp.log(xp.exp(log_weights - peak).mean()) + volume
        return xp.where(p < reduction.n, value, -np.inf)

    @cached_property
    def _points(self) -> np.ndarray:
        reduction = self.design._frame[1]
        sobol = scipy.stats.qmc.Sobol(reduction.p0 + min(reduction.selectable.shape) + 1, rng=0)
        half = special.ndtri(sobol.random(_IMPORTANCE_POINTS // 2)).T
        return np.hstack([half, -half])

    @cached_property
    def _frame_rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.design._frame[0].T)

    @property
    def _offset(self) -> np.ndarray:
        offset = self.design._offset
        return np.zeros(len(self.design.y)) if offset is None else np.array(offset)

    @cached_property
    def _logit(self) -> LaplaceRegression:
        """Separation does not depend on the link, and this one detects it."""
        return LaplaceRegression(self.design._with_family(Family("bernoulli", "logit")), GPrior())

    def _check_base(self) -> None:
        nothing = np.zeros((1, len(self.design.space._graph)), dtype=bool)
        if self.design.space.base and self._logit.separated_share(nothing):
            raise HeredityError(
                "The base terms predict some outcomes perfectly, and their prior is flat, so the "
                'probit posterior does not exist. Take them out of the base, or use link="logit".'
            )


def draw_latent(y: np.ndarray, mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw unit normals that are positive just where y is 1, by inversion in logs."""
    sign = 2 * y - 1
    tail = special.log_ndtr(sign * mean) - rng.standard_exponential(mean.shape)
    return sign * np.maximum(sign * mean - special.ndtri_exp(tail), 1e-300)
