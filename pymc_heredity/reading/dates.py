"""Read a column of dates, when it can be read in one way only."""

import re

import pandas as pd

_TIME = r"( \d\d?:\d\d(:\d\d)?)?"
_FORMATS = {
    r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?": ["ISO8601"],
    rf"\d{{4}}[/.]\d\d?[/.]\d\d?{_TIME}": ["%Y %m %d"],
    rf"\d\d?\.\d\d?\.\d{{4}}{_TIME}": ["%d %m %Y"],
    rf"\d\d?[/-]\d\d?[/-]\d{{4}}{_TIME}": ["%d %m %Y", "%m %d %Y"],
    rf"\d\d?[ -][A-Za-z]{{3,9}}[ -]\d{{4}}{_TIME}": ["%d %b %Y", "%d %B %Y"],
    rf"[A-Za-z]{{3,9}} \d\d?,? \d{{4}}{_TIME}": ["%b %d %Y", "%B %d %Y"],
}


def is_date(text: str) -> bool:
    """Tell whether a cell has the shape of a date."""
    return any(re.fullmatch(shape, text) for shape in _FORMATS)


def read_dates(texts: list[str]) -> pd.DatetimeIndex | None:
    """Give the dates, or None if some are not dates or the day and month could be swapped."""
    for shape, forms in _FORMATS.items():
        if not texts or not all(map(re.compile(shape).fullmatch, texts)):
            continue
        if forms != ["ISO8601"]:
            texts = [re.sub("[-/., ]+", " ", text) for text in texts]
            forms = [form + ("", " %H:%M", " %H:%M:%S")[texts[0].count(":")] for form in forms]
        tried = (pd.to_datetime(texts, format=form, errors="coerce") for form in forms)
        readings = [dates for dates in tried if not dates.hasnans]
        return readings[0] if readings and readings[0].equals(readings[-1]) else None
    return None
