"""Each term's probability under several model priors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_heredity.answers.sensitivities import Sensitivity, compare
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas, cells
from pymc_heredity.plots.text import Names, at_most
from pymc_heredity.results import store


def plot_sensitivity(idata: Any, n: int = 20, *, ax: Axes | None = None) -> Axes:
    """Plot the table of `sensitivity`: a row for each term and a column for each model prior.

    A prior that the run does not cover has a star, and its numbers are in brackets.

    Parameters
    ----------
    idata : InferenceData, DataTree or Sensitivity
        A result is reweighted to the eleven standard priors. For other priors, or to sample again
        under those that are not covered, pass what `sensitivity` returns.
    n : int
        How many terms at most, from the most probable on average over the priors.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n = check_count("n", n)
    found = idata if isinstance(idata, Sensitivity) else compare(store.read(idata))
    values, trusted = found.inclusion.to_numpy(), found.priors["trusted"].to_numpy()
    if values.size == 0:
        return canvas.nothing_to_show(
            ax, canvas.NO_TERMS if len(trusted) else "No prior was given."
        )
    shown, rest = canvas.most_probable(values.mean(axis=1).round(9), n)
    names = Names.of(found.inclusion.index[shown])
    heads = Names.of(f"{name}{'' if ok else '*'}" for name, ok in found.priors["trusted"].items())

    notes = []
    if len(rest):
        notes.append(
            f"The {len(shown):,} most probable of the table's {len(values):,} terms; the rest are "
            f"{at_most(values[rest].max())} under any prior."
        )
    if not trusted.all():
        notes.append("* The run does not cover this prior, so its numbers may be far off.")
    pitch = max(0.48, heads.height + 0.08)
    height = max(len(shown) * (names.height + 0.09), 1.5) + cells.height_of_columns(heads, pitch)
    ax = canvas.prepare(ax, (len(trusted) * pitch + names.width + 1.1, height + 0.3), notes)
    canvas.color_bar(ax, cells.draw_cells(ax, values[shown], names), "Inclusion probability")
    cells.name_columns(ax, heads, (canvas.room(ax)[0] - names.width - 1.1) / len(trusted))
    for (row, column), value in np.ndenumerate(values[shown]):
        cells.write_cell(ax, row, column, value, "{:.2f}" if trusted[column] else "[{:.2f}]")
    return ax
