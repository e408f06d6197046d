"""What is sought: an extreme, a target, or limits. Each is a score to maximise."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.experiments.response_surface import ResponseSurface

_SIGNS = {"maximize": 1, "maximise": 1, "minimize": -1, "minimise": -1}
_DRAWS, _FEWEST_DRAWS, _WORK = 1000, 250, 2_000_000
_HOPELESS = 1e-9


class Goal(ABC):
    """Scores of points, from `n` draws of each result. With `has_ridge`, many points may tie."""

    has_ridge = False

    def __init__(self, surfaces: Sequence[ResponseSurface]) -> None:
        self.surfaces, self.surface = surfaces, surfaces[0]
        work = sum(len(x.region.names) * x.design.encoding.n_columns for x in surfaces)
        n = np.clip(_WORK // work, _FEWEST_DRAWS, _DRAWS)
        self.n = int(min(n, max(x.n_draws for x in surfaces)))
        # Fits with one seed have like random numbers, so their draws are paired out of step.
        self.draws = [
            np.roll(np.arange(self.n) * x.n_draws // self.n, 37 * turn)
            for turn, x in enumerate(surfaces)
        ]

    @abstractmethod
    def overall(self, points: np.ndarray) -> np.ndarray:
        """Score rows of points under the whole posterior."""

    @abstractmethod
    def by_draw(self, points: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Score points as if each of these draws were the truth."""

    @abstractmethod
    def describe(self) -> str:
        """Say what the best settings do."""

    @property
    def _label(self) -> str:
        label = self.surface.family.mean_label(self.surface.design.spec.response.name)
        return label.replace("Mean", "the mean", 1) if label.startswith("Mean") else label


