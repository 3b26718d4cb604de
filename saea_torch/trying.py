"""One design of a problem file: a trial that shows all its parts, and its input files."""

import re
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _notices
from saea_torch._arrays import brief
from saea_torch.driver import warm_start
from saea_torch.problem_file import ProblemFile
from saea_torch.programs.program import Program
from saea_torch.programs.reading import STDOUT
from saea_torch.programs.simulator import ProgramError, Simulator
from saea_torch.programs.templates import filled
from saea_torch.results.summary import load
from saea_torch.runtime.objective import TimedOut
from saea_torch.runtime.records import WARNINGS, Outcome, Returned, outcomes_of
from saea_torch.statement import repair
from saea_torch.statement.figures import LIMIT, RULE, sides
from saea_torch.statement.outputs import Misfit
from saea_torch.statement.problem import Statement, stated_in
from saea_torch.text.decoding import blocks

_LINES = 12  # that are shown of each file


def check(problem: ProblemFile) -> bool:
    """Print a trial of x0, or of the middle of the box. Says whether it gave every output."""
    options, statement, program = problem.options, stated_in(problem.options), problem.function()
    x, simulator = _first_design(problem, statement), None
    if isinstance(program, Program):
        own = program._for_run(statement, options["checkpoint"], options.get("timeout"), "checks")
        simulator = own._simulator
        x = simulator.as_written(statement.space, x)
    params, start = statement.space.params(x), time.perf_counter()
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
        (outcome,) = outcomes_of([found], 1, statement.goal, "The result", x=x[None])
    except (ProgramError, TimedOut) as error:
        print(f"\nIt failed: {error}")
        return False
    except Misfit as misfit:
        outcome = misfit.outcomes[0]  # type: ignore[index]
    where = f", in {found.folder}" if simulator else ""
    print(f"\nIt took {time.perf_counter() - start:.3g} s{where}.")
    print(*_figures(statement, x, outcome, found, simulator), sep="\n")
    print(*(f"Warning: {text}\n" for text in outcome.notes.get(WARNINGS, ())), end="")
    lacking = [f.name for f in statement.goal.simulated if f.is_lacking_in(outcome.measured or {})]
    tracked = f" It lacks some of {', '.join(lacking)}, which a run can do without." * bool(lacking)
    verdict = f"It gives all that a run needs.{tracked}"
    print(f"\nIt failed: {outcome.error}" if outcome.error else f"\n{verdict}")
    return not outcome.error


def export(problem: ProblemFile, folder: Path, id: int | None) -> str:
    """Gives what to say."""
    options, statement, program = problem.options, stated_in(problem.options), problem.function()
    if not isinstance(program, Program):
        raise ValueError(f"{problem.path} names a function, which has no input files.")
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise ValueError(f"{folder} holds other things. Name a new or an empty folder.")
    result = load(options["checkpoint"], options["outputs"], options.get("formulas"))
    history, space = result.history, statement.space
    if set(history.names) != set(space.names):
        raise ValueError(f"{options['checkpoint']} was made with other variables.")
    if id is None and (result.x.ndim > 1 or np.isnan(result.fun)):
        cause = "a front" if result.x.ndim > 1 else "no answer"
        raise ValueError(
            f"This run has {cause}, so name a design with --id. `show --csv` lists them."
        )
    if id is not None and id not in history.id:
        raise ValueError(f"No finished design has the id {id}. `show --csv` lists them.")
    if id is None and result.get("maxcv", 0) > 0:
        _notices.warn("No design meets every limit. This is the nearest.", stacklevel=2)
    problem.warn_of_changes()
    is_it = (
        history.id == id if id is not None else np.isclose(history.x, result.x, 0, 0, True).all(1)
    )
    row = int(is_it.argmax())
    if history.error[row]:
        _notices.warn(f"This design failed: {history.error[row]}", stacklevel=2)
    x = history.x[row] if id is not None else result.x
    params = space.params(space.filled(x[[history.names.index(name) for name in space.names]]))
    simulator = program._for_run(statement, options["checkpoint"], None)._simulator
    simulator.inputs = simulator.inputs.without(folder)
    folder.mkdir(parents=True, exist_ok=True)
    simulator.inputs.write(folder, simulator.placed(params))
    simulator.drop_old_results(folder)
    steps = _commands(simulator, simulator.placed(params))
    return "\n".join(
        [f"The input files of design {history.id[row]} are in {folder}. To run them:", *steps]
    )


