"""The commands.

Each takes the flags that were given and the growing list of notices, and gives the exit status.
The flags that it does not take out go to the function of the same name, which validates them.
"""

import secrets
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

import pymc_heredity as ph
from pymc_heredity.cli import formats, saved, streams
from pymc_heredity.cli.interrupts import INTERRUPTED
from pymc_heredity.cli.parser import UsageError
from pymc_heredity.cli.paths import check_outputs
from pymc_heredity.cli.values import read_bounds, read_goal, read_prior, read_terms
from pymc_heredity.design.partitions import File
from pymc_heredity.design.region import Region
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

    with _seeded(options):
        idata = ph.fit(data=file, **options)
        for switch in ("flexible", "experiment"):
            if any(f"{switch}=True" in notice for notice in notices):
                streams.say(f"On the command line, {switch}=True is --{switch}.")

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


def follow_up(options: Options, notices: list[str]) -> int:
    """Write a run sheet for a saved result."""
    result, out, reading = options.pop("result"), options.pop("out", None), _take_reading(options)
    files = [options["candidates"]] if "candidates" in options else []
    if reading and not files:
        raise UsageError(f"--{next(iter(reading))} is for reading --candidates, which is missing.")
    check_outputs([result, *files], {"--out": out}, prints=out is None)

    idata = saved.load(result)
    if files:
        options["candidates"] = ph.read_table(files[0], **reading)
    with _seeded(options):
        runs = ph.follow_up(idata, **options)
    region = Region(design := store.read(idata).collapsed().design)
    if region.block is None and not (design.spec.only_block or design.spec.groupings):
        streams.say("Before fitting again, add a column named block: 1 for old runs, 2 for these.")
    blank = pd.DataFrame(np.nan, runs.index, design.spec.response.columns)
    blank = blank.drop(columns=runs.columns, errors="ignore")
    _deliver(formats.as_csv(runs, blank), out)
    return 0


def optimum(options: Options, notices: list[str]) -> int:
    """Find the best settings for saved results."""
    results, as_json = [saved.load(x) for x in options.pop("results")], options.pop("json", False)
    goals = [read_goal(text) for text in options.pop("goal", ["maximize"])]
    if len(goals) != len(results) or (len(goals) > 1 and {*map(type, goals)} != {tuple}):
        raise UsageError(
            "Give one --goal for each result. With several, each is limits, as in --goal 80.. "
            "--goal 2..5."
        )
    regions = [Region(store.read(idata).collapsed().design) for idata in results]
    factors = {x.column(j) for x in regions for j in x.settable if x.predictors[j].levels}
    options["bounds"] = read_bounds(options.get("bounds", []), factors)
    asked = (results, goals) if len(results) > 1 else (results[0], goals[0])
    with warnings.catch_warnings():
        # The answer has them among its notes.
        warnings.simplefilter("ignore", ph.HeredityWarning)
        best = ph.optimum(*asked, **options)
    if as_json:
        streams.emit(formats.optimum_as_json(best))
    else:
        streams.show(f"{best}\n")
    return 0


COMMANDS: dict[str, Callable[[Options, list[str]], int]] = {
    command.__name__.replace("_", "-"): command
    for command in (demo, fit, predict, report, follow_up, optimum)
}


@contextmanager
def _seeded(options: Options) -> Iterator[None]:
    """Pick a seed if none was given, and name it once the work has succeeded."""
    is_seeded = "random_seed" in options
    seed = options.setdefault("random_seed", secrets.randbelow(10**9))
    yield
    if not is_seeded:
        streams.say(f"No seed was given, so this run used --random-seed {seed}.")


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
