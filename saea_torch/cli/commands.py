"""One function for each command. It may give an exit code. What loads torch is imported late."""

import json
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import saea_torch as st
from saea_torch import _checks, _notices
from saea_torch.cli import lab, trial
from saea_torch.cli.functions import find_function
from saea_torch.cli.problem_file import read_problem
from saea_torch.evaluation.programs.program import Program
from saea_torch.formulation.variation import Variation
from saea_torch.results.table import as_csv
from saea_torch.storage.sheets.writing import is_an_export
from saea_torch.storage.text import saving


def run(
    problem: str,
    dim: int | None,
    bounds: list[list[float]] | None,
    shift: int | None,
    objectives: int | None,
    **flags: Any,
) -> int:
    options = {name: value for name, value in flags.items() if value is not None}
    if _is_a_problem_file(problem):
        if (dim, bounds, shift, objectives) != (None,) * 4:
            raise ValueError("A problem file states its own variables and outputs.")
        result = read_problem(problem).minimize(**options)
    else:
        fun, bounds = _function_and_bounds(problem, dim, bounds or [], shift)
        result = st.minimize(fun, bounds or None, n_objectives=objectives, **options)
    print(result)
    return 0 if result.success else 1


def _function_and_bounds(
    name: str, dim: int | None, pairs: list[list[float]], shift: int | None
) -> tuple[Any, list[list[float]]]:
    if ":" in name:
        fun = find_function(name, Path())
        if shift is not None:
            raise ValueError("--shift is only for the built-in functions.")
        if not (hasattr(fun, "bounds") or len(pairs) > 1 or (pairs and dim)):
            raise ValueError("Give --dim N --bounds LOW HIGH, or --bounds once for each variable.")
    else:
        fun = st.problems.get(name, dim, shift=shift)
        dim = fun.dim
    if len(pairs) > 1 and dim not in (None, len(pairs)):
        raise ValueError(f"There are {dim} variables, but --bounds is given {len(pairs)} times.")
    return fun, pairs * _checks.count("--dim", dim, limit=1000) if len(pairs) == 1 else pairs


def check(file: str, on_change: str) -> int:
    problem = read_problem(file)
    is_sound = trial.print_trial(problem)
    if problem.run_file.is_file() and problem.run_file.stat().st_size:
        problem.stored_result(on_change)  # it refuses what `run` would
    return 0 if is_sound else 1


def ask(file: str, n: int | None, sheet: str) -> None:
    count = None if n is None else _checks.count("-n", n, 0)
    problem = read_problem(file)
    _refuse_own_files("--sheet", sheet, problem.own_files)
    with closing(problem.run_by_hand(proposes=True)) as run:
        print(lab.ask(run, count, Path(sheet).expanduser()))


def tell(file: str, sheet: str, anyway: bool) -> None:
    with closing(read_problem(file).run_by_hand(proposes=False)) as run:
        print(lab.tell(run, Path(sheet), anyway), run.result(), sep="\n")


def verify(file: str, on_change: str, samples: int, seed: int, workers: int | None) -> int:
    """It ends with 1 if the samples show that the yield is under `min_yield`."""
    problem = read_problem(file)
    if "scatter" not in problem.options:
        raise ValueError(f"{problem.path} has no [scatter], so there is no yield to verify.")
    overrides = {} if workers is None else {"workers": workers}
    verification = problem.verify(problem.stored_result(on_change), samples, seed, **overrides)
    print(verification)
    return 1 if verification.interval[1] < problem.options.get("min_yield", 0) else 0


def export(file: str, on_change: str, folder: str, id: int | None, case: str | None) -> None:
    problem, target = read_problem(file), Path(folder).expanduser()
    formulation = problem.records().problem.formulate()
    if not isinstance(program := problem.function(), Program):
        raise ValueError(f"{problem.path} names a function, which has no input files.")
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise ValueError(f"{target} holds other things. Name a new or an empty folder.")
    result = problem.stored_result(on_change)
    row = _row_of_the_answer(result) if id is None else _row_with_the_id(result.history, id)
    space = formulation.space
    x = space.canonical(result.history._widened().x[row])
    if case is not None:
        if not (isinstance(space, Variation) and space.cases):
            raise ValueError(f"--case needs [cases], and {problem.path} has none.")
        if case not in space.case_names:
            raise ValueError(_checks.unknown("case", case, space.case_names))
        (x,) = space.in_cases(x, [space.case_names.index(case)])
    params = space.params(x)
    simulator = program._for_run(formulation, problem.run_file)._simulator
    target.mkdir(parents=True, exist_ok=True)
    simulator.export(params, target)
    design = f"design {result.history.id[row]}{trial.describe_case(space, x)}"
    print(f"The input files of {design} are in {target}. To run them:")
    trial.print_commands(simulator, params)


