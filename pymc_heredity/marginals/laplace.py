"""Any family with a `log_likelihood`, by Laplace's approximation."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pymc_heredity.families.family import Family
from pymc_heredity.marginals.laplace_draws import draw_from
from pymc_heredity.marginals.laplace_guide import Guide, Scorers, find_guide, fit_offsets
from pymc_heredity.marginals.marginal import Marginal, Parameters, too_large
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.search.scorers.laplace import fit_model
from pymc_heredity.search.scorers.surrogate import new_surrogate
from pymc_heredity.search.walk.scored import MAX_MODELS, Scored
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.settings import SURROGATE_JUMPS
from pymc_heredity.search.walk.thinning import Budget
from pymc_heredity.space.capped import in_batches
from pymc_heredity.space.graph import as_models

_CHEAP_ROWS = 10_000_000
_NOTABLE = 0.01
_OVERDISPERSED = 1.3
# Up to this many rows times terms, all of a model's neighbours are worth a fit.
_SMALL = 6000
_MOST_COMPARED = 4000
WITHOUT_NEIGHBOURS = {"ancestry": 0.01, "swap": 0.005, "scan": 0.185, "table": 0.8}


class LaplaceMarginal(Marginal):
    """A generalised linear model under the prior of Li and Clyde (2018)."""

    @property
    def _is_small(self) -> bool:
        return len(self.design.rows.y) * self.design.space.n_terms <= _SMALL

    @property
    def budget(self) -> Budget:
        """A scoring costs in proportion to the rows."""
        scorings = max(6000 / (len(self.design.rows.y) + 200), 0.3)
        return Budget(first=1, most=1024, scorings=scorings, rounds=15)

    def new_scoring(self, rng: np.random.Generator) -> Scoring:
        return self._scoring(self._guide)

    def prepare(self) -> None:
        super().prepare()
        _ = self._guide

    def offsets(self, known: Scored) -> np.ndarray:
        best = known.ranking()[:_MOST_COMPARED]
        return fit_offsets(self._scoring(self._guide), known.models[best], known.score[best])

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        return n_models * (len(self.design.rows.y) + 200) <= _CHEAP_ROWS

    def enumerate(self, cells: Cells, n_models: int | None, tally: Tally, cores: int) -> None:
        if n_models is None or n_models > MAX_MODELS:
            raise too_large(f"{MAX_MODELS:,} models for this family")
        score_of, done = self._new_score(), 0
        for gamma in in_batches(cells.graph, n_models // 64 + 1):
            score = np.array([score_of(np.flatnonzero(x).astype(np.int32)) for x in gamma])
            tally.add_all(gamma, score, score + log_priors(cells, as_models(gamma)))
            tally.report(done := done + len(gamma))

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Draw from the normal approximation that gives the marginal likelihood."""
        drawn = draw_from(self._scorers, models, cores, rng)
        family, fits, others = self.design.family, drawn.fits, {"g": drawn.g}
        if family.dispersion:
            centre = [fit.log_dispersion for fit in fits]
            spread = np.sqrt([fit.log_dispersion_variance for fit in fits])
            others = {family.dispersion: rng.lognormal(centre, spread)} | others
        separated = float(np.mean([fit.softened is not None for fit in fits]))
        notices = fit_notices(family, separated, drawn.commonest.overdispersion)
        coefficients = drawn.coefficients
        if len(aliased := np.flatnonzero([fit.is_aliased for fit in fits])):
            coefficients[aliased] = self._shared(models[aliased], coefficients[aliased])
        return Parameters(coefficients, others, notices)

    def log_bayes_factors(self, models: sparse.csr_array) -> np.ndarray:
        score_of, scores = self._new_score(), np.empty(models.shape[0])
        for members, rows in by_model(models):
            scores[rows] = score_of(members)
        return scores

    def separated_share(self, models: sparse.csr_array) -> float:
        """Give the share of these models whose likelihood has no maximum."""
        scorer, count = self._scorers.new(), 0
        for members, rows in by_model(models):
            fit_model(scorer, members)
            count += len(rows) * bool(scorer.fit[0]["separated"])
        return count / models.shape[0]

    def _new_score(self) -> Callable[[np.ndarray], float]:
        """Make a function from a model's terms to its score, for one thread."""
        return partial(fit_model, self._scorers.new())

    @cached_property
    def _scorers(self) -> Scorers:
        return Scorers(self.design, self.coef_prior, self._source[0])

    @cached_property
    def _guide(self) -> Guide:
        return find_guide(self._scorers, self._scoring)

    def _scoring(self, guide: Guide) -> Scoring:
        scorer, n_rows = self._scorers.new(guide.expansion, guide.cache), len(self.design.rows.y)
        columns, total = scorer.quasi.expansion.columns, guide.expansion.root_total**2
        table = scorer.bayes_factors
        jumps = SURROGATE_JUMPS if self._is_small else WITHOUT_NEIGHBOURS
        return Scoring(
            scorer,
            self.proposal_weights,
            surrogate=new_surrogate(columns, table, self._seeks_aliases, total, guide.offsets),
            update_cost=4 / (n_rows + 200),
            passes=int(np.clip(n_rows // 200, 4, 16)),
            jumps=jumps,
            jumps_given_thin=jumps,
            conditioning=self._is_small,
        )


def fit_notices(family: Family, separated: float, overdispersion: float) -> tuple[str, ...]:
    """Tell the user of the share of separated models, and of too much spread, if notable."""
    remedy = "They were fitted with half a pseudo-observation added"
    notices = separation_notices(family, separated, remedy)
    if family.overdispersion_remedy and overdispersion >= _OVERDISPERSED:
        notices += (
            f"Overdispersion: the counts vary {overdispersion:.1f} times as much as the "
            f"{family.name} family allows, so terms look more certain than they are. "
            f"{family.overdispersion_remedy}",
        )
    return notices


def separation_notices(family: Family, share: float, remedy: str) -> tuple[str, ...]:
    """Tell the user if models with no finite estimate hold a notable share of the posterior."""
    if share < _NOTABLE:
        return ()
    return (
        f"Separation: models with {share:.0%} of the probability {family.separation}, so the data "
        f"put no bound on some coefficients. {remedy}; trust those coefficients' signs, not their "
        "sizes.",
    )
