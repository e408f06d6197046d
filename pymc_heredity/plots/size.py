"""The number of terms in the model, before and after the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.errors import HeredityError
from pymc_heredity.plots import canvas
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results.prior_inclusion import enumerate_prior, simulate_prior
from pymc_heredity.space.space import Space

_TAIL = 0.005


def plot_size(idata: Any, *, prior: ModelPrior | None = None, ax: Axes | None = None) -> Axes:
    """Plot the posterior of the number of selectable terms in the model, against its prior.

    The prior is simulated in spaces of over 50,000 models. It is left out for `EPP` in a space
    too large to count, where it cannot be drawn from.

    Parameters
    ----------
    idata : InferenceData or DataTree
    prior : model prior, optional
        Reweight to this prior.
    ax : Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    Axes
    """
    posterior = posterior_of(idata, prior)
    space, models = posterior.run.space, posterior.distribution
    if not posterior.run.labels:
        return canvas.nothing_to_show(ax, canvas.NO_TERMS)
    mass = models.probability / models.probability.sum()
    after = np.bincount(np.diff(models.gamma.indptr), mass, space.n_terms + 1)
    before, notes = _prior_sizes(posterior.prior, space)
    laws = [after] if before is None else [after, before]
    last = max(int(np.searchsorted(np.cumsum(law), 1 - _TAIL)) for law in laws)
    sizes = np.arange(min(max(last + 1, 10), len(after) - 1) + 1)
    if len(sizes) < len(after):
        notes.append(f"Sizes above {sizes[-1]:,} have a probability under {_TAIL:g} together.")

    ax = canvas.prepare(ax, (6.2, 3.2), [*notes, *canvas.base_note(space)])
    keys: dict[str, Any] = {"Posterior": ax.bar(sizes, after[sizes], 0.85, color=canvas.SKY)}
    if before is not None:
        marker = "D" if len(sizes) <= 50 else ""
        [keys["Prior"]] = ax.plot(
            sizes, before[sizes], marker=marker, ms=3.5, lw=1.2, color=canvas.VERMILION
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(-0.7, sizes[-1] + 0.7)
    canvas.label(ax, "Number of selectable terms in the model", "Probability")
    canvas.legend(ax, list(keys.values()), list(keys))
    return ax


def _prior_sizes(prior: ModelPrior, space: Space) -> tuple[np.ndarray | None, list[str]]:
    """Give the prior probability of each size, if it can be had, and what to say about it."""
    if listed := enumerate_prior(prior, space):
        return np.bincount(np.diff(listed[0].indptr), listed[1], space.n_terms + 1), []
    try:
        sizes = np.diff(simulate_prior(prior, space).indptr)
    except HeredityError:
        return None, [f"The prior {prior} is not shown: this space is too large to draw from it."]
    note = f"The prior is estimated from {len(sizes):,} draws."
    return np.bincount(sizes, minlength=space.n_terms + 1) / len(sizes), [note]
