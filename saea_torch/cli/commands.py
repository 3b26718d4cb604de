"""The `saea-torch` command."""

import argparse
import atexit
import gc
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import saea_torch as st
from saea_torch import _checks
from saea_torch.storage.text import saving

_YOUNG_OBJECTS = 100_000  # between two garbage collections
_PASSED_ON = (
    *("method", "max_evals", "seed", "device", "workers", "timeout", "on_error", "retries"),
    *("checkpoint", "on_change"),
)


def main(argv: Sequence[str] | None = None) -> int:
    with suppress(AttributeError):  # a pipe on Windows cannot encode every name
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if argv is None:  # collections would walk through all that torch and SciPy make on import
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            if argv is None:  # it is the program, and not called by one
                warnings.showwarning = _plainly(warnings.showwarning)
            return args.action(args)
    except KeyboardInterrupt as error:
        if hasattr(error, "result"):
            print(error.result)
        return 130
    except Exception as error:
        if hasattr(error, "result"):
            print(error.result)
        if _is_a_usage_error(error):
            parser.exit(2, f"saea-torch: error: {error}\n")
        raise


def _is_a_usage_error(error: Exception) -> bool:
    """Whether its message says it all. An error in the user's function needs its traceback."""
    from saea_torch.formulation.outputs.by_position import OutputShapeError

    if not hasattr(error, "result"):  # no run had begun
        return isinstance(error, ValueError | TypeError | OSError | ImportError) or hasattr(
            error, "speaks_for_itself"
        )
    return isinstance(error, OutputShapeError | st.RunFileError) or hasattr(
        error, "speaks_for_itself"
    )


