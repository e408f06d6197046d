"""Section 5: 162 scenarios x 100 data sets x 10,000 iterations, judged under 11 priors.

Each finished scenario is saved, and a later run with the same folder carries on from there.
"""

import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path

import common
import pandas as pd
import scenarios
from scenarios import SCENARIOS, Scenario
from study_tables import show_tables


@contextmanager
def workers(cores: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Give local processes, or a Dask cluster whose workers have pymc_heredity."""
    if scheduler is None:
        with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
            yield pool
        return
    from distributed import Client

    with Client(scheduler) as client, client.get_executor(pure=False) as pool:
        for module in (common, scenarios):
            client.upload_file(module.__file__)
        yield pool


def run_missing(pool: Executor, paths: dict[Scenario, Path], jumps: str, repeats: int) -> None:
    """Run the scenarios that have no file yet."""
    start = time.perf_counter()
    futures = {
        pool.submit(scenarios.run, scenario, jumps, repeats): path
        for scenario, path in paths.items()
        if not path.exists()
    }
    try:
        for done, future in enumerate(as_completed(futures), 1):
            # A run that is killed must not leave half a file under the final name.
            partial = futures[future].with_suffix(".partial")
            future.result().to_csv(partial, index=False)
            partial.replace(futures[future])
            print(f"{done} of {len(futures)}", end="\r", file=sys.stderr)
    finally:
        for future in futures:
            future.cancel()
    minutes = (time.perf_counter() - start) / 60
    print(f"{jumps} jumps: ran {len(futures)} of {len(paths)} scenarios in {minutes:.1f} minutes")


def main() -> None:
    """Run what is left of the study, and print its tables."""
    parser = common.new_parser(__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/study"), help="folder for results")
    parser.add_argument("--jumps", nargs="+", choices=common.JUMPS, default=list(common.JUMPS))
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--cores", type=int, help="local processes; by default one per CPU")
    where.add_argument("--scheduler", help="the address of a Dask scheduler")
    arguments = parser.parse_args()
    chosen, repeats = SCENARIOS, 100
    if arguments.quick:
        chosen, repeats = [x for x in SCENARIOS if x[:3] == (1040, 4, "equal")], 2
    arguments.out.mkdir(parents=True, exist_ok=True)
    tables = []
    with workers(arguments.cores, arguments.scheduler) as pool:
        for jumps in arguments.jumps:
            names = ("_".join(map(str, [jumps, repeats, *scenario])) for scenario in chosen)
            paths = {
                x: arguments.out / f"{name}.csv" for x, name in zip(chosen, names, strict=True)
            }
            run_missing(pool, paths, jumps, repeats)
            tables += map(pd.read_csv, paths.values())
    show_tables(pd.concat(tables, ignore_index=True))


if __name__ == "__main__":
    main()
