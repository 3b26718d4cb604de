"""A trial of one design of a problem file, which shows all its parts."""

import os
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch._arrays import brief
from saea_torch.cli.problem_file import ProblemFile
from saea_torch.engine import preview
from saea_torch.engine.intake import warm_start
from saea_torch.evaluation.objective import TimedOut
from saea_torch.evaluation.programs.layout import OutputLayout
from saea_torch.evaluation.programs.program import Program
from saea_torch.evaluation.programs.reading import STDOUT
from saea_torch.evaluation.programs.simulator import ProgramError, Simulator
from saea_torch.evaluation.programs.templates import filled
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.outputs.by_position import OutputShapeError
from saea_torch.formulation.outputs.output import CHEAP_LIMIT, LIMIT, constraints_of
from saea_torch.formulation.problem import Formulation
from saea_torch.storage.records import UNITS, WARNINGS, Outcome, Returned, outcomes_of

_LINES = 12  # that are shown of each file


def check(problem: ProblemFile) -> bool:
    """Print a trial of x0, or of the middle of the box. Says whether it gave every output."""
    options, program = problem.options, problem.function()
    formulation = problem.records().problem.formulate()
    coarse = {"coarse": problem.function("coarse")} if "coarse" in problem.programs else {}
    preview.check_call(program, problem.records(**coarse))
    if problem.cluster is not None:
        problem.queue().shutdown()  # it has checked its settings, and submitted nothing
    x, simulator = _first_design(problem, formulation), None
    if isinstance(program, Program):
        own = program._for_run(formulation, options["checkpoint"], options.get("timeout"), "checks")
        simulator = own._simulator
        x = simulator.as_written(formulation.space, x)
    params, start = formulation.space.params(x), time.perf_counter()
    print(
        "The design:", *(f"  {name} = {_shown(value)}" for name, value in params.items()), sep="\n"
    )
    try:
        if simulator:
            print(*_filled_in(simulator, params), sep="\n", flush=True)
        found = (
            simulator(params, len(list(simulator.runs.glob("[0-9]*"))) + 1)
            if simulator
            else program(params)
        )
        (outcome,) = outcomes_of([found], 1, formulation.goal, "The result", x=x[None])
    except (ProgramError, TimedOut) as error:
        print(f"\nIt failed: {error}")
        return False
    except OutputShapeError as wrong:
        outcome = wrong.outcomes[0]  # type: ignore[index]
    if simulator:
        outcome = OutputLayout(formulation.goal, simulator.reader).admit(outcome, x)
    where = f", in {found.folder}" if simulator else ""
    print(f"\nIt took {time.perf_counter() - start:.3g} s{where}.")
    print(*_outputs(formulation, x, outcome, found, simulator), sep="\n")
    print(*(f"Warning: {text}\n" for text in outcome.notes.get(WARNINGS, ())), end="")
    lacking = [
        f.name for f in formulation.goal.simulated if f.is_lacking_in(outcome.measured or {})
    ]
    tracked = f" It lacks some of {', '.join(lacking)}, which a run can do without." * bool(lacking)
    verdict = f"It gives all that a run needs.{tracked}"
    print(f"\nIt failed: {outcome.error}" if outcome.error else f"\n{verdict}")
    return not outcome.error


def _first_design(problem: ProblemFile, formulation: Formulation) -> np.ndarray:
    start = warm_start.read_start(
        problem.options.get("x0"), None, formulation, "coarse" in problem.programs
    )
    given = (
        x
        for x in (*start.designs, *(report.x for report in start.results))
        if formulation.allows(x)
    )
    x, region = next(given, formulation.space.middle), formulation.region
    if region is None or region.contains(x):
        return x
    return repair.move_inside(region, x, repair.first_point(region)[None])


def commands(simulator: Simulator, params: dict[str, Any]) -> Iterator[str]:
    """As they can be pasted into a shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    setter = "set" if os.name == "nt" else "export"
    yield from (f"  {setter} {join([f'{n}={filled(v, params)}'])}" for n, v in simulator.env)
    for program, *rest in simulator.steps:
        name = Path(program).name if shutil.which(Path(program).name) == program else program
        words = join([name, *(filled(word, params) for word in rest)])
        yield f"  {words} < {join([str(simulator.stdin)])}" if simulator.stdin else f"  {words}"


def _filled_in(simulator: Simulator, params: dict[str, Any]) -> Iterator[str]:
    params = simulator.placed(params)
    for place, template in simulator.inputs.templates.items():
        lines = enumerate(template.text.split("\n"), 1)
        changed = [
            f"  {k:>4} | {filled(line, params).rstrip()}" for k, line in lines if "{{" in line
        ]
        yield from (f"\n{place}, where it is filled in:", *changed[:_LINES])
        yield from [f"  and {len(changed) - _LINES} more lines"] * (len(changed) > _LINES)
    yield from ("\nIt runs:", *commands(simulator, params))


def _outputs(
    formulation: Formulation,
    x: np.ndarray,
    outcome: Outcome,
    found: Any,
    simulator: Simulator | None,
) -> Iterator[str]:
    goal, measured = formulation.goal, outcome.measured or {}
    values = measured | goal.formulas.evaluate(measured, formulation.space.mask_absent(x)).values
    texts = {formula.name: formula.text for formula in goal.formulas.each}
    for output in goal.listed:
        value, own = (
            values.get(output.name, np.nan),
            constraints_of((output,), LIMIT) + constraints_of((output,), CHEAP_LIMIT),
        )
        is_missing = np.asarray(value).dtype.kind == "f" and np.isnan(value).all()
        misses = [(s, s.worst(value)[1]) for s in own if s.relation != "="]
        verdicts = "".join(f"; {s} {'holds' if g <= 0 else 'is missed'}" for s, g in misses)
        unit = outcome.notes.get(UNITS, {}).get(output.name, output.unit)
        yield f"  {output.name} = {_shown(value)} {unit}".rstrip() + verdicts * (not is_missing)
        if output.name in texts:
            yield f"      from the formula {texts[output.name]}"
        elif simulator:
            yield from (f"      {text}" for text in _origin(output.name, found, simulator))


def _origin(name: str, found: Returned, simulator: Simulator) -> Iterator[str]:
    source, lines = simulator.reader.sources[name], found.origins.get(name)
    file = source.file or STDOUT
    if lines:
        yield from (f"from {file}, {line}" for line in lines)
    elif found.get(name) is not None:
        yield f"from {file}, at the key {source.key or name}"
    if name in found.faults:
        yield found.faults[name]
    elif name in found.misspelt:
        yield f"Did you mean {found.misspelt[name]}?"


def _shown(value: Any) -> str:
    if np.size(value) > 6 and np.asarray(value).dtype.kind == "f":
        missing = f", {count} missing" if (count := np.isnan(value).sum()) else ""
        low, high = np.fmin.reduce(np.ravel(value)), np.fmax.reduce(np.ravel(value))
        return (
            f"{' x '.join(map(str, np.shape(value)))} numbers from {low:.6g} to {high:.6g}{missing}"
        )
    with np.printoptions(precision=6):
        is_real = np.ndim(value) == 0 and np.asarray(value).dtype.kind == "f"
        return f"{value:.8g}" if is_real else brief(value) if isinstance(value, str) else str(value)