def _plainly(usual: Callable[..., None]) -> Callable[..., None]:
    """A notice to the user needs no line of code."""

    def show(message: Any, category: type, *rest: Any) -> None:
        if category is UserWarning:
            print(f"saea-torch: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest)

    return show


def _run(args: argparse.Namespace) -> int:
    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    if _is_a_problem_file(args.problem):
        if args.bounds or (args.dim, args.shift, args.objectives) != (None,) * 3:
            raise ValueError("A problem file states its own variables and outputs.")
        result = _problem_file(args.problem).minimize(**options)
    else:
        fun, bounds = _user_function(args) if ":" in args.problem else _built_in(args)
        result = st.minimize(fun, bounds, n_objectives=args.objectives, **options)
    print(result)
    return 0 if result.success else 1


def _is_a_problem_file(name: str) -> bool:
    return name.lower().endswith(".toml")


def _problem_file(name: str) -> Any:
    from saea_torch.cli.problem_file import read_problem

    return read_problem(name)


def _ask(args: argparse.Namespace) -> int:
    from saea_torch.cli import lab

    count = None if args.n is None else _checks.count("-n", args.n, 0)
    problem = _problem_file(args.file)
    _refuse_own_files("--sheet", args.sheet, problem.own_files)
    with closing(problem.run_by_hand(proposes=True)) as run:
        print(lab.ask(run, count, Path(args.sheet).expanduser()))
    return 0


def _tell(args: argparse.Namespace) -> int:
    from saea_torch.cli import lab

    with closing(_problem_file(args.file).run_by_hand(proposes=False)) as run:
        print(lab.tell(run, Path(args.sheet), args.anyway), run.result(), sep="\n")
    return 0


def _check(args: argparse.Namespace) -> int:
    from saea_torch.cli import trying
    from saea_torch.cli.exporting import result_of

    is_sound = trying.check(problem := _problem_file(args.file))
    if (run_file := problem.options["checkpoint"]).is_file() and run_file.stat().st_size:
        result_of(problem, args.on_change)  # it refuses what `run` would
    return 0 if is_sound else 1


def _export(args: argparse.Namespace) -> int:
    from saea_torch.cli.exporting import export

    print(export(_problem_file(args.file), Path(args.folder).expanduser(), args.id, args.on_change))
    return 0


def _verify(args: argparse.Namespace) -> int:
    """It ends with 1 if the samples show that the yield is under `min_yield`."""
    from saea_torch.cli.exporting import result_of

    problem = _problem_file(args.file)
    if "scatter" not in problem.options:
        raise ValueError(f"{problem.path} has no [scatter], so there is no yield to verify.")
    overrides = {} if args.workers is None else {"workers": args.workers}
    result = result_of(problem, args.on_change)
    print(check := problem.verify(result, args.samples, args.seed, **overrides))
    return int(check.interval[1] < problem.options.get("min_yield", 0))


def _predict(args: argparse.Namespace) -> int:
    from saea_torch.cli.predicting import predict

    return predict(args)


def _built_in(args: argparse.Namespace) -> tuple[Any, Any]:
    problem = st.problems.get(args.problem, args.dim, shift=args.shift)
    return problem, _bounds(args.bounds, problem.dim)


def _user_function(args: argparse.Namespace) -> tuple[Any, Any]:
    from saea_torch.cli.problem_file import find_function

    function = find_function(args.problem, Path())
    if args.shift is not None:
        raise ValueError("--shift is only for the built-in functions.")
    if not hasattr(function, "bounds") and len(args.bounds) < 2 and not (args.bounds and args.dim):
        raise ValueError("Give --dim N --bounds LOW HIGH, or --bounds once for each variable.")
    return function, _bounds(args.bounds, args.dim)


def _bounds(pairs: list[list[float]], dim: int | None) -> list[list[float]] | None:
    if len(pairs) > 1 and dim not in (None, len(pairs)):
        raise ValueError(f"There are {dim} variables, but --bounds is given {len(pairs)} times.")
    if len(pairs) == 1:
        return pairs * _checks.count("--dim", dim, limit=1000)
    return pairs or None


def _reader(args: argparse.Namespace) -> tuple[Any, list[Any], Callable[[], Any]]:
    """The run file, the files that no output may overwrite, and what reads the result."""
    if not _is_a_problem_file(args.file):
        return args.file, [args.file], partial(st.load, args.file)
    from saea_torch.cli.exporting import result_of

    problem = _problem_file(args.file)
    read = partial(result_of, problem, args.on_change)
    return problem.options["checkpoint"], problem.own_files, read


def _watch(args: argparse.Namespace) -> int:
    from saea_torch.plots.report.server import Watcher

    port = _checks.count("--port", args.port, 0, 65535)
    run_file, _, read = _reader(args)
    if not _is_a_problem_file(args.file):  # a problem file's run may not have begun
        read()
    with Watcher(run_file, read, os.path.basename(args.file), port) as server:
        print(f"Watching {args.file} at {server.url} (Ctrl-C ends this, not the run).", flush=True)
        server.serve_forever()
    return 0


def _show(args: argparse.Namespace) -> int:
    from saea_torch.storage.sheets.writing import is_an_export

    _, own, read = _reader(args)
    print(result := read())
    if args.csv is not None:
        _refuse_own_files("--csv", args.csv, own)
        if args.csv.lower().endswith((".xlsx", ".xlsm", ".xls")):
            raise ValueError("--csv writes text, so its file should end in .csv.")
        old, new = _earlier_copy("--csv", args.csv, is_an_export), result.history._as_csv()
        if not set(old.splitlines()) <= set(new.splitlines()):  # it may have been edited
            saving.keep_a_copy(args.csv, old)
        saving.save(args.csv, new, old)
    if args.surrogate is not None:
        _refuse_own_files("--surrogate", args.surrogate, own)
        result.surrogate("all").save(args.surrogate)
    if args.report is not None:
        from saea_torch.plots.report import is_a_report, page

        _refuse_own_files("--report", args.report, own)
        old = _earlier_copy("--report", args.report, is_a_report)
        text = page(result, os.path.basename(args.file))
        saving.save(args.report, text.encode(errors="backslashreplace"), old)
    return 0


def _refuse_own_files(flag: str, path: str, own: list[Any]) -> None:
    if any(Path(path).expanduser().resolve() == Path(file).resolve() for file in own):
        raise ValueError(f"{flag} would overwrite the run file, the problem file or its x0.")


def _earlier_copy(flag: str, path: str, is_ours: Callable[[bytes], bool]) -> bytes:
    if (old := saving.present(path)) and not is_ours(old):
        raise ValueError(f"{flag} would overwrite {path}, which holds other things. Name another.")
    return old


def _bench(args: argparse.Namespace) -> int:
    from saea_torch.cli.bench.report import Plan, print_report

    usual = (
        Plan([], 10, 240, [], 3)
        if args.quick
        else Plan([50, 200, 500, 2000], 50, 1000, [1, 16, 256], 5)
    )
    plan = Plan(
        [_checks.count("--models", count, 2) for count in args.models or usual.models],
        _checks.count("--dim", usual.dim if args.dim is None else args.dim, 2),
        _checks.count("--max-evals", usual.evals if args.max_evals is None else args.max_evals, 80),
        [_checks.count("--runs", count) for count in args.runs or usual.runs],
        _checks.count("--repeats", usual.repeats if args.repeats is None else args.repeats),
    )
    old = args.json and _earlier_copy(
        "--json", args.json, lambda data: b'"saea_torch"' in data[:20]
    )
    if args.json and not Path(args.json).expanduser().absolute().parent.is_dir():
        raise ValueError(f"The folder of {args.json} does not exist.")
    report = print_report(args.device, plan)
    if args.json:
        saving.save(args.json, json.dumps(report, indent=1).encode(), old)
    return 1 if report["faults"] else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="saea-torch", description=st.__doc__)
    parser.add_argument("--version", action="version", version=st.__version__)
    commands = parser.add_subparsers(required=True)

    check = commands.add_parser("check", help="make one trial, and show what goes in and comes out")
    check.set_defaults(action=_check)
    check.add_argument("file", help="a problem file")

    export = commands.add_parser("export", help="write the input files of the answer to a folder")
    export.set_defaults(action=_export)
    export.add_argument("file", help="a problem file")
    export.add_argument("folder", help="a new or empty one")
    export.add_argument("--id", type=int, help="of another design")

    run = commands.add_parser("run", help="solve a problem file, a built-in problem or a function")
    run.set_defaults(action=_run)
    run.add_argument(
        "problem", help="a .toml file, a name such as truss or ackley, or module:function"
    )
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
    run.add_argument("--method")
    run.add_argument("--seed", type=int)
    run.add_argument("--workers", type=int, help="evaluations at once")
    run.add_argument("--timeout", type=float, help="seconds after which an evaluation has failed")
    run.add_argument("--on-error", choices=["raise", "skip"])
    run.add_argument("--retries", type=int, help="after an error or a timeout")
    run.add_argument("--checkpoint", help="a run file, to resume from and to write to")

    show = commands.add_parser("show", help="print the result so far in a run file")
    show.set_defaults(action=_show)
    show.add_argument("file", help="a run file or a problem file")
    show.add_argument("--csv", help="also write every evaluation to this file")
    show.add_argument("--report", help="also write the result, with plots, to this HTML file")
    show.add_argument("--surrogate", help="also save a model of every output to this file")

    verify = commands.add_parser("verify", help="check the answer's yield by real simulations")
    verify.set_defaults(action=_verify)
    verify.add_argument("file", help="a problem file with [scatter]")
    verify.add_argument("--samples", type=int, default=200, help="each is run in every case")
    verify.add_argument("--seed", type=int, default=0)
    verify.add_argument("--workers", type=int, help="evaluations at once")

    watch = commands.add_parser("watch", help="serve the report here, and keep it current")
    watch.set_defaults(action=_watch)
    watch.add_argument("file", help="a run file or a problem file")
    watch.add_argument("--port", type=int, default=0, help="any free one by default")

    predict = commands.add_parser("predict", help="ask a saved surrogate a what-if question")
    predict.set_defaults(action=_predict)
    predict.add_argument("file", help="from result.surrogate('all').save, or show --surrogate")
    settings = predict.add_argument(
        "settings", nargs="+", default=[], metavar="name=value", help="the others are the answer's"
    )
    settings.required = False  # with nargs="*", none could follow an option
    predict.add_argument("--case", help="every one by default")

    ask = commands.add_parser("ask", help="write the next designs of a problem file to a sheet")
    ask.set_defaults(action=_ask)
    ask.add_argument("file")
    ask.add_argument("-n", type=int, help="how many; 0 writes those that have no result yet")
    ask.add_argument("--sheet", default="next.csv", help="a .csv or .xlsx file")

    tell = commands.add_parser("tell", help="read results and corrections from a sheet")
    tell.set_defaults(action=_tell)
    tell.add_argument("file")
    tell.add_argument("sheet")
    tell.add_argument(
        "--anyway", action="store_true", help="take rows that look like another run's, or older"
    )

    bench = commands.add_parser(
        "bench",
        help="check the kernels, and time the GPU and the CPU",
        description="Check the kernels, and time the methods on the CPU and on any GPU. "
        "Start with --quick, which takes under a minute once the kernels are compiled.",
    )
    bench.set_defaults(action=_bench)
    bench.add_argument(
        "--models",
        nargs="+",
        type=int,
        help="time the search of this many local surrogates at once",
    )
    bench.add_argument("--runs", nargs="+", type=int, help="time a batch of this many runs")
    bench.add_argument("--dim", type=int, help="the number of variables; 50 by default")
    bench.add_argument("--repeats", type=int, help="seeds for each method; 5 by default")
    bench.add_argument("--quick", action="store_true", help="only small whole runs")
    bench.add_argument("--json", help="also write the machine and the whole runs to this file")

    for command in (run, check, show, watch, export, verify):
        command.add_argument(
            "--on-change",
            choices=["stop", "keep", "set_aside"],
            default="stop",
            help="what becomes of earlier values, if a template or the command has changed",
        )
    for command in (run, bench):
        command.add_argument("--max-evals", type=int, help="the budget; 1000 by default")
        command.add_argument("--device", help="auto, cpu or cuda")
    bench.set_defaults(device="auto")
    return parser