class Extreme(Goal):
    """The largest mean or, with a negative `sign`, the smallest."""

    def __init__(self, surfaces: Sequence[ResponseSurface], sign: float) -> None:
        super().__init__(surfaces)
        self._sign = sign

    def overall(self, points: np.ndarray) -> np.ndarray:
        """Give the signed mean."""
        return self._sign * self.surface.mean(points, self.draws[0])

    def by_draw(self, points: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Give the signed linear predictor, which rises with the mean and never levels off."""
        return self._sign * self.surface.linear(points, self.draws[0][who]).mean(axis=0)

    def describe(self) -> str:
        """Name the extreme."""
        return f"These settings {'maximise' if self._sign > 0 else 'minimise'} {self._label}."


class Target(Goal):
    """The least expected squared distance of the mean from a `value`."""

    has_ridge = True

    def __init__(self, surfaces: Sequence[ResponseSurface], value: float) -> None:
        super().__init__(surfaces)
        self.value = value

    def overall(self, points: np.ndarray) -> np.ndarray:
        """Add the posterior variance to the squared bias."""
        surface, draws = self.surface, self.draws[0]
        variance = surface.by_draw(points[None], draws).var(axis=0)
        return -((surface.mean(points, draws) - self.value) ** 2) - variance

    def by_draw(self, points: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Give the squared distance."""
        return -((self.surface.by_draw(points, self.draws[0][who]) - self.value) ** 2)

    def describe(self) -> str:
        """Name the target."""
        return (
            f"These settings bring {self._label} nearest to {self.value:g}, in expected squared "
            "distance."
        )


class Limits(Goal):
    """The largest probability that a new run has every response within its limits."""

    def __init__(self, surfaces: Sequence[ResponseSurface], limits: Sequence[Any]) -> None:
        super().__init__(surfaces)
        self._given = limits
        self._limits = [_read_limits(*pair) for pair in zip(surfaces, limits, strict=True)]
        self.has_ridge = all(np.isfinite(cuts).all() for cuts, _ in self._limits)

    def overall(self, points: np.ndarray) -> np.ndarray:
        """Give the log odds of the posterior predictive probability."""
        found = self._misses(points[None], np.arange(self.n))
        return self._log_odds([(miss.mean(axis=0), mean.mean(axis=0)) for miss, mean in found])

    def by_draw(self, points: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Give the log odds of each draw's probability."""
        return self._log_odds(self._misses(points, who))

    def probabilities(self, point: np.ndarray) -> list[float]:
        """Give each response's probability of being within its limits, from all the draws."""
        return [
            1 - float(x.misses(point[None, None], np.arange(x.n_draws), *cuts)[0].mean())
            for x, (cuts, _) in zip(self.surfaces, self._limits, strict=True)
        ]

    def _misses(self, points: np.ndarray, who: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = zip(self.surfaces, self.draws, self._limits, strict=True)
        return [x.misses(points, draws[who], *cuts) for x, draws, (cuts, _) in parts]

    def _log_odds(self, found: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Unlike the probability, these still tell points apart when it is nearly 0 or 1."""
        log_hit, any_miss = np.zeros(()), np.zeros(())
        for x, (miss, mean), (_, (low, high)) in zip(
            self.surfaces, found, self._limits, strict=True
        ):
            # Where the chance is lost in rounding, the distance from the limits shows the way.
            gap = abs(mean - mean.clip(low, high)) / (x.design.rows.y.std() or 1)
            hit = 1 - miss + _HOPELESS
            log_hit = log_hit + np.log(hit) - np.log1p(gap) * _HOPELESS / hit
            any_miss = any_miss + (1 - any_miss) * miss
        return log_hit - np.log(any_miss + 1e-300)

    def describe(self) -> str:
        """List the limits."""
        parts = []
        for x, (low, high) in zip(self.surfaces, self._given, strict=True):
            name = x.design.spec.response.name
            if x.family.takes_trials:
                name = f"the share of {name} in {x.trials:g} trials"
            elif x.family.levels and not x.family.is_ordered:
                name = f"{name} (1 for {x.family.levels[1]}, else 0)"
            sides = [f"at least {low}"] * _is_set(low) + [f"at most {high}"] * _is_set(high)
            parts.append(f"{name} {' and '.join(sides)}")
        return f"These settings maximise the probability that a new run has {'; '.join(parts)}."


def goal_of(goal: Any, surfaces: Sequence[ResponseSurface], names: Sequence[str]) -> Goal:
    """Read the argument `goal`, for the results with these names."""
    if isinstance(goal, Mapping):
        if set(goal) != set(names) or len(goal) != len(names):
            raise HeredityError(
                f"goal must have one key for each response, {listing(map(repr, names))}, but has "
                f"{listing(map(repr, goal)) or 'none'}. Or give a list in the results' order."
            )
        goals = [goal[name] for name in names]
    else:
        is_list = isinstance(goal, list | tuple) and not _is_pair(goal)
        goals = list(goal) if is_list else [goal]
    if len(goals) == len(surfaces) and all(map(_is_pair, goals)):
        return Limits(surfaces, goals)
    if len(surfaces) > 1:
        raise HeredityError(
            f"With {len(surfaces)} results, goal must have limits (lower, upper) for each, such "
            f"as [(80, None), (2, 5)], not {goal!r}."
        )
    if len(goals) == 1 and isinstance(goals[0], str) and goals[0].lower() in _SIGNS:
        return Extreme(surfaces, _SIGNS[goals[0].lower()])
    if len(goals) == 1 and _is_number(goals[0]) and math.isfinite(goals[0]):
        return Target(surfaces, float(goals[0]))
    raise HeredityError(
        'goal must be "maximize", "minimize", a finite number, or limits (lower, upper) with None '
        f"for an open side, not {goal!r}."
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_pair(goal: Any) -> bool:
    is_two = isinstance(goal, list | tuple) and len(goal) == 2
    return is_two and all(x is None or np.isscalar(x) for x in goal)


def _is_set(limit: Any) -> bool:
    return limit is not None and limit not in (-math.inf, math.inf)


def _read_limits(
    surface: ResponseSurface, given: Sequence[Any]
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Give limits as `ResponseSurface.misses` takes them, and on the scale of the mean."""
    family, name = surface.family, surface.design.spec.response.name
    scores = np.arange(len(family.levels)) + float(family.is_ordered)
    if family.is_ordered:
        typed = pd.to_numeric(pd.Series(family.levels), errors="coerce").to_numpy(float)
        scores = typed if np.isfinite(typed).all() else scores

    def number(limit: Any, default: float) -> float:
        if isinstance(limit, str | bool) and str(limit) in family.levels:
            return scores[family.levels.index(str(limit))]
        if limit is not None and (not _is_number(limit) or math.isnan(limit)):
            levels = f", or among {listing(map(repr, family.levels))}" * bool(family.levels)
            raise HeredityError(
                f"The limits of {name} must be numbers or None{levels}, not {limit!r}."
            )
        return default if limit is None else float(limit)

    low, high = cuts = number(given[0], -math.inf), number(given[1], math.inf)
    if family.is_discrete:
        first, last = np.ceil(low * surface.trials - 1e-9), np.floor(high * surface.trials + 1e-9)
        most = surface.trials if family.takes_trials else math.inf
        if family.levels:
            allowed, most = np.flatnonzero((low <= scores) & (scores <= high)), len(scores) - 1
            first, last = allowed.min(initial=most + 1), allowed.max(initial=-1)
        cuts = first - 1 if first > 0 else -math.inf, last if last < most else math.inf
        low, high = (low, high) if max(first, 0) <= min(last, most) else (math.inf, -math.inf)
    if low > high or cuts[0] >= cuts[1] or np.isinf(cuts).all():
        share = " They are shares from 0 to 1." * family.takes_trials
        raise HeredityError(
            f"The limits {tuple(given)!r} allow no outcome of {name}, or every one. Write (lower, "
            f"upper), or give a number as the goal to aim the mean at it.{share}"
        )
    return cuts, (low, high)
