"""Every public feature, at a usual size and at ten times that, on one thread.

Name some jobs, or the starts of their names, to time only those. It marks with "!" a job whose time
or memory grows by more than 15 times, or which passes 1 GB.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.common import revisions
from benchmarks.common.tables import markdown
from benchmarks.speed.jobs import JOBS
from benchmarks.speed.measuring import Cost

MOST_GROWTH, MOST_GB = 15, 1.0
_LEAST_SECONDS, _LEAST_GB = 0.02, 0.02  # below these, a growth says nothing
_LIMIT = 60  # CPU seconds, for one size of one job
_CLOCK_TICK = 0.004  # seconds; a quicker job can read as 0

Costs = dict[str, list[Cost | str]]  # at both sizes; a text says why there is none


def measure(names: Sequence[str], library: Path = revisions.ROOT, limit: int = _LIMIT) -> Costs:
    module = "benchmarks.speed.measuring"
    lines = revisions.run_module(module, str(limit), *names, library=library).splitlines()
    return {
        name: [own if isinstance(own, str) else Cost(*own) for own in json.loads(line)]
        for name, line in zip(names, lines, strict=True)
    }


def growths(usual: Cost, large: Cost) -> tuple[float, float]:
    """Of the time, and of the memory that the work adds."""
    return large.cpu / max(usual.cpu, _LEAST_SECONDS), large.added / max(usual.added, _LEAST_GB)


def details(costs: Costs, others: Costs | None = None) -> str:
    header = ["Job", "CPU s", "At 10n", "Wall s", "Peak GB", "Time grows", "Memory grows"]
    rows = []
    for name, (usual, large) in costs.items():
        if isinstance(usual, str) or isinstance(large, str):
            rows.append([name, usual if isinstance(usual, str) else large])
            continue
        grows = growths(usual, large)
        mark = " !" if max(grows) > MOST_GROWTH or large.peak > MOST_GB else ""
        row = [name + mark, *(f"{v:.2f}" for v in (usual.cpu, large.cpu, large.wall, large.peak))]
        row += [f"{growth:.1f}" for growth in grows]
        for ours, theirs in zip((usual, large), others[name], strict=True) if others else ():
            row.append(
                theirs
                if isinstance(theirs, str)
                else f"{theirs.cpu / max(ours.cpu, _CLOCK_TICK):.2f}"
            )
        rows.append(row)
    return markdown(header + (["Speed over the other's", "At 10n"] if others else []), rows)


def width() -> str:
    costs, rows = measure(list(JOBS)), []
    print(details(costs), end="\n\n")
    for name, (usual, large) in costs.items():
        if isinstance(usual, str) or isinstance(large, str):
            rows.append([JOBS[name].title, JOBS[name].usual, "", "failed", ""])
            continue
        mark = "†" if max(growths(usual, large)) > MOST_GROWTH else ""
        cells = f"{usual.cpu:.2f}", f"{large.cpu:.2f}{mark}", f"{large.peak:.1f}"
        rows.append([JOBS[name].title, f"{JOBS[name].usual:,}", *cells])
    return markdown(["Job", "n", "Seconds", "At 10n", "GB at 10n"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed.width", description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help=", ".join(JOBS))
    parser.add_argument("--against", metavar="REVISION", help="a git revision, or a checkout")
    parser.add_argument("--limit", type=int, default=_LIMIT, help="CPU seconds for one measurement")
    args = parser.parse_args()
    if not (names := [name for name in JOBS if name.startswith(tuple(args.names))]):
        parser.error("No job has such a name.")
    costs = measure(names, limit=args.limit)
    others = args.against and measure(names, revisions.checkout(args.against), args.limit)
    print(details(costs, others))


if __name__ == "__main__":
    main()
