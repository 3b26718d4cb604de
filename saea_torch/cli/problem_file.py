"""A problem as a TOML file. docs/reference/problem-file.md describes it."""

import inspect
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.cli.functions import FingerprintedFunction, find_function
from saea_torch.engine import preview
from saea_torch.engine.minimize import minimize
from saea_torch.engine.opening import open_run
from saea_torch.engine.options import Evaluation, Options, names_in
from saea_torch.engine.run import Run
from saea_torch.engine.stopping import Stopping
from saea_torch.evaluation.cluster import Cluster
from saea_torch.evaluation.programs.measurements import with_measurements
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.sources import VARIES, Source
from saea_torch.formulation.outputs.specs import Fit, Limit, OutputSpec
from saea_torch.formulation.variables.kinds import (
    Choice,
    Integer,
    Real,
    Values,
    VariableKind,
)
from saea_torch.formulation.variables.space import Space
from saea_torch.results.result import Result
from saea_torch.storage.text.decoding import decode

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
_PROGRAM = ["function", *(key for key in inspect.signature(Program).parameters if key != "read")]
_LIMIT, _FIT = ("min", "max", "equals", "tolerance"), ("measured", "sigma")


class ProblemFile(NamedTuple):
    path: Path
    options: dict[str, Any]  # of `minimize`, with the bounds but not the function
    programs: dict[str, dict[str, Any]]  # the tables "program" and "coarse", if it has them
    sources: dict[str, dict[str, Any]]  # a `Program`'s `read`
    cluster: dict[str, Any] | None

    @property
    def run_file(self) -> Path:
        return self.options["checkpoint"]

    @property
    def own_files(self) -> list[Path]:
        """Those that no sheet or report may overwrite."""
        paths = self.run_file, self.path, self.options.get("x0")
        return [path for path in paths if isinstance(path, Path)]

    def records(self, **overrides: Any) -> Options:
        return Options.of(**self.options | overrides)

    def function(self, table: str = "program") -> Any:
        settings, folder = self.programs.get(table, {}), self.path.parent
        if "function" in settings:
            has_a_command = any("command" in other for other in self.programs.values())
            is_read = any(source.keys() - {"size"} for source in self.sources.values())
            if len(settings) > 1 or (is_read and not has_a_command):
                raise ValueError(f"{self.path}: a function needs no command, files or patterns.")
            name = settings["function"]
            fun = find_function(name, folder)
            return FingerprintedFunction(fun, name, folder) if inspect.isroutine(fun) else fun
        if "command" not in settings:
            raise ValueError(
                f"{self.path} has no command or function in [{table}]. Add one, or use `ask` and "
                "`tell`."
            )
        try:
            with chdir(folder):
                program = Program(**settings, read=self.sources)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {error}") from None
        program._exclude(self.path)
        return program

    def coarse_option(self) -> dict[str, Any]:
        return {"coarse": self.function("coarse")} if "coarse" in self.programs else {}

    @contextmanager
    def run_options(self, **overrides: Any) -> Iterator[dict[str, Any]]:
        """The keywords of `minimize`, with the executor of any [cluster]."""
        options = {"on_error": "skip"} | self.options | overrides
        if self.cluster is None:
            yield options
            return
        if "workers" in options:
            raise ValueError(f"{self.path}: with a [cluster], its jobs take the place of workers.")
        with Cluster(self.cluster, Path(options["checkpoint"]).with_suffix(".jobs")) as cluster:
            yield options | {"executor": cluster}

    def minimize(self, **overrides: Any) -> Result:
        with self.run_options(**overrides, **self.coarse_option()) as options:
            return minimize(self.function(), **options)

    def verify(self, result: Result, samples: int, seed: int, **overrides: Any) -> Any:
        """Each design and seed has a run file of its own, beside the run's."""
        from saea_torch.engine.verification import Check

        check = Check(result, self.function(), samples, seed)
        file = self.run_file.with_stem(f"{self.run_file.stem}-verify-{check.digest[:8]}")
        with self.run_options(**overrides, checkpoint=file) as options:
            own = {name: options[name] for name in options.keys() & names_in(Evaluation)}
            return check.run(file, Evaluation(**own))

    def stored_result(self, on_change: str) -> Result:
        """As the next `run` would judge the run file."""
        functions = {}
        for table in self.programs:
            with suppress(OSError, ImportError):  # the solver need not be on this machine
                functions[table] = self.function(table)
        options = self.records(coarse=functions.get("coarse"), on_change=on_change)
        return preview.stored_result(functions.get("program"), options)

    def run_by_hand(self, proposes: bool) -> Run:
        """For `ask` and `tell`. The options about calling a function play no part here."""
        if stops := self.options.keys() & _STOPPING:
            raise ValueError(f"{self.path}: {stops.pop()} is for `run`, not for `ask` and `tell`.")
        options = self.records()
        return open_run(options.problem.formulate(), options.run, proposes=proposes)


