"""The report as a whole."""

import os
from importlib.resources import files
from typing import Any

from pymc_heredity._version import __version__
from pymc_heredity.design.partitions import File
from pymc_heredity.errors import HeredityError
from pymc_heredity.reporting.analysis import Analysis
from pymc_heredity.reporting.figures import figures
from pymc_heredity.reporting.files import check_writable, write_text
from pymc_heredity.reporting.findings import findings
from pymc_heredity.reporting.markup import Html, joined, tag
from pymc_heredity.reporting.reproduction import reproduction
from pymc_heredity.reporting.tables import tables

# The browser then refuses any script or request, whatever the page may hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(idata: Any, path: str | os.PathLike[str] | None = None) -> str:
    """Write an analysis up as one HTML file, which has no scripts and makes no requests.

    It gives the findings in plain sentences, then the tables, the plots, the notices about the
    data, and the call that reproduces the result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit`, or of ``pm.sample`` after `complete`. Without a collapsed likelihood,
        the parts that need the data are left out.
    path : str or path, optional
        Where to write it, in UTF-8. A file that is there is replaced only by a whole report.

    Returns
    -------
    str
        The HTML.

    Examples
    --------
    >>> idata = ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, random_seed=1)
    >>> html = ph.report(idata, "ozone.html")
    """
    if path is None:
        return render(idata)
    if not isinstance(path, str | os.PathLike):
        raise HeredityError(f"path must be a file's name, not {type(path).__name__}.")
    path = os.path.expanduser(path)
    check_writable(path)
    write_text(path, text := render(idata))
    return text


def render(idata: Any, source: File | None = None) -> str:
    """Give the HTML, naming the file that the data came from if that is known."""
    analysis = Analysis.of(idata)
    marginal = analysis.run.marginal
    title = "Which terms matter"
    if marginal is not None:
        title = f"What matters for {marginal.design.spec.response.name}"
    sections = {
        "findings": ("Findings", findings(analysis)),
        "tables": ("Tables", tables(analysis)),
        "plots": ("Plots", figures(analysis)),
        "notices": ("Data notices", _notices(analysis)),
        "reproduce": ("How to reproduce it", reproduction(analysis, source)),
    }
    sections = {key: section for key, section in sections.items() if section[1]}
    links = [tag("a", heading, href=f"#{key}") for key, (heading, _) in sections.items()]
    head = [
        tag("meta", charset="utf-8"),
        Html(f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    ]
    description = tag("p", analysis.summary.description, class_="note")
    content = [
        tag("section", tag("h2", heading), joined(parts, "\n"), id=key)
        for key, (heading, parts) in sections.items()
    ]
    body = [
        tag("header", tag("h1", title), description, tag("nav", joined(links, " "))),
        tag("main", joined(content, "\n")),
        tag("footer", f"Written by pymc_heredity {__version__}.", class_="note"),
    ]
    page = tag("html", tag("head", joined(head, "\n")), tag("body", joined(body, "\n")), lang="en")
    return f"<!DOCTYPE html>\n{page}\n"


def _notices(analysis: Analysis) -> list[Html]:
    if notices := analysis.summary.notices:
        return [tag("ul", *(tag("li", notice) for notice in notices))]
    if analysis.run.marginal is None:
        return []
    return [tag("p", "None: the fit used every row that it was given.")]
