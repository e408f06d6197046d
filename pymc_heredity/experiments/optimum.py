"""The best settings, with their uncertainty."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.design.region import Region
from pymc_heredity.errors import HeredityError, check_number, listing, warn
from pymc_heredity.experiments.ascent import maximize, maximize_each
from pymc_heredity.experiments.domain import Domain
from pymc_heredity.experiments.goals import Extreme, Goal, Limits, Target, goal_of
from pymc_heredity.experiments.response_surface import Prediction, ResponseSurface
from pymc_heredity.results.display import Displayed, Section

_COLUMNS = ["mean", "lower", "upper"]
# The corners of a definitive screening design are at most 1.16 times as far out as its runs.
_REMOTE = 1.2


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Displayed):
    """What `optimum` found."""

    settings: pd.DataFrame
    response: pd.Series | pd.DataFrame
    new_run: pd.Series | pd.DataFrame
    probability: float | None
    prob: float
    description: str
    notices: tuple[str, ...]

    def _sections(self) -> list[Section]:
        share = f"{100 * self.prob:g}%"
        intervals = (
            f"Together the intervals hold the best settings with {share} probability. P(matters) "
            "is a predictor's probability of being in the model."
        )
        predicted = f"Lower and upper bound the mean, with {share} probability."
        rows = self.response.to_frame().T if self.response.ndim == 1 else self.response
        new = np.atleast_2d(self.new_run)
        table = [_texts(row) for row in np.hstack([rows[_COLUMNS], new[:, 1:]])]
        response = pd.DataFrame(
            table, rows.index.rename("response"), [*_COLUMNS, "new lower", "new upper"]
        )
        if np.isnan(new[:, 1:]).all():
            response = response[_COLUMNS]
        else:
            predicted += " The new ones bound a single new run."
        if "probability" in rows:
            response["P(within limits)"] = [f"{x:.3f}" for x in rows["probability"]]
        sections = [
            Section("Best settings", [self.description, intervals], _shown(self.settings)),
            Section("Response there", [predicted], response),
        ]
        return sections + [Section("Notes", self.notices)] * bool(self.notices)


def optimum(
    idata: Any,
    goal: Any = "maximize",
    *,
    bounds: Mapping[str, Any] | None = None,
    prob: float = 0.9,
) -> Optimum:
    """Find the settings that maximise, minimise or hit a target, averaging over models.

    Blocks are averaged over, a mixture's components keep their total, and group effects and any
    offset are zero. The same result always gives the same answer.

    Parameters
    ----------
    idata : InferenceData or DataTree, or a list or dict of them
        Several results need limits as the goal. Their predictors may differ.
    goal : {"maximize", "minimize"}, number, (lower, upper), or a list or dict of limits
        A number is a target for the mean, on the scale on which the formula models it. Limits,
        with None for an open side, maximise the probability that a new run meets all of them,
        taking the responses as independent. A dict is keyed by response. Limits are shares for a
        binomial response, and may be categories for an ordered one.
    bounds : dict, optional
        By column and in the data's units: ``(low, high)``, one fixed value, or a list of a
        factor's levels. Other predictors keep to the region that was explored. That is their
        ranges, cut at the Mahalanobis distance of the furthest run. The cut spares a predictor
        that has at most three values and no correlation of a half with another.
    prob : float
        The probability of the intervals.

    Returns
    -------
    Optimum
        It prints as a report. ``settings`` has by predictor the ``best`` value; ``lower`` and
        ``upper``, which hold all the best settings at once with probability `prob`; the
        ``probability`` of being in the model, and whether it ``matters``, which is from a half
        up; whether it is on the ``boundary``; and for a factor the ``level_probability`` that its
        level is the best. A number that does not matter is left in the middle of its range, or
        of what correlated predictors leave it.
        ``response`` is what `predict` gives there with ``interval="mean"``, and ``new_run`` the
        same for a new observation; for a list of results they have a row for each.
        ``probability`` is that of meeting the limits, and ``notices`` has the notes.
    """
    prob = check_number("prob", prob, 0, 1)
    is_several = isinstance(idata, list | tuple | dict)
    results = list(idata.values() if isinstance(idata, dict) else idata) if is_several else [idata]
    if not results:
        raise HeredityError("idata is empty. Give a result of ph.fit, or a list of them.")
    posteriors = [posterior_of(result) for result in results]
    regions = [Region(posterior.run.collapsed().design) for posterior in posteriors]
    names = [*idata] if isinstance(idata, dict) else [x.design.spec.response.name for x in regions]
    domain = Domain(regions, bounds)
    surfaces = [ResponseSurface(*x, domain) for x in zip(posteriors, regions, strict=True)]
    aim = goal_of(goal, surfaces, names)

    uses = [x.uses(with_noise=isinstance(aim, Limits)) for x in surfaces]
    probability = np.max([each for _, each in uses], axis=0)
    present = np.any([used[at] for (used, _), at in zip(uses, aim.draws, strict=True)], axis=0)
    matters = probability >= 0.5
    # Far out, or where a computed predictor is undefined, scores overflow or are NaN.
    with np.errstate(all="ignore"):
        best, held = _best(aim, domain, ~matters & (domain.counts == 0))
        drawn = _with_ties_spread(maximize_each(aim.by_draw, domain, aim.n), present, domain)
        predictions = [x.predict(best, prob) for x in surfaces]
        unreached = _unreached(aim, domain, predictions[0]) if isinstance(aim, Target) else []
    settings = _tabulate(domain, best, drawn, matters, prob)
    settings.insert(3, "probability", probability)
    settings.insert(4, "matters", matters)
    settings.insert(5, "boundary", domain.on_boundary(best) & ~held)

    index = pd.Index(names, name="response")
    response = pd.DataFrame([x.mean for x in predictions], index, _COLUMNS)
    new_run = pd.DataFrame([x.new_run for x in predictions], index, _COLUMNS)
    description, chance = aim.describe(), None
    if isinstance(aim, Limits):
        chances = aim.probabilities(best)
        chance = math.prod(chances)
        independent = ", taking the responses as independent" * (len(chances) > 1)
        description += f" That probability is {chance:.3f}{independent}."
        response = response.assign(probability=chances) if is_several else response
    doubts = [*unreached, *_doubts(domain, best, names, predictions)]
    for doubt in doubts:
        warn(doubt)
    notices = [*doubts, *_findings(aim, domain, best, settings, held, bool(unreached))]
    if not is_several:
        response, new_run = response.iloc[0], new_run.iloc[0]
    notices += _conditions(domain)
    return Optimum(settings, response, new_run, chance, prob, description, tuple(notices))


def _best(aim: Goal, domain: Domain, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the best point, and mark the `idle` settings if they could be left in the middle."""
    starts = 64 if isinstance(aim, Extreme) and aim.surface.is_exact else 16
    best = maximize(aim.overall, domain, starts)
    if not np.isfinite(aim.overall(best[None])[0]):
        raise HeredityError("A computed predictor is undefined within these bounds. Change them.")
    if not idle.any():
        return best, idle
    calm = maximize(lambda x: aim.overall(domain.centered(x, idle)), domain, starts)
    calm = domain.inside(domain.centered(calm[None], idle))[0]
    # One improbable predictor never gains more than the gain's own standard deviation. Rivals, of
    # which one or another is surely active, do.
    gains = np.subtract(*aim.by_draw(np.array([[best, calm]]), np.arange(aim.n)).T)
    return (calm, idle) if gains.mean() <= gains.std() else (best, np.zeros_like(idle))


