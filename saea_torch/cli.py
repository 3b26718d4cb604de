"""The `saea-torch` command."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import saea_torch as st
from saea_torch import _checks


def main(argv: Sequence[str] | None = None) -> int:
    with suppress(AttributeError):  # a pipe on Windows cannot encode every name
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        return args.action(args)
    except KeyboardInterrupt as error:
        if hasattr(error, "result"):
            print(error.result)
        return 130
    except Exception as error:
        if hasattr(error, "result"):  # it came from within the run, so its traceback matters
            print(error.result)
        elif isinstance(error, ValueError | TypeError | OSError | ImportError):
            parser.exit(2, f"saea-torch: error: {error}\n")
        raise


def _run(args: argparse.Namespace) -> int:
    fun, bounds = _user_function(args) if ":" in args.problem else _built_in(args)
    passed_on = (
        "max_evals",
        "seed",
        "device",
        "workers",
        "timeout",
        "on_error",
        "checkpoint",
        "retries",
    )
    options = {name: getattr(args, name) for name in passed_on}
    result = st.minimize(fun, bounds, args.method, n_objectives=args.objectives, **options)
    print(result)
    return 0 if result.success else 1


def _built_in(args: argparse.Namespace) -> tuple[Any, Any]:
    problem = st.problems.get(args.problem, args.dim, shift=args.shift)
    return problem, _bounds(args.bounds, problem.dim)


def _user_function(args: argparse.Namespace) -> tuple[Any, Any]:
    module, _, name = args.problem.rpartition(":")
    folder, module = os.path.split(module.removesuffix(".py"))
    sys.path.insert(0, os.path.abspath(folder))
    members = vars(importlib.import_module(module))
    if name not in members:
        public = [key for key, value in members.items() if callable(value) and key[0] != "_"]
        raise ValueError(_checks.unknown(f"function in {module}", name, public))
    if args.shift is not None:
        raise ValueError("--shift is only for the built-in functions.")
    if (
        not hasattr(members[name], "bounds")
        and len(args.bounds) < 2
        and not (args.bounds and args.dim)
    ):
        raise ValueError("Give --dim N --bounds LOW HIGH, or --bounds once for each variable.")
    return members[name], _bounds(args.bounds, args.dim)


def _bounds(pairs: list[list[float]], dim: int | None) -> list[list[float]] | None:
    if len(pairs) > 1 and dim not in (None, len(pairs)):
        raise ValueError(f"There are {dim} variables, but --bounds is given {len(pairs)} times.")
    if len(pairs) == 1:
        return pairs * _checks.count("--dim", dim, limit=1000)
    return pairs or None


def _show(args: argparse.Namespace) -> int:
    result = st.load(args.file)
    print(result)
    for flag, path in (("--csv", args.csv), ("--report", args.report)):
        if path is not None and os.path.exists(path) and os.path.samefile(path, args.file):
            raise ValueError(f"{flag} would overwrite the run file.")
    if args.csv is not None:
        result.history.to_csv(args.csv)
    if args.report is not None:
        from saea_torch.report import page

        text = page(result, os.path.basename(args.file))
        Path(args.report).write_text(text, encoding="utf-8", errors="backslashreplace")
    return 0


def _bench(args: argparse.Namespace) -> int:
    from saea_torch.bench.report import print_report

    models = [_checks.count("--models", count, 2) for count in args.models]
    evals = _checks.count("--max-evals", args.max_evals, 80)
    return 0 if print_report(args.device, models, args.dim, evals) else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="saea-torch", description=st.__doc__)
    parser.add_argument("--version", action="version", version=st.__version__)
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser("run", help="minimise a built-in problem or your own function")
    run.set_defaults(action=_run)
    run.add_argument("problem", help="a name such as truss or ackley, or module:function")
    run.add_argument("--dim", type=int, help="the number of variables")
    run.add_argument(
        "--bounds",
        nargs=2,
        type=float,
        action="append",
        default=[],
        metavar=("LOW", "HIGH"),
        help="once for all variables, or once for each",
    )
    run.add_argument("--shift", type=int, help="a seed that moves a classic function's minimum")
    run.add_argument("--objectives", type=int, help="how many numbers the function returns")
    run.add_argument("--method", default="auto")
    run.add_argument("--seed", type=int)
    run.add_argument("--workers", type=int, help="evaluations at once")
    run.add_argument("--timeout", type=float, help="seconds after which an evaluation has failed")
    run.add_argument("--on-error", choices=["raise", "skip"], default="raise")
    run.add_argument("--retries", type=int, default=0, help="after an error or a timeout")
    run.add_argument("--checkpoint", help="a run file, to resume from and to write to")

    show = commands.add_parser("show", help="print the result so far in a run file")
    show.set_defaults(action=_show)
    show.add_argument("file")
    show.add_argument("--csv", help="also write every evaluation to this file")
    show.add_argument("--report", help="also write the result, with plots, to this HTML file")

    bench = commands.add_parser("bench", help="check the kernels, and time the GPU and the CPU")
    bench.set_defaults(action=_bench)
    bench.add_argument("--models", nargs="+", type=int, default=[50, 200, 500, 2000])
    bench.add_argument("--dim", type=int, default=50)

    for command in (run, bench):
        command.add_argument("--max-evals", type=int, default=1000, help="the budget")
        command.add_argument("--device", default="auto", help="auto, cpu or cuda")
    return parser
