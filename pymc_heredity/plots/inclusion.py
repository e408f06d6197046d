"""Each term's probability, against its prior."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_heredity.answers.tables import inclusion_table
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas
from pymc_heredity.plots.text import Names, cut_note
from pymc_heredity.priors.model import ModelPrior


def plot_inclusion(
    idata: Any, n: int = 20, *, prior: ModelPrior | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the table of `inclusion`: a bar for each term, with its prior probability marked.

    Unless the result is exact, whiskers reach two Monte Carlo errors to each side.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many terms at most, from the most probable down.
    prior : model prior, optional
        Reweight to this prior.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, posterior = check_count("n", n), posterior_of(idata, prior)
    space = posterior.run.space
    if not posterior.run.labels:
        return canvas.nothing_to_show(ax, canvas.NO_TERMS)
    table = inclusion_table(posterior).drop(list(space.finer), errors="ignore")
    probability, mcse, before = table[["probability", "mcse", "prior"]].to_numpy().T
    shown, rest = canvas.most_probable(probability, n)
    names, rows = Names.of(table.index[shown]), np.arange(len(shown))

    notes = cut_note(
        len(shown),
        len(table),
        canvas.counted(posterior.run, "terms"),
        probability[rest].max(initial=0),
    )
    size = 5.6 + names.width, 0.65 + max(len(shown), 2) * (names.height + 0.07)
    ax = canvas.prepare(ax, size, [*notes, *canvas.base_note(space)])
    keys: dict[str, Any] = {"Posterior": ax.barh(rows, probability[shown], 0.7, color=canvas.SKY)}
    if not posterior.is_exact:
        reach = np.minimum(2 * mcse, [probability, 1 - probability])[:, shown]
        keys["± 2 MCSE"] = ax.errorbar(
            probability[shown], rows, xerr=reach, fmt="none", color=canvas.INK, lw=1.2
        )
    [keys["Prior"]] = ax.plot(before[shown], rows, "D", ms=4, color=canvas.VERMILION, clip_on=False)
    canvas.name_rows(ax, names)
    ax.set_xlim(0, 1.01)
    ax.set_axisbelow(True)
    ax.grid(axis="x", color=canvas.PALE, lw=0.6)
    canvas.label(ax, "Inclusion probability")
    canvas.legend(ax, list(keys.values()), list(keys))
    return ax
