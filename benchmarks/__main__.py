"""Answer one question, and write its tables into docs/evidence. Most need the `peers` extra.

Take timings on a quiet machine. `python -m benchmarks quality --help` has that one's options.
"""

import argparse
import importlib
import sys
import warnings

from benchmarks.common import revisions, study
from benchmarks.common.tables import write_table

QUESTIONS = ("papers", "quality", "speed", "reliability")
# Sections of the quality page that make their own runs, and the folder of each.
SECTIONS = {"robust": "robust", "importance": "importance", "stderr": "quality"}


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore")  # the rivals have many
    if arguments[:1] == ["quality"] and not SECTIONS.keys() & arguments[1:2]:
        return importlib.import_module("benchmarks.quality.command").main(arguments[1:])

    parser = _parser()
    args = parser.parse_args(arguments)
    study.OPTIONS.update(workers=args.workers, device=args.device, again=args.again)
    folder = SECTIONS[args.parts.pop(0)] if args.question == "quality" else args.question
    report = importlib.import_module(f"benchmarks.{folder}.report")
    parts = {part.__name__: part for part in report.PARTS}
    if unknown := set(args.parts) - set(parts):
        parser.error(f"There is no table {unknown.pop()!r}, only {', '.join(parts)}.")
    for name in args.parts or parts:
        table = parts[name]()
        if folder != "papers":  # whose stored runs name their own commits
            table += f"\n\nMeasured at {revisions.commit()}."
        print(f"{name}\n{table}\n", flush=True)
        if args.device == "cpu":
            write_table(report.PAGES, name, table)


def _parser() -> argparse.ArgumentParser:
    lines = [f"  {q}: {importlib.import_module(f'benchmarks.{q}').__doc__}" for q in QUESTIONS]
    lines += [f"  quality {name}: a section of that page" for name in SECTIONS]
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["questions:", *lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("question", choices=QUESTIONS)
    parser.add_argument("parts", nargs="*", help="the tables to make; all by default")
    parser.add_argument("--workers", type=int, help="runs at once")
    parser.add_argument("--again", action="store_true", help="rerun what other commits recorded")
    parser.add_argument("--device", default="cpu", help="the docs keep only the CPU's tables")
    return parser


if __name__ == "__main__":
    main(sys.argv[1:])
