"""A hash of the code that makes a record, so that a stale one is never reported."""

import ast
import hashlib
import inspect
import textwrap
from functools import cache, partial
from pathlib import Path
from typing import Any

import saea_kernels
import saea_torch
from saea_torch.algorithms import Algorithm, registry
from saea_torch.study.trials import Trial

# What decides which points a run evaluates.
_FOLDERS = (
    "algorithms",
    "engine",
    "operators",
    "search",
    "formulation",
    "surrogates",
)
_FILES = "results/answer.py", "results/estimate.py", "results/ledger.py", "results/smoothed.py"
_DEFAULTS = {"portfolio", "mosaic"}


def outside(rival: Any) -> Any:
    """Marks a method that runs none of today's package."""
    rival.is_outside = True
    return rival


def code_of(trial: Trial) -> str:
    """Of the method, of the problem, and of the package if the method uses it."""
    method, parts = trial.method, [_source(trial.problem.function)]
    if isinstance(method, str | Algorithm):
        home = type(registry.resolve(method, trial.problem.n_objectives)[1]).__module__
        parts.append(_package(with_defaults=bool(_DEFAULTS & {*home.split(".")})))
    else:
        is_outside = getattr(method, "is_outside", method.__module__.endswith(".rivals"))
        parts += [_source(method), "" if is_outside else _package(with_defaults=True)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:10]


def _source(thing: Any, depth: int = 3) -> str:
    """A function of the benchmarks, with the functions and the texts that it closes over."""
    if isinstance(thing, partial) and thing.func.__name__ == "_evaluate":  # see `study.portable`
        thing = thing.args[0](*thing.args[1]).function
        if "families" in (getattr(thing, "__module__", None) or ""):
            return _plain(inspect.getsource(inspect.getmodule(thing)))
    if isinstance(thing, partial):
        return "".join(_source(part, depth) for part in (thing.func, *thing.args))
    if not inspect.isfunction(thing) or not thing.__module__.startswith("benchmarks"):
        return thing if isinstance(thing, str) else ""
    held = inspect.getclosurevars(thing).nonlocals.values() if depth else ()
    own = "" if thing.__name__ == "<lambda>" else _plain(textwrap.dedent(inspect.getsource(thing)))
    return own + "".join(_source(value, depth - 1) for value in held)


@cache
def _package(with_defaults: bool) -> str:
    home, kernels = Path(saea_torch.__file__).parent, Path(saea_kernels.__file__).parent
    files = [path for name in _FOLDERS for path in sorted((home / name).rglob("*.py"))]
    files += [home / name for name in _FILES]
    files += sorted([*kernels.glob("*.py"), *kernels.glob("cpu/*.py")])
    kept = (path for path in files if with_defaults or not _DEFAULTS & {*path.parts[-3:]})
    return "".join(_plain(path.read_text("utf-8")) for path in kept)


def _plain(source: str) -> str:
    """Without its comments, docstrings, messages and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and len(node.value.split()) > 3
        ):
            node.value = ""
    return ast.unparse(tree)
