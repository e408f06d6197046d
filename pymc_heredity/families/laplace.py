"""Logistic, Poisson and negative binomial regression, by Laplace's approximation."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_heredity.design.design import Design
from pymc_heredity.families.conditional import Triangle, draw_g, independent_columns
from pymc_heredity.families.regression import Drawn, Regression, by_model, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.search import glm, laplace
from pymc_heredity.search.bayes_factors import new_bayes_factors
from pymc_heredity.search.chain import Chain
from pymc_heredity.search.enumeration import Tally
from pymc_heredity.search.log_priors import log_priors
from pymc_heredity.search.memo import term_keys
from pymc_heredity.search.scored import MAX_MODELS
from pymc_heredity.search.settings import Settings
from pymc_heredity.search.thinning import Budget

# With this many degrees of freedom a Gaussian model's variance is as good as known.
_KNOWN_VARIANCE = 1e20
_NEARLY_KNOWN = 1e12
_CHEAP_ROWS = 10_000_000
_CACHE_SLOTS = (1 << 18) - 5
_NOTABLE = 0.01
# A posterior standard deviation of the linear predictor, in some row.
_WIDE = 1.0
_CORRECTIONS = 10
_ABSURD = 5.0
_OVERDISPERSED = 1.3
_WHEN_OVERDISPERSED = {
    "poisson": 'Use family="negativebinomial".',
    "binomial": "Use a beta-binomial likelihood in a PyMC model of your own.",
}


class _Fit(NamedTuple):
    columns: np.ndarray
    triangle: Triangle
    log_alpha: float
    log_alpha_variance: float
    separated: bool
    y: np.ndarray
    overdispersion: float


def _overdispersion(rows: glm.Rows, rank: int) -> float:
    """Give the residuals' variance over the model's, or 1 if chance could explain the excess.

    Pearson's statistic would leap at one event in a row that expects almost none.
    """
    n, variance = len(rows.weight), rows.weight
    seen, expected = rows.residual @ rows.residual, variance.sum() * (1 - rank / n)
    chance = np.sqrt(2 * variance @ variance + variance.sum())
    return float(seen / expected) if seen > expected + 5 * chance else 1.0


class LaplaceRegression(Regression):
    """A generalised linear model under the prior of Li and Clyde (2018)."""

    def __init__(self, design: Design, coef_prior: CoefficientPrior) -> None:
        super().__init__(design, coef_prior)
        self._trials = np.ones(len(design.y)) if design._trials is None else design._trials
        # Counting trials makes binomial data equal to the same data as Bernoulli rows.
        self._n_for_g = float(self._trials.sum())

    @property
    def budget(self) -> Budget:
        """A scoring costs in proportion to the rows."""
        return Budget(
            first=8, most=1024, scorings=int(np.clip(60_000 // len(self.design.y), 10, 1000))
        )

    def new_chain(
        self, cells: Cells, settings: Settings, rng: np.random.Generator, **options: Any
    ) -> Chain:
        """Make a chain with a scorer of its own."""
        return Chain(
            cells, self._scorer(), settings, rng, guides=self.guides, thrifty=True, **options
        )

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        """Tell whether enumeration takes a few seconds at most."""
        return n_models * (len(self.design.y) + 200) <= _CHEAP_ROWS

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        """Fit every model."""
        if n_models is None or n_models > MAX_MODELS:
            raise too_large(f"{MAX_MODELS:,} models for this family")
        scorer, done = self._scorer(), 0
        for gamma in np.array_split(cells.graph.all_models(), n_models // 64 + 1):
            score = np.array([laplace.fit_model(scorer, _members(model)) for model in gamma])
            tally.add_all(gamma, score, score + log_priors(cells, sparse.csr_array(gamma)))
            tally.report(done := done + len(gamma))

    def draw(self, gamma: np.ndarray, state: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Draw from the normal approximation that gives the marginal likelihood."""
        scorer, p0 = self._scorer(), self.design._reduction.p0
        fitted = [(self._fit(scorer, model), rows) for model, rows in by_model(gamma)]
        model = np.empty(len(gamma), dtype=int)
        for i, (_, rows) in enumerate(fitted):
            model[rows] = i
        p = np.array([len(fit.columns) for fit, _ in fitted])
        wald = np.array([(fit.triangle.projected[p0:] ** 2).sum() for fit, _ in fitted])
        law = self.coef_prior._law(self._n_for_g, p)
        g = draw_g(law, _NEARLY_KNOWN, p, p0, 1 / (1 + wald / _NEARLY_KNOWN), model, rng)

        coefficients, alpha = np.zeros((len(gamma), self._columns.shape[1])), np.empty(len(gamma))
        for fit, rows in fitted:
            coefficients[np.ix_(rows, fit.columns)] = self._draw_coefficients(fit, g[rows], rng)
            alpha[rows] = rng.lognormal(fit.log_alpha, fit.log_alpha_variance**0.5, len(rows))
        others = (
            {"alpha": alpha, "g": g} if self._response.kind == glm.NEGATIVE_BINOMIAL else {"g": g}
        )
        separated = sum(len(rows) for fit, rows in fitted if fit.separated) / len(gamma)
        remedy = "They were fitted with half a pseudo-observation added"
        notices = separation_notices(self.design, separated, remedy)
        commonest, _ = max(fitted, key=lambda pair: len(pair[1]))
        return Drawn(coefficients, others, (*notices, *self._dispersion_notices(commonest)))

    def _dispersion_notices(self, fit: _Fit) -> list[str]:
        family = self.design._family.name
        if family not in _WHEN_OVERDISPERSED or fit.overdispersion < _OVERDISPERSED:
            return []
        return [
            f"Overdispersion: the counts vary {fit.overdispersion:.1f} times as much as the "
            f"{family} family allows, so terms look more certain than they are. "
            f"{_WHEN_OVERDISPERSED[family]}"
        ]

    def separated_share(self, gamma: np.ndarray) -> float:
        """Give the share of these models whose likelihood has no maximum."""
        scorer, count = self._scorer(), 0
        for model, rows in by_model(gamma):
            laplace.fit_model(scorer, _members(model))
            count += len(rows) * bool(scorer.fit[0]["separated"])
        return count / len(gamma)

    def _draw_coefficients(self, fit: _Fit, g: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw from the normal approximation, with Metropolis corrections where it is wide.

        There its symmetry matters: it would give a cell of zero counts a large mean.
        """
        (upper, projected), x = fit.triangle, np.ascontiguousarray(self._columns[:, fit.columns])
        rows = glm.Rows(*np.empty((3, len(x))))
        y, p0 = fit.y, self.design._reduction.p0

        def propose() -> np.ndarray:
            return fit.triangle.draw(p0, g, np.ones(len(g)), rng)

        def log_weight(drawn: np.ndarray) -> np.ndarray:
            exact = np.empty(len(drawn))
            glm.log_likelihoods(
                self._response, rows, y, x, np.ascontiguousarray(drawn), fit.log_alpha, exact
            )
            return exact + 0.5 * ((drawn @ upper.T - projected) ** 2).sum(axis=1)

        drawn = propose()
        if np.linalg.norm(x @ np.linalg.inv(upper), axis=1).max() < _WIDE:
            return drawn
        current = log_weight(drawn)
        for _ in range(_CORRECTIONS):
            proposed = log_weight(proposal := propose())
            accepted = proposed + rng.standard_exponential(len(g)) > current
            drawn[accepted], current[accepted] = proposal[accepted], proposed[accepted]
        # If every proposal was absurd, the approximation's mean is better than any of them.
        mean = fit.triangle.draw(p0, g, np.zeros(len(g)), rng)
        absurd = current < log_weight(mean) - _ABSURD - len(projected)
        return np.where(absurd[:, None], mean, drawn)

    def _fit(self, scorer: laplace.Laplace, gamma: np.ndarray) -> _Fit:
        laplace.fit_model(scorer, _members(gamma))
        columns, fit = independent_columns(self.design._reduction, gamma), scorer.fit[0]
        matrix = np.column_stack([self._columns[:, columns], scorer.rows.eta])
        weighted = np.sqrt(scorer.rows.weight)[:, None] * matrix
        upper = np.asarray(np.linalg.qr(weighted, mode="r"))[: len(columns)]
        dispersion = float(fit["log_alpha"]), float(fit["log_alpha_variance"])
        separated, triangle = bool(fit["separated"]), Triangle(upper[:, :-1], upper[:, -1])
        y = scorer.softened.copy() if separated else self._response.y
        return _Fit(
            columns, triangle, *dispersion, separated, y, _overdispersion(scorer.rows, len(columns))
        )

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.design._computed_columns()

    @cached_property
    def _response(self) -> glm.Response:
        design, y = self.design, np.array(self.design.y)
        offset = np.zeros(len(y)) if design._offset is None else design._offset
        kind = {"poisson": glm.POISSON, "negativebinomial": glm.NEGATIVE_BINOMIAL}.get(
            design._family.name, glm.LOGISTIC
        )
        levels, repeats = np.unique(y, return_counts=True)
        return glm.Response(kind, y, np.array(self._trials), np.array(offset), levels, repeats)

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The base's orthonormal basis and the selectable columns, as rows over the data."""
        frame, reduction = self.design._frame
        base = np.vstack([frame[:, 0], reduction.base_basis.T @ frame[:, 1:].T])
        return base, reduction.selectable.T @ frame[:, 1:].T

    def _scorer(self) -> laplace.Laplace:
        (base, vectors), response = self._directions, self._response
        n, most = len(response.y), min(len(base) + len(vectors), len(response.y))
        basis = np.empty((most, n))
        basis[: len(base)] = base
        table = new_bayes_factors(
            self.coef_prior,
            n,
            len(base),
            len(vectors),
            n_for_g=self._n_for_g,
            freedom=_KNOWN_VARIANCE,
        )
        scorer = laplace.Laplace(
            response,
            glm.Rows(*np.zeros((3, n))),
            self.design._reduction.first_column,
            vectors,
            basis,
            start=np.full(n, self._level),
            base_fit=np.full(n, self._level),
            softened=np.empty(n),
            change=np.empty(n),
            cholesky=np.empty((most, most)),
            step=np.empty(most),
            bayes_factors=table,
            fit=np.zeros(1, laplace.FIT),
            term_keys=term_keys(len(self.design.space._graph)),
            # The base model's key and score are both zero, so an empty slot is a true one.
            cache=np.zeros(_CACHE_SLOTS, laplace.CACHED),
        )
        fit = scorer.fit[0]
        fit["base_log_likelihood"] = -np.inf
        fit["base_score"] = laplace.fit_model(scorer, np.empty(0, np.int32))
        fit["base_log_likelihood"], fit["start_log_alpha"] = fit["log_likelihood"], fit["log_alpha"]
        scorer.start[:] = scorer.base_fit[:] = scorer.rows.eta
        return scorer

    @property
    def _level(self) -> float:
        """A first guess at the intercept."""
        response = self._response
        if response.kind == glm.LOGISTIC:
            return special.logit(response.y.sum() / self._n_for_g) - response.offset.mean()
        return np.log(response.y.sum()) - special.logsumexp(response.offset)


def _members(gamma: np.ndarray) -> np.ndarray:
    return np.flatnonzero(gamma).astype(np.int32)


def separation_notices(design: Design, share: float, remedy: str) -> tuple[str, ...]:
    """Tell the user if models with no finite estimate hold a notable share of the posterior."""
    if share < _NOTABLE:
        return ()
    cause = (
        "predict some outcomes perfectly"
        if design._family.is_proportion
        else "have a cell of all-zero counts"
    )
    return (
        f"Separation: models with {share:.0%} of the probability {cause}, so the data put no bound "
        f"on some coefficients. {remedy}; trust those coefficients' signs, not their sizes.",
    )
