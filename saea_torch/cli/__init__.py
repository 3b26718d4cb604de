"""The `saea-torch` command, and the problem files that it runs."""

import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import saea_torch as st
from saea_torch.cli.arguments import make_parser

__all__ = ["main"]

_LONG_COMMANDS = "run", "verify", "watch", "bench"


def main(argv: Sequence[str] | None = None) -> int:
    with suppress(AttributeError):  # a pipe on Windows cannot encode every name
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    parser = make_parser()
    arguments = vars(parser.parse_args(argv))
    command = arguments.pop("command")
    if argv is None:  # it is the program, and is not called by one
        # Each garbage collection walks through all that torch and SciPy have made on import.
        gc.set_threshold(100_000 if command in _LONG_COMMANDS else 1_000_000)
        atexit.register(gc.freeze)
        warnings.showwarning = partial(_show_warning, warnings.showwarning)
    if command == "ask":  # torch's import scans every module that is loaded, so it goes first
        import saea_torch._device  # noqa: F401
    from saea_torch.cli import commands

    try:
        return getattr(commands, command)(**arguments) or 0
    except (Exception, KeyboardInterrupt) as error:
        if hasattr(error, "result"):
            print(error.result)
        if isinstance(error, KeyboardInterrupt):
            return 130
        if _is_a_usage_error(error):
            parser.exit(2, f"saea-torch: error: {error}\n")
        raise


def _is_a_usage_error(error: Exception) -> bool:
    """Whether its message says it all. An error in the user's function needs its traceback."""
    from saea_torch.evaluation.objective import EvaluationError
    from saea_torch.formulation.outputs.by_position import OutputShapeError

    if isinstance(error, EvaluationError):
        return True
    if hasattr(error, "result"):  # a run had begun
        return isinstance(error, OutputShapeError | st.RunFileError)
    return isinstance(error, ValueError | TypeError | OSError | ImportError)


def _show_warning(usual: Callable[..., None], message: Any, category: type, *rest: Any) -> None:
    """A notice to the user needs no line of code."""
    if category is UserWarning:
        print(f"saea-torch: warning: {message}", file=sys.stderr)
    else:
        usual(message, category, *rest)
