"""The commands' arguments. Each goes by its name to the function in `commands.py`."""

import argparse
from collections.abc import Callable

import saea_torch as st

_PROBLEM, _EITHER = "a problem file", "a run file or a problem file"
_WORKERS = "evaluations at once; -1 for one on each core"


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="saea-torch", description=st.__doc__)
    parser.add_argument("--version", action="version", version=st.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str, file: str = "") -> Callable[..., argparse.Action]:
        """Gives the function that adds an argument to it."""
        add = commands.add_parser(name, help=help, description=help).add_argument
        if file:
            add("file", help=file)
        if name in ("run", "check", "show", "watch", "export", "verify"):
            help = "what becomes of earlier values, if a template or the command has changed"
            add("--on-change", choices=["stop", "keep", "set_aside"], default="stop", help=help)
        if name in ("run", "bench"):
            add("--max-evals", type=int, help="the budget; 1000 by default")
            add("--device", help="auto, cpu or cuda")
        return add

    command("check", "make one trial, and show what goes in and comes out", _PROBLEM)

    add = command("export", "write the input files of the answer to a folder", _PROBLEM)
    add("folder", help="a new or empty one")
    add("--id", type=int, help="of another design")
    add("--case", help="by default the one in which the answer's objective is worst")

    add = command("run", "solve a problem file, a built-in problem or a function")
    add("problem", help="a .toml file, a name such as truss or ackley, or module:function")
    add("--dim", type=int, help="the number of variables")
    help = "once for all variables, or once for each"
    add("--bounds", nargs=2, type=float, action="append", metavar=("LOW", "HIGH"), help=help)
    add("--shift", type=int, help="a seed that moves a classic function's minimum")
    add("--objectives", type=int, help="how many numbers the function returns")
    add("--method")
    add("--seed", type=int)
    add("--workers", type=int, help=_WORKERS)
    add("--timeout", type=float, help="seconds after which an evaluation has failed")
    add("--on-error", choices=["raise", "skip"])
    add("--retries", type=int, help="after an error or a timeout")
    add("--checkpoint", help="a run file, to resume from and to write to")

    add = command("show", "print the result so far in a run file", _EITHER)
    add("--csv", help="also write every evaluation to this file")
    add("--report", help="also write the result, with plots, to this HTML file")
    add("--surrogate", help="also save a model of every output to this file")

    add = command("verify", "check the answer's yield by simulation", f"{_PROBLEM} with [scatter]")
    add("--samples", type=int, default=200, help="each is run in every case")
    add("--seed", type=int, default=0)
    add("--workers", type=int, help=_WORKERS)

    add = command("watch", "serve the report here, and keep it current", _EITHER)
    add("--port", type=int, default=0, help="any free one by default")

    add = command("predict", "ask a saved surrogate a what-if question")
    add("file", help="from result.surrogate('all').save, or show --surrogate")
    settings = add("settings", nargs="+", metavar="name=value", help="the others are the answer's")
    settings.required = False  # with nargs="*", none could follow an option
    add("--case", help="every one by default")

    add = command("ask", "write the next designs of a problem file to a sheet", _PROBLEM)
    add("-n", type=int, help="how many; 0 writes those that have no result yet")
    add("--sheet", default="next.csv", help="a .csv or .xlsx file")

    add = command("tell", "read results and corrections from a sheet", _PROBLEM)
    add("sheet")
    add("--anyway", action="store_true", help="take rows that look like another run's, or older")

    add = command("bench", "check the kernels, and time the methods on the CPU and on any GPU")
    help = "only small whole runs; start with this, which takes under a minute after compiling"
    add("--quick", action="store_true", help=help)
    add("--models", nargs="+", type=int, help="time the search of this many surrogates at once")
    add("--runs", nargs="+", type=int, help="time a batch of this many runs")
    add("--dim", type=int, help="the number of variables; 50 by default")
    add("--repeats", type=int, help="seeds for each method; 5 by default")
    add("--json", help="also write the machine and the whole runs to this file")
    return parser
