"""Grids of cells, shaded by probability."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap

from pymc_heredity.plots.canvas import INK, name_rows
from pymc_heredity.plots.text import LITERAL, SMALL, Names

# One hue from light to dark reads the same in grey and to any eye. Zero is not quite white.
SHADES = ListedColormap(colormaps["Blues"](np.linspace(0.04, 1, 256)))


def ink_on(probability: float) -> str:
    """Give the colour of text that can be read on a probability's shade."""
    return "white" if probability > 0.6 else INK


def draw_cells(ax: Axes, values: np.ndarray, rows: Names, shades: Any = SHADES) -> QuadMesh:
    """Shade a cell about each pair of whole numbers, leaving NaN blank."""
    y, x = (np.arange(count + 1) - 0.5 for count in values.shape)
    mesh = ax.pcolormesh(x, y, values, cmap=shades, vmin=0, vmax=1, edgecolors="white", lw=1)
    name_rows(ax, rows)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return mesh


def write_cell(ax: Axes, row: int, column: int, value: float, form: str = "{:.2f}") -> None:
    """Write a probability in its cell."""
    style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": SMALL, **LITERAL}
    ax.text(column, row, form.format(value), color=ink_on(value), **style)


def name_columns(ax: Axes, names: Names, pitch: float) -> None:
    """Put a name under each whole number, upright if `pitch` inches apart is too close."""
    upright = names.width > pitch - 0.06
    ax.set_xticks(range(len(names.texts)), names.texts, rotation=90 * upright, **LITERAL)


def height_of_columns(names: Names, pitch: float) -> float:
    """Give the inches that `name_columns` takes."""
    return names.width if names.width > pitch - 0.06 else names.height