def _with_ties_spread(drawn: np.ndarray, present: np.ndarray, domain: Domain) -> np.ndarray:
    """Where a draw's model lacks a predictor any value is best, so take all of them in turn."""
    turns = np.cumsum(~present, axis=0) - 0.5
    even = turns / np.maximum((~present).sum(axis=0), 1)
    return np.where(present, drawn, np.where(domain.counts, np.floor(even * domain.counts), even))


def _box(drawn: np.ndarray, prob: float) -> np.ndarray:
    """Give the narrowest intervals, with equal tails all round, that hold `prob` of the points."""
    ordered = np.sort(drawn, axis=0)
    for tail in range(int(len(drawn) * (1 - prob) / 2), -1, -1):
        box = ordered[[tail, -1 - tail]]
        # A point at an end would lie outside if it were new, so it counts as that unless tied.
        low, high = ordered[[tail + 1, -2 - tail]] if len(drawn) > 2 * tail + 2 else box
        if ((low <= drawn) & (drawn <= high)).all(axis=1).mean() >= prob:
            break
    return box


def _tabulate(
    domain: Domain, best: np.ndarray, drawn: np.ndarray, matters: np.ndarray, prob: float
) -> pd.DataFrame:
    ends, sharp = np.repeat([[0.0], [1.0]], len(best), axis=1), matters & (domain.counts == 0)
    ends[:, sharp] = _box(drawn[:, sharp].round(9), prob)
    ends = np.array([np.minimum(ends[0], best), np.maximum(ends[1], best)])
    rows = []
    for i, setting in enumerate(domain.settings):
        value = setting.in_data_units(best[[i]])[0]
        if setting.is_factor:
            level = value.item() if isinstance(value, np.generic) else value
            rows.append([level, np.nan, np.nan, (drawn[:, i] == best[i]).mean()])
        else:
            row = [value, *np.sort(setting.in_data_units(ends[:, i]))]
            rows.append([*(map(pd.Timestamp, row) if setting.is_date else row), np.nan])
    index = pd.Index([x.name for x in domain.settings], name="predictor")
    table = pd.DataFrame(rows, index, ["best", "lower", "upper", "level_probability"], dtype=object)
    # Among floats the level 2 would become 2.0.
    kept = ["best"] * any(x.is_factor for x in domain.settings)
    kept += ["best", "lower", "upper"] * any(x.is_date for x in domain.settings)
    return table.astype({name: float for name in table if name not in kept})


