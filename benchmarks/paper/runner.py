"""Running a long reproduction in parts, each saved as it ends, so that a stopped run carries on."""

import argparse
import multiprocessing
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from pathlib import Path

import pandas as pd


def add_options(parser: argparse.ArgumentParser, out: str, *, cluster: bool = False) -> None:
    """Add ``--out`` and ``--cores``, and with `cluster` its alternative ``--scheduler``."""
    parser.add_argument("--out", type=Path, default=Path(out), help="folder for results")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--cores", type=int, help="local processes; by default one per CPU")
    if cluster:
        where.add_argument("--scheduler", help="the address of a Dask scheduler")


def local_pool(cores: int | None) -> Executor:
    """Start fresh processes: a fork of one with threads can hang."""
    return ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"))


def run_parts(
    pool: Executor, out: Path, parts: Mapping[str, Callable[[], pd.DataFrame]], label: str
) -> pd.DataFrame:
    """Run the parts that have no file in `out` yet, and give the rows of all."""
    start = time.perf_counter()
    out.mkdir(parents=True, exist_ok=True)
    paths = {out / f"{name}.csv": part for name, part in parts.items()}
    futures = {pool.submit(part): path for path, part in paths.items() if not path.exists()}
    try:
        for done, future in enumerate(as_completed(futures), 1):
            # A run that is killed must not leave half a file under the final name.
            unfinished = futures[future].with_suffix(".partial")
            future.result().to_csv(unfinished, index=False)
            unfinished.replace(futures[future])
            print(f"{done} of {len(futures)}", end="\r", file=sys.stderr)
    finally:
        for future in futures:
            future.cancel()
    minutes = (time.perf_counter() - start) / 60
    print(f"Ran {len(futures)} of {len(paths)} {label} in {minutes:.1f} minutes")
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)