def _first_design(problem: ProblemFile, statement: Statement) -> np.ndarray:
    start = warm_start.read_start(
        problem.options.get("x0"), None, statement, "coarse" in problem.programs
    )
    given = (
        x for x in (*start.designs, *(report.x for report in start.results)) if statement.allows(x)
    )
    x, region = next(given, statement.space.middle), statement.region
    if region is None or region.holds(x):
        return x
    return repair.repaired(region, x, repair.first_point(region)[None])


def _commands(simulator: Simulator, params: dict[str, Any]) -> Iterator[str]:
    yield from (f"  {name}={filled(value, params)}" for name, value in simulator.env)
    for program, *rest in simulator.steps:
        words = [Path(program).name, *(filled(word, params) for word in rest)]
        yield f"  {' '.join(words)}" + f" < {simulator.stdin}" * bool(simulator.stdin)


def _filled_in(simulator: Simulator, params: dict[str, Any]) -> Iterator[str]:
    params = simulator.placed(params)
    for place, template in simulator.inputs.templates.items():
        lines = enumerate(template.text.split("\n"), 1)
        changed = [
            f"  {k:>4} | {filled(line, params).rstrip()}" for k, line in lines if "{{" in line
        ]
        yield from (f"\n{place}, where it is filled in:", *changed[:_LINES])
        yield from [f"  and {len(changed) - _LINES} more lines"] * (len(changed) > _LINES)
    yield from ("\nIt runs:", *_commands(simulator, params))


def _figures(
    statement: Statement, x: np.ndarray, outcome: Outcome, found: Any, simulator: Simulator | None
) -> Iterator[str]:
    goal, measured = statement.goal, outcome.measured or {}
    values = measured | goal.formulas.computed(measured, statement.space.shown(x)).values
    texts = {formula.name: formula.text for formula in goal.formulas.each}
    for figure in goal.figures:
        value, own = (
            values.get(figure.name, np.nan),
            sides((figure,), LIMIT) + sides((figure,), RULE),
        )
        misses = [(s, s.worst(value)[1]) for s in own if s.relation != "="]
        verdicts = "".join(f"; {s} {'holds' if g <= 0 else 'is missed'}" for s, g in misses)
        yield f"  {figure.name} = {_shown(value)} {figure.unit}".rstrip() + verdicts
        if figure.name in texts:
            yield f"      from the formula {texts[figure.name]}"
        elif simulator:
            yield from (f"      {text}" for text in _origin(figure.name, found, simulator))


def _origin(name: str, found: Returned, simulator: Simulator) -> Iterator[str]:
    source, origin = simulator.reader.sources[name], found.origins.get(name)
    file = source.file or STDOUT
    if isinstance(origin, list):
        for (first, last), text in origin[:_LINES]:
            yield f"from {file}, lines {first} to {last}: {text.strip()}"
    elif origin and origin.split():
        said = origin.strip().partition("\n")[0] if source.pattern is None else origin.split()[-1]
        lines = (
            line
            for block in blocks(Path(found.folder or "", file))
            for line in block[:-1].split("\n")
        )
        named, any_line = deque[str](maxlen=1), deque[str](maxlen=1)
        for number, line in enumerate(lines, 1):
            if said in line:
                is_named = re.search(source.pattern or f"(?i){re.escape(name)}", line)
                (named if is_named else any_line).append(f"line {number}: {line.strip()[:200]}")
        yield from (f"from {file}, {text}" for text in named or any_line)
    elif found.get(name) is not None:
        yield f"from {file}, at the key {source.key or name}"
    yield from [found.faults[name]] if name in found.faults else ()
    yield from [f"Did you mean {found.misspelt[name]}?"] if name in found.misspelt else ()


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
