"""The mean response along one predictor."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_heredity.answers.averaging import average_of
from pymc_heredity.answers.selection import Using
from pymc_heredity.errors import HeredityError, check_number
from pymc_heredity.plots import canvas, cells
from pymc_heredity.plots.section import Section
from pymc_heredity.plots.text import Names

_POINTS = 81
_MOST_LEVELS = 30
_MOST_TICKS = 500
_MOST_CURVES = len(canvas.COLORS)
# Curves differ in more than colour, for print.
_DASHES = ("-", "--", "-.", ":", (0, (6, 1)), (0, (3, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vP"


def plot_effect(
    idata: Any,
    predictor: str,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    using: Using = "average",
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean response along one predictor, with its credible band.

    This is `predict` with ``interval="mean"`` and no offset. A factor gives points with
    intervals, for its 30 commonest levels at most. Ticks mark a numeric predictor's data. For
    ordered categories the mean is of their numbers or, if they are words, of their ranks from 1.

    Parameters
    ----------
    idata : InferenceData or DataTree
    predictor : str
        As named in the formula: ``"log(x)"`` is plotted, and set in `at`, on the log scale.
    by : str, optional
        A second predictor, for several curves: at a factor's levels (the six commonest at most),
        or at a numeric predictor's 10th, 50th and 90th percentiles.
    at : dict, optional
        Values for other predictors, which are otherwise at their median or commonest level. For
        the predictor `by`, a list of up to six values chooses the curves. A date may be text,
        as in ``"2024-01-31"``.
    using : {"average", "best", "median"}, int or iterable of str
        The models to use, as for `coefficients`.
    prob : float
        The probability of the equal-tailed interval at each point.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    prob = check_number("prob", prob, 0, 1)
    average = average_of(idata, using)
    section = Section(average.design)
    j, settings = section.find("predictor", predictor), section.settings(at)
    is_factor = section.predictors[j].levels is not None
    notes = [f"{'Bars' if is_factor else 'Band'}: {100 * prob:g}% interval for the mean."]
    if is_factor:
        x = _commonest(section, j, _MOST_LEVELS, notes)
    else:
        x = np.linspace(*section.span(j), _POINTS)
    varied, keys, title = {j: x}, Names.of([]), Names.of([])
    if by is not None:
        k = section.find("by", by)
        if k == j:
            raise HeredityError(f"by must be another predictor than {section.names[j]}.")
        values = _curve_values(section, k, settings.pop(k, None), notes)
        varied[k] = values[:, None]
        keys = Names.of((section.text(k, value) for value in values), 22)
        title = Names.of([section.names[k]], 22)
    section.hold(settings, list(varied))
    curves = section.predict(average, varied, prob).reshape(-1, len(x), 3)

    levels = Names.of([section.text(j, level) for level in x] if is_factor else [], 22)
    width = max(4.4, len(levels.texts) * max(levels.height + 0.06, 0.1 * len(curves)))
    beside = 0.8 + (max(keys.width + 0.6, title.width + 0.2) if by is not None else 0)
    height = max(3.3, len(curves) * (keys.height + 0.06) + title.height + 0.6)
    height += cells.height_of_columns(levels, width / len(x))
    ax = canvas.prepare(ax, (width + beside, height), [*notes, *section.notes(list(varied))])
    if is_factor:
        handles = _draw_points(ax, curves)
        cells.name_columns(ax, levels, (canvas.room(ax)[0] - beside) / len(x))
    else:
        origin = section.origin(j)
        handles = _draw_curves(ax, origin + x, curves, origin + average.design.rows.values[:, j])
        section.mark(ax.xaxis, j)
    canvas.label(
        ax, section.names[j], average.design.family.mean_label(average.design.spec.response.name)
    )
    if by is not None:
        canvas.legend(ax, handles, keys.texts, title.texts[0])
    return ax


def _commonest(section: Section, j: int, most: int, notes: list[str]) -> np.ndarray:
    """Give a factor's levels, adding to `notes` if some are left out."""
    kept, rest = canvas.most_probable(section.counts(j), most)
    if len(rest):
        notes.append(f"The {most} commonest of {most + len(rest):,} levels of {section.names[j]}.")
    return np.sort(kept).astype(float)


def _curve_values(section: Section, k: int, given: Any, notes: list[str]) -> np.ndarray:
    """Give the second predictor's value on each curve."""
    if given is not None:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        values = [section.encode("at", k, value) for value in (given if several else [given])]
        if not 1 <= len(values) <= _MOST_CURVES:
            raise HeredityError(
                f"at must give {section.names[k]} from 1 to {_MOST_CURVES} values, one for each "
                f"curve; got {len(values)}."
            )
        return np.array(values)
    if section.predictors[k].levels is not None:
        return _commonest(section, k, _MOST_CURVES, notes)
    column = section.design.rows.values[:, k]
    if len(distinct := np.unique(column)) <= 3:
        return distinct
    percentiles = np.unique(np.quantile(column, [0.1, 0.5, 0.9], method="nearest"))
    # A predictor that is nearly always one value would give one curve.
    return percentiles if len(percentiles) > 1 else np.union1d(percentiles, distinct[[0, -1]])


def _draw_curves(ax: Axes, x: np.ndarray, curves: np.ndarray, data: np.ndarray) -> list[Any]:
    handles = []
    for curve, color, dashes in zip(curves, canvas.COLORS, _DASHES, strict=False):
        mean, lower, upper = curve.T
        band = ax.fill_between(x, lower, upper, color=color, alpha=0.2, lw=0)
        handles.append((band, *ax.plot(x, mean, color=color, ls=dashes, lw=1.6, gid="mean")))
    ticks = np.unique(np.quantile(data, np.linspace(0, 1, _MOST_TICKS), method="nearest"))
    along = ax.get_xaxis_transform()
    ax.plot(ticks, 0 * ticks, ls="", marker=2, ms=5, mew=0.5, color=canvas.GREY, transform=along)
    ax.margins(x=0.02, y=0.07)
    return handles


def _draw_points(ax: Axes, curves: np.ndarray) -> list[Any]:
    count, n_levels = curves.shape[:2]
    shifts = (np.arange(count) - (count - 1) / 2) * min(0.15, 0.7 / count)
    handles = []
    for curve, shift, color, marker in zip(curves, shifts, canvas.COLORS, _MARKERS, strict=False):
        x, (mean, lower, upper) = np.arange(n_levels) + shift, curve.T
        ax.vlines(x, lower, upper, color=color, lw=1.4)
        handles += ax.plot(x, mean, marker, color=color, ms=5, gid="mean")
    ax.set_xlim(-0.5, n_levels - 0.5)
    return handles
