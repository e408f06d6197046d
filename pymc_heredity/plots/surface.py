"""The mean response over two predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from pymc_heredity.answers.averaging import average_of
from pymc_heredity.answers.selection import Using
from pymc_heredity.errors import HeredityError, check_number
from pymc_heredity.experiments import optimum as optima
from pymc_heredity.experiments.settings import from_data_units
from pymc_heredity.plots import canvas
from pymc_heredity.plots.section import Section
from pymc_heredity.plots.text import LITERAL, SMALL

_POINTS = 41


def plot_surface(
    idata: Any,
    x: str,
    y: str,
    *,
    at: Mapping[str, Any] | None = None,
    optimum: Any = None,
    using: Using = "average",
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean response over two numeric predictors, with its uncertainty and the data.

    Colour is the mean of `predict`, without any offset. The dashed contours are the width of
    its interval for the mean, and the dots are where the data lie.

    Parameters
    ----------
    idata : InferenceData or DataTree
    x, y : str
        The predictors across and up, as named in the formula.
    at : dict, optional
        Values for other predictors, which are otherwise at their median or commonest level.
    optimum : the result of `optimum`, or a goal for it, optional
        Mark the best settings with a star, and their intervals with a box. The other predictors
        are then at their best, unless `at` holds them; a goal is sought with those held. A
        mixture's other components make up its total.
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
    design, section = average.design, Section(average.design)
    pair = [section.find("x", x), section.find("y", y)]
    if pair[0] == pair[1]:
        raise HeredityError(f"x and y are both {x}. For one predictor use plot_effect.")
    for j in pair:
        if section.predictors[j].levels is not None:
            raise HeredityError(
                f"{section.names[j]} is a factor, and a surface needs two numeric predictors. Use "
                f"plot_effect with by={section.names[j]!r}."
            )
    section.hold(held := section.settings(at), pair)
    spans, marks, marked = np.array([section.span(j) for j in pair]), None, []
    if optimum is not None:
        if not isinstance(optimum, optima.Optimum):
            optimum = optima.optimum(idata, optimum, bounds=_as_bounds(section, held))
        section.hold_best({j: _read(section, optimum, j, "best") for j in section.settable}, pair)
        columns = "best", "lower", "upper"
        marks = np.array([[_read(section, optimum, j, name) for j in pair] for name in columns])
        spans = np.column_stack([spans, marks.T])
        marked = [_describe(section, optimum, pair)]
    axes = np.meshgrid(*(np.linspace(span.min(), span.max(), _POINTS) for span in spans))
    found = section.predict(average, dict(zip(pair, axes, strict=True)), prob)
    if np.isfinite(found[:, 1]).mean() < 0.1:
        raise HeredityError("The data cannot estimate this surface, as some columns are aliased.")
    mean, lower, upper = found.T.reshape(3, _POINTS, _POINTS)
    origin = [section.origin(j) for j in pair]
    across, up = grid = [axis + zero for axis, zero in zip(axes, origin, strict=True)]
    width, interval = upper - lower, f"{100 * prob:g}% interval for the mean"

    widths = _width_levels(width)
    if len(widths):
        notes = [f"Dashes: width of the {interval}. Dots: the data."]
    else:
        notes = [f"The {interval} is {np.nanmean(width):.3g} wide throughout. Dots: the data."]
    ax = canvas.prepare(ax, (5.8, 4.4), [*notes, *marked, *section.notes(pair)])
    low, high = np.nanmin(mean), np.nanmax(mean)
    # A surface that is flat next to its uncertainty must not be stretched into a steep one.
    spare = max(np.nanmin(width) - (high - low), 0) / 2
    means = MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(low - spare, high + spare)
    filled = ax.contourf(*grid, mean, levels=means, cmap="viridis")
    filled.set_gid("mean")
    canvas.color_bar(ax, filled, design.family.mean_label(design.spec.response.name))
    style = canvas.point_style(len(design.rows.y))
    style["s"] = min(style["s"], 9)
    dots = (design.rows.values[:, pair] + origin).T
    # The points of a designed experiment lie on the frame.
    ax.scatter(*dots, color="white", ec=canvas.INK, lw=0.3, clip_on=False, zorder=3, **style)
    if len(widths):
        # Solid lines would be taken for contours of the mean.
        dashed: dict[str, Any] = {"colors": "black", "linewidths": 0.8, "linestyles": "dashed"}
        lines = ax.contour(*grid, width, levels=widths, **dashed)
        lines.set_gid("width")
        # A pale rim keeps the lines visible on the darkest colours.
        lines.set_path_effects([withStroke(linewidth=1.9, foreground="white", alpha=0.6)])
        _label_lines(ax, lines, grid)
    if marks is not None:
        _mark(ax, *(marks + origin))
    ax.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    section.mark(ax.xaxis, pair[0])
    section.mark(ax.yaxis, pair[1])
    ax.spines[:].set_visible(True)
    canvas.label(ax, *(section.names[j] for j in pair))
    return ax


def _as_bounds(section: Section, held: Mapping[int, Any]) -> dict[str, Any]:
    """Put the values of `at`, which are the predictors' own, in the data's names and units."""
    values = {j: np.array([section.encode("at", j, value)]) for j, value in held.items()}
    return {
        section.column(j): section.in_data_units(j, value)[0]
        for j, value in values.items()
        if j != section.block
    }


def _read(section: Section, found: optima.Optimum, j: int, column: str) -> float:
    if section.column(j) not in found.settings.index:
        raise HeredityError(
            f"The optimum has no setting of {section.column(j)}. Give one that was found for this "
            "result, and do not plot over its blocks."
        )
    return from_data_units(section, "optimum", j, found.settings.loc[section.column(j), column])


def _describe(section: Section, found: optima.Optimum, pair: list[int]) -> str:
    idle = [section.names[j] for j in pair if not found.settings.matters[section.column(j)]]
    note = f"Star: the best settings. Box: their {100 * found.prob:g}% intervals."
    if found.settings.boundary.any():
        # Or a brighter corner of the plot would seem to have been missed.
        note += " The star is on the edge of the region searched."
    return " ".join([note, *(f"{name} probably does not matter." for name in idle)])


def _mark(ax: Axes, best: np.ndarray, corner: np.ndarray, opposite: np.ndarray) -> None:
    """Draw over the frame, where an optimum on the boundary lies."""
    style: dict[str, Any] = {"clip_on": False, "zorder": 4}
    rim = [withStroke(linewidth=3, foreground="white")]
    box = Rectangle(tuple(corner), *(opposite - corner), fill=False, gid="intervals", **style)
    box.set(edgecolor=canvas.VERMILION, linewidth=1.4, path_effects=rim)
    ax.add_patch(box)
    style |= {"s": 170, "color": canvas.VERMILION, "marker": "*", "ec": "white", "lw": 0.8}
    ax.scatter(best[0], best[1], gid="optimum", **style)


def _width_levels(width: np.ndarray) -> np.ndarray:
    """Choose round levels that spread over the plot, although widths soar in its corners."""
    low, high = np.nanmin(width), np.nanmax(width)
    if high - low <= 0.02 * high:
        return np.empty(0)
    levels = np.nanquantile(width, [0.15, 0.45, 0.72, 0.92])
    levels = np.unique([float(f"{level:.{2 if high > 1.3 * low else 3}g}") for level in levels])
    return levels[(low < levels) & (levels < high)]


def _label_lines(ax: Axes, lines: Any, grid: Any) -> None:
    """Label each line where it is furthest from the frame and from the other labels."""
    corner = np.array([axis.min() for axis in grid])
    extent = np.array([np.ptp(axis) for axis in grid])
    taken = np.full((1, 2), np.inf)
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.9}
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": SMALL, **LITERAL}
    for level, pieces in zip(lines.levels, lines.allsegs, strict=True):
        for number, piece in enumerate(sorted(filter(len, pieces), key=len, reverse=True)):
            unit = (piece - corner) / extent
            apart = np.linalg.norm(unit[:, None] - taken, axis=-1).min(axis=1)
            clearance = np.minimum(2 * np.minimum(unit, 1 - unit).min(axis=1), apart)
            best = clearance.argmax()
            if number == 0 or clearance[best] > 0.08:
                taken = np.vstack([taken, unit[best]])
                across, up = corner + extent * unit[best].clip(0.035, 0.965)
                ax.text(across, up, f"{level:g}", color=canvas.INK, bbox=box, **style)
