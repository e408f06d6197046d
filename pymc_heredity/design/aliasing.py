"""What the data cannot tell apart, and so cannot estimate."""

import numpy as np

from pymc_heredity.design.confounding import near_correlation
from pymc_heredity.design.data import DesignData, built_columns
from pymc_heredity.design.reduction import ALIASED, Reduction, counted, span
from pymc_heredity.design.resolution import resolution
from pymc_heredity.errors import listing

_NEARLY_ALIASED = 0.02
_FINE_STEP = 0.1
_MOST_COMPARED = 200
_INESTIMABLE = 1e-5
# In standard deviations: new rows may be typed as 0.333 where the data had a third.
_TYPED = 0.02


def alias_notices(design: DesignData) -> list[str]:
    """Name the columns that earlier ones determine, exactly or but for rounding."""
    if design.space.spec.curves and not design.is_wide:
        # In a designed experiment the curves often coincide, and nobody reads their columns.
        design = design.restricted(np.flatnonzero(design.space.levels == 0))
    labels = built_columns(design.encoding, design.is_wide).labels
    notices = []
    if partners := _partners(design.reduction):
        named = [
            f"{labels[j]} (with {listing((labels[i] for i in others), 3) or 'the intercept'})"
            for j, others in partners.items()
        ]
        remedy = "A model can neither separate them nor predict where they differ."
        if any(_is_copy(design.reduction, *pair) for pair in partners.items()):
            remedy = "ph.aliases lists the terms that the data cannot tell apart."
        notices.append(f"Aliased columns: {listing(named, 2)}. {remedy}")
    if nearly := _aliased_but_for_rounding(design):
        notices.append(
            f"Aliased but for rounding: {listing(nearly)}. A model with all of them fits that "
            "rounding. Leave one out, or give their exact values."
        )
    return notices


def _partners(reduction: Reduction) -> dict[int, np.ndarray]:
    """Give each column that earlier ones determine, with those."""
    unit = reduction.unit
    if unit.shape[1] >= reduction.n:
        # With more columns than rows dependence is a given, and only copies are news.
        copies = np.tril(np.abs(unit.T @ unit) > 1 - ALIASED**2, -1)
        partners = {j: np.flatnonzero(row)[:1] for j, row in enumerate(copies) if row.any()}
        partners |= {
            j: np.empty(0, int) for j in np.flatnonzero(np.isinf(reduction.lengths)).tolist()
        }
    elif not has_aliases(reduction):
        return {}
    else:
        independent = span(unit)[1]
        weights = np.linalg.lstsq(unit[:, independent], unit[:, ~independent], rcond=None)[0]
        partners = {
            j: np.flatnonzero(independent)[np.abs(w) > 1e-6]
            for j, w in zip(np.flatnonzero(~independent).tolist(), weights.T, strict=True)
        }
    return partners


def _is_copy(reduction: Reduction, column: int, partners: np.ndarray) -> bool:
    """Tell whether a term of one column nearly copies another, which makes an alias set."""
    term, unit = reduction.term_of[column], reduction.unit
    if term < 0 or (reduction.term_of == term).sum() > 1:
        return False
    nearest = abs(unit[:, column] @ unit[:, partners]).max() if len(partners) else 1
    return bool(nearest >= near_correlation(reduction.n))


def _aliased_but_for_rounding(design: DesignData) -> list[str]:
    """Find numeric predictors of which a combination varies no more than their rounding does."""
    predictors = design.encoding.predictors
    numeric = [j for j, predictor in enumerate(predictors) if predictor.levels is None]
    if not 2 <= len(numeric) <= min(_MOST_COMPARED, len(design.rows.y) - 3):
        return []
    values = design.rows.values[:: 1 + len(design.rows.y) // 20_000, numeric]
    mean, sd = np.array([(*predictors[j].mean, *predictors[j].sd) for j in numeric]).T
    scores = (values - mean) / sd
    _, spreads, combinations = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    for spread, weights in zip(spreads[::-1] / len(values) ** 0.5, combinations[::-1], strict=True):
        if ALIASED < spread < _NEARLY_ALIASED:
            steps = np.array([resolution(column) for column in values.T]) / sd
            # Coarser steps, as of years, are the values themselves.
            steps[steps > _FINE_STEP] = 0
            if spread < 2 * np.linalg.norm(weights * steps) / 12**0.5:
                involved = np.flatnonzero(abs(weights) > 0.05)
                return [predictors[numeric[i]].variable.name for i in involved] * (
                    len(involved) > 1
                )
    return []


class NullSpace:
    """The combinations of a model's columns that are constant in the data, which no fit can see."""

    def __init__(self, reduction: Reduction, members: np.ndarray) -> None:
        self._at = np.flatnonzero(np.isin(reduction.term_of, np.append(members, -1)))
        self._mean = (reduction.triangle[0, 1:-1] / reduction.triangle[0, 0])[self._at]
        self._lengths = np.nan_to_num(reduction.lengths[self._at], posinf=reduction.n**0.5)
        self._slack = _TYPED * reduction.n**-0.5
        columns = reduction.unit[:, self._at]
        _, singular, directions = np.linalg.svd(columns, full_matrices=len(self._at) > len(columns))
        self._directions = directions[
            counted(np, singular, np.linalg.qr(columns, mode="r")).sum() :
        ]

    def __bool__(self) -> bool:
        return len(self._directions) > 0

    def affects(self, functionals: np.ndarray) -> np.ndarray:
        """Mark the rows over ``[1, X]`` whose value the data leave open."""
        centred = (functionals[:, 1 + self._at] - functionals[:, :1] * self._mean) / self._lengths
        allowed = _INESTIMABLE * np.linalg.norm(centred, axis=1) + self._slack * functionals[:, 0]
        return np.linalg.norm(centred @ self._directions.T, axis=1) > allowed

    def shared(self, coefficients: np.ndarray) -> np.ndarray:
        """Give rows of coefficients with the same fit, whose aliased columns share their effect."""
        scaled = coefficients[:, 1 + self._at] * self._lengths
        surplus = scaled @ self._directions.T @ self._directions / self._lengths
        shared = coefficients.copy()
        shared[:, 1 + self._at] -= surplus
        shared[:, 0] += surplus @ self._mean
        return shared


def has_aliases(reduction: Reduction) -> bool:
    """Tell whether any model could have aliased columns."""
    unit = reduction.unit
    return unit.shape[1] > unit.shape[0] or not (np.abs(np.diag(unit)) > ALIASED).all()
