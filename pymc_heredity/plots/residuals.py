"""Residuals against fitted values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_heredity.families.outcomes import Context
from pymc_heredity.plots import canvas
from pymc_heredity.results import store
from pymc_heredity.results.averaging import average_of
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.prediction import at_values
from pymc_heredity.results.selection import Using


def plot_residuals(idata: Any, *, using: Using = "average", ax: Axes | None = None) -> Axes:
    """Plot each row's residual against its fitted value, which includes any offset.

    With weights, a residual is multiplied by the square root of its weight over the mean weight,
    so that all have one variance if the model is right. Other families get Pearson residuals.

    Parameters
    ----------
    idata : InferenceData or DataTree
    using : {"average", "best", "median"}, int or iterable of str
        The models to use, as for `coefficients`.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    run = store.read(idata)
    average = average_of(Posterior(run), using)
    design, notes = average.design, []
    context, family = Context.of(design), design._family
    fitted = at_values(average, design._values, None, context)[:, 0]
    if design._is_sample:
        notes.append(f"A sample of the {design._reduction.n:,} rows, with their extremes.")
    if design._groupings:
        notes.append("Fitted values include the group effects.")
    if design._offset is not None:
        notes.append("Fitted values include the offset.")
    if weighted := design._weights is not None:
        notes.append("Residuals are multiplied by the square root of weight over mean weight.")

    ax = canvas.prepare(ax, (5.2, 3.6), notes)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    residuals = (design.y / context.trials - fitted) * design._root_weights
    name = "Weighted residual" if weighted else "Residual"
    if not family.is_gaussian:
        variance = fitted * (1 - fitted) / context.trials if family.is_proportion else fitted
        if run.drawn is not None and "alpha" in run.drawn.others:
            variance = variance + fitted**2 * (1 / run.drawn.others["alpha"]).mean()
        residuals, name = residuals / np.sqrt(np.maximum(variance, 1e-300)), "Pearson residual"
    ax.scatter(fitted, residuals, color=canvas.BLUE, lw=0, **canvas.point_style(len(fitted)))
    response = design._response.name
    fitted_name = family.mean_label(response) if family.is_proportion else response
    canvas.label(ax, f"Fitted {fitted_name}", name)
    return ax
