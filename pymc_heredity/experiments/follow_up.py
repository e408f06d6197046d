"""The next runs of an experiment."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.design.region import Region
from pymc_heredity.errors import HeredityError, check_count, check_seed, listing, warn
from pymc_heredity.experiments.candidates import POOL, Grid, Listed, read_candidates
from pymc_heredity.experiments.discrimination import best_runs, criterion, exchanged
from pymc_heredity.experiments.identification import Trials, improved
from pymc_heredity.experiments.rivals import Rivals
from pymc_heredity.sampling.workers import single_threaded_blas

_MOST_RUNS = 64
_SETTLED = 0.95
# A grid of more points than this is never listed.
_MOST_LISTED = 1 << 14
# Starts times runs times candidates.
_WORK = 1 << 14
_FEWEST_STARTS, _MOST_STARTS = 3, 40
_MOST_ROUNDS = 20
# Models that differ by less than this, given their probabilities, predict the same.
_NOTHING = 1e-9


def follow_up(
    idata: Any, runs: int = 4, *, candidates: Any = None, random_seed: Any = None
) -> pd.DataFrame:
    """Choose the next runs of an experiment: those that best tell the leading models apart.

    The search first maximises the criterion of Meyer, Steinberg and Box (1996), which is the mean
    divergence between the predictions of two models of the posterior. It then exchanges runs while
    that raises the simulated probability of the true model. The runs form a new block with a shift
    of its own, so only their differences count. A run may be chosen more than once. No model's
    residual variance counts as less than the posterior's median, nor its g as more.

    Other families than the Gaussian get a normal approximation on the scale of the linear
    predictor. A new run is taken to have the data's mean weight and their median trials and offset;
    if ordered or censored, it is as informative as the average old run. With ``(1 | group)`` the
    runs form one new group.

    Parameters
    ----------
    idata : InferenceData or DataTree
    runs : int
        From 2 to 64.
    candidates : table, optional
        The runs that can be made, in the data's units. Other columns than the predictors' are
        ignored, and so is the block. By default they are the combinations of the levels in the
        data, or of five values of a predictor that has over seven, leaving out those well beyond
        the runs that were made. A mixture's components keep to their total and their ranges.
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        The runs in random order, with a column for each predictor. A block or a grouping gets a
        new label; if the fit had neither, add one before fitting again. ``attrs["criterion"]`` has
        the criterion's value.

    Examples
    --------
    >>> new = ph.follow_up(idata, 4, random_seed=1)  # doctest: +SKIP
    >>> both = pd.concat([data.assign(block=1), new.assign(block=2, y=measured)])  # doctest: +SKIP
    """
    if (runs := check_count("runs", runs)) == 1:
        raise HeredityError(
            "One run cannot tell models apart, because a shift of the new block would explain any "
            "result. Ask for at least 2 runs."
        )
    if runs > _MOST_RUNS:
        raise HeredityError(
            f"runs can be at most {_MOST_RUNS}, not {runs:,}. Make some, fit again, and ask again."
        )
    rng, posterior = check_seed(random_seed), posterior_of(idata)
    if posterior.run.marginal is None:
        raise HeredityError(
            "follow_up needs a result with one collapsed likelihood, as ph.fit gives. It cannot "
            "tell what your own likelihood predicts of new runs."
        )
    region = Region(posterior.run.marginal.design)
    if not region.settable or not len(posterior.run.terms):
        raise HeredityError("There are no rival models, or no predictors to set. Add some terms.")
    labels, derived = _new_labels(region), _derived(region)
    if candidates is None and derived:
        raise HeredityError(
            f"The settings behind {listing(region.names[j] for j in derived)} cannot be worked "
            "out. Give candidates=, a table of the runs that can be made."
        )
    with single_threaded_blas():
        if candidates is None:
            source = _from_levels(region, rng)
        else:
            table, given = read_candidates(region, candidates)
            source = Listed(given)
        rivals = Rivals(posterior, region.block)
        values = rng.permutation(_refined(rivals, source, _search(rivals, source, runs, rng), rng))
        value = max(_criterion(rivals, values), 0.0)
    if rivals.certainty >= _SETTLED:
        warn(
            f"The best model has a probability of {rivals.certainty:.3f}, so there is little to "
            "tell apart. These runs test it against its nearest rivals."
        )
    elif value < _NOTHING:
        warn(
            "The leading models predict the same for all the candidates, so these runs cannot tell "
            "them apart. Give candidates that vary more predictors."
        )

    columns: dict[str, Any] = {}
    for j in range(len(region.names)):
        if j in derived:
            rows = [(given == run).all(axis=1).argmax() for run in values]
            names = region.predictors[j].variable.columns
            columns |= {name: table.column(name).iloc[rows].array for name in names}
        elif j not in region.followers:
            columns[region.column(j)] = _column(region, j, values[:, j])
    frame = pd.DataFrame(columns | labels)
    frame.attrs["criterion"] = value
    return frame


def _from_levels(region: Region, rng: np.random.Generator) -> Grid | Listed:
    grid = Grid(region, rng)
    if grid.size <= _MOST_LISTED and (listed := Listed(grid.whole())).size <= POOL:
        return listed
    return grid


def _search(
    rivals: Rivals, source: Grid | Listed, n_runs: int, rng: np.random.Generator
) -> np.ndarray:
    """Give the values of the best runs that exchanges find."""
    size = source.size if isinstance(source, Listed) else POOL
    starts = int(np.clip(_WORK // (n_runs * size), _FEWEST_STARTS, _MOST_STARTS))
    if isinstance(source, Listed) and size <= POOL:
        pool = source.sample(rng)
        return pool[best_runs(rivals.forecasts(pool), n_runs, starts, rng)]
    found = []
    for _ in range(starts):
        pool = source.sample(rng)
        runs = pool[best_runs(rivals.forecasts(pool), n_runs, 1, rng)]
        for _ in range(_MOST_ROUNDS):
            before = runs
            for others in source.alternatives(runs):
                pool = np.vstack([runs, others])
                runs = pool[exchanged(rivals.forecasts(pool), np.arange(n_runs))]
            if np.array_equal(runs, before):
                break
        found.append(runs)
    return max(found, key=lambda runs: _criterion(rivals, runs))


def _refined(
    rivals: Rivals, source: Grid | Listed, runs: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Give the runs that best identify the truth, from among these, their likes and others."""
    near = np.vstack(list(source.alternatives(runs)))
    others = Listed(np.vstack([near[rng.permutation(len(near))[:POOL]], source.sample(rng)]))
    pool = np.vstack([runs, others.sample(rng)])
    return pool[improved(Trials(rivals.forecasts(pool), len(runs), rng), np.arange(len(runs)))]


