"""The posterior of each coefficient: a density, and a mass at zero."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pymc_heredity.answers.averaging import coefficient_average
from pymc_heredity.answers.coefficients import STRATA, coefficient_labels, coefficient_table
from pymc_heredity.answers.selection import Using
from pymc_heredity.answers.student_mixture import StudentMixture
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count, check_flag, check_number, listing
from pymc_heredity.plots import canvas
from pymc_heredity.plots.text import NORMAL, Names, cut_note

# The share of a row that a probability of one fills.
_HEIGHT = 0.8
_TAIL = 0.002
_POINTS = 160


def plot_coefficients(
    idata: Any,
    n: int = 12,
    *,
    using: Using = "average",
    prob: float = 0.95,
    standardize: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot the posterior of each coefficient but the intercept, one ridge to a column.

    The spike at zero is as high as the probability that the coefficient is exactly zero, and the
    density's peak as high as the probability that it is not. Under them are the mean and the
    interval of `coefficients`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many columns at most, from the least likely to be zero.
    using : {"average", "best", "median"}, int or iterable of str
        The models to use, as for `coefficients`.
    prob : float
        The probability of the equal-tailed interval.
    standardize : bool
        Use products of the standardised predictors, so that the coefficients share a scale.
        Otherwise they are in the data's units.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, prob = check_count("n", n), check_number("prob", prob, 0, 1)
    standardize = check_flag("standardize", standardize)
    posterior = posterior_of(idata)
    run, average = posterior.run, coefficient_average(posterior, using, STRATA)
    standardize = standardize and average.design.spec.mixture is None
    table, encoding = coefficient_table(average, prob, standardize), average.design.encoding
    table = table[table.index.isin(encoding.labels)]
    is_spline = table.index.isin(np.array(encoding.labels)[encoding.is_spline])
    table = table[~is_spline]
    inestimable, table = table.index[table["mean"].isna()], table.dropna(subset="mean")
    if table.empty:
        return canvas.nothing_to_show(ax, "The model has no coefficient but the intercept.")
    nonzero = np.minimum(table["inclusion"] + table["implied"], 1).to_numpy()
    # Rounding keeps certain columns in their own order.
    shown, rest = canvas.most_probable(nonzero.round(9), n)
    notes = cut_note(
        len(shown),
        len(table),
        canvas.counted(run, "columns"),
        nonzero[rest].max(initial=0),
    )
    notes += [f"Not estimable: {listing(inestimable)}."] * bool(len(inestimable))
    notes += ["The curves are left out: plot_effect draws them."] * bool(is_spline.any())
    table, nonzero, rows = table.iloc[shown], nonzero[shown], np.arange(len(shown))
    position = {name: i for i, name in enumerate(coefficient_labels(average))}
    units = average.design.spec.reported_units(standardized=standardize)
    mixture = average.mixture(units[[position[name] for name in table.index]])

    names = Names.of(table.index)
    notes.insert(0, "Spike height: probability of zero. Peak height: that of any other value.")
    size = 6.2 + names.width, 0.8 + max(len(rows), 2) * max(names.height + 0.07, 0.4)
    ax = canvas.prepare(ax, size, notes)
    ax.axvline(0, color=canvas.PALE, lw=0.8, zorder=0)
    for row in range(len(rows)):
        ax.axhline(row, color=canvas.PALE, lw=0.6, zorder=0)
        if (mixture.scale[row] > 0).any():
            x, density = _slab(mixture, row)
            top = row - _HEIGHT * nonzero[row] * density / density.max()
            ax.fill_between(x, row, top, color=canvas.SKY, alpha=0.7, lw=0)
            ax.plot(x, top, color=canvas.BLUE, lw=0.9, gid="density")
    spikes = rows - _HEIGHT * (1 - nonzero)
    spike = ax.vlines(0 * rows, rows, spikes, color=canvas.VERMILION, lw=2.5, zorder=3, gid="zero")
    ax.hlines(rows, table["lower"], table["upper"], canvas.INK, lw=1.2, zorder=4, gid="interval")
    ax.plot(table["mean"].to_numpy(), rows, "o", color=canvas.INK, ms=3, zorder=4, gid="mean")

    canvas.name_rows(ax, names)
    ax.set_ylim(len(rows) - 0.4, -1)
    response = average.design.family.linear_label(average.design.spec.response.name)
    title = f"Coefficient in {run.block.name}" if run.block else f"Coefficient for {response}"
    canvas.label(ax, f"{title}{', predictors standardised' * standardize}")
    ax.xaxis.get_offset_text().set_fontsize(NORMAL)
    keys = {
        "Density": Patch(facecolor=canvas.SKY, edgecolor=canvas.BLUE, alpha=0.7),
        "Mass at zero": spike,
        f"Mean and\n{100 * prob:g}% interval": Line2D([], [], color=canvas.INK, marker="o", ms=3),
    }
    canvas.legend(ax, list(keys.values()), list(keys))
    return ax


def _slab(mixture: StudentMixture, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Give one coefficient's density where it is not zero, over all but its far tails."""
    spread = mixture.scale[row] > 0
    slab = StudentMixture(
        mixture.weights[spread] / mixture.weights[spread].sum(),
        mixture.location[row, spread][None],
        mixture.scale[row, spread][None],
        mixture.dof,
    )
    x = np.linspace(slab.quantile(_TAIL)[0], slab.quantile(1 - _TAIL)[0], _POINTS)
    return x, slab.density(0, x)
