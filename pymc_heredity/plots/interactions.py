"""The probabilities of the terms of order two, by pair of predictors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from pymc_heredity.answers.summaries import predictor_table
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas, cells
from pymc_heredity.plots.text import Names, at_most
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.space import monomials


def plot_interactions(
    idata: Any, n: int = 15, *, prior: ModelPrior | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each two-way interaction's probability as a heat map, with squares on the diagonal.

    A term that is not in the space is hatched. A base term has probability 1 and a star.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many predictors at most: those with the most probable terms of order two.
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
    pairs, probability, in_base = _second_order(posterior)
    highest = np.zeros(len(space.predictors))
    np.maximum.at(highest, pairs, probability[:, None])
    overall = predictor_table(posterior)["probability"].to_numpy()
    shown = np.sort(np.lexsort([-overall, -highest])[:n])
    kept = np.isin(pairs, shown).all(axis=1)
    first, second = np.searchsorted(shown, pairs[kept]).T
    values, starred = np.full((len(shown),) * 2, np.nan), np.zeros((len(shown),) * 2, dtype=bool)
    values[first, second] = values[second, first] = probability[kept]
    starred[first, second] = starred[second, first] = in_base[kept]

    notes = ["Squares are on the diagonal." if len(pairs) else "The space has no terms of order 2."]
    notes += ["Hatched: not in the space."] * bool(np.isnan(values).any())
    notes += ["* Always included."] * bool(starred.any())
    if len(shown) < len(highest):
        notes.append(
            f"Showing {len(shown):,} of {len(highest):,} predictors; the terms left out are "
            f"{at_most(probability[~kept].max(initial=0))}."
        )
    names = Names.of((space.predictors[j] for j in shown), 22)
    pitch = max(0.44, names.height + 0.08, 2.4 / len(shown))
    side = len(shown) * pitch
    size = side + names.width + 1.1, side + cells.height_of_columns(names, pitch) + 0.25
    ax = canvas.prepare(ax, size, notes)
    canvas.color_bar(ax, cells.draw_cells(ax, values, names), "Inclusion probability")
    cells.name_columns(ax, names, (canvas.room(ax)[0] - names.width - 1.1) / len(shown))
    for (row, column), value in np.ndenumerate(values):
        if np.isnan(value):
            corner = column - 0.46, row - 0.46
            ax.add_patch(
                Rectangle(corner, 0.92, 0.92, fc="white", ec="#AAAAAA", lw=0, hatch="////")
            )
        else:
            cells.write_cell(ax, row, column, value, "1*" if starred[row, column] else "{:.2f}")
    return ax


def _second_order(posterior: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each term of order two: its predictors, its probability, and if it is in the base."""
    space, terms = posterior.run.space, posterior.run.terms
    base = (monomials.orders(space.base_rows) == 2) & (space.levels_of(space.base_rows) == 0)
    free = terms[(space.graph.order[terms] == 2) & (space.levels[terms] == 0)]
    pairs = np.concatenate([space.base_rows[base, :2].ravel(), space.rows[free, :2].ravel()])
    probability = np.append(np.ones(base.sum()), posterior.probability[free])
    return pairs.reshape(-1, 2), probability, np.arange(len(probability)) < base.sum()
