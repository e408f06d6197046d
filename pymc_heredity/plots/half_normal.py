"""An experiment's effects against half-normal quantiles, with Lenth's margins."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count, listing
from pymc_heredity.experiments.contrasts import Effects, effects_of
from pymc_heredity.experiments.lenth import Margins, lenth
from pymc_heredity.plots import canvas
from pymc_heredity.plots.text import LINE, LITERAL, NORMAL, SMALL, Names

_MOST_ALIASES = 3
# In inches: the legend, and the axis below.
_AROUND = 1.25


def plot_half_normal(idata: Any, n: int = 12, *, ax: Axes | None = None) -> Axes:
    """Plot an experiment's absolute effects against half-normal quantiles.

    Effects that are only noise lie along the line whose slope is Lenth's pseudo standard error.
    His 95% margins of error, for one effect and for all at once, owe nothing to the priors. The
    marks show each effect's posterior probability, together with its aliases.

    There is one effect for each degree of freedom but those of the mean and any blocks: the model's
    terms, then higher interactions, then residual contrasts. Where columns are not orthogonal,
    each is adjusted for those before it: lower orders first, and within one the more probable. In
    a two-level design an effect is the change from low to high.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Of a Gaussian response in up to 256 runs, without group-level terms.
    n : int
        How many effects to name at most, of the largest and those that are beyond the margin
        or more likely in than out.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, posterior = check_count("n", n), posterior_of(idata)
    effects, design = effects_of(posterior), posterior.run.collapsed().design
    spec = design.spec
    size, margins = effects.size, lenth(effects.size)
    order = np.argsort(size, kind="stable")
    quantile = stats.halfnorm.ppf((np.argsort(order) + 0.5) / len(size))
    is_notable = (size > margins.margin) | (effects.probability > 0.5) | (size == size.max())
    notable = order[is_notable[order]][::-1]
    names = Names.of(_name(effects.names[i]) for i in notable[:n])
    heights = np.array([LINE * (text.count("\n") + 1.25) for text in names.texts])

    height = max(3.2, heights.sum() + 0.1) + _AROUND
    notes = _notes(effects, margins, len(notable) - n)
    notes += ["Runs are weighted as in the fit."] * bool(np.ptp(design.root_weights))
    ax = canvas.prepare(ax, (5.8 + names.width, height), notes)
    right, top = 1.06 * quantile.max(), 1.06 * max(size.max(), margins.simultaneous)
    ax.set(xlim=(0, right), ylim=(0, top))
    lines = {
        "Pseudo standard error": (0, margins.pse * right, canvas.GREY, "-"),
        "Margin of error": (margins.margin, margins.margin, canvas.VERMILION, "--"),
        "Simultaneous margin": (margins.simultaneous, margins.simultaneous, canvas.VERMILION, ":"),
    }
    keys: dict[str, Any] = {
        key: ax.plot([0, right], ends, color=color, ls=style, lw=1, gid=key)[0]
        for key, (*ends, color, style) in lines.items()
    }
    p = effects.probability
    marks = {
        "Probability over 0.75": (p > 0.75, "o", canvas.BLUE, canvas.BLUE),
        "0.25 to 0.75": ((p >= 0.25) & (p <= 0.75), "o", canvas.SKY, canvas.BLUE),
        "Under 0.25": (p < 0.25, "o", "white", canvas.BLUE),
        "Not selectable": (np.isnan(p), "s", "white", canvas.GREY),
    }
    for key, (at, marker, face, edge) in marks.items():
        if at.any():
            style: dict[str, Any] = {
                "marker": marker,
                "facecolor": face,
                "edgecolor": edge,
                "clip_on": False,
            }
            keys[key] = ax.scatter(quantile[at], size[at], 26, zorder=3, gid=key, **style)
    ax.legend(
        keys.values(),
        keys,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3 if len(keys) > 6 and canvas.room(ax)[0] > 5 else 2,
        frameon=False,
        fontsize=SMALL,
    )

    heights /= min(canvas.room(ax)[1], height - _AROUND)
    fitting = notable[: (heights.cumsum() <= 1).sum()]
    places = _spread(size[fitting] / top, heights[: len(fitting)])
    for i, text, place in zip(fitting, names.texts, places, strict=False):
        ax.plot(
            [quantile[i], 1.02 * right],
            [size[i], place * top],
            color=canvas.PALE,
            lw=0.8,
            clip_on=False,
            zorder=1,
        )
        ax.text(1.03 * right, place * top, text, va="center", fontsize=NORMAL, **LITERAL)
    scale = f" ({spec.family.scale_name} scale)" if spec.family.scale_name else ""
    canvas.label(ax, "Half-normal quantile", f"Absolute effect on {spec.response.name}{scale}")
    return ax


def _name(aliases: dict[str, bool]) -> str:
    first, *others = sorted(aliases, key=lambda name: not aliases[name]) or ["(residual)"]
    signs = [f" {'=' if aliases[name] else '≈'} {name}" for name in others[:_MOST_ALIASES]]
    return (
        first
        + "".join(signs)
        + f" and {len(others) - len(signs)} more" * (len(others) > len(signs))
    )


def _notes(effects: Effects, margins: Margins, n_unnamed: int) -> list[str]:
    notes = [
        f"Lenth's pseudo standard error of the {len(effects.size)} effects is {margins.pse:.3g}, "
        f"and the 95% margins are {margins.margin:.3g} and {margins.simultaneous:.3g}."
    ]
    if effects.blocks is not None:
        notes.append(f"Differences between blocks ({effects.blocks}) are left out.")
    if count := effects.names.count({}):
        notes.append(f"Residual contrasts: {count}.")
    if not effects.is_orthogonal:
        notes.append(
            "The columns are not orthogonal, so each is adjusted for those of lower order, and for "
            "the more probable of its own. The margins are then rough."
        )
    if effects.absent:
        notes.append(f"Probable, but with no contrast here: {listing(effects.absent, 4)}.")
    return notes + [f"Notable but not named: {n_unnamed} more."] * (n_unnamed > 0)


def _spread(wanted: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Move labels, given from the top down, so that they lie apart between 0 and 1."""
    above = np.cumsum(heights) - heights / 2
    return np.maximum(np.minimum.accumulate(np.minimum(wanted + above, 1)), heights.sum()) - above
