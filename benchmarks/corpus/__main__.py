"""Run the test part in steps: the rivals, today's default, or the tables of the complete seeds.

A step can be stopped at any time, and goes on from its records.
"""

import argparse
import warnings

from benchmarks.common import study
from benchmarks.corpus import plan, report


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.corpus", description=__doc__)
    parser.add_argument("steps", nargs="+", choices=["rivals", "auto", "tables"])
    parser.add_argument("--seeds", type=int, help="run only the first so many")
    parser.add_argument("--workers", type=int, help="runs at once")
    args = parser.parse_args()
    study.OPTIONS.update(workers=args.workers)
    warnings.simplefilter("ignore")  # the rivals have many

    if "rivals" in args.steps:
        plan.run_rivals(plan.SEEDS[: args.seeds])
    if "auto" in args.steps:
        plan.run_ours(plan.SEEDS[: args.seeds])
    if "tables" in args.steps:
        for table in report.OF_THE_TEST_PART:
            print(f"{table.__name__}\n{table()}\n", flush=True)


if __name__ == "__main__":
    main()
