"""Residuals against fitted values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_heredity.answers.averaging import average_of
from pymc_heredity.answers.draw_average import DrawAverage
from pymc_heredity.answers.prediction import at_rows
from pymc_heredity.answers.selection import Using
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.families.normal import draw_between
from pymc_heredity.marginals.outcomes import latent_of
from pymc_heredity.plots import canvas


def plot_residuals(idata: Any, *, using: Using = "average", ax: Axes | None = None) -> Axes:
    """Plot each row's residual against its fitted value, which includes any offset.

    With weights, a residual is multiplied by the square root of its weight over the mean weight,
    so that all have one variance if the model is right. A fitted variance is undone likewise.
    Ordered categories and censored or lognormal responses get the latent variable's standardised
    residual, which is drawn at random where only its bounds are known. If the model is right those
    are standard normal. Other families get Pearson residuals.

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
    posterior = posterior_of(idata)
    run, average = posterior.run, average_of(posterior, using)
    design, notes = average.design, []
    rows, family = design.rows, design.family
    if family.has_intervals:
        assert isinstance(average, DrawAverage)
        return _plot_latent(average, ax)
    fitted = at_rows(average, rows, None)[0][:, 0]
    if design.is_sample:
        notes.append(f"A sample of the {design.reduction.n:,} rows, with their extremes.")
    if design.spec.groupings:
        notes.append("Fitted values include the group effects.")
    if "offset" in design.rows.extras:
        notes.append("Fitted values include the offset.")
    if weighted := "weights" in design.rows.extras:
        notes.append("Residuals are multiplied by the square root of weight over mean weight.")
    if design.spec.variance is not None:
        notes.append("Residuals are scaled by the fitted variance, to that of a typical row.")
        weighted = True

    ax = canvas.prepare(ax, (5.2, 3.6), notes)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    residuals = (rows.y / rows.trials - fitted) * np.sqrt(design.spec.weights(rows))
    name = "Weighted residual" if weighted else "Residual"
    dispersion = run.parameters and run.parameters.others.get(family.dispersion or "")
    if (variance := family.variance(fitted, dispersion, rows.trials)) is not None:
        residuals, name = residuals / np.sqrt(np.maximum(variance, 1e-300)), "Pearson residual"
    ax.scatter(fitted, residuals, color=canvas.BLUE, lw=0, **canvas.point_style(len(fitted)))
    canvas.label(ax, f"Fitted {family.response_label(design.spec.response.name)}", name)
    return ax


def _plot_latent(average: DrawAverage, ax: Axes | None) -> Axes:
    spec, rows = average.design.spec, average.design.rows
    latent = latent_of(spec, rows, average.parameters.typical())
    residuals = draw_between(*latent.limits, np.random.default_rng(0))[0]
    notes = ["Fitted values include the offset."] * ("offset" in rows.extras)
    notes += ["Each residual is drawn within its category's bounds."] * spec.family.is_ordered
    notes += ["Pale: censored rows, drawn beyond their bounds."] * bool(rows.censoring.any())
    ax = canvas.prepare(ax, (5.2, 3.6), notes)
    ax.axhline(0, color=canvas.GREY, lw=0.8)
    colors = np.where(rows.censoring == 0, canvas.BLUE, canvas.SKY)
    ax.scatter(latent.mean[0], residuals, c=colors, lw=0, **canvas.point_style(len(residuals)))
    canvas.label(ax, f"Fitted {spec.family.linear_label(spec.response.name)}", "Latent residual")
    return ax
