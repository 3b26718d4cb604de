"""A problem as a TOML file. docs/reference/problem-file.md describes it."""

import contextlib
import importlib
import inspect
import os
import sys
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.engine.minimize import minimize
from saea_torch.engine.opening import open_run
from saea_torch.engine.options import Evaluation, Options, names_in
from saea_torch.engine.run import Run
from saea_torch.engine.stopping import Stopping
from saea_torch.evaluation.cluster import Cluster
from saea_torch.evaluation.programs.functions import Traced
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.sources import VARIES, Source, measured_in
from saea_torch.formulation.outputs.specs import Fit, Limit, OutputSpec
from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Values, Variable
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.text.decoding import decoded
from saea_torch.storage.text.numbers import converted

_TABLES = (
    *("variables", "outputs", "formulas", "program", "coarse", "constraints", "x0", "cluster"),
    *("cases", "scatter"),
)
_STOPPING = [name for name in names_in(Stopping) if name != "callback"]
_OPTIONS = (
    *("method", "max_evals", "seed", "device", "noisy", "workers", "synchronous", "timeout"),
    *("on_error", "retries", "checkpoint", *_STOPPING, "progress", "min_yield"),
)
_FLAGS = ("noisy", "synchronous", "progress", "integer", "log", "periodic")
_RANGE = ("low", "high", "step", "log", "integer", "periodic", "when", "size", "unit")
_PROGRAM = (
    *("command", "templates", "files", "folder", "function", "suffixes", "decimal", "stdin"),
    *("env", "fail_if", "harmless"),
)
_SHOWN = "size", "unit"
_LIMIT, _FIT = ("min", "max", "equals", "tolerance"), ("measured", "sigma")


class ProblemFile(NamedTuple):
    path: Path
    options: dict[str, Any]  # of `minimize`, with the bounds but not the function
    programs: dict[str, dict[str, Any]]  # the tables "program" and "coarse", if it has them
    sources: dict[str, dict[str, Any]]
    cluster: dict[str, Any] | None = None

    @property
    def own_files(self) -> list[Path]:
        """Those that no sheet or report may overwrite."""
        paths = self.path, self.options["checkpoint"], self.options.get("x0")
        return [path for path in paths if isinstance(path, Path)]

    def function(self, table: str = "program") -> Any:
        if not (program := self.programs.get(table)):
            raise ValueError(
                f"{self.path} has no command or function in [{table}]. Add one, or use `ask` and "
                "`tell`."
            )
        if "function" in program:
            is_alone = all("command" not in other for other in self.programs.values())
            is_read = any(where.keys() - {"size"} for where in self.sources.values())
            if len(program) > 1 or (is_read and is_alone):
                raise ValueError(f"{self.path}: a function needs no command, files or patterns.")
            function = find_function(program["function"], self.path.parent)
            return (
                Traced(function, program["function"], self.path.parent)
                if inspect.isroutine(function)
                else function
            )
        if "command" not in program:
            raise ValueError(f"{self.path}: [{table}] needs a command or a function.")
        try:
            with contextlib.chdir(self.path.parent):
                simulator = Program(**program, read=self.sources)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {error}") from None
        simulator._spare(self.path)
        return simulator

    def minimize(self, **overrides: Any) -> Any:
        options: dict[str, Any] = {"on_error": "skip"} | self.options | overrides
        options |= {"coarse": self.function("coarse")} if "coarse" in self.programs else {}
        if self.cluster is None:
            return minimize(self.function(), **options)
        with self.queue(**overrides) as cluster:
            return minimize(self.function(), executor=cluster, **options)

    def verify(self, result: Any, samples: int, seed: int, **overrides: Any) -> Any:
        """Each design and seed has a run file of its own, beside the run's."""
        from saea_torch.engine.verification import Check

        check = Check(result, self.function(), samples, seed)
        file = self.options["checkpoint"]
        file = file.with_name(f"{file.stem}-verify-{check.digest[:8]}{file.suffix}")
        options: dict[str, Any] = {"on_error": "skip"} | self.options | overrides
        options = {name: options[name] for name in options.keys() & names_in(Evaluation)}
        with contextlib.ExitStack() as stack:
            if self.cluster is not None:
                options["executor"] = stack.enter_context(self.queue(**overrides, checkpoint=file))
            return check.run(file, Evaluation(**options))

    def queue(self, **overrides: Any) -> Cluster:
        options = self.options | overrides
        if "workers" in options:
            raise ValueError(f"{self.path}: with a [cluster], its jobs take the place of workers.")
        return Cluster(self.cluster or {}, Path(options["checkpoint"]).with_suffix(".jobs"))

    def records(self, **overrides: Any) -> Options:
        return Options.of(**self.options | overrides)

    def run_by_hand(self, proposes: bool) -> Run:
        """For `ask` and `tell`. The options about calling a function play no part here."""
        if stops := self.options.keys() & _STOPPING:
            raise ValueError(f"{self.path}: {stops.pop()} is for `run`, not for `ask` and `tell`.")
        options = self.records()
        return open_run(options.problem.formulate(), options.run, proposes=proposes)


