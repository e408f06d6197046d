"""The scikit-learn interface."""

import numbers
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.answers.averaging import average_of
from pymc_heredity.answers.prediction import at_rows, warn_if_inestimable
from pymc_heredity.answers.selection import Using
from pymc_heredity.answers.tables import inclusion
from pymc_heredity.checks.extrapolation import warn_if_far
from pymc_heredity.design.data import Rows
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, check_choice
from pymc_heredity.families import FAMILIES, family_of
from pymc_heredity.fitting import fit
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.sampling.rounds import DEFAULT_PRECISION

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as _error:
    _ABSENT = str(_error)

    # The names still import, so that `from pymc_heredity import *` and help() work.
    class BaseEstimator:  # type: ignore[no-redef]
        """Stands in for scikit-learn, to say that it is needed."""

        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            """Refuse to make an estimator."""
            raise ImportError(f"{cls.__name__} needs the extra 'sklearn' ({_ABSENT}).")

    ClassifierMixin = RegressorMixin = type("Mixin", (), {})


_MOST_ROWS = 10**7
_NUMERIC = [name for name in FAMILIES if family_of(name).is_least_squares]


def _checked_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    weights = np.asarray(sample_weight)
    weights = weights.astype(float) if weights.dtype.kind in "biufO" else np.empty(0)
    weights = weights if weights.ndim else np.full(n_rows, weights)
    if weights.shape != (n_rows,) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise HeredityError(f"sample_weight must be {n_rows:,} finite numbers, none negative.")
    if not weights.any():
        raise HeredityError("sample_weight must not be all zero: some weight must be above zero.")
    if (weights % 1 == 0).all() and weights.sum() > max(_MOST_ROWS, n_rows):
        raise HeredityError(
            f"sample_weight counts {weights.sum():,.0f} rows, and the limit is {_MOST_ROWS:,}. "
            "Use ph.fit with weights= or trials=."
        )
    return weights


