"""Example data."""

from importlib.resources import files

import pandas as pd

__all__ = ["ozone"]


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
    with files(__name__).joinpath("ozone.csv").open("rb") as file:
        return pd.read_csv(file)