def read_problem(path: str | os.PathLike[str]) -> ProblemFile:
    path = Path(path).expanduser().absolute()
    text = decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    try:
        return _problem(path, tomllib.loads(text))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        hint = ""
        if "\xa0" in text and isinstance(error, tomllib.TOMLDecodeError):
            hint = " It has a no-break space, as text from a web page does. Type a plain one."
        elif "Unescaped" in str(error) or "hex" in str(error):
            hint = " Write a path in 'single quotes'."
        raise ValueError(f"{path}: {error}{hint}") from None


def _problem(path: Path, document: dict[str, Any]) -> ProblemFile:
    def table(name: str, valid: Iterable[str] | None = None) -> dict[str, Any]:
        return dict(_table(document.get(name), f"[{name}]", valid))

    def beside(name: Any) -> Path:
        return path.parent / os.path.expanduser(str(name))

    _table(document, "the file", (*_OPTIONS, *_TABLES))
    variables, outputs, sources = table("variables"), table("outputs"), {}
    for name, fields in outputs.items():
        if not isinstance(fields, Mapping):
            continue
        if isinstance(fields.get("measured"), str | Mapping):
            with chdir(path.parent):
                outputs[name] = fields = with_measurements(name, fields)
        if source := {key: fields[key] for key in Source._fields if key in fields}:
            sources[name] = source

    options = {key: value for key, value in document.items() if key in _OPTIONS}
    options |= {
        "bounds": {name: _variable(name, fields) for name, fields in variables.items()},
        "outputs": {name: _output(name, fields) for name, fields in outputs.items()},
        "named": True,
        "checkpoint": beside(options.get("checkpoint", f"{path.stem}.db")),
    }
    rules = _as_list(document.get("constraints", []))
    options["constraints"] = [_constraint(fields, Space(options["bounds"])) for fields in rules]
    if "formulas" in document:
        options["formulas"] = table("formulas")
    if "cases" in document:
        options["cases"] = _with_no_option(document["cases"], "[cases]")
        for name, case in options["cases"].items():
            if isinstance(case, dict):
                _with_no_option(case, f"the case {name}")
    if "scatter" in document:
        scatter = _with_no_option(document["scatter"], "[scatter]")
        options["scatter"] = {name: _scatter(name, fields) for name, fields in scatter.items()}
    if isinstance(x0 := document.get("x0"), str):
        options["x0"] = beside(x0)
    elif x0 is not None:
        options["x0"] = [_table(design, "x0", variables) for design in _as_list(x0)]

    programs = {"program": table("program", _PROGRAM)} if "program" in document else {}
    if "coarse" in document:
        programs["coarse"] = table("coarse", [*_PROGRAM, "cost"])
        if "cost" not in programs["coarse"]:
            raise ValueError("[coarse] needs its cost, as a share of one fine evaluation.")
        options["coarse_cost"] = programs["coarse"].pop("cost")
    cluster = table("cluster") if "cluster" in document else None
    return ProblemFile(path, options, programs, sources, cluster)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _number(what: str, value: Any) -> float:
    return _checks.number(what, value, -np.inf, np.inf)


