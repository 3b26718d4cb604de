"""Run the default on some suites, print how it compares, and bring the page's tables up to date.

With no name it takes every suite but the frozen one, which is run once, when all tuning is over.
Finished runs are kept in records.jsonl, so it can be stopped and started again.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Iterator

from benchmarks.common import revisions
from benchmarks.common.tables import write_table
from benchmarks.quality import report, runner, store
from benchmarks.quality.ours import DEFAULT
from benchmarks.quality.store import Key
from benchmarks.quality.suites import SUITES, cases


def main(arguments: list[str]) -> None:
    args = _parser().parse_args(arguments)
    names = args.suites or [name for name in SUITES if name != "frozen"]
    if unknown := set(names) - set(SUITES):
        raise SystemExit(f"There is no suite {unknown.pop()!r}, only {', '.join(SUITES)}.")
    if not args.no_runs:
        _run(names, args)
    for name in names:
        for text in report.details(name, args.of, args.each):
            print(text, end="\n\n")
    for table in report.FROM_THE_STORE:
        write_table(report.PAGES, table.__name__, table())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks quality", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", help=", ".join(SUITES))
    add("--seeds", type=int, help="how many; each suite has a usual number")
    add("--all", action="store_true", help="also the cases that are left out to save time")
    add("--again", action="store_true", help="run anew what another commit has recorded")
    add("--against", metavar="REVISION", help="also run the default of this git revision")
    add("--also", nargs="+", default=[], metavar="METHOD", help="such as 'without basins'")
    add("--rivals", action="store_true", help="also make the rivals' missing runs")
    add("--no-runs", action="store_true", help="only read the records")
    add("--of", default=DEFAULT, metavar="METHOD", help="the one that is compared with the rest")
    add("--each", action="store_true", help="print each problem's ratios")
    add("--workers", type=int, default=1, help="runs at once")
    return parser


def _run(names: list[str], args: argparse.Namespace) -> None:
    stored = store.read()
    wanted = [key for name in names for key in _our_keys(name, args)]
    stale = [k for k in wanted if k in stored and not revisions.is_current(stored[k]["commit"])]
    if stale and not args.again:
        print(f"{len(stale)} records are not of today's library. --again runs them anew.\n")
    missing = [key for key in wanted if key not in stored] + (stale if args.again else [])
    if args.rivals:
        missing += [key for name in names for key in _missing_rivals_keys(name, stored)]
    runner.run_all(missing, args.workers)

    if args.against:
        label = store.at_revision(DEFAULT, revisions.short_name(args.against))
        theirs = [key._replace(method=label) for key in wanted if key.method == DEFAULT]
        if missing := [key for key in theirs if key not in stored]:
            runner.run_all(missing, args.workers, revisions.checkout(args.against))


def _our_keys(name: str, args: argparse.Namespace) -> Iterator[Key]:
    """Seed by seed, so that a suite that is cut short has every problem for its first seeds."""
    suite = SUITES[name]
    for seed in suite.seeds[: args.seeds or suite.usual_seeds]:
        for case in cases(name).values():
            if args.all or not case.is_extra:
                for method in dict.fromkeys([DEFAULT, *case.variants, *args.also]):
                    yield Key(name, case.name, method, case.budget, seed)


def _missing_rivals_keys(name: str, stored: Iterable[Key]) -> Iterator[Key]:
    """A rival that has enough seeds already, whichever they are, needs no more."""
    done = defaultdict(set)
    for key in stored:
        done[key.suite, key.problem, key.method, key.budget].add(key.seed)
    seeds = SUITES[name].seeds
    for case in cases(name).values():
        for rival, count in case.rivals.items():
            run = name, case.name, rival, case.budget
            lacking = max(0, min(count, len(seeds)) - len(done[run]))
            yield from [Key(*run, seed) for seed in seeds if seed not in done[run]][:lacking]
