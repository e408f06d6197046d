"""What the plots share: their axes, caption, legend and colours."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.plots.text import LINE, LITERAL, NORMAL, SMALL, Names, folded
from pymc_heredity.results.run import Run
from pymc_heredity.space.space import Space

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, VERMILION, GREEN, PINK, ORANGE, SKY = COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
INK, GREY, PALE = "#222222", "#666666", "#DDDDDD"

NO_TERMS = "The space has no selectable terms."

_CAPTION_CHARACTERS_PER_INCH = 15
_MOST_VECTOR_POINTS = 5000


class _FittedFigure(Figure):
    """A figure that takes the size which the plot drawn on it prefers."""


def fitted_axes() -> Axes:
    """Give axes, unknown to pyplot, whose figure any plot resizes to suit its content."""
    return _only_axes(_FittedFigure())


def _only_axes(figure: Figure) -> Axes:
    figure.set_layout_engine("constrained", w_pad=0.07, h_pad=0.07)
    # Until the layout runs the axes fill the figure, so that their size is the room there is.
    figure.subplotpars.update(0, 0, 1, 1)
    return figure.add_subplot()


def prepare(ax: Axes | None, size: tuple[float, float], notes: Sequence[str] = ()) -> Axes:
    """Give styled axes with `notes` as a caption. `size` is preferred, in inches, without it."""
    if ax is None:
        from matplotlib import pyplot

        ax, ours = _only_axes(pyplot.figure()), True
    elif isinstance(ax, Axes):
        ours = isinstance(ax.figure, _FittedFigure)
    else:
        raise HeredityError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    width = max(size[0], 4.0) if ours else room(ax)[0]
    most = max(int(width * _CAPTION_CHARACTERS_PER_INCH), 20)
    caption = folded(" ".join(notes), most, prose=True)
    if ours:
        assert isinstance(ax.figure, Figure)
        extra = LINE * (caption.count("\n") + 1.5) if caption else 0
        ax.figure.set_size_inches(width, size[1] + extra)
    if caption:
        ax.annotate(
            caption,
            (0, 0),
            (0, -7),
            xycoords=partial(_with_labels, ax),
            textcoords="offset points",
            annotation_clip=False,
            va="top",
            fontsize=SMALL,
            color=GREY,
            gid="caption",
            **LITERAL,
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=NORMAL)
    ax.grid(False)
    return ax


def _with_labels(ax: Axes, renderer: Any) -> Bbox:
    """Give the extent of the axes and their labels, under which the caption hangs."""
    across, up = ax.xaxis.get_tightbbox(renderer), ax.yaxis.get_tightbbox(renderer)
    left, bottom = (up or ax.bbox).x0, (across or ax.bbox).y0
    return Bbox([[min(left, ax.bbox.x0), min(bottom, ax.bbox.y0)], ax.bbox.max])


def room(ax: Axes) -> tuple[float, float]:
    """Give the width and height of the axes, in inches."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def nothing_to_show(ax: Axes | None, reason: str) -> Axes:
    """Give axes that only say why they are empty."""
    ax = prepare(ax, (5.0, 0.8))
    ax.text(0.5, 0.5, reason, ha="center", va="center", fontsize=NORMAL, transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def label(ax: Axes, x: str = "", y: str = "") -> None:
    """Name the two axes."""
    ax.set_xlabel(folded(x, 55), fontsize=NORMAL, **LITERAL)
    ax.set_ylabel(folded(y, 40), fontsize=NORMAL, **LITERAL)


def name_rows(ax: Axes, names: Names) -> None:
    """Put one name at each whole number, from the top down."""
    ax.set_yticks(range(len(names.texts)), names.texts, **LITERAL)
    ax.set_ylim(len(names.texts) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0, pad=5)
    ax.spines["left"].set_visible(False)


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str = "", clear: float = 0.02
) -> None:
    """Put a legend beside the axes, `clear` of them by a share of their width."""
    # Labels go in afterwards, because Matplotlib drops those that start with an underscore.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1 + clear, 1),
        borderaxespad=0,
        frameon=False,
        fontsize=SMALL,
        title=title,
        title_fontsize=NORMAL,
        alignment="left",
    )
    box.get_title().set(**LITERAL)
    for text, content in zip(box.get_texts(), labels, strict=True):
        text.set(text=content, **LITERAL)


def color_bar(ax: Axes, mappable: Any, name: str) -> None:
    """Put a colour bar beside the axes, without moving any others in the figure."""
    width = room(ax)[0]
    bar = ax.figure.colorbar(mappable, cax=ax.inset_axes((1 + 0.15 / width, 0, 0.2 / width, 1)))
    bar.set_label(folded(name, 40), fontsize=NORMAL, **LITERAL)
    bar.ax.tick_params(labelsize=SMALL)


def point_style(count: int) -> dict[str, Any]:
    """Style the data's points so that many of them neither blot the plot nor bloat the file."""
    return {
        "s": float(np.clip(300 / count**0.5, 6, 18)),
        "alpha": float(np.clip(15 / count**0.5, 0.4, 0.7)),
        "rasterized": count > _MOST_VECTOR_POINTS,
    }


def most_probable(probability: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the positions of the `n` largest, largest first, and those of the rest."""
    order = np.argsort(-probability, kind="stable")
    return order[:n], order[n:]


def counted(run: Run, things: str) -> str:
    """Name what a note counts: the result of a large space has only the terms that were drawn."""
    return things if run.has_every_term else f"drawn {things}"


def base_note(space: Space) -> list[str]:
    """Name the base terms, for a plot that has no place for them."""
    return [f"Always included: {listing(space.base)}."] if space.base else []
