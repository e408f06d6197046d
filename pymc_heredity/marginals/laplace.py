"""Any family with a `log_likelihood`, by Laplace's approximation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.families.family import Family, Pointwise
from pymc_heredity.marginals.conditional import Triangle, draw_g
from pymc_heredity.marginals.marginal import Marginal, Parameters, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.search.scorers.bayes_factors import new_bayes_factors
from pymc_heredity.search.scorers.laplace import Laplace, fit_model, new_laplace
from pymc_heredity.search.scorers.newton import Newton, log_likelihoods
from pymc_heredity.search.walk.scored import MAX_MODELS
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.thinning import Budget
from pymc_heredity.space.capped import in_batches
from pymc_heredity.space.graph import as_models

# With this many degrees of freedom a Gaussian model's variance is as good as known.
_KNOWN_VARIANCE = 1e20
_NEARLY_KNOWN = 1e12
_CHEAP_ROWS = 10_000_000
_NOTABLE = 0.01
# A posterior standard deviation of the linear predictor, in some row.
_WIDE = 1.0
_CORRECTIONS = 10
_ABSURD = 5.0
_OVERDISPERSED = 1.3


class _Fit(NamedTuple):
    """A model at its maximum. `y` is the response that was fitted, softened if `separated`."""

    columns: np.ndarray
    triangle: Triangle
    log_dispersion: float
    log_dispersion_variance: float
    separated: bool
    y: np.ndarray
    overdispersion: float


def _overdispersion(rows: Pointwise, rank: int) -> float:
    """Give the residuals' variance over the model's, or 1 if chance could explain the excess.

    Pearson's statistic would leap at one event in a row that expects almost none.
    """
    n, variance = len(rows.curvature), rows.curvature
    seen, expected = rows.slope @ rows.slope, variance.sum() * (1 - rank / n)
    chance = np.sqrt(2 * variance @ variance + variance.sum())
    return float(seen / expected) if seen > expected + 5 * chance else 1.0


class LaplaceMarginal(Marginal):
    """A generalised linear model under the prior of Li and Clyde (2018)."""

    @property
    def budget(self) -> Budget:
        """A scoring costs in proportion to the rows."""
        scorings = int(np.clip(60_000 // len(self.design.rows.y), 10, 1000))
        return Budget(first=8, most=1024, scorings=scorings)

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        return Scoring(self._scorer(), self.proposal_weights)

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        return n_models * (len(self.design.rows.y) + 200) <= _CHEAP_ROWS

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        if n_models is None or n_models > MAX_MODELS:
            raise too_large(f"{MAX_MODELS:,} models for this family")
        scorer, done = self._scorer(), 0
        for gamma in in_batches(cells.graph, n_models // 64 + 1):
            score = np.array([fit_model(scorer, np.flatnonzero(x).astype(np.int32)) for x in gamma])
            tally.add_all(gamma, score, score + log_priors(cells, as_models(gamma)))
            tally.report(done := done + len(gamma))

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator
    ) -> Parameters:
        """Draw from the normal approximation that gives the marginal likelihood."""
        scorer, n_draws, family = self._scorer(), models.shape[0], self.design.family
        fitted = [(self._fit(scorer, members), rows) for members, rows in by_model(models)]
        g = self._draw_g(fitted, n_draws, rng)
        coefficients, dispersion = np.zeros((n_draws, self._columns.shape[1])), np.empty(n_draws)
        for fit, rows in fitted:
            drawn = self._draw_coefficients(scorer.newton, fit, g[rows], rng)
            coefficients[np.ix_(rows, fit.columns)] = drawn
            spread = fit.log_dispersion_variance**0.5
            dispersion[rows] = rng.lognormal(fit.log_dispersion, spread, len(rows))
        others = {family.dispersion: dispersion, "g": g} if family.dispersion else {"g": g}
        separated = sum(len(rows) for fit, rows in fitted if fit.separated) / n_draws
        remedy = "They were fitted with half a pseudo-observation added"
        commonest, _ = max(fitted, key=lambda pair: len(pair[1]))
        notices = separation_notices(family, separated, remedy) + self._dispersion_notices(
            commonest
        )
        return Parameters(self._shared(models, coefficients), others, notices)

    def separated_share(self, models: sparse.csr_array) -> float:
        """Give the share of these models whose likelihood has no maximum."""
        scorer, count = self._scorer(), 0
        for members, rows in by_model(models):
            fit_model(scorer, members)
            count += len(rows) * bool(scorer.fit[0]["separated"])
        return count / models.shape[0]

    def _dispersion_notices(self, fit: _Fit) -> tuple[str, ...]:
        family = self.design.family
        if not family.overdispersion_remedy or fit.overdispersion < _OVERDISPERSED:
            return ()
        return (
            f"Overdispersion: the counts vary {fit.overdispersion:.1f} times as much as the "
            f"{family.name} family allows, so terms look more certain than they are. "
            f"{family.overdispersion_remedy}",
        )

    def _draw_g(
        self, fitted: list[tuple[_Fit, np.ndarray]], n_draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        model, p0 = np.empty(n_draws, dtype=int), self.design.reduction.p0
        for i, (_, rows) in enumerate(fitted):
            model[rows] = i
        p = np.array([len(fit.columns) for fit, _ in fitted])
        wald = np.array([(fit.triangle.projected[p0:] ** 2).sum() for fit, _ in fitted])
        law = law_of_g(self.coef_prior, self._n_for_g, p)
        return draw_g(law, _NEARLY_KNOWN, p, p0, 1 / (1 + wald / _NEARLY_KNOWN), model, rng)

    def _draw_coefficients(
        self, newton: Newton, fit: _Fit, g: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from the normal approximation, with Metropolis corrections where it is wide.

        There its symmetry matters: it would give a cell of zero counts a large mean.
        """
        (upper, projected), x = fit.triangle, np.ascontiguousarray(self._columns[:, fit.columns])
        newton.rows.y[:], newton.dispersion["log"] = fit.y, fit.log_dispersion
        p0 = self.design.reduction.p0

        def propose() -> np.ndarray:
            return fit.triangle.draw(p0, g, np.ones(len(g)), rng)

        def log_weight(drawn: np.ndarray) -> np.ndarray:
            exact = np.empty(len(drawn))
            log_likelihoods(newton, x, np.ascontiguousarray(drawn), exact)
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

    def _fit(self, scorer: Laplace, members: np.ndarray) -> _Fit:
        fit_model(scorer, members)
        columns, newton = self.design.reduction.independent_columns(members), scorer.newton
        matrix = np.column_stack([self._columns[:, columns], newton.linear])
        weighted = np.sqrt(newton.rows.curvature)[:, None] * matrix
        upper = np.asarray(np.linalg.qr(weighted, mode="r"))[: len(columns)]
        return _Fit(
            columns,
            Triangle(upper[:, :-1], upper[:, -1]),
            float(newton.dispersion[0]["log"]),
            float(newton.dispersion[0]["variance"]),
            bool(scorer.fit[0]["separated"]),
            newton.rows.y.copy(),
            _overdispersion(newton.rows, len(columns)),
        )

    @property
    def _n_for_g(self) -> float:
        """Counting trials makes binomial data equal to the same data as Bernoulli rows."""
        return float(self.design.rows.trials.sum())

    @cached_property
    def _columns(self) -> np.ndarray:
        return self.design.matrix()

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The base's orthonormal basis and the selectable columns, as rows over the data."""
        frame, reduction = self.design.frame
        base = np.vstack([frame[:, 0], reduction.base_basis.T @ frame[:, 1:].T])
        return base, reduction.selectable.T @ frame[:, 1:].T

    def _scorer(self) -> Laplace:
        base, vectors = self._directions
        shape = len(self.design.rows.y), len(base), len(vectors)
        table = new_bayes_factors(
            self.coef_prior,
            *shape,
            n_for_g=self._n_for_g,
            dof=_KNOWN_VARIANCE,
            max_rank=self.design.spec.max_rank(shape[0]),
        )
        return new_laplace(self.design, base, vectors, table)


def separation_notices(family: Family, share: float, remedy: str) -> tuple[str, ...]:
    """Tell the user if models with no finite estimate hold a notable share of the posterior."""
    if share < _NOTABLE:
        return ()
    return (
        f"Separation: models with {share:.0%} of the probability {family.separation}, so the data "
        f"put no bound on some coefficients. {remedy}; trust those coefficients' signs, not their "
        "sizes.",
    )
