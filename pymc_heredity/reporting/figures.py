"""The report's plots, as embedded images."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

from pymc_heredity.errors import HeredityError
from pymc_heredity.experiments.contrasts import obstacle
from pymc_heredity.plots.canvas import fitted_axes
from pymc_heredity.plots.coefficients import plot_coefficients
from pymc_heredity.plots.convergence import plot_convergence
from pymc_heredity.plots.effect import plot_effect
from pymc_heredity.plots.graph import plot_graph
from pymc_heredity.plots.half_normal import plot_half_normal
from pymc_heredity.plots.inclusion import plot_inclusion
from pymc_heredity.plots.residuals import plot_residuals
from pymc_heredity.plots.sensitivity import plot_sensitivity
from pymc_heredity.reporting.analysis import Analysis
from pymc_heredity.reporting.markup import Html, printable, tag
from pymc_heredity.space.monomials import as_monomials

_MOST_EFFECTS = 3
# Text is left to the browser, whose fonts cover more scripts. The salt makes the file repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_PIXELS_PER_INCH = 104


class _Plot(NamedTuple):
    title: str
    note: str
    draw: Callable[..., Any]


def figures(analysis: Analysis) -> list[Html]:
    """Draw each plot that the result has something to put in."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        return [_figure(plot) for plot in _plots(analysis)]


def _plots(analysis: Analysis) -> Iterator[_Plot]:
    idata, run = analysis.idata, analysis.run
    if run.labels:
        yield _Plot(
            "Probabilities of the terms",
            "The data favour a term whose bar reaches beyond its prior.",
            partial(plot_inclusion, idata),
        )
    if analysis.is_experiment and not obstacle(run.collapsed().design):
        yield _Plot(
            "Half-normal plot of the effects",
            "Effects that are only noise lie along the line, and active ones above it.",
            partial(plot_half_normal, idata),
        )
    if analysis.has_products:
        needed = "all its parents" if run.space.heredity == "strong" else "one of its parents"
        yield _Plot(
            "Terms and their parents",
            f"A term can be in a model only with {needed}, which are joined to it from the left.",
            partial(plot_graph, idata),
        )
    if run.marginal or run.block:
        yield _Plot(
            "Coefficients",
            "Averaged over the models, on a common scale.",
            partial(plot_coefficients, idata),
        )
    if run.marginal is not None:
        for predictor, partner in _effects(analysis):
            yield _Plot(
                f"Effect of {predictor}" + f", by {partner}" * (partner is not None),
                "The mean response, averaged over the models.",
                partial(plot_effect, idata, predictor, by=partner),
            )
        yield _Plot(
            "Residuals",
            "A curve, a funnel or a lone point far out means that the model misses something.",
            partial(plot_residuals, idata),
        )
    if analysis.sensitivity is not None and analysis.sensitivity.priors["trusted"].any():
        yield _Plot(
            "Probabilities under other priors",
            "A finding that holds along its row does not depend on the prior on models.",
            partial(plot_sensitivity, analysis.sensitivity, 12),
        )
    if run.labels and run.exact is None:
        yield _Plot(
            "Convergence",
            "The chains should end close together.",
            partial(plot_convergence, idata),
        )


def _effects(analysis: Analysis) -> list[tuple[str, str | None]]:
    """Pair each of the likeliest predictors with the one that it most probably interacts with."""
    space = analysis.run.space
    terms = [*as_monomials(space.base_rows), *as_monomials(space.rows[analysis.run.terms])]
    probability = pd.Series([1.0] * len(space.base) + list(analysis.summary.terms["probability"]))
    likely = [
        [space.predictors[i] for i in terms[at]]
        for at in probability[probability >= 0.5].sort_values(ascending=False, kind="stable").index
    ]
    # Predictors that were tested come before those that were taken for granted.
    names = [*analysis.predictors.index[analysis.predictors >= 0.5]]
    names += [term[0] for term in likely if term[0] not in names]
    return [
        (x, next((other for term in likely if x in term for other in term if other != x), None))
        for x in list(dict.fromkeys(names))[:_MOST_EFFECTS]
    ]


def _figure(plot: _Plot) -> Html:
    try:
        figure = plot.draw(ax=fitted_axes()).figure
    except HeredityError as error:
        return tag("figure", tag("h3", plot.title), tag("p", f"Not drawn: {error}", class_="note"))
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    image = tag(
        "img",
        src=_as_url(figure),
        alt=f"Plot: {plot.title}",
        width=str(width),
        height=str(height),
    )
    caption = tag("figcaption", tag("h3", plot.title), tag("p", plot.note, class_="note"))
    return tag("figure", caption, image)


def _as_url(figure: Figure) -> str:
    """Embed a figure as an image, where its styles and ids cannot reach the page."""
    text = io.StringIO()
    figure.savefig(text, format="svg", dpi=150, metadata=_NO_METADATA)
    svg = printable(text.getvalue()[text.getvalue().index("<svg") :])
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