def _unreached(aim: Target, domain: Domain, there: Prediction) -> list[str]:
    """Say so if the target is beyond what the posterior mean attains."""
    for sign, word in ((1, "most"), (-1, "least")):
        extreme = Extreme(aim.surfaces, sign).overall
        if (extreme(domain.spread(64)) >= sign * aim.value).any():
            continue
        if (reach := extreme(maximize(extreme, domain, 16)[None])[0]) < sign * aim.value:
            return [
                f"The target {aim.value:g} cannot be reached in this region, where the predicted "
                f"mean is at {word} {sign * reach:.6g}."
            ]
    mean, lower, upper = there.mean
    # It may also fall between the levels of a factor.
    if max(lower - aim.value, aim.value - upper) > 1e-6 * aim.surface.design.rows.y.std():
        return [f"The target {aim.value:g} cannot be reached: the best settings give {mean:.6g}."]
    return []


def _doubts(
    domain: Domain, best: np.ndarray, names: Sequence[str], predictions: Sequence[Prediction]
) -> list[str]:
    doubts = [
        f"The data cannot estimate {name} at these settings under models with {x.lost:.0%} of the "
        "probability, as some columns are aliased. Make runs there before relying on them."
        for name, x in zip(names, predictions, strict=True)
        if x.lost > 0.01
    ]
    beyond = [
        x.name
        for x, at in zip(domain.settings, best, strict=True)
        if x.is_bounded and not x.is_factor and _is_beyond(x.value(at), *x.span)
    ]
    if beyond:
        doubts.append(f"This extrapolates: the best {listing(beyond)} is beyond the data's range.")
    return doubts


def _is_beyond(value: Any, low: float, high: float) -> bool:
    slack = 1e-9 * abs(high - low)
    return not low - slack <= value <= high + slack


