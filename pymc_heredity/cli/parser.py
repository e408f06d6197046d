"""The commands and their flags. A released flag never changes."""

import argparse
import os
from typing import Any, NoReturn

from pymc_heredity._version import __version__
from pymc_heredity.families import FAMILIES

PROGRAM = "pymc-heredity"

_FIT_EXAMPLE = f'example: {PROGRAM} fit ozone.csv "ozone ~ ." --degree 2 --report ozone.html'
# A shell leaves the ~ of --out=~/result.nc as it is.
_FILE: dict[str, Any] = {"metavar": "FILE", "type": os.path.expanduser}
_RESULT: dict[str, Any] = _FILE | {"metavar": "RESULT"}


class UsageError(Exception):
    """A command line that cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would break when a flag is added. A flag that is not given is absent, so
        # that the defaults stay those of the functions.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    """Describe the command line."""
    parser = _Parser(
        prog=PROGRAM,
        description="Find which main effects, powers and interactions matter in a regression.",
        epilog=_FIT_EXAMPLE,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, job: str, arguments: str, **options: Any) -> argparse.ArgumentParser:
        usage, description = f"%(prog)s {arguments}", f"{job[0].upper()}{job[1:]}."
        return commands.add_parser(name, help=job, description=description, usage=usage, **options)

    command("demo", "analyse the ozone data", "")
    _fit(command("fit", "analyse a table", "FILE FORMULA [options]", epilog=_FIT_EXAMPLE))
    _predict(command("predict", "predict new rows from a saved result", "RESULT FILE [options]"))
    report = command("report", "write a saved result up in HTML", "RESULT [--out FILE]")
    report.add_argument("result", **_RESULT, help="a result saved by fit --out")
    report.add_argument("--out", **_FILE, help="write here, and not to stdout")
    _follow_up(command("follow-up", "choose the next runs of an experiment", "RESULT [options]"))
    _optimum(command("optimum", "find the best settings", "RESULT [RESULT ...] [options]"))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", **_FILE, help="a CSV, TSV, xlsx, xls, ods or Parquet file, plain or compressed"
    )
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ ." or "log(y) ~ a*b"')

    add = parser.add_argument_group("output").add_argument
    add("--out", **_FILE, help="save the result as NetCDF, for the other commands")
    add("--report", **_FILE, help="write an HTML report")
    add("--json", action="store_true", help="print one JSON object in place of the summary")

    add = parser.add_argument_group("model").add_argument
    add("--degree", type=int, metavar="N", help="try all powers and interactions up to this order")
    add("--experiment", action="store_true", help="take the defaults for a designed experiment")
    add("--block", metavar="COLUMN", help="an experiment's blocks")
    add("--flexible", action="store_true", help="let the data choose curves, noise and sparsity")
    add(
        "--smooth",
        action="append",
        nargs="?",
        const=True,
        metavar="NAMES",
        help="let these predictors bend, as in a,b; by itself, all of them",
    )
    add("--variance", metavar="KIND", help="constant (the default) or fitted")
    add("--heredity", metavar="RULE", help="strong (the default) or weak")
    add("--base", action="append", metavar="TERMS", help="keep in every model, as in a,b,a:b")
    add("--exclude", action="append", metavar="TERMS", help="leave out, with their descendants")
    add("--max-size", type=int, metavar="N", help="the most terms in a model, besides the base")
    add(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="form products of the raw predictors",
    )
    add(
        "--prior",
        help="on models: HUP, HIP, HOP, HLP, HTP, EPP or a MixturePrior; by default 'HOP(1,ch)'",
    )
    add(
        "--coef-prior",
        metavar="PRIOR",
        help="Intrinsic (the default), GPrior, ZellnerSiow, HyperG, HyperGN or Robust",
    )
    add("--family", metavar="NAME", help=f"{FAMILIES[0]} (the default), {', '.join(FAMILIES[1:])}")
    add("--link", metavar="NAME", help="by default the family's own")
    add("--weights", metavar="COLUMN", help="precision weights")
    add("--offset", metavar="COLUMN", help="a known part of the linear predictor")
    add("--trials", metavar="COLUMN", help="the trials behind a binomial response")

    add = parser.add_argument_group("search").add_argument
    add("--method", metavar="NAME", help="auto (the default), exact or mcmc")
    add("--precision", type=float, metavar="ERROR", help="the Monte Carlo error to reach (0.01)")
    add("--draws", type=int, metavar="N", help="draws to keep from each chain")
    add("--tune", type=int, metavar="N", help="draws to discard before them")
    add("--chains", type=int, metavar="N", help="independent chains")
    add("--thin", type=_number_or_word, metavar="N", help="jumps per draw, or auto (the default)")
    add("--cores", type=int, metavar="N", help="threads; the result does not depend on it")
    add("--random-seed", "--seed", type=int, metavar="N", help="by default picked and recorded")
    _reading(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", **_RESULT, help="a result saved by fit --out")
    add("file", **_FILE, help="the new rows, with the predictors' columns")
    add("--out", **_FILE, help="write the CSV here, and not to stdout")
    add(
        "--using",
        type=_number_or_word,
        metavar="MODELS",
        help="average (the default), best, median, a number of top models, or terms as in a,b,a:b",
    )
    add("--prob", type=float, metavar="P", help="the interval's probability; by default 0.95")
    add("--interval", metavar="KIND", help="prediction (the default), mean or none")
    add("--weights", metavar="COLUMN", help="by default the column that the fit used")
    add("--offset", metavar="COLUMN", help="by default the column that the fit used")
    add("--trials", metavar="COLUMN", help="by default the column that the fit used")
    add("--times", type=_numbers, metavar="T", help="give survival curves, as at 30,90,365")
    _reading(parser)


def _follow_up(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", **_RESULT, help="a result saved by fit --out")
    add("--runs", type=int, metavar="N", help="how many; by default 4")
    add("--candidates", **_FILE, help="the runs to choose from; by default the factors' levels")
    add("--random-seed", "--seed", type=int, metavar="N", help="by default picked and printed")
    add("--out", **_FILE, help="write the run sheet here, and not to stdout")
    _reading(parser)


def _optimum(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", **_RESULT, nargs="+", help="results saved by fit --out, one for each response")
    add(
        "--goal",
        action="append",
        help="maximize (the default), minimize, a target, or limits as in 2..5, 80.. or ..5; "
        "with several results, limits for each in turn",
    )
    add(
        "--bounds",
        action="append",
        metavar="NAME=VALUES",
        help="as in temp=150..180, time=30 or tool=A,B; by default the region explored",
    )
    add("--prob", type=float, metavar="P", help="the intervals' probability; by default 0.9")
    add("--json", action="store_true", help="print one JSON object in place of the text")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE", "Each is detected unless given.").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--sep", metavar="CHAR", help="the separator, such as ';' or tab")
    add("--decimal", metavar="CHAR", help="the decimal mark, '.' or ','")
    add("--header", type=int, metavar="ROW", help="the row with the columns' names, from 1")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write numbers as in 30,90,365, not {text!r}") from None


def _number_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text
