"""From a run to posterior probabilities: the estimators, under any model prior."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logit, logsumexp, softmax

from pymc_heredity.errors import HeredityError, check_choice
from pymc_heredity.priors.model import ModelPrior, cells_of, check_model_prior
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.results.run import ModelTable, Run
from pymc_heredity.search.keys import distinct, keys_of
from pymc_heredity.search.prior.log_priors import log_priors, log_priors_under_each
from pymc_heredity.search.walk.scored import mass_by_term
from pymc_heredity.space.graph import as_models, ragged_rows
from pymc_heredity.space.space import Space

FROM_DRAWS = ("frequency", "rao_blackwell")
ESTIMATORS = ("renormalized", *FROM_DRAWS, "combined")

# Below this error, a correction from a handful of draws would add more noise than it removes.
_SHARP = 0.002
_TIED = 1e-9
# Draws can all miss a region that holds a few draws' worth of mass, and then look steadiest.
_UNSEEN = 4


class Inclusion(NamedTuple):
    """The probability of each of a run's terms, with its error."""

    probability: np.ndarray
    mcse: np.ndarray


class Models(NamedTuple):
    """Distinct models with their probabilities."""

    gamma: sparse.csr_array
    probability: np.ndarray
    log_bayes_factor: np.ndarray

    def best(self, n: int, space: Space) -> "Models":
        """Keep the `n` most probable, best first. Ties go by size and then by names."""
        probability, ends = self.probability, self.gamma.indptr
        n = min(n, len(probability))
        least = probability.max() if n == 1 else np.partition(probability, -n)[-n]
        rows = np.flatnonzero((probability >= least * (1 - _TIED)) & (probability > 0))
        rows = rows[np.argsort(-probability[rows])]
        is_lower = probability[rows[1:]] < probability[rows[:-1]] * (1 - _TIED)
        level = np.cumsum(np.append(False, is_lower))[: len(rows)]
        by_name = self.gamma[rows] @ space.name_order
        rows = rows[np.lexsort([by_name, ends[rows + 1] - ends[rows], level])][:n]
        return Models(*(field[rows] for field in self))

    def standing(self, terms: np.ndarray) -> tuple[float, float]:
        """Give the probability and the rank, or NaN, of the model with these terms, ascending."""
        self.gamma.sort_indices()
        rows = np.flatnonzero(np.diff(self.gamma.indptr) == len(terms))
        for at, term in enumerate(terms):
            rows = rows[self.gamma.indices[self.gamma.indptr[rows] + at] == term]
        found = float(self.probability[rows].sum())
        return found, 1.0 + int((self.probability > found).sum()) if found else np.nan


class _Series(NamedTuple):
    """By chain, draw and term: the weight that counts for the term, and the whole weight."""

    part: np.ndarray
    whole: np.ndarray

    def mean(self) -> np.ndarray:
        return np.minimum(self.part.mean(axis=(0, 1)) / self.whole.mean(axis=(0, 1)), 1)

    def residual(self, probability: np.ndarray) -> np.ndarray:
        return self.part - probability * self.whole

    def mixed_with(self, other: "_Series", unseen: float = 0) -> tuple["_Series", np.ndarray]:
        """Mix two consistent series, for each term in the proportion that varies least.

        This one is charged with `unseen` draws that are off by one. Give its shares too.
        """
        guess = self.mean()
        start = other.residual(guess)
        step = self.residual(guess) - start
        slope, curvature = (start * step).sum(axis=(0, 1)), (step**2).sum(axis=(0, 1)) + unseen
        share = np.clip(-slope / np.maximum(curvature, 1e-300), 0, 1)
        return _Series(*(b + share * (a - b) for a, b in zip(self, other, strict=True))), share


class _Switches(NamedTuple):
    """The neighbours of the draws that a Gibbs update of one term could reach."""

    draw: np.ndarray
    column: np.ndarray
    chance: np.ndarray
    models: sparse.csr_array