def _findings(
    aim: Goal,
    domain: Domain,
    best: np.ndarray,
    table: pd.DataFrame,
    held: np.ndarray,
    is_unreached: bool,
) -> list[str]:
    notes, matters = [], table["matters"].to_numpy()
    # Nothing lies beyond a component that is absent, or is the whole blend.
    totals = {i: total for members, total in domain.mixtures.items() for i in members}
    is_final = [i in totals and x in (0, totals[i]) for i, x in enumerate(table["best"])]
    if len(edge := table.index[table["boundary"] & ~np.array(is_final)]):
        notes.append(
            f"The best point is on the boundary in {listing(edge, 20)}, so better ones may lie "
            "beyond the region."
        )
    if (far := domain.remoteness(best, matters)) > _REMOTE:
        notes.append(
            f"This combination extrapolates: it is {far:.1f} times as far from the centre of the "
            "data as any run."
        )
    if len(idle := table.index[~matters & (domain.counts != 1)]):
        advice = (
            "Choose them on other grounds."
            + " Numeric ones are left at typical values." * bool(held.any())
        )
        if (~matters & (domain.counts == 0) & ~held).any():
            advice = "Yet one or another is likely to, so they too are set at their best."
        notes.append(f"Predictors that probably do not matter: {listing(idle, 20)}. {advice}")
    n_free = (matters & (domain.counts == 0)).sum()
    if aim.has_ridge and not is_unreached and n_free > len(aim.surfaces):
        notes.append(
            "The goal may be met along a ridge of settings. The best point is where it is surest, "
            "and the intervals span the ridge: most combinations within them miss it."
        )
    return notes


def _conditions(domain: Domain) -> list[str]:
    """State the region, and what is held or averaged."""
    settings, designs = domain.settings, [x.design for x in domain.regions]
    bounded = [x for x in settings if x.is_bounded]
    region = "The region is the ranges and levels in the data"
    region += f", with the bounds given for {listing(x.name for x in bounded)}" * bool(bounded)
    region = region if len(bounded) < len(settings) else "The region is the bounds given"
    if len(domain.cut):
        region += (
            f". Together {listing(settings[i].name for i in domain.cut)} go no further from the "
            "centre of the data than the furthest run, by Mahalanobis distance"
        )
    notes = [f"{region}."]
    if wide := [
        x.name
        for x in bounded
        if not x.is_factor and (_is_beyond(x.low, *x.span) or _is_beyond(x.high, *x.span))
    ]:
        notes.append(f"The bounds of {listing(wide)} pass the data, where the model extrapolates.")
    for components, total in domain.mixtures.items():
        notes.append(f"{listing(settings[i].name for i in components)} add up to {total:g}.")
    if blocks := {x.column(x.block) for x in domain.regions if x.block is not None}:
        notes.append(f"The response is averaged over the blocks in {listing(sorted(blocks))}.")
    notes += ["Group effects are zero."] * any(x.spec.groupings for x in designs)
    return notes + ["The offset is zero."] * any("offset" in x.rows.extras for x in designs)


def _shown(settings: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for row in settings.itertuples():
        is_factor = not math.isnan(row.level_probability)
        cells = [row.best, row.lower, row.upper]
        cells = _texts(cells) if isinstance(row.best, float) else [str(x) for x in cells]
        notes = ["on the boundary"] * row.boundary + ["does not matter"] * (not row.matters)
        if is_factor:
            cells = [str(row.best), "-", "-"]
            notes.append(f"best level with probability {row.level_probability:.2f}")
        rows.append([*cells, f"{row.probability:.3f}", "; ".join(notes)])
    return pd.DataFrame(rows, settings.index, ["best", "lower", "upper", "P(matters)", "note"])


def _texts(numbers: Any) -> list[str]:
    """Write numbers with the digits that their differences call for."""
    known = [x for x in numbers if math.isfinite(x)] or [0.0]
    width = max(known) - min(known)
    size = max(width, 1e-6 * max(map(abs, known))) if width else abs(known[0]) / 1000
    places = 2 - math.floor(math.log10(size or 1))
    return ["-" if math.isnan(x) else f"{round(x, places) + 0.0:.12g}" for x in numbers]