@dataclass(eq=False, repr=False)
class _Estimator(BaseEstimator):
    """The arguments and the fit that both estimators share."""

    degree: int = 2
    _: KW_ONLY
    heredity: str = "strong"
    base: Iterable[str] = ()
    exclude: Iterable[str] = ()
    max_size: int | None = None
    standardize: bool = True
    prior: ModelPrior | None = None
    coef_prior: CoefficientPrior | None = None
    using: Using = "average"
    method: str = "auto"
    precision: float | None = DEFAULT_PRECISION
    draws: int = 1000
    tune: int = 320
    chains: int = 4
    thin: int | str = "auto"
    n_jobs: int | None = None
    random_state: Any = None
    flexible: bool = False
    smooth: bool | Iterable[str] = False

    def _fit(self, X: np.ndarray, y: np.ndarray, family: str, sample_weight: Any) -> None:
        weights = None
        if sample_weight is not None:
            weights = _checked_weights(sample_weight, len(y))
            if (weights % 1 == 0).all():
                rows, weights = np.repeat(np.arange(len(y)), weights.astype(int)), None
                X, y = X[rows], y[rows]
            elif not family_of(family).is_least_squares:
                raise HeredityError("sample_weight counts rows here, so it must be whole numbers.")
        table = self._table(X)
        if any("`" in name or not name.strip() for name in table):
            raise HeredityError("Feature names may not be blank or contain backticks.")
        response = "y"
        while response in table:
            response += "_"
        options = self.get_params(deep=False)
        jobs, using = options.pop("n_jobs"), options.pop("using")
        options["random_seed"] = options.pop("random_state")
        for name in ("prior", "coef_prior"):
            if options[name] is None:
                del options[name]
        options["family"] = family
        every_cpu = isinstance(jobs, numbers.Integral) and jobs < 0
        self.idata_ = fit(
            # Naming each feature keeps one that `.` would take for an identifier.
            f"{response} ~ " + " + ".join(f"`{name}`" for name in table),
            table.assign(**{response: y}),
            cores=None if every_cpu else jobs or 1,
            progressbar=False,
            weights=weights,
            **options,
        )
        self.inclusion_, self._average = inclusion(self.idata_), average_of(self.idata_, using)

    def _mean(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        table = Table(self._table(validate_data(self, X, dtype=float, reset=False)))
        values = self._average.design.encoding.read(table)
        warn_if_far(self._average.design, table, values)
        mean, lost = at_rows(self._average, Rows(values), None)
        warn_if_inestimable(
            self._average.design, table, lost, "lets aliased columns share their effect"
        )
        # A pipeline cannot go on with NaN.
        if np.isnan(mean).any():
            mean = np.where(np.isnan(mean), self._average.predict(Rows(values), None, False), mean)
        return mean[:, 0]

    def _table(self, X: np.ndarray) -> pd.DataFrame:
        default = [f"x{j + 1}" for j in range(X.shape[1])]
        return pd.DataFrame(X, columns=list(getattr(self, "feature_names_in_", default)))


@dataclass(eq=False, repr=False)
class HeredityRegressor(RegressorMixin, _Estimator):
    """Polynomial regression averaged over the models that obey heredity.

    As elsewhere in scikit-learn, X is numeric and complete; for factors and missing values use
    `fit`. Predictors take their names from a data frame's columns, or are ``x1``, ``x2``, ...

    Parameters
    ----------
    degree : int
        The order of the full polynomial surface.
    heredity, base, exclude, max_size, standardize, method, precision, draws, tune, chains, thin
        As for `fit`.
    flexible, smooth, variance
        Likewise.
    family : {"gaussian", "t"}
    prior, coef_prior : optional
        By default those of `fit`.
    using : {"average", "best", "median"}, int or list of str
        The models that predict; see `coefficients`.
    n_jobs : int, optional
        The threads for the chains: one by default, and all if negative.
    random_state : int or RandomState, optional

    Attributes
    ----------
    idata_ : InferenceData or DataTree
        The result of `fit`, for `summary`, the plots and the rest.
    inclusion_ : DataFrame
        The result of `inclusion`.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only if X had names.
    """

    variance: str = field(default="constant", kw_only=True)
    family: str = field(default="gaussian", kw_only=True)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HeredityRegressor":
        """Find the posterior over models.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional
            Whole numbers count rows, as in scikit-learn. Others are the precision `weights` of
            `fit`, of which only the ratios matter.

        Returns
        -------
        HeredityRegressor
            This estimator.
        """
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=3)
        self._fit(X, y, check_choice("family", self.family, _NUMERIC), sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Give the posterior mean of the response.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._mean(X)


@dataclass(eq=False, repr=False)
class HeredityClassifier(ClassifierMixin, _Estimator):
    """Binary regression on a polynomial, averaged over the models that obey heredity.

    Parameters
    ----------
    degree : int
        The order of the full polynomial surface.
    link : {"logit", "probit"}
    heredity, base, exclude, max_size, standardize, prior, coef_prior, using
        As for `HeredityRegressor`.
    flexible, smooth, method, precision, draws, tune, chains, thin, n_jobs, random_state
        Likewise.

    Attributes
    ----------
    classes_ : ndarray
        The two classes. The second is the event.
    idata_, inclusion_, n_features_in_, feature_names_in_
        As for `HeredityRegressor`.
    """

    link: str = field(default="logit", kw_only=True)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HeredityClassifier":
        """Find the posterior over models.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)
        y : array of shape (n_samples,)
            Two classes.
        sample_weight : array of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        HeredityClassifier
            This estimator.
        """
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=3)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise HeredityError("Only binary classification is supported.")
        self.classes_, events = np.unique(y, return_inverse=True)
        self._fit(X, events, "bernoulli", sample_weight)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each class's posterior predictive probability.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        event = self._mean(X)
        return np.column_stack([1 - event, event])

    def predict(self, X: Any) -> np.ndarray:
        """Give the more probable class.

        Parameters
        ----------
        X : array of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
