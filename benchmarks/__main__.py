"""Answer one question, and write its tables into the docs. Most need the `peers` extra.

Finished runs are kept in each folder's results.jsonl, so a study can be stopped at any time.
Each carries a hash of the code that made it, and is run again if that has changed.
Take timings on a quiet machine.
"""

import argparse
import importlib
import warnings
from pathlib import Path

from benchmarks.common import study
from benchmarks.common.tables import write_table

QUESTIONS = sorted(path.parent.name for path in Path(__file__).parent.glob("*/report.py"))


def main() -> None:
    answers = (f"  {q}: {importlib.import_module(f'benchmarks.{q}').__doc__}" for q in QUESTIONS)
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["questions:", *answers]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("question", choices=QUESTIONS)
    parser.add_argument("parts", nargs="*", help="the tables to make; all by default")
    parser.add_argument("--workers", type=int, help="runs at once")
    parser.add_argument("--device", default="cpu", help="the docs keep only the CPU's tables")
    args = parser.parse_args()
    study.OPTIONS.update(workers=args.workers, device=args.device)
    warnings.simplefilter("ignore")  # the rivals have many

    report = importlib.import_module(f"benchmarks.{args.question}.report")
    parts = {part.__name__: part for part in report.PARTS}
    if unknown := set(args.parts) - set(parts):
        parser.error(f"{args.question} has no part {unknown.pop()!r}, only {', '.join(parts)}")
    for name in args.parts or parts:
        print(f"{name}\n{(table := parts[name]())}\n", flush=True)
        if args.device == "cpu":
            write_table(report.PAGES, name, table)


if __name__ == "__main__":
    main()
