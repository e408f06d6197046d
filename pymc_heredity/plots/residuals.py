"""Residuals against fitted values."""

from typing import Any

from matplotlib.axes import Axes

from pymc_heredity.plots import canvas
from pymc_heredity.results import store
from pymc_heredity.results.averaging import Average
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.prediction import at_values
from pymc_heredity.results.selection import Using


def plot_residuals(idata: Any, *, using: Using = "average", ax: Axes | None = None) -> Axes:
    """Plot each row's residual against its fitted value, which includes any offset.

    With weights, a residual is multiplied by the square root of its weight over the mean weight,
    so that all have one variance if the model is right.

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
    average = Average(Posterior(store.read(idata)), using)
    design, notes = average.design, []
    fitted = at_values(average, design._values, None)[:, 0]
    if design._offset is not None:
        fitted += design._offset
        notes.append("Fitted values include the offset.")
    if weighted := design._weights is not None:
        notes.append("Residuals are multiplied by the square root of weight over mean weight.")

    ax = canvas.prepare(ax, (5.2, 3.6), notes)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    residuals = (design.y - fitted) * design._root_weights
    ax.scatter(fitted, residuals, color=canvas.BLUE, lw=0, **canvas.point_style(len(fitted)))
    canvas.label(
        ax, f"Fitted {design._response.name}", "Weighted residual" if weighted else "Residual"
    )
    return ax
