"""The chance that new runs identify the true model, and exchanges that raise it.

The criterion of `discrimination` is a sum of squared distances. It gains as much from parting two
models further as from parting two that are still aliased, so its best runs often leave rivals tied.
This chance is bounded, and gains only from the second.
"""

import numpy as np

from pymc_heredity.experiments.discrimination import Forecasts

_TRIALS, _BATCH = 1000, 50
_MOST_STEPS, _MOST_PASSES = 16, 3
# In units of the noise, a shift of this size is as good as flat.
_FLAT = 300.0


class Trials:
    """Simulated truths and noise for a new block. All plans share them, which sharpens a choice."""

    def __init__(self, forecasts: Forecasts, n_runs: int, rng: np.random.Generator) -> None:
        probability, variance, mean, loading, noise, _ = forecasts
        levels = (np.arange(_TRIALS) + 0.5) / _TRIALS
        self._truth = truth = np.searchsorted(np.cumsum(probability), levels * probability.sum())
        unit, sd = np.sqrt(probability @ variance), np.sqrt(variance)
        sd, mean = sd / unit, (mean - mean.mean(axis=1, keepdims=True)) / unit
        shocks = rng.standard_normal((_TRIALS, loading.shape[2]))
        effects = np.array([loading[i] @ z for i, z in zip(truth, shocks, strict=True)])
        self._signal = mean[truth] + sd[truth, None] * effects
        self._errors = sd[truth, None] * rng.standard_normal((_TRIALS, n_runs))
        shift = np.full((*mean.shape, 1), _FLAT * np.sqrt(noise.max()))
        self._loading = np.concatenate([loading * sd[:, None, None], shift], axis=2)
        self._log_prior, self._mean, self._root_noise = np.log(probability), mean, np.sqrt(noise)
        self._noise = np.outer(sd**2, noise)

    def chances(self, runs: np.ndarray, at: int) -> np.ndarray:
        """Give the mean posterior probability of the truth, for each candidate in a run's place."""
        kept, errors = np.delete(runs, at), np.delete(self._errors, at, axis=1)
        cross = self._loading[:, kept] @ self._loading.mT
        covariance = cross[:, :, kept] + self._noise[:, kept, None] * np.eye(len(kept))
        root = np.linalg.cholesky(covariance)
        slopes = np.linalg.solve(root, cross)
        left = self._noise + (self._loading**2).sum(axis=2) - (slopes**2).sum(axis=1)
        left = np.maximum(left, self._noise)

        # By model, trial and run: the others' residuals, whitened.
        seen = self._signal[:, kept] + errors * self._root_noise[kept]
        residuals = np.linalg.solve(root, (seen - self._mean[:, None, kept]).mT).mT
        scores = self._log_prior - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        scores = scores[:, None] - (residuals**2).sum(axis=2) / 2
        new = self._signal + self._errors[:, [at]] * self._root_noise

        arrays = residuals, slopes, scores, new, self._mean, -0.5 / left, -np.log(left) / 2
        residuals, slopes, scores, new, mean, curvature, height = (
            x.astype(np.float32) for x in arrays
        )
        total = np.zeros(len(self._root_noise))
        for start in range(0, _TRIALS, _BATCH):
            some = slice(start, start + _BATCH)
            joint = residuals[:, some] @ slopes
            joint += mean[:, None]
            joint -= new[some]
            joint *= joint
            joint *= curvature[:, None]
            joint += height[:, None]
            joint += scores[:, some, None]
            joint -= joint[self._truth[some], np.arange(_BATCH)]
            total += (1 / np.exp(joint.clip(-30, 30, out=joint), out=joint).sum(axis=0)).sum(axis=0)
        return total / _TRIALS


def improved(trials: Trials, runs: np.ndarray) -> np.ndarray:
    """Put the best candidate in the place of each run in turn, until none is better."""
    runs, settled = runs.copy(), 0
    for step in range(min(_MOST_PASSES * len(runs), _MOST_STEPS)):
        at = step % len(runs)
        chances = trials.chances(runs, at)
        if chances.max() > chances[runs[at]] + 1 / _TRIALS:
            runs[at], settled = chances.argmax(), 0
        if (settled := settled + 1) == len(runs):
            break
    return runs