def _table(fields: Any, where: str, valid: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(fields, dict) or not fields:
        raise ValueError(f"{where} must be a table that is not empty, got {brief(fields)}.")
    if valid is None:  # its keys are the user's own names
        return fields
    for key, value in fields.items():
        if key not in valid:
            late = f" Put {key} at the top, before any table." if key in _OPTIONS else ""
            raise ValueError(_checks.unknown(f"key in {where}:", key, valid) + late)
        if key in _FLAGS and where != "x0" and not isinstance(value, bool):
            raise ValueError(f"{key} in {where} must be true or false, got {brief(value)}.")
    return fields


def _with_no_option(fields: Any, where: str) -> dict[str, Any]:
    """A table of the user's own names, which would swallow an option that is written below it."""
    if options := _table(fields, where).keys() & {"min_yield", "max_evals"}:
        raise ValueError(f"{min(options)} is in {where}. Put it at the top, before any table.")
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
    keys = fields.keys() - {"distribution"}
    return kind(**{key: _number(f"{key} of {name}", fields[key]) for key in keys})


def _variable(name: str, fields: Any) -> VariableKind:
    if isinstance(fields, list) and len(fields) == 2:
        fields = dict(zip(("low", "high"), fields, strict=True))
    _table(fields, where := f"the variable {name}", (*_RANGE, "values", "labels"))
    for key, kind in (("values", Values), ("labels", Choice)):
        if key in fields:
            return kind(**_table(fields, where, (key, "when", "size", "unit")))
    if not {"low", "high"} <= fields.keys():
        raise ValueError(f"{where} needs low and high, or values, or labels.")
    for end in ("low", "high"):
        for value in _as_list(fields[end]):
            _number(f"{end} of {name}", value)
    fields = dict(fields)
    return (Integer if fields.pop("integer", False) else Real)(**fields)


def _output(name: str, fields: Any) -> Any:
    if isinstance(fields, str) or fields == {}:
        return fields or "track"
    where, keys = f"the output {name}", ("goal", *_LIMIT, *_FIT)
    _table(fields, where, dict.fromkeys([*keys, "size", "unit", *Source._fields]))
    if isinstance(size := fields.get("size"), str):
        _checks.choice(f"size of {name}", size, [VARIES])
        size = None
    stated = {key: value for key, value in fields.items() if key in keys} or {"goal": "track"}
    if "goal" in stated:
        spec = _table(stated, where, ["goal"])["goal"]
    elif "measured" in stated:
        spec = Fit(**_table(stated, where, _FIT))
    else:
        spec = Limit(**_table(stated, where, _LIMIT))
    return OutputSpec(spec, size, fields.get("unit", ""))


def _constraint(fields: Any, space: Space) -> LinearConstraint:
    _table(fields, "[[constraints]]", ("terms", "min", "max", "equals"))
    terms = _table(fields.get("terms"), "the terms of a constraint", space.names)
    for name in terms:
        if space.categorical[space.names.index(name)]:
            raise ValueError(f"{name} has labels, so it cannot be a term of a constraint.")
    ends = {key: _number(key, value) for key, value in fields.items() if key != "terms"}
    if set(ends) not in ({"min"}, {"max"}, {"min", "max"}, {"equals"}):
        raise ValueError("A constraint needs min, max or both, or else equals.")
    row = [_checks.number(f"The term {n}", terms.get(n, 0), -1e300, 1e300) for n in space.names]
    if "equals" in ends:
        return LinearConstraint([row], ends["equals"], ends["equals"])
    return LinearConstraint([row], ends.get("min", -np.inf), ends.get("max", np.inf))
