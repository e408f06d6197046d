"""Generalised linear mixed models, with all their parameters integrated out.

Scores are Bayes factors, so the search is that of any Laplace family. The chain asks Python for
them, which costs little beside a fit and spares it another compilation.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_heredity.marginals.grouped_draws import Drawn, draw_model, strains
from pymc_heredity.marginals.grouped_fit import GroupedFit, Workspace
from pymc_heredity.marginals.grouped_guide import Pilot, find_pilot
from pymc_heredity.marginals.grouped_rows import GroupedRows
from pymc_heredity.marginals.laplace import WITHOUT_NEIGHBOURS, LaplaceMarginal, fit_notices
from pymc_heredity.marginals.laplace_guide import Guide, learn_offsets
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.mixed import named_effects
from pymc_heredity.marginals.slices import highest
from pymc_heredity.search.keys import by_model
from pymc_heredity.search.scorers.laplace import new_cache
from pymc_heredity.search.scorers.logp import ITSELF, Logp
from pymc_heredity.search.scorers.quasi_newton import NO_EXPANSION
from pymc_heredity.search.scorers.surrogate import new_surrogate
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.thinning import Budget

# A fit costs in proportion to the rows and this many more.
_OVERHEAD = 1000
_CHEAP_ROWS, _FEW_MODELS = 2_000_000, 200
# A standard deviation of effects that quadrature cannot follow, and a variance of outer effects
# that is too large for Laplace's approximation.
_HUGE, _VAGUE = 5.0, 0.25


class GroupedMarginal(LaplaceMarginal):
    """A generalised linear model with effects that vary over groups."""

    @property
    def budget(self) -> Budget:
        """A scoring costs in proportion to the rows."""
        scorings = max(1000 / (len(self.design.rows.y) + _OVERHEAD), 0.3)
        return Budget(first=1, most=1024, scorings=scorings, rounds=15)

    def is_cheap_to_enumerate(self, n_models: int) -> bool:
        return n_models <= max(_CHEAP_ROWS / (len(self.design.rows.y) + _OVERHEAD), _FEW_MODELS)

    def draw(
        self, models: sparse.csr_array, state: np.ndarray, rng: np.random.Generator, cores: int = 1
    ) -> Parameters:
        """Draw from the approximation that gives the marginal likelihood."""
        workspace, start, size = self._new_workspace(), self._pilot.start, models.shape[0]
        coefficients, separated = np.zeros((size, 1 + self.design.encoding.n_columns)), 0.0
        members, rows = zip(*by_model(models), strict=True)
        parts: list[Drawn] = []
        for own, at in zip(members, rows, strict=True):
            fit = GroupedFit(workspace, own)
            parts.append(drawn := draw_model(fit, start, self._scorers, len(at), rng))
            coefficients[at[:, None], fit.columns] = drawn.coefficients
            separated += fit.is_separated * len(at) / size
        order, family = np.argsort(np.concatenate(rows)), self.design.family

        def joined(field: Callable[[Drawn], np.ndarray]) -> np.ndarray:
            return np.concatenate([*map(field, parts)])[order]

        others = {"g": joined(lambda x: x.g)}
        if family.dispersion:
            others = {family.dispersion: np.exp(joined(lambda x: x.log_dispersion))} | others
        effects = self._rows.by_term(joined(lambda x: x.inner), joined(lambda x: x.outer))
        for k, grouping in enumerate(self.design.spec.groupings):
            roots = np.concatenate([part.roots[k] for part in parts])[order]
            others |= named_effects(grouping.term.effects, effects[k], roots @ roots.mT)
        fit = GroupedFit(workspace, members[int(np.argmax([*map(len, rows)]))])
        excess, variance = strains(fit, highest(fit.lines(start)))
        notices = fit_notices(family, separated, excess) + self._group_notices(others, variance)
        return Parameters(self._shared(models, coefficients), others, notices)

    def _group_notices(self, others: dict[str, np.ndarray], variance: float) -> tuple[str, ...]:
        terms = [grouping.term.effects for grouping in self.design.spec.groupings]
        notices = [
            f"The effects {name} have a standard deviation of {sd:.0f} on the link's scale, so the "
            "groups all but determine the response, and the findings are rough. If the response "
            "seldom varies within a group, fit one row for each."
            for effects in terms
            for name in effects
            if (sd := np.median(others[f"{name}_sigma"])) > _HUGE
        ]
        if variance > _VAGUE:
            names = ", ".join(name for k in self._rows.outer for name in terms[k])
            notices.append(
                f"The data say little of each effect of {names}, so their approximation is rough: "
                "standard deviations and coefficients may be too small. Use fewer group-level "
                "terms, or a PyMC model with ph.Coefficients."
            )
        return tuple(notices)

    @cached_property
    def _rows(self) -> GroupedRows:
        return GroupedRows(self.design)

    def _new_workspace(self) -> Workspace:
        return Workspace(self._rows, self._rows.new_quadrature(), self._scorers.new())

    @cached_property
    def _pilot(self) -> Pilot:
        return find_pilot(self._new_workspace())

    @cached_property
    def _known(self) -> dict[bytes, float]:
        """The scores so far, which all threads share. The base's has the empty key."""
        return {b"": GroupedFit(self._new_workspace(), np.arange(0)).score(self._pilot.start)}

    def _new_score(self) -> Callable[[np.ndarray], float]:
        workspace, start, known = self._new_workspace(), self._pilot.start, self._known

        def score(members: np.ndarray) -> float:
            if (key := members.astype(np.int32).tobytes()) not in known:
                known[key] = GroupedFit(workspace, members).score(start)
            return known[key] - known[b""]

        return score

    @cached_property
    def _guide(self) -> Guide:
        guide = Guide(NO_EXPANSION, np.zeros(self.design.space.n_terms), new_cache())
        # So small a space needs no help from offsets.
        if self.is_cheap_to_enumerate(self.design.space.n_models or 1 << 62):
            return guide
        offsets = learn_offsets(self.design.space, self._scoring(guide), self._new_score())
        return guide._replace(offsets=offsets)

    def _scoring(self, guide: Guide) -> Scoring:
        score, scorer = self._new_score(), self._scorers.new(cache=guide.cache)

        def scores(members: np.ndarray, switched: np.ndarray) -> np.ndarray:
            models = (members if x == ITSELF else np.setxor1d(members, x) for x in switched)
            return np.array([*map(score, models)])

        problem = self._pilot.columns, scorer.bayes_factors, self._seeks_aliases
        return Scoring(
            scorer._replace(is_silent=True),
            self.proposal_weights,
            logp=Logp([scores], self.design.space.n_terms),
            surrogate=new_surrogate(*problem, 1.0, guide.offsets),
            update_cost=0.2 / (len(self.design.rows.y) + _OVERHEAD),
            passes=16,
            jumps=WITHOUT_NEIGHBOURS,
            jumps_given_thin=WITHOUT_NEIGHBOURS,
            conditioning=False,
        )