def _criterion(rivals: Rivals, values: np.ndarray) -> float:
    return criterion(rivals.forecasts(values), np.arange(len(values)))


def _derived(region: Region) -> list[int]:
    """List the predictors, such as ``I(a / b)``, that do not each stand for one column."""
    sources = {j: region.predictors[j].variable.columns for j in region.settable}
    every = [name for names in sources.values() for name in names]
    return [j for j, x in sources.items() if x != [region.column(j)] or every.count(x[0]) > 1]


def _column(region: Region, j: int, values: np.ndarray) -> Any:
    """Give a predictor's settings, in a type that leaves the data's as it was when appended."""
    predictor, found = region.predictors[j], region.in_data_units(j, values)
    if predictor.levels is None:
        old = region.in_data_units(j, region.design.rows.values[:, j])
        both = np.append(old, found)
        is_whole = not predictor.is_date and ((both % 1 == 0) & (abs(both) < 2**53)).all()
        return found.astype(np.int64) if is_whole else found
    if found.dtype.kind in "if" and not predictor.variable.computed:
        return pd.Categorical(found, region.in_data_units(j, np.arange(len(predictor.levels))))
    return found


def _new_labels(region: Region) -> dict[str, Any]:
    """Label the new block and the new groups, if the runs can be made as one of each."""
    design, labels = region.design, {}
    for grouping, groups in zip(design.spec.groupings, design.rows.groups, strict=True):
        term = grouping.term
        if term.slopes or len(term.factors) > 1:
            raise HeredityError(
                f"follow_up takes plain intercepts such as (1 | day), not {listing(term.effects)}. "
                "Fit with those alone, or with the grouping as a block."
            )
        for j in region.settable:
            pairs = np.column_stack([groups[:, 0], design.rows.values[:, j]])
            if len(np.unique(pairs, axis=0)) == len(grouping.levels):
                raise HeredityError(
                    f"{region.names[j]} never changes within a level of {term.name}, as in a split "
                    "plot, but follow_up plans one new group in which every predictor may change. "
                    "Plan the new groups by hand."
                )
        labels[term.name] = _next_label(term.name, _typed(grouping.levels))
    if design.spec.block and design.spec.only_block:
        labels[design.spec.block] = _next_label(design.spec.block, _typed([design.spec.only_block]))
    if (block := region.block) is not None:
        levels = region.predictors[block].levels
        old = np.arange(len(levels)) if levels else np.unique(design.rows.values[:, block])
        name = region.column(block)
        labels[name] = _next_label(name, np.asarray(_column(region, block, old)))
    return labels


def _typed(labels: Sequence[str]) -> np.ndarray:
    is_numbered = all(re.fullmatch("0|-?[1-9][0-9]{0,17}", x) for x in labels)
    return np.array(labels, dtype=object).astype(np.int64 if is_numbered else object)


def _next_label(name: str, old: np.ndarray) -> Any:
    """Go on from numbers, dates, ``day 2`` or ``B``. Any other text is followed by "follow-up"."""
    if old.dtype == bool:
        raise HeredityError(f"{name} is true or false, so it has no new label. Number the blocks.")
    if old.dtype != object:
        return old.max() + (np.timedelta64(1, "D") if old.dtype.kind == "M" else 1)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d", x) for x in old):
        last = pd.to_datetime(max(old), errors="coerce")
        if last is not pd.NaT:
            return str(last.date() + pd.Timedelta(days=1))
    if all(re.fullmatch("[A-Ya-y]", x) for x in old):
        return chr(ord(max(old)) + 1)
    numbered = [found for x in old if (found := re.fullmatch(r"(\D*)([0-9]+)", x))]
    if numbered:
        stem, number = max(numbered, key=lambda found: int(found[2])).groups()
        return f"{stem}{int(number) + 1:0{len(number)}}"
    return "follow-up 2" if "follow-up" in old else "follow-up"
