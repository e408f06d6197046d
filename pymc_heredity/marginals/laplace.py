"""Any family with a `log_likelihood`, by Laplace's approximation."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_heredity.families.family import Family
from pymc_heredity.marginals.conditional import draw_g
from pymc_heredity.marginals.expansion import expand
from pymc_heredity.marginals.laplace_draws import Drawer, Fit
from pymc_heredity.marginals.marginal import Marginal, Parameters, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.priors.model import HOP, cells_of
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.search.scorers.bayes_factors import BayesFactors, new_bayes_factors
from pymc_heredity.search.scorers.columns import wide_columns
from pymc_heredity.search.scorers.laplace import (
    Laplace,
    copy_laplace,
    fit_model,
    new_cache,
    new_laplace,
)
from pymc_heredity.search.scorers.newton import log_likelihoods
from pymc_heredity.search.scorers.quasi_newton import NO_EXPANSION, Expansion
from pymc_heredity.search.scorers.surrogate import new_surrogate
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.scored import MAX_MODELS
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.settings import DEFAULT_SETTINGS, SURROGATE_JUMPS
from pymc_heredity.search.walk.thinning import Budget
from pymc_heredity.space.capped import in_batches
from pymc_heredity.space.graph import as_models

# With this many degrees of freedom a Gaussian model's variance is as good as known.
_KNOWN_VARIANCE = 1e20
_NEARLY_KNOWN = 1e12
_CHEAP_ROWS = 10_000_000
_NOTABLE = 0.01
_OVERDISPERSED = 1.3
# Up to this many rows times terms, all of a model's neighbours are worth a fit.
_SMALL = 6000
_WITHOUT_NEIGHBOURS = {"ancestry": 0.01, "swap": 0.005, "scan": 0.185, "table": 0.8}
_PILOT_ROUNDS, _PILOT_SCANS, _PILOT_MODELS = 6, 8, 8
# The weighted square of a change in the linear predictor, by row, that is not worth a new expansion.
_SETTLED = 0.01


class LaplaceMarginal(Marginal):
    """A generalised linear model under the prior of Li and Clyde (2018)."""

    @property
    def _is_small(self) -> bool:
        return len(self.design.rows.y) * self.design.space.n_terms <= _SMALL

    @property
    def jumps(self) -> Mapping[str, float]:  # type: ignore[override]
        """The local and intermediate jumps fit every neighbour."""
        return SURROGATE_JUMPS if self._is_small else _WITHOUT_NEIGHBOURS

    @property
    def budget(self) -> Budget:
        """A scoring costs in proportion to the rows."""
        scorings = max(6000 / (len(self.design.rows.y) + 200), 1)
        return Budget(first=2, most=1024, scorings=scorings, rounds=30)

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        return self._scoring(self._expansion, self._cache)

    def prepare(self) -> None:
        super().prepare()
        _ = self._expansion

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
        design, n_draws = self.design, models.shape[0]
        members, rows = zip(*by_model(models), strict=True)
        commonest = int(np.argmax([*map(len, rows)]))
        drawn = np.flatnonzero(np.isin(design.encoding.term_of, models.indices))
        expansion = self._expanded(
            [members[commonest]], NO_EXPANSION, drawn - design.reduction.n_base
        )
        n_threads = min(self.cores, len(rows))
        drawers = [Drawer(design, self._scorer(expansion)) for _ in range(n_threads)]
        fits: list[Fit] = [None] * len(rows)  # type: ignore[list-item]
        coefficients = np.zeros((n_draws, 1 + design.encoding.n_columns))
        seeds = rng.integers(1 << 63, size=len(rows))

        def fit_some(thread: int) -> None:
            for i in range(thread, len(rows), n_threads):
                fits[i] = drawers[thread].fit(members[i])

        def draw_some(thread: int) -> None:
            for i in range(thread, len(rows), n_threads):
                own = drawers[thread].coefficients(
                    fits[i], g[rows[i]], np.random.default_rng(seeds[i])
                )
                coefficients[rows[i][:, None], fits[i].columns] = own

        with ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(fit_some, range(n_threads)))
            model = np.empty(n_draws, dtype=int)
            model[np.concatenate(rows)] = np.repeat(np.arange(len(rows)), [*map(len, rows)])
            g = self._draw_g(fits, model, rng)
            list(pool.map(draw_some, range(n_threads)))

        return self._parameters(
            models, [fits[i] for i in model], coefficients, g, fits[commonest], rng
        )

    def separated_share(self, models: sparse.csr_array) -> float:
        """Give the share of these models whose likelihood has no maximum."""
        scorer, count = self._scorer(), 0
        for members, rows in by_model(models):
            fit_model(scorer, members)
            count += len(rows) * bool(scorer.fit[0]["separated"])
        return count / models.shape[0]

    def _parameters(
        self,
        models: sparse.csr_array,
        fits: list[Fit],
        coefficients: np.ndarray,
        g: np.ndarray,
        commonest: Fit,
        rng: np.random.Generator,
    ) -> Parameters:
        """Add any dispersion and notices to the draws, each of which has one of `fits`."""
        family, others = self.design.family, {"g": g}
        if family.dispersion:
            spread = np.sqrt([fit.log_dispersion_variance for fit in fits])
            others = {
                family.dispersion: rng.lognormal([fit.log_dispersion for fit in fits], spread)
            } | others
        separated = float(np.mean([fit.softened is not None for fit in fits]))
        remedy = "They were fitted with half a pseudo-observation added"
        notices = separation_notices(family, separated, remedy)
        if family.overdispersion_remedy and commonest.overdispersion >= _OVERDISPERSED:
            notices += (
                f"Overdispersion: the counts vary {commonest.overdispersion:.1f} times as much as "
                f"the {family.name} family allows, so terms look more certain than they are. "
                f"{family.overdispersion_remedy}",
            )
        if len(aliased := np.flatnonzero([fit.is_aliased for fit in fits])):
            coefficients[aliased] = self._shared(models[aliased], coefficients[aliased])
        return Parameters(coefficients, others, notices)

    def _draw_g(self, fits: list[Fit], model: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        p, p0 = np.array([len(fit.columns) for fit in fits]), self.design.reduction.p0
        wald = np.array([(fit.triangle.projected[p0:] ** 2).sum() for fit in fits])
        law = law_of_g(self.coef_prior, self._n_for_g, p)
        return draw_g(law, _NEARLY_KNOWN, p, p0, 1 / (1 + wald / _NEARLY_KNOWN), model, rng)

    @property
    def _n_for_g(self) -> float:
        """Counting trials makes binomial data equal to the same data as Bernoulli rows."""
        return float(self.design.rows.trials.sum())

    def _table(self) -> BayesFactors:
        n_rows, encoding = len(self.design.rows.y), self.design.encoding
        return new_bayes_factors(
            self.coef_prior,
            n_rows,
            self.design.reduction.p0,
            encoding.n_columns - self.design.reduction.n_base,
            n_for_g=self._n_for_g,
            dof=_KNOWN_VARIANCE,
            max_rank=self.design.spec.max_rank(n_rows),
        )

    @cached_property
    def _base(self) -> Laplace:
        """The scorer from which the others are copied."""
        return new_laplace(self.design, self._source[0], self._table())

    @cached_property
    def _cache(self) -> np.ndarray:
        return new_cache()

    def _scorer(
        self, expansion: Expansion = NO_EXPANSION, cache: np.ndarray | None = None
    ) -> Laplace:
        if (columns := expansion.columns).is_wide:
            expansion = expansion._replace(
                columns=wide_columns(columns.source, columns.first, columns.y)
            )
        return copy_laplace(
            self._base, self._table(), expansion, new_cache() if cache is None else cache
        )

    def _scoring(self, expansion: Expansion, cache: np.ndarray | None = None) -> Scoring:
        scorer = self._scorer(expansion, cache)
        columns, total = scorer.quasi.expansion.columns, expansion.root_total**2
        return Scoring(
            scorer,
            self.proposal_weights,
            surrogate=new_surrogate(columns, scorer.bayes_factors, self._seeks_aliases, total),
            update_cost=2 / (len(self.design.rows.y) + 200),
            jumps=self.jumps,
            conditioning=self._is_small,
        )

    def _mean_fit(self, models: list[np.ndarray], expansion: Expansion) -> Laplace:
        """Give a scorer that stands at the mean of some models' linear predictors."""
        scorer, linear, log_dispersion = self._scorer(expansion), 0.0, 0.0
        for members in models:
            possible = fit_model(scorer, members) > -np.inf
            if not possible:
                fit_model(scorer, members[:0])
            linear += scorer.newton.linear / len(models)
            log_dispersion += scorer.newton.dispersion[0]["log"] / len(models)
        scorer.newton.rows.y[:], scorer.newton.dispersion["log"] = scorer.observed, log_dispersion
        log_likelihoods(scorer.newton, np.atleast_2d(linear), np.empty(1))
        return scorer

    def _expanded(
        self, models: list[np.ndarray], expansion: Expansion, wanted: np.ndarray | None
    ) -> Expansion:
        scorer = self._mean_fit(models, expansion)
        return expand(scorer.newton, scorer.source, scorer.first, wanted)

    @cached_property
    def _expansion(self) -> Expansion:
        """Expand about the base, let short chains find a better fit, and expand about that.

        The seed and the prior are fixed: the expansion decides only how fast the chains mix.
        """
        rng, cells = np.random.default_rng(0), cells_of(HOP(), self.design.space)
        wanted = None if self.design.is_wide else np.arange(len(self._base.source.factors))
        gamma = np.zeros(self.design.space.n_terms, dtype=bool)
        scorer, before = self._mean_fit([np.empty(0, np.int32)], NO_EXPANSION), np.inf
        for _ in range(_PILOT_ROUNDS):
            linear, rows = scorer.newton.linear, scorer.newton.rows
            expansion = expand(scorer.newton, scorer.source, scorer.first, wanted)
            if np.average((linear - before) ** 2, weights=rows.curvature) < _SETTLED:
                break
            # A poor fit leaves residuals that would make every term look real.
            power = min(rows.curvature.sum() / max(rows.slope @ rows.slope, 1e-300), 1.0)
            chain = Chain(cells, self._scoring(expansion), DEFAULT_SETTINGS, rng)
            chain.gamma[:] = gamma
            models = chain.wander(np.full(_PILOT_SCANS + _PILOT_MODELS, power))[_PILOT_SCANS:]
            scorer, before, gamma = self._mean_fit(models, expansion), linear, chain.gamma
        return expansion


def separation_notices(family: Family, share: float, remedy: str) -> tuple[str, ...]:
    """Tell the user if models with no finite estimate hold a notable share of the posterior."""
    if share < _NOTABLE:
        return ()
    return (
        f"Separation: models with {share:.0%} of the probability {family.separation}, so the data "
        f"put no bound on some coefficients. {remedy}; trust those coefficients' signs, not their "
        "sizes.",
    )
