"""The criterion of Meyer, Steinberg and Box (1996) for telling models apart, and its search.

For m new runs, of which model i predicts means y_i with covariance s_i^2 V_i, it is

    D = 1/2 sum_ij P_i P_j [tr(V_j^-1 V_i) - m + (y_i - y_j)' V_j^-1 (y_i - y_j) / s_i^2]

The sum over i needs only the moments of V_i and y_i, so the cost is linear in the models.
"""

from typing import NamedTuple

import numpy as np

_MOST_PASSES = 20
# A smaller relative gain is rounding.
_GAIN = 1e-9


class Forecasts(NamedTuple):
    """What each model predicts of each candidate run.

    By model: a `probability`, which sum to one, and a residual `variance` s^2. `mean` is by model
    and run, and `loading` has a further axis, so that ``V = diag(noise) + loading loading'``. With
    `has_shift` the new runs share a shift with a flat prior, and only their differences count.
    """

    probability: np.ndarray
    variance: np.ndarray
    mean: np.ndarray
    loading: np.ndarray
    noise: np.ndarray
    has_shift: bool = False

    def less_run(self, run: int) -> "Forecasts":
        """Forecast the differences from one run. They lose the shift, and share its noise."""
        loading = np.empty((*self.mean.shape, self.loading.shape[2] + 1))
        np.subtract(self.loading, self.loading[:, [run]], out=loading[..., 1:])
        loading[..., 0] = np.sqrt(self.noise[run])
        return self._replace(mean=self.mean - self.mean[:, [run]], loading=loading, has_shift=False)

    def deviations(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each model's weight P / s^2, and its means less their average under that."""
        weight = self.probability / self.variance
        return weight, self.mean - weight @ self.mean / weight.sum()


def criterion(forecasts: Forecasts, runs: np.ndarray) -> float:
    """Give D for some of the candidates, which may repeat."""
    if forecasts.has_shift:
        forecasts, runs = forecasts.less_run(runs[0]), runs[1:]
    weight, deviation = forecasts.deviations()
    loading, deviation = forecasts.loading[:, runs], deviation[:, runs]
    covariance = np.diag(forecasts.noise[runs]) + loading @ loading.mT
    pooled = np.tensordot(forecasts.probability, covariance, 1) + (deviation.T * weight) @ deviation
    about = pooled + weight.sum() * deviation[:, :, None] * deviation[:, None, :]
    traces = np.trace(np.linalg.solve(covariance, about), axis1=1, axis2=2)
    return float(forecasts.probability @ traces - len(runs)) / 2


def gains(forecasts: Forecasts, runs: np.ndarray) -> np.ndarray:
    """Give what each candidate would add to the D of some runs, through its law given theirs."""
    if forecasts.has_shift:
        forecasts, runs = forecasts.less_run(runs[0]), runs[1:]
    probability, loading, noise = forecasts.probability, forecasts.loading, forecasts.noise
    weight, deviation = forecasts.deviations()
    own = noise + np.einsum("jcp,jcp->jc", loading, loading)
    cross = loading[:, runs] @ loading.mT
    slopes = np.linalg.inv(np.diag(noise[runs]) + cross[:, :, runs]) @ cross
    left = np.maximum(own - np.einsum("jrc,jrc->jc", cross, slopes), noise)

    pooled = np.tensordot(probability, cross, 1) + (deviation[:, runs].T * weight) @ deviation
    among = np.diag(noise[runs]) + pooled[:, runs]
    spread = np.einsum("jrc,jrc->jc", among @ slopes - 2 * pooled, slopes)
    spread += probability @ own + weight @ deviation**2
    surprise = deviation - np.einsum("jr,jrc->jc", deviation[:, runs], slopes)
    return (probability @ ((spread + weight.sum() * surprise**2) / left) - 1) / 2


def exchanged(forecasts: Forecasts, runs: np.ndarray) -> np.ndarray:
    """Put the best candidate in the place of each run in turn, until none is better."""
    runs, settled = runs.copy(), 0
    for step in range(_MOST_PASSES * len(runs)):
        at = step % len(runs)
        gain = gains(forecasts, np.delete(runs, at))
        if gain.max() - gain[runs[at]] > _GAIN * abs(gain.max()):
            runs[at], settled = gain.argmax(), 0
        if (settled := settled + 1) == len(runs):
            break
    return runs


def best_runs(
    forecasts: Forecasts, n_runs: int, starts: int, rng: np.random.Generator
) -> np.ndarray:
    """Give the best that exchanges reach from several random starts."""
    drawn = rng.integers(len(forecasts.noise), size=(starts, n_runs))
    return max((exchanged(forecasts, x) for x in drawn), key=lambda x: criterion(forecasts, x))
