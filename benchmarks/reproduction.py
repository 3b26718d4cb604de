"""Run the papers' experiments, and write docs/reproduction.md. Stop and restart it at any time.

Several copies with different filters can share the results file.
"""

import argparse
from pathlib import Path

import torch

import reproduction_plan as plan
from reproduction_report import write_report
from saea_torch.study.trials import Trial, read_records, run_trials

RESULTS = Path(__file__).with_name("results") / "reproduction.jsonl"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=plan.PARTS, default=list(plan.PARTS))
    parser.add_argument("--methods", nargs="+", help="with their variants")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--dims", nargs="+", type=int)
    parser.add_argument("--seeds", type=int, help="default: 5 up to 30 variables, otherwise 3")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    cells = [
        (plan.run_for(cell), cell.build())
        for part in args.parts
        for cell in plan.PARTS[part]()
        if (not args.methods or cell.method.split()[0].rstrip(",") in args.methods)
        and (not args.problems or cell.problem in args.problems)
        and (not args.dims or cell.dim in args.dims)
    ]
    trials = [
        Trial(c.method, plan.VARIANTS.get(c.method, c.method), c.problem, problem, c.evals, seed)
        for seed in range(args.seeds or 20)  # seed by seed, so that a partial study is even
        for c, problem in cells
        if args.seeds or seed < c.seeds
    ]
    for record in run_trials(trials, args.results, lambda trial: [1000], device=args.device):
        print(*list(record.values())[:7], flush=True)
    if args.results == RESULTS:
        write_report(read_records(RESULTS))


if __name__ == "__main__":
    main()
