"""The graph of parents and children, shaded by probability."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyBboxPatch

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas
from pymc_heredity.plots.cells import SHADES, ink_on
from pymc_heredity.plots.text import LITERAL, NORMAL, SMALL, Names, at_most
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.space import monomials
from pymc_heredity.space.space import Space

# Lengths are in inches, which are also the units of the axes.
_PAD, _NUMBER, _ROW_GAP = 0.06, 0.36, 0.06
_SWEEPS = 4


class _Nodes(NamedTuple):
    """The terms on show, from the intercept up, and the two ends of each edge."""

    labels: list[str]
    order: np.ndarray
    probability: np.ndarray
    in_base: np.ndarray
    parent: np.ndarray
    child: np.ndarray


def plot_graph(
    idata: Any, n: int = 25, *, prior: ModelPrior | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the heredity graph: a column for each order, and an edge from each parent to its child.

    A term's shade, and the weight of the edges into it, show its inclusion probability. Base
    terms are outlined and marked "base".

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many of the most probable terms to show. Their ancestors and the base are added.
    prior : model prior, optional
        Reweight to this prior.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, posterior = check_count("n", n), posterior_of(idata, prior)
    run, probability = posterior.run, posterior.probability
    terms = run.terms[run.space.levels[run.terms] < 2]
    likeliest = terms[canvas.most_probable(probability[terms], n)[0]]
    shown = run.space.graph.with_ancestors(likeliest)
    nodes = _nodes(run.space, shown, probability)
    columns = [np.flatnonzero(nodes.order == order) for order in range(nodes.order.max() + 1)]
    names = [Names.of((nodes.labels[node] for node in column), 24) for column in columns]

    widths = np.array([column.width + _NUMBER + 2 * _PAD for column in names])
    heights = np.array([column.height + _PAD for column in names])
    height = max(len(c) * (h + _ROW_GAP) for c, h in zip(columns, heights, strict=True))
    height = max(height, 1.2)
    # Steep edges are hard to follow, so columns with many of them stand further apart.
    gap = np.clip(0.07 * np.bincount(nodes.order[nodes.child], minlength=len(columns)), 0.4, 1.8)
    gap = gap[1:] * min(1, 3 / max(gap[1:].sum(), 1e-9))
    left = np.append(0, np.cumsum(widths[:-1] + gap))
    width, y = left[-1] + widths[-1], _positions(nodes, columns) * height

    notes = ["Shade and number: inclusion probability."]
    if len(rest := np.setdiff1d(terms, shown)):
        parents = ", with their ancestors" if len(shown) > n else ""
        notes.append(
            f"The {n:,} most probable of {len(terms):,} {canvas.counted(run, 'terms')}"
            f"{parents}; the rest are {at_most(probability[rest].max())}."
        )
    ax = canvas.prepare(ax, (width + 0.2, height + 0.4), notes)
    # Text must stay inside its boxes on smaller axes too.
    scale = min(1, *np.divide(canvas.room(ax), (width, 0.8 * height)))
    _draw_edges(ax, nodes, left[nodes.order], (left + widths)[nodes.order], y)
    for order, column in enumerate(columns):
        for node, text in zip(column, names[order].texts, strict=True):
            box = left[order], y[node], widths[order], heights[order]
            _draw_node(ax, box, text, nodes.probability[node], nodes.in_base[node], scale)
    ax.set(xlim=(-0.03, width + 0.03), ylim=(height, 0), yticks=[])
    ax.set_xticks(left + widths / 2, [f"Order {order}" for order in range(len(columns))])
    ax.tick_params(length=0, labelsize=NORMAL * scale)
    ax.spines[:].set_visible(False)
    return ax


def _nodes(space: Space, shown: np.ndarray, probability: np.ndarray) -> _Nodes:
    """Link the terms afresh, because the space's graph has neither the base nor the intercept."""
    base = [(), *monomials.as_monomials(space.base_rows)]
    terms = [*base, *monomials.as_monomials(space.rows[shown])]
    position = {term: node for node, term in enumerate(terms)}
    edges = {
        (position[term[:i] + term[i + 1 :]], node)
        for node, term in enumerate(terms)
        for i in range(len(term))
    }
    parent, child = np.array(sorted(edges), dtype=int).reshape(-1, 2).T
    return _Nodes(
        ["Intercept", *space.base, *space.labels(shown)],
        np.array([len(term) for term in terms]),
        np.append(np.ones(len(base)), probability[shown]),
        np.arange(len(terms)) < len(base),
        parent,
        child,
    )


def _positions(nodes: _Nodes, columns: list[np.ndarray]) -> np.ndarray:
    """Spread each column over 0 to 1, each node near its neighbours so that few edges cross."""
    y, count = np.empty(len(nodes.order)), len(nodes.order)

    def arrange(column: np.ndarray, key: np.ndarray) -> None:
        y[column[np.argsort(key, kind="stable")]] = (np.arange(len(column)) + 0.5) / len(column)

    def follow(column: np.ndarray, here: np.ndarray, there: np.ndarray) -> None:
        pull = 0.1 + nodes.probability[nodes.child]
        # A slight pull to where it is keeps a node without neighbours in place.
        total = np.bincount(here, pull * y[there], count)[column] + 1e-6 * y[column]
        arrange(column, total / (np.bincount(here, pull, count)[column] + 1e-6))

    for column in columns:
        arrange(column, -nodes.probability[column])
    for sweep in range(_SWEEPS):
        for column in reversed(columns[1:-1] if sweep else []):
            follow(column, nodes.parent, nodes.child)
        for column in columns[2:]:
            follow(column, nodes.child, nodes.parent)
    return y


def _draw_edges(
    ax: Axes, nodes: _Nodes, left: np.ndarray, right: np.ndarray, y: np.ndarray
) -> None:
    faintest_first = np.argsort(nodes.probability[nodes.child], kind="stable")
    parent, child = nodes.parent[faintest_first, None], nodes.child[faintest_first, None]
    weight, t = nodes.probability[child[:, 0]], np.linspace(0, 1, 25)
    ease = t * t * (3 - 2 * t)
    xs = right[parent] + (left[child] - right[parent]) * t
    ys = y[parent] + (y[child] - y[parent]) * ease
    colors = [(*to_rgb(canvas.INK), 0.2 + 0.65 * w) for w in weight]
    curves = list(np.stack([xs, ys], axis=-1))
    ax.add_collection(LineCollection(curves, colors=colors, linewidths=0.5 + weight, zorder=0.9))


def _draw_node(
    ax: Axes, box: tuple[float, ...], text: str, probability: float, in_base: bool, scale: float
) -> None:
    left, y, width, height = box
    ax.add_patch(
        FancyBboxPatch(
            (left, y - height / 2),
            width,
            height,
            "round,pad=0,rounding_size=0.05",
            facecolor=SHADES(float(probability)),
            edgecolor=canvas.ORANGE if in_base else canvas.GREY,
            linewidth=2 if in_base else 0.5,
        )
    )
    style: dict[str, Any] = {"color": ink_on(probability), "va": "center", **LITERAL}
    ax.text(left + _PAD, y, text, fontsize=NORMAL * scale, **style)
    number = "base" if in_base else f"{probability:.2f}"
    ax.text(left + width - _PAD, y, number, ha="right", fontsize=SMALL * scale, **style)
