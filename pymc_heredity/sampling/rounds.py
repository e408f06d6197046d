"""Sampling in rounds, each longer than the last, until the error is small or the work is spent.

Every decision rests on counts, and a chain takes only its model and its generator from one round to
the next. So a seed gives one result, on any number of threads or on a cluster.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_heredity.errors import warn
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.results.monte_carlo import MIN_DRAWS, chain_gaps, mixing
from pymc_heredity.sampling.workers import Output, Round, Schedule, lists_members
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.scored import Scored, mass_by_term, merge
from pymc_heredity.search.walk.table import new_jump_table

DEFAULT_PRECISION = 0.01
# An error is itself an estimate, so a round aims below the target.
_AIM = 0.85
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 6.0
# Draws that fall this far short may come from stuck chains. They then only enlarge the table.
_RESTART = 4.0
_SURVEYED_SHARE, _MOST_SURVEYED = 0.5, 300_000
_MOST_TRACKED = 1000
_ANNEALED_SHARE = 0.3
_ANNEALING_FROM, _STUCK = 0.03, 100
_JUMPS_PER_SCORING = 4
_DOUBLING_COLUMNS = 30

Execute = Callable[[Round, str], tuple[list[Output], bool]]


@dataclass(frozen=True)
class Sample:
    """The chains' outputs, and why they stopped. `known` was scored before any of their draws."""

    outputs: list[Output]
    tracked: np.ndarray
    known: Scored | None
    stop: str | None = None

    @cached_property
    def draws(self) -> Draws:
        """The draws, by chain and draw."""
        return Draws.joined((output.draws for output in self.outputs), np.stack)

    def visits(self, terms: np.ndarray) -> np.ndarray:
        """Give the visits to ascending terms, among which are all that were drawn."""
        draws = self.draws
        visits = (draws.listed(terms) if draws.members.shape[2] else draws.gamma).astype(float)
        _, column, source = np.intersect1d(terms, self.tracked, return_indices=True)
        visits[..., column] = np.minimum(draws.visits[..., source], 1)
        return visits


def sample_in_rounds(
    marginal: Marginal,
    schedule: Schedule,
    thin: int | None,
    execute: Execute,
    survey: Callable[[Scored, float], Scored],
) -> Sample:
    """Tune, sample and, if `thin` is not given, go on until the schedule's precision."""
    known, plan, work = None, Round(schedule.tune, schedule.draws, thin), 0.0
    # Nuisance unknowns do not outlive a round, so their chains are tuned in each.
    if schedule.tune and not marginal.nuisance:
        outputs, interrupted = execute(plan._replace(draws=0), "Tuning")
        if interrupted:
            raise KeyboardInterrupt("Interrupted before the first draw.")
        scorings = min(_SURVEYED_SHARE * sum(x.n_scored for x in outputs), _MOST_SURVEYED)
        known, work = survey(_merged(outputs, None), scorings), _work(marginal, outputs)
        tuned = round(float(np.median([x.thin for x in outputs])))
        plan = plan._replace(tune=0, thin=thin or max(tuned, marginal.budget.least))
    plan = _informed(plan, marginal, known)
    outputs, interrupted = execute(plan, "Sampling")
    if interrupted:
        return Sample(_salvage(outputs), plan.tracked, known, "interrupt")
    sample = Sample(outputs, plan.tracked, known)
    is_assessable = schedule.chains * schedule.draws >= MIN_DRAWS and schedule.draws >= 4
    if thin is not None or not schedule.precision or not is_assessable:
        return sample
    later = _go_on(marginal, schedule, sample, plan, work + _work(marginal, outputs), execute)
    # Ctrl-C may also come between rounds.
    with suppress(KeyboardInterrupt):
        for sample in later:
            if sample.stop:
                return sample
    warn("Sampling was interrupted before its precision: keeping the work so far.")
    return replace(sample, stop="interrupt")


