"""A problem file's result so far, and the input files of one of its designs."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch.cli.problem_file import ProblemFile
from saea_torch.cli.trying import commands
from saea_torch.engine.preview import stored_result
from saea_torch.evaluation.programs.program import Program
from saea_torch.results.result import Result

_NAME_ONE = "Name a design with --id. `show --csv` lists them."


def result_of(problem: ProblemFile, on_change: str) -> Result:
    """As the next `run` would judge the run file."""
    functions: dict[str, Any] = {}
    for table in problem.programs:
        with suppress(OSError, ImportError):  # the solver need not be on this machine
            functions[table] = problem.function(table)
    options = problem.records(coarse=functions.get("coarse"), on_change=on_change)
    return stored_result(functions.get("program"), options)


def export(problem: ProblemFile, folder: Path, id: int | None, on_change: str) -> str:
    """Write the answer's input files, or those of the design with that id. Gives what to say."""
    formulation, program = problem.records().problem.formulate(), problem.function()
    if not isinstance(program, Program):
        raise ValueError(f"{problem.path} names a function, which has no input files.")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise ValueError(f"{folder} holds other things. Name a new or an empty folder.")
    result = result_of(problem, on_change)
    history, space = result.history, formulation.space
    row = _row_of_the_answer(result) if id is None else _row_with_the_id(result, id)
    simulator = program._for_run(formulation, problem.options["checkpoint"], None)._simulator
    simulator.inputs = simulator.inputs.without(folder)
    params = simulator.placed(space.params(space.canonical(history._widened().x[row])))
    folder.mkdir(parents=True, exist_ok=True)
    simulator.inputs.write(folder, params)
    simulator.drop_old_results(folder)
    heading = f"The input files of design {history.id[row]} are in {folder}. To run them:"
    return "\n".join([heading, *commands(simulator, params)])


def _row_of_the_answer(result: Result) -> int:
    if result.history._unsettled:
        raise ValueError(f"This run has no answer yet. {result.history._unsettled}")
    if result.x.ndim > 1:
        raise ValueError(f"This run has a front. {_NAME_ONE}")
    if np.isnan(result.fun):
        raise ValueError(f"This run has no answer. {result.message} {_NAME_ONE}")
    row = int(result._answers_rows(result.x)[0])
    if result.get("maxcv", 0) > 0:
        raise ValueError(
            f"No design meets every limit. For the nearest, add --id {result.history.id[row]}."
        )
    return row


def _row_with_the_id(result: Result, id: int) -> int:
    history = result.history
    if id not in history.id:
        raise ValueError(f"No finished design has the id {id}. `show --csv` lists them.")
    row = history.id.tolist().index(id)
    if history.error[row]:
        _notices.warn(f"This design failed: {history.error[row]}", stacklevel=2)
    elif not history.allowed[row]:
        _notices.warn("The problem as it now stands rules out this design.", stacklevel=2)
    return row
