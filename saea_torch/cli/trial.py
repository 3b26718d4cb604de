"""`saea-torch check`: a trial of one design of a problem file, which shows all its parts."""

import os
import shlex
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.cli.problem_file import ProblemFile
from saea_torch.engine import preview
from saea_torch.engine.intake import warm_start
from saea_torch.evaluation.objective import TimedOut
from saea_torch.evaluation.programs.folders import STDOUT
from saea_torch.evaluation.programs.layout import OutputLayout
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.reading import Reading
from saea_torch.evaluation.programs.simulator import ProgramError, Simulator
from saea_torch.evaluation.programs.templates import fill
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.outcome import UNITS, WARNINGS, Outcome
from saea_torch.formulation.outputs.output import CHEAP_LIMIT, LIMIT, constraints_of
from saea_torch.formulation.outputs.scoring import outcomes_of
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.space import Space
from saea_torch.formulation.variation import Variation

_LINES = 12  # that are shown of each template


def print_trial(problem: ProblemFile) -> bool:
    """Of x0, or of the middle of the box. Says whether it gave every output that is needed."""
    fun, formulation = problem.function(), problem.records().problem.formulate()
    preview.check_call(fun, problem.records(**problem.coarse_option()))
    with problem.run_options():  # a queue checks its settings, and submits nothing
        pass
    space, goal = formulation.space, formulation.goal
    x, simulator = _first_design(problem, formulation), None
    if isinstance(fun, Program):
        timeout = problem.options.get("timeout")
        fun = simulator = fun._for_run(formulation, problem.run_file, timeout, "checks")._simulator
        x = simulator.as_written(space, x)
    params = space.params(x)
    print(f"The design{describe_case(space, x)}:")
    for name, value in params.items():
        print(f"  {name} = {_format(value)}")
    if simulator:
        _print_inputs(simulator, params)
    start = time.perf_counter()
    try:
        found = fun(params)
        (outcome,) = outcomes_of([found], 1, goal, "The result", x=x[None])
    except (ProgramError, TimedOut) as error:
        print(f"\nIt failed: {error}")
        return False
    except OutputShapeError as wrong:
        outcome = wrong.outcomes[0]  # type: ignore[index]
    where, origins = "", {}
    if simulator:
        outcome = OutputLayout(goal, simulator.reader).admit(outcome, x)
        where = f", in {found.folder}"
        origins = {name: _origin(name, found, simulator) for name in simulator.reader.sources}
    print(f"\nIt took {time.perf_counter() - start:.3g} s{where}.")
    _print_outputs(formulation, x, outcome, origins)
    if outcome.error:
        print(f"\nIt failed: {outcome.error}")
        return False
    lacking = ", ".join(f.name for f in goal.simulated if f.is_lacking_in(outcome.measured or {}))
    remark = f" It lacks some of {lacking}, which a run can do without." if lacking else ""
    print(f"\nIt gives all that a run needs.{remark}")
    return True


def describe_case(space: Space, x: np.ndarray) -> str:
    """Such as " in the case hot", for a simulation x. It is "" where there are no cases."""
    if not (isinstance(space, Variation) and space.cases):
        return ""
    case = space.case_of(x[None])[0]
    return f" in the case {space.case_names[case]}" if case >= 0 else ""


def _first_design(problem: ProblemFile, formulation: Formulation) -> np.ndarray:
    x0, region = problem.options.get("x0"), formulation.region
    start = warm_start.read_start(x0, None, formulation, "coarse" in problem.programs)
    given = [*start.designs, *(report.x for report in start.results)]
    x = next(filter(formulation.allows, given), formulation.space.middle)
    if region is None or region.contains(x):
        return x
    return repair.move_inside(region, x, repair.first_point(region)[None])


def _print_inputs(simulator: Simulator, params: dict[str, Any]) -> None:
    values = simulator.values(params)
    for place, template in simulator.inputs.templates.items():
        print(f"\n{place}, where it is filled in:")
        lines = [(k, line) for k, line in enumerate(template.text.split("\n"), 1) if "{{" in line]
        for number, line in lines[:_LINES]:
            print(f"  {number:>4} | {fill(line, values).rstrip()}")
        if len(lines) > _LINES:
            print(f"  and {len(lines) - _LINES} more lines")
    print("\nIt runs:")
    print_commands(simulator, params)


def print_commands(simulator: Simulator, params: dict[str, Any]) -> None:
    """As they can be pasted into a shell."""
    join, export = (subprocess.list2cmdline, "set") if os.name == "nt" else (shlex.join, "export")
    values = simulator.values(params)
    for name, value in simulator.env.items():
        print(f"  {export} {join([f'{name}={fill(value, values)}'])}")
    stdin = f" < {join([str(simulator.inputs.stdin)])}" if simulator.inputs.stdin else ""
    for program, *rest in simulator.steps:
        name = Path(program).name if shutil.which(Path(program).name) == program else program
        print(f"  {join([name, *(fill(word, values) for word in rest)])}{stdin}", flush=True)


def _print_outputs(
    formulation: Formulation, x: np.ndarray, outcome: Outcome, origins: dict[str, list[str]]
) -> None:
    goal, measured = formulation.goal, outcome.measured or {}
    values = measured | goal.formulas.evaluate(measured, formulation.space.mask_absent(x)).values
    origins = origins | {f.name: [f"from the formula {f.text}"] for f in goal.formulas.each}
    for output in goal.listed:
        value = values.get(output.name, np.nan)
        unit = outcome.notes.get(UNITS, {}).get(output.name, output.unit)
        line = f"  {output.name} = {_format(value)} {unit}".rstrip()
        is_missing = _is_real(value) and np.isnan(value).all()
        for limit in constraints_of((output,), LIMIT) + constraints_of((output,), CHEAP_LIMIT):
            if limit.relation != "=" and not is_missing:
                line += f"; {limit} {'holds' if limit.worst(value)[1] <= 0 else 'is missed'}"
        print(line, *origins.get(output.name, ()), sep="\n      ")
    for warning in outcome.notes.get(WARNINGS, ()):
        print(f"Warning: {warning}")


def _origin(name: str, found: Reading, simulator: Simulator) -> list[str]:
    source = simulator.reader.sources[name]
    places = found.origins.get(name, [])
    if not places and found.get(name) is not None:
        places = [f"at the key {source.key or name}"]
    lines = [f"from {source.file or STDOUT}, {place}" for place in places]
    if name in found.faults:
        lines.append(found.faults[name])
    elif name in found.misspelt:
        lines.append(f"Did you mean {found.misspelt[name]}?")
    return lines


def _format(value: Any) -> str:
    if _is_real(value) and np.size(value) > 6:
        shape = " x ".join(map(str, np.shape(value)))
        low, high = np.fmin.reduce(np.ravel(value)), np.fmax.reduce(np.ravel(value))
        missing = f", {count} missing" if (count := np.isnan(value).sum()) else ""
        return f"{shape} numbers from {low:.6g} to {high:.6g}{missing}"
    if _is_real(value) and np.ndim(value) == 0:
        return f"{value:.8g}"
    with np.printoptions(precision=6):
        return brief(value) if isinstance(value, str) else str(value)


def _is_real(value: Any) -> bool:
    return np.asarray(value).dtype.kind == "f"