def _go_on(
    marginal: Marginal,
    schedule: Schedule,
    sample: Sample,
    plan: Round,
    work: float,
    execute: Execute,
) -> Iterator[Sample]:
    """Yield the sample after each round. The last has a `stop`, unless the user interrupted."""
    n_draws, precision = schedule.chains * schedule.draws, schedule.precision or 0.0
    # No error is reported below half a draw's share.
    target, floor = max(precision, 1 / n_draws), 0.5 / n_draws
    budget = marginal.budget.total * max(1, DEFAULT_PRECISION / target) ** 2
    per_jump = _work(marginal, sample.outputs) / _jumps(sample.outputs)
    # A lone chain's halves confirm each other's models, so its old draws must fit in the first.
    least_growth = 2.0 if schedule.chains == 1 else _LEAST_GROWTH
    while True:
        error, agree = _assess(sample)
        if agree and np.hypot(error, floor) <= target:
            yield replace(sample, stop="precision")
            return
        # Growth is measured in the jumps behind the draws that are held.
        held = _jumps(sample.outputs)
        affordable = (budget - work) / (per_jump * held)
        if 1 + affordable < least_growth:
            yield replace(sample, stop="budget")
            return
        needed = (error / _AIM) ** 2 / (target**2 - floor**2)
        growth, known, n_old = min(max(needed, least_growth), _MOST_GROWTH), sample.known, 0
        label = f"error {error:.2g}, aiming for {precision:g}"
        if restart := min(growth, affordable) > (_RESTART if agree else _RESTART / 2):
            # What would be too little for yet another round is spent in this one.
            if affordable < growth * (1 + _RESTART):
                growth = min(needed, affordable)
            known = None if marginal.nuisance else _merged(sample.outputs, known)
            if known is not None and needed > _STUCK and work > _ANNEALING_FROM * budget:
                each = _ANNEALED_SHARE * growth * sum(x.n_scored for x in sample.outputs)
                annealing = Round(0, 0, 1, offsets=plan.offsets, annealing=each / schedule.chains)
                found, interrupted = execute(annealing, f"Seeking modes: {label}")
                if interrupted:
                    return
                known, work = _merged(found, known), work + _work(marginal, found)
                growth *= 1 - _ANNEALED_SHARE
            plan = _informed(plan, marginal, known)
        else:
            growth = min(growth, 1 + affordable)
            n_old = int(schedule.draws / growth)
        plan = plan._replace(draws=schedule.draws - n_old, thin=math.ceil(growth * held / n_draws))
        outputs, interrupted = execute(plan, f"Sampling: {label}")
        if restart and not interrupted:
            sample = Sample(outputs, plan.tracked, known)
        elif not restart or _jumps(outputs) > held:
            sample = _extended(_retracked(sample, plan.tracked), outputs, schedule.draws)
        yield sample
        if interrupted:
            return
        spent = _work(marginal, outputs)
        work, per_jump = work + spent, spent / _jumps(outputs)


def _informed(plan: Round, marginal: Marginal, known: Scored | None) -> Round:
    """Let a round use the models that are known."""
    offsets = None if known is None else marginal.offsets(known)
    tracked = _tracked(marginal, known)
    return plan._replace(table=new_jump_table(known), tracked=tracked, offsets=offsets)


def _assess(sample: Sample) -> tuple[float, bool]:
    """Give the largest error of the visits, and whether the chains agree."""
    draws = sample.draws
    terms = draws.listed_terms if draws.members.shape[2] else sample.tracked
    visits = sample.visits(terms)
    found = mixing(visits)
    return float(found.mcse.max(initial=0)), not chain_gaps(visits, found.r_hat).any()


def _jumps(outputs: list[Output]) -> int:
    return sum(int(output.draws.proposed.sum()) for output in outputs)


def _work(marginal: Marginal, outputs: list[Output]) -> float:
    """Count a round's work in scorings of a small model."""
    widths = marginal.design.encoding.widths
    return _jumps(outputs) / _JUMPS_PER_SCORING + sum(
        x.n_scored * (1 + (widths[x.gamma].sum() / _DOUBLING_COLUMNS) ** 2) for x in outputs
    )


def _merged(outputs: list[Output], known: Scored | None) -> Scored:
    tables = [table for output in outputs for table in output.tables]
    return merge(tables if known is None else [known, *tables])


def _tracked(marginal: Marginal, known: Scored | None) -> np.ndarray:
    """Choose the terms whose visits are counted: all, or in a large space the likeliest."""
    if not lists_members(marginal):
        return np.arange(marginal.design.space.n_terms)
    if known is None or len(known.key) == 0:
        return np.arange(0)
    mass = mass_by_term(known.models, np.exp(known.log_posterior - known.log_posterior.max()))
    likeliest = np.argsort(-mass, kind="stable")[:_MOST_TRACKED]
    return np.sort(likeliest[mass[likeliest] > 1e-4 * mass.max()])


def _retracked(sample: Sample, tracked: np.ndarray) -> Sample:
    if np.array_equal(tracked, sample.tracked):
        return sample
    terms = np.union1d(tracked, sample.draws.listed_terms)
    visits = sample.visits(terms)[..., np.searchsorted(terms, tracked)]
    pairs = zip(sample.outputs, visits, strict=True)
    outputs = [x._replace(draws=x.draws._replace(visits=own)) for x, own in pairs]
    return Sample(outputs, tracked, sample.known)


def _extended(sample: Sample, later: list[Output], n_draws: int) -> Sample:
    """Thin each chain's draws to make room for its later ones."""
    outputs = []
    for old, new in zip(sample.outputs, later, strict=True):
        n_old = n_draws - len(new.draws.score)
        if n_old == n_draws:
            outputs.append(old)
            continue
        draws = Draws.joined([old.draws.thinned(n_old), new.draws]) if n_old else new.draws
        tables = [[*old.tables, *new.tables[:1]], new.tables[1:]]
        outputs.append(new._replace(draws=draws, tables=[merge(x) for x in tables if x]))
    return replace(sample, outputs=outputs)


def _salvage(outputs: list[Output]) -> list[Output]:
    """Keep the chains, and the length common to them, that give the most draws."""
    lengths = np.array([len(output.draws.score) for output in outputs])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted before the first draw.")
    n_draws = int(max(lengths, key=lambda length: length * (lengths >= length).sum()))
    kept = [
        x._replace(draws=x.draws.take(slice(n_draws)))
        for x in outputs
        if len(x.draws.score) >= n_draws
    ]
    warn(
        f"Sampling was interrupted: keeping {len(kept)} x {n_draws:,} draws. Check them with "
        "ph.diagnose."
    )
    return kept