def read_problem(path: str | os.PathLike[str]) -> ProblemFile:
    path = Path(path).expanduser().absolute()
    text = decoded(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    try:
        return _problem(path, tomllib.loads(text))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        hint = " Write a path in 'single quotes'." * (
            "Unescaped" in str(error) or "hex" in str(error)
        )
        if "\xa0" in text and isinstance(error, tomllib.TOMLDecodeError):
            hint = " It has a no-break space, as text from a web page does. Type a plain one."
        raise ValueError(f"{path}: {error}{hint}") from None


def find_function(name: Any, folder: Path) -> Any:
    """From "module:function", where the module may be a path from the folder."""
    module, colon, member = str(name).rpartition(":")
    if not colon:
        raise ValueError(f"A function is named as 'module:function', got {name!r}.")
    inner, module = os.path.split(module.removesuffix(".py"))
    sys.path.insert(0, os.path.abspath(folder / inner))
    try:
        members = vars(importlib.import_module(module))
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    if member not in members:
        public = [key for key, value in members.items() if callable(value) and key[0] != "_"]
        raise ValueError(_checks.unknown(f"function in {module}", member, public))
    return members[member]


def _problem(path: Path, document: dict[str, Any]) -> ProblemFile:
    _table(document, "the file", (*_OPTIONS, *_TABLES))
    variables, outputs = (_table(document.get(name), f"[{name}]") for name in _TABLES[:2])
    outputs = {name: _with_measurements(name, fields, path) for name, fields in outputs.items()}
    options = {key: value for key, value in document.items() if key in _OPTIONS}
    options |= {
        "bounds": {name: _variable(name, fields) for name, fields in variables.items()},
        "outputs": {name: _output(name, fields) for name, fields in outputs.items()},
        "named": True,
        "checkpoint": _beside(path, options.get("checkpoint", f"{path.stem}.db")),
    }
    if "formulas" in document:
        options["formulas"] = _table(document["formulas"], "[formulas]")
    if "cases" in document:
        options["cases"] = _with_no_option(document["cases"], "[cases]")
        for name, case in options["cases"].items():
            if isinstance(case, dict):
                _with_no_option(case, f"the case {name}")
    if "scatter" in document:
        scatter = _with_no_option(document["scatter"], "[scatter]")
        options["scatter"] = {name: _scatter(name, fields) for name, fields in scatter.items()}
    rules = document.get("constraints", [])
    rules = rules if isinstance(rules, list) else [rules]
    options["constraints"] = [_rule(fields, Space(options["bounds"])) for fields in rules]
    if isinstance(x0 := document.get("x0"), str):
        options["x0"] = _beside(path, x0)
    elif x0 is not None:
        options["x0"] = [_table(p, "x0", variables) for p in (x0 if isinstance(x0, list) else [x0])]
    programs = {
        name: dict(_table(document[name], f"[{name}]", keys))
        for name, keys in (("program", _PROGRAM), ("coarse", (*_PROGRAM, "cost")))
        if name in document
    }
    if "coarse" in programs:
        if "cost" not in programs["coarse"]:
            raise ValueError("[coarse] needs its cost, as a share of one fine evaluation.")
        options["coarse_cost"] = programs["coarse"].pop("cost")
    sources = {
        name: where
        for name, fields in outputs.items()
        if isinstance(fields, Mapping)
        and (where := {key: fields[key] for key in Source._fields if key in fields})
    }
    cluster = _table(document["cluster"], "[cluster]") if "cluster" in document else None
    return ProblemFile(path, options, programs, sources, cluster)


def _with_measurements(name: str, fields: Any, path: Path) -> Any:
    """A file of them has columns named as the output, as `along`, and as `sigma`."""
    if not isinstance(fields, Mapping) or not isinstance(fields.get("measured"), str | Mapping):
        return fields
    if "at" in fields:
        raise ValueError(f"The file of {name} says where it is measured, so leave out at.")
    sigma = [fields["sigma"]] if isinstance(fields.get("sigma"), str) else []
    with contextlib.chdir(path.parent):
        table, units = measured_in(fields["measured"], name, fields, sigma)
    columns, (unit, *others) = list(table.T), units.split(", ")
    if any(others):
        raise ValueError(
            f"The measurements of {name} are in {unit}, and their sigma in {others[0]}."
        )
    if converted(1, unit, fields.get("unit", unit)) not in (1, None):
        raise ValueError(
            f"The measurements of {name} are in {unit}, but its unit is {fields['unit']}."
        )
    fields = {"unit": unit, **fields}  # what the solver prints is converted to it
    found = {"sigma": columns.pop().real} if sigma else {}
    found["measured"] = columns.pop()
    return {**fields, **found} | ({"at": columns[0].real.tolist()} if columns else {})


def _beside(path: Path, name: Any) -> Path:
    return path.parent / os.path.expanduser(str(name))


def _table(fields: Any, where: str, valid: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(fields, dict) or not fields:
        raise ValueError(f"{where} must be a table that is not empty, got {brief(fields)}.")
    for key, value in fields.items():
        if valid is not None and key not in valid:
            late = f" Put {key} at the top, before any table." * (key in _OPTIONS)
            raise ValueError(_checks.unknown(f"key in {where}:", key, valid) + late)
        if key in _FLAGS and valid is not None and where != "x0" and not isinstance(value, bool):
            raise ValueError(f"{key} in {where} must be true or false, got {brief(value)}.")
    return fields


def _with_no_option(fields: Any, where: str) -> dict[str, Any]:
    """A table of the user's own names, which would swallow an option that is written below it."""
    for key in _table(fields, where).keys() & {"min_yield", "max_evals"}:
        raise ValueError(f"{key} is in {where}. Put it at the top, before any table.")
    return fields


def _scatter(name: str, fields: Any) -> Any:
    """A deviation as it is, or the table of a distribution of SciPy's."""
    if not isinstance(fields, dict):
        return fields
    from scipy import stats

    kinds = {n: kind for n, kind in vars(stats).items() if isinstance(kind, stats.rv_continuous)}
    stated = fields.get("distribution")
    if stated is None:
        raise ValueError(f'The scatter of {name} needs its distribution, such as "norm".')
    kind = kinds[_checks.choice("distribution", "norm" if stated == "normal" else stated, kinds)]
    shapes = kind.shapes.replace(",", " ").split() if kind.shapes else []
    _table(fields, f"the scatter of {name}", ["distribution", *shapes, "loc", "scale"])
    if missing := [key for key in (*shapes, "scale") if key not in fields]:
        raise ValueError(f"The distribution of {name} needs its {missing[0]}.")
    numbers = fields.keys() - {"distribution"}
    return kind(
        **{k: _checks.number(f"{k} of {name}", fields[k], -np.inf, np.inf) for k in numbers}
    )


def _variable(name: str, fields: Any) -> Variable:
    if isinstance(fields, list) and len(fields) == 2:
        fields = dict(zip(("low", "high"), fields, strict=True))
    _table(fields, where := f"the variable {name}", (*_RANGE, "values", "labels"))
    for key, kind in (("values", Values), ("labels", Choice)):
        if key in fields:
            return kind(**_table(fields, where, (key, "when", "size", "unit")))
    if not {"low", "high"} <= fields.keys():
        raise ValueError(f"{where} needs low and high, or values, or labels.")
    for end in ("low", "high"):
        for value in fields[end] if isinstance(fields[end], list) else [fields[end]]:
            _checks.number(f"{end} of {name}", value, -np.inf, np.inf)
    fields = dict(fields)
    return (Integer if fields.pop("integer", False) else Real)(**fields)


def _output(name: str, fields: Any) -> Any:
    if isinstance(fields, str) or fields == {}:
        return fields or "track"
    _table(fields, f"the output {name}", ("goal", *_LIMIT, *_FIT, *_SHOWN, *Source._fields))
    spec = {key: value for key, value in fields.items() if key not in (*Source._fields, *_SHOWN)}
    if isinstance(size := fields.get("size"), str):
        _checks.choice(f"size of {name}", size, [VARIES])
        size = None
    return OutputSpec(_spec(name, spec), size, fields.get("unit", ""))


def _spec(name: str, spec: dict[str, Any]) -> Any:
    where = f"the output {name}"
    if "goal" in spec or not spec:
        return _table(spec or {"goal": "track"}, where, ["goal"])["goal"]
    if "measured" in spec:
        return Fit(**_table(spec, where, _FIT))
    return Limit(**_table(spec, where, _LIMIT))


def _rule(fields: Any, space: Space) -> LinearConstraint:
    variables = dict(zip(space.names, space.variables, strict=True))
    _table(fields, "[[constraints]]", ("terms", "min", "max", "equals"))
    terms = _table(fields.get("terms"), "the terms of a constraint", variables)
    for name in terms:
        if isinstance(variables[name], Choice):
            raise ValueError(f"{name} has labels, so it cannot be a term of a constraint.")
    ends = {
        key: _checks.number(key, v, -np.inf, np.inf) for key, v in fields.items() if key != "terms"
    }
    if set(ends) not in ({"min"}, {"max"}, {"min", "max"}, {"equals"}):
        raise ValueError("A constraint needs min, max or both, or else equals.")
    row = [_checks.number(f"The term {n}", terms.get(n, 0), -1e300, 1e300) for n in variables]
    low, high = (
        ends.get(key, ends.get("equals", e)) for key, e in (("min", -np.inf), ("max", np.inf))
    )
    return LinearConstraint([row], low, high)
