"""Reading back what a plot drew."""

import itertools

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from pymc_heredity.plots.canvas import fitted_axes

LONG = "concentration of dissolved organic carbon in the upper sediment layer (mg per litre)"


def draw(plot, *args, **options):
    ax = fitted_axes()
    assert plot(*args, ax=ax, **options) is ax
    return ax


def unfolded(texts):
    return [text.get_text().replace("\n", "") for text in texts]


def rows(ax):
    return unfolded(ax.get_yticklabels())


def columns(ax):
    return unfolded(ax.get_xticklabels())


def keys(ax):
    return unfolded(ax.get_legend().get_texts())


def marked(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def caption(ax):
    return "".join(unfolded(marked(ax, "caption"))).replace("\u00a0", " ")


def written(ax):
    return [text for text in ax.texts if text.get_gid() != "caption"]


def cells(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan)


def rendered_texts(ax):
    """Render the figure, and give each text that appears with its extent."""
    canvas, found = FigureCanvasAgg(ax.figure), {}
    original = Text.draw

    def recording(text, renderer):
        original(text, renderer)
        if text.get_visible() and text.get_text():
            found[text] = text.get_window_extent(renderer)

    Text.draw = recording
    try:
        canvas.draw()
    finally:
        Text.draw = original
    return found


def assert_legible(ax):
    """No text is clipped, covers other text, or is read as mathematics."""
    found, page = rendered_texts(ax), ax.figure.bbox.padded(1)
    for text, box in found.items():
        assert page.contains(*box.min), text
        assert page.contains(*box.max), text
        assert "$" not in text.get_text() or not text.get_parse_math(), text
    for (one, here), (other, there) in itertools.combinations(found.items(), 2):
        assert not here.padded(-1).overlaps(there), (one, other)
