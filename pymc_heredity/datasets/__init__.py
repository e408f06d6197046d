"""Example data."""

from importlib.resources import files

import pandas as pd

__all__ = ["doctor_visits", "election", "ozone"]


def ozone() -> pd.DataFrame:
    """Load 330 days of ozone and weather in the Los Angeles basin.

    The data are those of Breiman and Friedman (1985), as distributed in the R package gss.

    Returns
    -------
    DataFrame
        The response ``ozone`` and eight predictors: ``vh`` (500 millibar pressure height),
        ``wind`` (wind speed), ``hum`` (humidity), ``temp`` (temperature), ``ibh`` (inversion base
        height), ``dpg`` (pressure gradient), ``ibt`` (inversion base temperature) and ``vis``
        (visibility).
    """
    return _load("ozone")


def election() -> pd.DataFrame:
    """Load 944 voters from the American National Election Studies of 1996: a binary response.

    The data are in the public domain, and are taken from statsmodels' ``anes96``.

    Returns
    -------
    DataFrame
        The expected ``vote``, Clinton or Dole. ``selfLR``, ``ClinLR`` and ``DoleLR`` place the
        voter and the two candidates from 1 (liberal) to 7 (conservative), and ``PID`` the voter
        from 0 (strong Democrat) to 6 (strong Republican). ``age`` is in years, ``educ`` and
        ``income`` are ordered brackets, and ``TVnews`` is how often a week the news is watched.
    """
    return _load("election")


def doctor_visits() -> pd.DataFrame:
    """Load 1,010 records from the RAND Health Insurance Experiment: a count response.

    The data are in the public domain. These are every twentieth row of statsmodels' ``randhie``,
    which follows Cameron and Trivedi (2005).

    Returns
    -------
    DataFrame
        ``mdvis`` counts outpatient visits. ``lncoins`` is log(1 + coinsurance rate), ``idp`` marks
        an individual deductible plan, ``lpi`` is the log of the participation payment, ``physlm``
        marks a physical limitation, ``disea`` measures chronic diseases, and ``health`` is
        self-rated.
    """
    return _load("doctor_visits")


def _load(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
