"""Each chain's running estimates, against the final ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import check_count
from pymc_heredity.plots import canvas
from pymc_heredity.plots.text import SMALL, Names

# The share of a row that is on each side of its final estimate.
_HALF = 0.4
_REACHES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1])
_MOST_POINTS = 1000


def plot_convergence(idata: Any, n: int = 5, *, ax: Axes | None = None) -> Axes:
    """Plot how each chain's estimate of the least certain terms settles as the draws go on.

    Each term has a strip, centred on its probability in `inclusion`. A chain's line is the running
    mean of the term's probability given the other terms. Lines that end apart mean that the run
    is too short; `diagnose` gives the verdict.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n : int
        How many terms at most, from the one whose probability is nearest 1/2.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    n, posterior = check_count("n", n), posterior_of(idata)
    run, final = posterior.run, posterior.inclusion().probability
    if not run.labels:
        return canvas.nothing_to_show(ax, canvas.NO_TERMS)
    shown, rest = canvas.most_probable(final * (1 - final), n)
    n_chains, n_draws = run.gamma.shape[:2]
    draws = np.unique(np.linspace(1, n_draws, _MOST_POINTS).round().astype(int))
    sums = np.cumsum(run.conditional[..., shown], axis=1)[:, draws - 1]
    gap = sums / draws[:, None] - final[shown]
    # The first draws are always far off, so they do not set the scale.
    widest = np.abs(gap[:, draws > n_draws / 10]).max()
    reach = _REACHES[np.searchsorted(_REACHES[:-1], widest)]

    notes = [f"Each strip spans the final estimate ± {reach:g}; lines are kept inside it."]
    notes += [f"The {len(shown):,} least certain of {len(final):,} terms."] * bool(len(rest))
    notes += ["The final probabilities are exact."] * posterior.is_exact
    names = Names.of(run.labels[term] for term in shown)
    height = max(len(shown) * max(names.height + 0.1, 0.72), 1.4)
    ax = canvas.prepare(ax, (6.2 + names.width, 0.6 + height), notes)
    # With more chains than colours, they all share one.
    apart = n_chains <= len(canvas.COLORS)
    colors = canvas.COLORS[:n_chains] if apart else (canvas.BLUE,) * n_chains
    heights = np.arange(len(shown)) - _HALF * np.clip(gap / reach, -1, 1)
    for row in range(len(shown)):
        ax.axhspan(row - _HALF, row + _HALF, color="#F3F3F3", lw=0, zorder=0)
        center = ax.axhline(row, color=canvas.INK, ls="--", lw=0.8, zorder=3)
        for chain, color in enumerate(colors):
            ax.plot(draws, heights[chain, :, row], color=color, lw=1, gid="chain")
    canvas.name_rows(ax, names)
    for row, term in enumerate(shown):
        beside = ax.get_yaxis_transform()
        ax.text(1.01, row, f"{final[term]:.3f}", va="center", fontsize=SMALL, transform=beside)
    ax.set_xlim(0, n_draws)
    canvas.label(ax, "Draws")
    labels = [f"Chain {chain}" for chain in range(n_chains)] if apart else [f"{n_chains} chains"]
    handles = [Line2D([], [], color=color) for color in colors[: len(labels)]]
    canvas.legend(ax, [*handles, center], [*labels, "Final"], clear=0.75 / canvas.room(ax)[0])
    return ax
