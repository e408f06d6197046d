"""Section 5: 162 scenarios x 100 data sets x 10,000 iterations, judged under 11 priors.

Each finished scenario is saved, and a later run with the same folder carries on from there.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial

import common
import pandas as pd
import runner
import scenarios
from study_tables import show_tables


@contextmanager
def workers(cores: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Give local processes, or a Dask cluster whose workers have pymc_heredity."""
    if scheduler is None:
        with runner.local_pool(cores) as pool:
            yield pool
        return
    from distributed import Client

    with Client(scheduler) as client, client.get_executor(pure=False) as pool:
        for module in (common, scenarios):
            client.upload_file(module.__file__)
        yield pool


def main() -> None:
    """Run what is left of the study, and print its tables."""
    parser = common.new_parser(__doc__)
    runner.add_options(parser, "build/study", cluster=True)
    parser.add_argument("--jumps", nargs="+", choices=common.JUMPS, default=list(common.JUMPS))
    arguments = parser.parse_args()
    chosen, repeats = scenarios.SCENARIOS, 100
    if arguments.quick:
        chosen, repeats = [x for x in chosen if x[:3] == (1040, 4, "equal")], 2
    tables = []
    with workers(arguments.cores, arguments.scheduler) as pool:
        for jumps in arguments.jumps:
            parts = {
                "_".join(map(str, [jumps, repeats, *x])): partial(scenarios.run, x, jumps, repeats)
                for x in chosen
            }
            label = f"scenarios with the {jumps} jumps"
            tables.append(runner.run_parts(pool, arguments.out, parts, label))
    show_tables(pd.concat(tables, ignore_index=True))


if __name__ == "__main__":
    main()