class Posterior:
    """A run's estimates under one model prior, by default its own."""

    def __init__(self, run: Run, prior: ModelPrior | None = None) -> None:
        self.run = run
        self.prior = run.prior if prior is None else check_model_prior(prior)
        self.is_reweighted = self.prior != run.prior
        self._cells = cells_of(self.prior, run.space)
        self._n_draws = run.gamma.shape[0] * run.gamma.shape[1]
        self._inclusion: dict[str, Inclusion] = {}

    @classmethod
    def under_each(cls, run: Run, priors: Sequence[ModelPrior]) -> Iterator["Posterior"]:
        """Yield the posterior under each prior, passing over the table only once."""
        if run.table is None:
            yield from (cls(run, prior) for prior in priors)
            return
        cells = [cells_of(check_model_prior(prior), run.space) for prior in priors]
        for prior, found in zip(
            priors, log_priors_under_each(cells, run.table.models), strict=True
        ):
            posterior = cls(run, prior)
            posterior._table_log_posterior = run.table.log_bayes_factor + found
            yield posterior

    def resolve(self, estimator: str) -> str:
        """Check an estimator's name, and for "auto" choose by the evidence."""
        check_choice("estimator", estimator, ("auto", *ESTIMATORS))
        if estimator != "auto":
            return estimator
        if self.run.table is None:
            return "rao_blackwell"
        sharp = self.is_exact or self.inclusion("renormalized").mcse.max(initial=0) < _SHARP
        return "renormalized" if sharp else "combined"

    @property
    def is_exact(self) -> bool:
        """Whether renormalisation has no error."""
        enumerated = self.run.exact is not None and not self.is_reweighted
        return enumerated or (self.run.table is not None and self.run.table.is_complete)

    def inclusion(self, estimator: str = "auto") -> Inclusion:
        """Estimate each term's probability."""
        name = self.resolve(estimator)
        if name not in self._inclusion:
            self._inclusion[name] = getattr(self, f"_by_{name}")()
        return self._inclusion[name]

    @cached_property
    def probability(self) -> np.ndarray:
        """The probability of every term of the space: zero for one that the run does not have."""
        probability = np.zeros(self.run.space.n_terms)
        probability[self.run.terms] = self.inclusion().probability
        return probability

    def models(self, estimator: str = "auto") -> Models:
        """Estimate the models' probabilities."""
        name = self.resolve(estimator)
        if name in FROM_DRAWS:
            return (
                self._models_by_visits() if name == "frequency" else self._models_by_conditionals()
            )
        models = self._renormalized
        if not self.run.has_every_term:
            # A model with a term that was never drawn has no columns here, and little probability.
            whole = np.diff(models.gamma.indptr) == np.diff(self._table.models.indptr)
            models = models._replace(probability=models.probability * whole)
        if name == "renormalized":
            return models
        # Scores rank models exactly, where visits to each may be few. Only the total is off.
        seen = max(1 - self.missing_mass, 1 / self._n_draws)
        return models._replace(probability=models.probability * seen)

    @property
    def distribution(self) -> Models:
        """Models that stand for the whole posterior, scored or not."""
        name = self.resolve("auto")
        if name == "rao_blackwell":
            return self._models_by_visits()
        table = self._renormalized
        if name == "renormalized" and self.missing_mass < 10 * _SHARP:
            return table
        weights, confirmed = self.weights / self._n_draws, self._table.confirmed
        mass = np.zeros(len(table.probability))
        for draws, others in self._tables_of_others():
            mass += weights[draws].sum() * others
        outside = np.flatnonzero(~confirmed)
        return _tally(
            sparse.vstack([table.gamma, self.run.models[outside]], format="csr"),
            np.concatenate([mass, weights.ravel()[outside]]),
            np.concatenate([table.log_bayes_factor, self._draw_scores[outside]]),
        )

    @cached_property
    def weights(self) -> np.ndarray:
        """The importance weight of each draw, with a mean of one."""
        if not self.is_reweighted:
            return np.ones(self.run.gamma.shape[:2])
        weights = np.exp(self._log_weights - self._log_weights.max())
        return (weights / weights.mean()).reshape(self.run.gamma.shape[:2])

    @property
    def effective_draws(self) -> float:
        """How many equally weighted draws the weighted ones are worth."""
        return self._n_draws / float((self.weights**2).mean())

    @property
    def missing_mass(self) -> float:
        """The posterior mass outside the table, from the draws that no other chain scored."""
        if self._table.is_complete:
            return 0.0
        if self.is_exact:
            return max(1 - float(self._renormalized.probability.sum()), 0.0)
        # The draws tell what all parts but one miss; the table tells what that one adds.
        table = self._table
        unconfirmed = float((self.weights * ~table.confirmed).mean())
        n_parts = max(table.finder.max() + 1, 2)
        added = float(self._renormalized.probability[table.finder >= 0].sum() / n_parts)
        return max((unconfirmed - added) / (1 - added), 0.0)

    @property
    def _table(self) -> ModelTable:
        if self.run.table is None:
            nuisance = self.run.marginal and self.run.marginal.nuisance
            raise HeredityError(
                "Renormalisation needs each model's marginal likelihood, but here a score depends "
                f'on {nuisance or "other unknowns"}. Use estimator="rao_blackwell" or "frequency".'
            )
        return self.run.table

    @cached_property
    def _log_weights(self) -> np.ndarray:
        return self._log_prior_ratio(self.run.models)

    def _log_prior_ratio(self, models: sparse.csr_array) -> np.ndarray:
        own = cells_of(self.run.prior, self.run.space)
        return log_priors(self._cells, models) - log_priors(own, models)

    @cached_property
    def _table_log_posterior(self) -> np.ndarray:
        return self._table.log_bayes_factor + log_priors(self._cells, self._table.models)

    @cached_property
    def _renormalized(self) -> Models:
        table, exact, log_posterior = self._table, self.run.exact, self._table_log_posterior
        known = exact is not None and not self.is_reweighted
        probability = (
            np.exp(log_posterior - exact.log_evidence)
            if exact and known
            else softmax(log_posterior)
        )
        models = table.models
        if not self.run.has_every_term:
            models = as_models(models[:, self.run.terms], self.run.terms, models.shape[1])
        return Models(models, probability, table.log_bayes_factor)

    def _by_term(self, probability: np.ndarray) -> np.ndarray:
        """Add up, for each of the run's terms, probabilities of the table's models."""
        return mass_by_term(self._table.models, probability)[self.run.terms]

    def _by_renormalized(self) -> Inclusion:
        if self.run.exact is not None and not self.is_reweighted:
            probability = self.run.exact.inclusion
        else:
            probability = np.minimum(self._by_term(self._renormalized.probability), 1)
        if self.is_exact:
            return Inclusion(probability, np.zeros_like(probability))
        # The error is a bias: the missing mass, times how its terms differ from the table's.
        outside = (self.weights * ~self._table.confirmed)[..., None]
        pull = outside * (self.run.gamma - probability)
        return Inclusion(probability, np.hypot(pull.mean(axis=(0, 1)), self._error(pull)))

    def _tables_of_others(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each part's confirmed draws, and the posterior over the other parts' models."""
        table = self._table
        for part in np.unique(table.part[table.confirmed]):
            log_posterior = np.where(table.finder == part, -np.inf, self._table_log_posterior)
            yield table.confirmed & (table.part == part), softmax(log_posterior)

    def _by_combined(self) -> Inclusion:
        if self.is_exact:
            return self.inclusion("renormalized")
        return self._with_visits(self._smoothed_series().mixed_with(self._conditional_series)[0])

    def _with_visits(self, series: _Series) -> Inclusion:
        """Mix in the visits between draws, or for a term where that does harm take them alone."""
        if self.run.visits is None or self.is_reweighted:
            return self._estimate(series)
        series, share = series.mixed_with(self._visits, _UNSEEN)
        probability, mcse = self._estimate(series)
        mixed = Inclusion(probability, np.hypot(mcse, share * _UNSEEN**0.5 / self._n_draws))
        is_better = mixed.mcse <= self._by_visits.mcse
        return Inclusion(*np.where(is_better, mixed, self._by_visits))

    @cached_property
    def _visits(self) -> _Series:
        return _Series(np.asarray(self.run.visits, dtype=float), self.weights[..., None])

    @cached_property
    def _by_visits(self) -> Inclusion:
        return self._estimate(self._visits)

    def _smoothed_series(self) -> _Series:
        """Replace each confirmed draw by its mean given that, which the table knows exactly.

        The other parts' models do not depend on the draw, so this adds no bias.
        """
        gamma, weights = self.run.gamma.astype(float), self.weights[..., None]
        for draws, others in self._tables_of_others():
            gamma[draws] = self._by_term(others)
        return _Series(weights * gamma, weights)

    def _by_frequency(self) -> Inclusion:
        weights = self.weights[..., None]
        return self._estimate(_Series(weights * self.run.gamma, weights))

    def _by_rao_blackwell(self) -> Inclusion:
        return self._with_visits(self._conditional_series)

    @cached_property
    def _conditional_series(self) -> _Series:
        """Each draw's expected weight with each term in, and either way, given the other terms."""
        gamma, conditional, weights = self.run.gamma, self.run.conditional, self.weights[..., None]
        if not self.is_reweighted:
            return _Series(conditional, weights)
        here = np.broadcast_to(weights, gamma.shape)
        there: np.ndarray = here.reshape(self._n_draws, -1).copy()
        there[self._switches.draw, self._switches.column] = self._switch_weights
        there = there.reshape(gamma.shape)
        with_term = conditional * np.where(gamma, here, there)
        return _Series(with_term, with_term + (1 - conditional) * np.where(gamma, there, here))

    def _estimate(self, series: _Series) -> Inclusion:
        probability = series.mean()
        residual = series.residual(probability) / series.whole.mean(axis=(0, 1))
        return Inclusion(probability, self._error(residual))

    def _error(self, series: np.ndarray) -> np.ndarray:
        # Draws cannot resolve what is rarer than one of them, even if they all agree.
        return np.hypot(mixing(series).mcse, 0.5 / self.effective_draws)

    @cached_property
    def _switches(self) -> _Switches:
        chance = np.abs(self.run.conditional - self.run.gamma).reshape(self._n_draws, -1)
        draw, column = np.nonzero(chance)
        switched = ragged_rows(
            self.run.terms[column], np.arange(len(draw) + 1), self.run.space.n_terms
        )
        return _Switches(draw, column, chance[draw, column], self.run.models[draw] != switched)

    @cached_property
    def _switch_weights(self) -> np.ndarray:
        if not self.is_reweighted:
            return np.ones(len(self._switches.draw))
        log_mean = logsumexp(self._log_weights) - np.log(self._n_draws)
        return np.exp(np.minimum(self._log_prior_ratio(self._switches.models) - log_mean, 300))

    @property
    def _draw_scores(self) -> np.ndarray:
        scores = self.run.log_bayes_factor
        return np.full(self._n_draws, np.nan) if scores is None else scores.ravel()

    def _models_by_visits(self) -> Models:
        return _tally(self.run.models, self.weights.ravel(), self._draw_scores)

    def _models_by_conditionals(self) -> Models:
        """Average over a Gibbs update of one term, chosen uniformly."""
        switches, own = self._switches, cells_of(self.run.prior, self.run.space)
        moves = switches.chance / max(len(self.run.terms), 1)
        stays = 1 - np.bincount(switches.draw, moves, self._n_draws)
        # A switch's odds are the two models' posterior odds, which gives the neighbour's score.
        log_posterior = (self._draw_scores + log_priors(own, self.run.models))[switches.draw]
        log_posterior += logit(np.minimum(switches.chance, 1 - 1e-16))
        return _tally(
            sparse.vstack([self.run.models, switches.models], format="csr"),
            np.concatenate([stays * self.weights.ravel(), moves * self._switch_weights]),
            np.concatenate([self._draw_scores, log_posterior - log_priors(own, switches.models)]),
        )


def _tally(gamma: sparse.csr_array, mass: np.ndarray, scores: np.ndarray) -> Models:
    rows, model = distinct(keys_of(gamma))
    return Models(gamma[rows], np.bincount(model, mass) / mass.sum(), scores[rows])
