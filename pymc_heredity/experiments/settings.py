"""What an experimenter can set, matched across results by the data's columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.region import Region
from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.space.labels import quote


class Setting:
    """One column, in the units of the first predictor that reads it.

    A *position* runs from 0 at `low` to 1 at `high` or, for a factor, counts the allowed `levels`.
    """

    def __init__(self, name: str, uses: dict[Region, int]) -> None:
        self.name, self.uses, self.is_bounded = name, uses, False
        self._region, self._j = next(iter(uses.items()))
        predictors = [region.predictors[j] for region, j in uses.items()]
        if len({(x.levels is None, x.is_date) for x in predictors}) > 1:
            raise HeredityError(
                f"{name} is a factor or a date in one result and not in another. Fit them alike."
            )
        self._variable, self.is_date = predictors[0].variable, predictors[0].is_date
        self.is_factor = predictors[0].levels is not None
        self.levels = [
            x for x in predictors[0].levels or () if all(x in (p.levels or ()) for p in predictors)
        ]
        spans = np.array([(x.min(), x.max()) for x in map(self.runs, uses)])
        self.low, self.high = self.span = spans[:, 0].max(), spans[:, 1].min()

    def runs(self, region: Region) -> np.ndarray:
        """Give its values in a result's data."""
        j = self.uses[region]
        values = region.design.rows.values[:, j]
        if self.is_factor:
            return values
        return _converted(values, region.predictors[j].variable, self._variable)

    def bound(self, given: Any) -> None:
        """Take the user's range, value or levels."""
        self.is_bounded = True
        is_several = isinstance(given, list | tuple | set | np.ndarray) and np.ndim([*given]) == 1
        items = list(given) if is_several else [given]
        if self.is_factor:
            levels = self._region.predictors[self._j].levels or ()
            wanted = {levels[int(self._encoded(item))] for item in items}
            self.levels = [level for level in self.levels if level in wanted]
            return
        if is_several and (len(items) != 2 or isinstance(given, set)):
            raise HeredityError(
                f"bounds must give {self.name} one value or (low, high), not {given!r}. To choose "
                f"among a few values, fit it as the factor C({self.name})."
            )
        # A transform such as 1 / x turns a range around.
        span = self.in_data_units(np.array([0.0, 1.0]))
        order = 1 if span[0] <= span[1] else -1
        ends = [
            edge if is_several and item is None else self._encoded(item)
            for item, edge in zip((items[0], items[-1])[::order], self.span, strict=True)
        ]
        if ends[0] > ends[1]:
            raise HeredityError(
                f"bounds gives {self.name} the empty range {given!r}. Write (low, high), where "
                "None stands for the end of the data."
            )
        self.low, self.high = ends

    def _encoded(self, value: Any) -> float:
        return from_data_units(self._region, "bounds", self._j, value)

    def value(self, positions: np.ndarray) -> np.ndarray:
        """Give a number's values, exactly so at the ends."""
        return self.low * (1 - positions) + self.high * positions

    def predictor_values(self, region: Region, positions: np.ndarray) -> np.ndarray:
        """Give the values, or level numbers, of the predictor that a result has for it."""
        predictor = region.predictors[self.uses[region]]
        if predictor.levels is None:
            return _converted(self.value(positions), self._variable, predictor.variable)
        return np.array([predictor.levels.index(x) for x in self.levels])[positions.astype(int)]

    def in_data_units(self, positions: np.ndarray) -> np.ndarray:
        """Give the column's numbers, levels or dates."""
        return self._region.in_data_units(self._j, self.predictor_values(self._region, positions))


def settings_of(regions: Sequence[Region], bounds: Mapping[str, Any] | None) -> list[Setting]:
    """List the settings of all the results, each within its bounds or else its data's range."""
    uses: dict[str, dict[Region, int]] = {}
    for region in regions:
        _check_apart(region)
        for j in region.settable:
            uses.setdefault(region.column(j), {})[region] = j
    if not uses:
        raise HeredityError("The model has no predictor to set. Add one to the formula.")
    settings = {name: Setting(name, own) for name, own in uses.items()}
    if bounds is not None and not isinstance(bounds, Mapping):
        raise HeredityError(
            f"bounds must be a dict from predictors to (low, high), a value or levels, not "
            f"{bounds!r}."
        )
    for name, given in (bounds or {}).items():
        found = [x for x in settings.values() if name in (x.name, quote(x.name))]
        if not found:
            raise HeredityError(
                f"bounds names {name!r}, which is not a setting: blocks are averaged over, and a "
                f"computed predictor is set by its column. {suggestion(str(name), list(settings))}"
            )
        found[0].bound(given)
    for x in settings.values():
        if not (x.levels if x.is_factor else x.low <= x.high):
            raise HeredityError(
                f"No value of {x.name} is both in every result's data and allowed. Give it other "
                "bounds."
            )
    return list(settings.values())


def from_data_units(region: Region, argument: str, j: int, value: Any) -> float:
    """Undo `Region.in_data_units`, for one of the user's values."""
    number, predictor = region.encode(argument, j, value), region.predictors[j]
    if predictor.levels is not None or region.column(j) == predictor.variable.name:
        return number
    number = float(predictor.variable.evaluate(lambda *_: np.array(number)))
    if not np.isfinite(number):
        raise HeredityError(
            f"{argument} gives {region.column(j)} the value {value!r}, where "
            f"{predictor.variable.name} is undefined. Give another."
        )
    return number


def _converted(values: np.ndarray, source: Variable, target: Variable) -> np.ndarray:
    return values if source == target else target.evaluate(lambda *_: source.undone(values))


def _check_apart(region: Region) -> None:
    """Refuse predictors such as ``log(x)`` and ``sqrt(x)``, which would be set at odds."""
    reads = {j: set(region.predictors[j].variable.columns) for j in region.settable}
    for j in (j for j in reads if region.predictors[j].variable.computed):
        alone = {name for k, x in reads.items() if k != j and len(x) == 1 for name in x}
        if reads[j] <= alone:
            raise HeredityError(
                f"{region.names[j]} cannot be set apart from the other predictors that are made "
                f"from {listing(sorted(reads[j]))}. Put each such column in the formula as a plain "
                "number too, so that the others follow it."
            )
