"""The most probable models, as a grid."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas, cells
from pymc_heredity.plots.text import Names
from pymc_heredity.priors.model import ModelPrior

_MOST_TERMS = 40
_OUT_AND_IN = ListedColormap(["#F0F0F0", canvas.BLUE])


def plot_models(
    idata: Any, n: int = 10, *, prior: ModelPrior | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the table of `top_models`: a column for each model, filled at the terms it has.

    The rows are the terms that any of these models has, or the 40 most probable of them.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many models at most.
    prior : model prior, optional
        Reweight to this prior.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, posterior = check_count("n", n), posterior_of(idata, prior)
    space, best = posterior.run.space, posterior.models().best(n, posterior.run.space)
    if not posterior.run.labels:
        return canvas.nothing_to_show(ax, canvas.NO_TERMS)
    used = np.unique(best.gamma.indices)
    if len(used) == 0:
        reason = f"The best model has no selectable terms (probability {best.probability[0]:.3f})."
        return canvas.nothing_to_show(ax, reason)
    shown = used[canvas.most_probable(posterior.probability[used], _MOST_TERMS)[0]]
    names = Names.of(space.labels(shown))
    heads = Names.of(f"{p:.3f}" if p >= 0.001 else f"{p:.0e}" for p in best.probability)

    count = len(best.probability)
    subject = "The best model holds" if count == 1 else f"The {count:,} best models hold"
    notes = [f"{subject} {best.probability.sum():.1%} of the posterior."]
    if len(shown) < len(used):
        notes.append(f"Only the {len(shown)} most probable of their {len(used):,} terms are shown.")
    elif len(used) < len(posterior.run.terms):
        n_unused = space.n_terms - len(used)
        notes.append(f"Terms in none of them ({n_unused:,}) are left out.")
    pitch = 0.5 if count <= 12 else 0.2
    height = len(shown) * (names.height + 0.07) + cells.height_of_columns(heads, pitch)
    size = 0.3 + names.width + count * pitch, 0.45 + height
    ax = canvas.prepare(ax, size, [*notes, *canvas.base_note(space)])
    cells.draw_cells(ax, best.gamma[:, shown].toarray().T.astype(float), names, _OUT_AND_IN)
    cells.name_columns(ax, heads, (canvas.room(ax)[0] - names.width - 0.2) / count)
    canvas.label(ax, "Probability of the model, best first")
    return ax