def _row_of_the_answer(result: "st.Result") -> int:
    name_one = "Name a design with --id. `show --csv` lists them."
    if result.history._unsettled:
        raise ValueError(f"This run has no answer yet. {result.history._unsettled}")
    if result.x.ndim > 1:
        raise ValueError(f"This run has a front. {name_one}")
    if np.isnan(result.fun):
        raise ValueError(f"This run has no answer. {result.message} {name_one}")
    row = int(result._answers_rows(result.x)[0])
    if result.get("maxcv", 0) > 0:
        nearest = result.history.id[row]
        raise ValueError(f"No design meets every limit. For the nearest, add --id {nearest}.")
    return row


def _row_with_the_id(history: "st.History", id: int) -> int:
    if id not in history.id:
        raise ValueError(f"No finished design has the id {id}. `show --csv` lists them.")
    row = history.id.tolist().index(id)
    if history.error[row]:
        _notices.warn(f"This design failed: {history.error[row]}")
    elif not history.allowed[row]:
        _notices.warn("The problem as it now stands rules out this design.")
    return row


def show(
    file: str, on_change: str, csv: str | None, report: str | None, surrogate: str | None
) -> None:
    own_files, read_result = _result_source(file, on_change)
    print(result := read_result())
    for flag, path in (("--csv", csv), ("--surrogate", surrogate), ("--report", report)):
        if path is not None:
            _refuse_own_files(flag, path, own_files)
    if csv is not None:
        if csv.lower().endswith((".xlsx", ".xlsm", ".xls")):
            raise ValueError("--csv writes text, so its file should end in .csv.")
        old, new = _replaceable("--csv", csv, is_an_export), as_csv(result.history)
        if not set(old.splitlines()) <= set(new.splitlines()):  # it may have been edited
            saving.keep_a_copy(csv, old)
        saving.save(csv, new, old)
    if surrogate is not None:
        result.surrogate("all").save(surrogate)
    if report is not None:
        from saea_torch.plots.report import is_a_report, page

        old = _replaceable("--report", report, is_a_report)
        text = page(result, os.path.basename(file))
        saving.save(report, text.encode(errors="backslashreplace"), old)


def watch(file: str, on_change: str, port: int) -> None:
    from saea_torch.plots.report.server import Watcher

    _checks.count("--port", port, 0, 65535)
    (run_file, *_), read_result = _result_source(file, on_change)
    if not _is_a_problem_file(file):  # a problem file's run may not have begun
        read_result()
    with Watcher(run_file, read_result, os.path.basename(file), port) as server:
        print(f"Watching {file} at {server.url} (Ctrl-C ends this, not the run).", flush=True)
        server.serve_forever()


def predict(file: str, settings: list[str] | None, case: str | None) -> None:
    from saea_torch.cli.prediction import print_prediction

    print_prediction(st.load_surrogate(file), settings or [], case)


def bench(quick: bool, device: str | None, **flags: Any) -> int:
    from saea_torch.cli.bench.report import Plan, print_report

    usual = {"models": [50, 200, 500, 2000], "runs": [1, 16, 256], "dim": 50, "max_evals": 1000}
    small = {"models": [], "runs": [], "dim": 10, "max_evals": 240, "repeats": 3}
    sizes: dict[str, Any] = small if quick else usual | {"repeats": 5}
    sizes |= {name: value for name, value in flags.items() if value is not None}
    plan = Plan(
        models=[_checks.count("--models", count, 2) for count in sizes["models"]],
        dim=_checks.count("--dim", sizes["dim"], 2),
        evals=_checks.count("--max-evals", sizes["max_evals"], 80),
        runs=[_checks.count("--runs", count) for count in sizes["runs"]],
        repeats=_checks.count("--repeats", sizes["repeats"]),
    )
    if path := flags["json"]:
        old = _replaceable("--json", path, lambda data: b'"saea_torch"' in data[:20])
        if not Path(path).expanduser().absolute().parent.is_dir():
            raise ValueError(f"The folder of {path} does not exist.")
    report = print_report(device or "auto", plan)
    if path:
        saving.save(path, json.dumps(report, indent=1).encode(), old)
    return 1 if report["faults"] else 0


def _is_a_problem_file(name: str) -> bool:
    return name.lower().endswith(".toml")


def _result_source(file: str, on_change: str) -> tuple[list[Path], Callable[[], "st.Result"]]:
    """The files that no output may overwrite (the run file first), and what reads the result."""
    if not _is_a_problem_file(file):
        return [Path(file).expanduser()], partial(st.load, file)
    problem = read_problem(file)
    return problem.own_files, partial(problem.stored_result, on_change)


def _refuse_own_files(flag: str, path: str, own: list[Path]) -> None:
    if Path(path).expanduser().resolve() in (file.resolve() for file in own):
        raise ValueError(f"{flag} would overwrite the run file, the problem file or its x0.")


def _replaceable(flag: str, path: str, is_ours: Callable[[bytes], bool]) -> bytes:
    """What the file holds, which must be nothing or an earlier output of this kind."""
    if (old := saving.read_existing(path)) and not is_ours(old):
        raise ValueError(f"{flag} would overwrite {path}, which holds other things. Name another.")
    return old
