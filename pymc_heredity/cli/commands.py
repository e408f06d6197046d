"""The four commands.

Each takes the flags that were given and the growing list of notices, and gives the exit status.
The flags that it does not take out go to the function of the same name, which validates them.
"""

import secrets
from collections.abc import Callable
from typing import Any

import pymc_heredity as ph
from pymc_heredity.checks.assumptions import FLEXIBLE
from pymc_heredity.cli import formats, saved, streams
from pymc_heredity.cli.interrupts import INTERRUPTED
from pymc_heredity.cli.parser import UsageError
from pymc_heredity.cli.paths import check_outputs
from pymc_heredity.cli.values import read_prior, read_terms
from pymc_heredity.design.partitions import File
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.reporting.analysis import is_cut_short
from pymc_heredity.reporting.files import write_text
from pymc_heredity.results import store

Options = dict[str, Any]

_READING = ("sheet", "encoding", "sep", "decimal", "header")


def demo(options: Options, notices: list[str]) -> int:
    """Analyse the ozone data."""
    idata = ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, random_seed=1)
    streams.show(f"{ph.summary(idata)}\n")
    return _status(idata)


def fit(options: Options, notices: list[str]) -> int:
    """Analyse a file."""
    file = File(options.pop("file"), _take_reading(options))
    out, report_path = options.pop("out", None), options.pop("report", None)
    as_json = options.pop("json", False)
    for key in {"base", "exclude"} & set(options):
        options[key] = read_terms(options[key])
    if "smooth" in options:
        options["smooth"] = True in options["smooth"] or read_terms(options["smooth"])
    for key, kind in (("prior", ModelPrior), ("coef_prior", CoefficientPrior)):
        if key in options:
            options[key] = read_prior(f"--{key.replace('_', '-')}", options[key], kind)
    check_outputs([file.path], {"--out": out, "--report": report_path}, prints=True)

    is_seeded = "random_seed" in options
    seed = options.setdefault("random_seed", secrets.randbelow(10**9))
    idata = ph.fit(data=file, **options)
    if any(FLEXIBLE in notice for notice in notices):
        streams.say("On the command line, flexible=True is --flexible.")
    if not is_seeded:
        streams.say(f"No seed was given, so this run used --random-seed {seed}.")

    # Files come first, so that a closed pipe does not lose the work.
    if out is not None:
        saved.save(idata, out)
    if report_path is not None:
        # Only a report needs Matplotlib, which is slow to import.
        from pymc_heredity.reporting.page import render

        write_text(report_path, render(idata, file))
    if as_json:
        streams.emit(formats.as_json(idata, notices))
    else:
        streams.show(f"{ph.summary(idata)}\n")
    return _status(idata)


def predict(options: Options, notices: list[str]) -> int:
    """Predict the rows of a file."""
    result, file, out = options.pop("result"), options.pop("file"), options.pop("out", None)
    reading, using = _take_reading(options), options.get("using")
    if isinstance(using, str) and using not in ("average", "best", "median"):
        options["using"] = read_terms([using])
    if options.get("interval") == "none":
        options["interval"] = None
    check_outputs([result, file], {"--out": out}, prints=out is None)

    idata, data = saved.load(result), ph.read_table(file, **reading)
    predictions = ph.predict(idata, data, **options)
    if "times" in options or store.read(idata).collapsed().design.family.is_ordered:
        predictions = formats.named_chances(predictions, "S" if "times" in options else "P")
    if missing := predictions.iloc[:, 0].isna().sum():
        streams.say(
            f"Notice: No prediction for {missing:,} of {len(data):,} rows, for missing values or "
            "as the data cannot estimate them."
        )
    _deliver(formats.as_csv(data, predictions), out)
    return 0


def report(options: Options, notices: list[str]) -> int:
    """Write a saved result up."""
    result, out = options["result"], options.get("out")
    if out is None and streams.is_terminal():
        raise UsageError("The report is HTML: add --out report.html, or redirect it to a file.")
    check_outputs([result], {"--out": out}, prints=out is None)
    _deliver(ph.report(saved.load(result)), out)
    return 0


COMMANDS: dict[str, Callable[[Options, list[str]], int]] = {
    command.__name__: command for command in (demo, fit, predict, report)
}


def _take_reading(options: Options) -> Options:
    return {key: options.pop(key) for key in _READING if key in options}


def _deliver(text: str, out: str | None) -> None:
    if out is None:
        streams.emit(text)
    else:
        write_text(out, text)


def _status(idata: Any) -> int:
    """Let a script tell the draws kept after Ctrl-C from a whole run."""
    return INTERRUPTED if is_cut_short(store.read(idata)) else 0
