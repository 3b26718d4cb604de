"""`Program`."""

import copy
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.evaluation.programs import running
from saea_torch.evaluation.programs.inputs import Inputs
from saea_torch.evaluation.programs.reading import Reader
from saea_torch.evaluation.programs.simulator import ProgramError, Simulator
from saea_torch.evaluation.programs.sources import Source
from saea_torch.formulation.problem import Formulation
from saea_torch.storage.text.numbers import DECIMALS, SUFFIXES, Style
from saea_torch.storage.text.saving import PathLike

__all__ = ["Program", "ProgramError", "Simulator"]  # pickles name all three here

_SCRIPTS = (".py", ".sh", ".pl", ".m", ".jl", ".r", ".awk", ".tcl", ".bat", ".cmd", ".ps1")


class Program:
    """A simulator that reads text files and prints outputs. Pass it to `minimize` with `outputs`.

    Each evaluation runs in a folder that bears its id, with no shell. `minimize` keeps those of
    failures and of the best design, with `stdout.txt` and `stderr.txt`, and deletes the others.
    An output is what follows its exact name in a line such as `name = 75.2` or `name: 75.2`.

    Args:
        command: The program and its arguments. A `{{name}}` in them becomes that variable's value.
            A list of such lists is run as steps, until one fails.
        templates: Files whose placeholders are filled in, and that are written into the folder.
            One that lies inside `files` is filled in there.
        files: Files or folders that are copied there as they are.
        read: By output, where else to find it: a dict with a `file` in the folder, a regular
            expression as `pattern`, a `key` such as "results.gain" for JSON, or a `column` of a
            table. If several lines match, `take` is "last", "first" or "all". If an array's
            length differs between designs, `size` is "varies". Its values are converted to the
            SI prefix of its `unit`. The rest is as in a problem file.
        stdin: A template that each step gets as its standard input.
        env: Variables of the environment, which may hold placeholders.
        fail_if: Phrases that make an evaluation fail, in what it prints or in a file that is read.
        harmless: Phrases that excuse a line, since "*ERROR", "did not converge" and their like make
            an evaluation fail by default.
        folder: Where the evaluations' folders go. By default it is beside the run file, with the
            ending `.runs`, or else `runs` here. On a cluster it should be on a shared disk.
        suffixes: "spice" reads `940p` as 940e-12, and "none" as 940. By default it is refused.
            "si" reads `2.5 MHz` as 2.5e6, and `12mm` as 0.012.
        decimal: The decimal mark of what it prints, "." or ",". By default `1,234` is refused.
    """

    takes_ids = True
    _units: Mapping[str, str] = {}  # by output
    _is_in_a_run = False

    @_checks.suggests_options
    def __init__(
        self,
        command: Sequence[PathLike] | Sequence[Sequence[PathLike]],
        *,
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        read: Mapping[str, Mapping[str, Any]] | None = None,
        stdin: PathLike | None = None,
        env: Mapping[str, Any] | None = None,
        fail_if: Sequence[str] = (),
        harmless: Sequence[str] = (),
        folder: PathLike | None = None,
        suffixes: str | None = None,
        decimal: str | None = None,
    ) -> None:
        if decimal not in (None, *DECIMALS):
            raise ValueError(f"decimal must be '.' or ',', got {brief(decimal)}.")
        style = Style(suffixes and _checks.choice("suffixes", suffixes, SUFFIXES), decimal)
        environment = _environment({} if env is None else env)
        steps, scripts = _steps(command, environment.get("PATH"))
        templates = [templates] if isinstance(templates, str | os.PathLike) else list(templates)
        inputs = Inputs([*templates, *[stdin] * (stdin is not None)], files)  # type: ignore[list-item]
        if not isinstance(read or {}, Mapping):
            raise TypeError(f"read must be a dict by output, got {brief(read)}.")
        sources = {name: Source.of(name, where) for name, where in (read or {}).items()}
        self._units = {n: str(own["unit"]) for n, own in (read or {}).items() if "unit" in own}
        self._simulator = Simulator(
            *(steps[0], scripts, inputs, Reader(sources, style=style)),
            later_steps=steps[1:],
            stdin=None if stdin is None else inputs.place_of(stdin),
            env=tuple(environment.items()),
            fail_if=_phrases("fail_if", fail_if),
            harmless=_phrases("harmless", harmless),
        )
        self._command = " && ".join(shlex.join(map(str, step)) for step in _as_steps(command))
        self._folder = None if folder is None else Path(folder).expanduser().resolve()

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Run it for one design, and give its outputs by name."""
        if self._is_in_a_run:
            return self._simulator(params, getattr(params, "id", 0))
        simulator = replace(self._simulator, runs=self._folder or Path("runs").resolve())
        found = simulator(params, len(list(simulator.runs.glob("[0-9]*"))) + 1)
        if found.has_failed:
            raise ProgramError(found.warnings[0])
        if found.unreadable:
            raise ValueError(f"{found.unreadable[0]}: {found.faults[found.unreadable[0]]}")
        return {name: value for name, value in found.items() if value is not None}

    def _fingerprint(self) -> dict[str, str]:
        return self._simulator.fingerprint()

    def _spare(self, path: Path) -> None:
        """Never copy this file, though it lies in a folder of `files`."""
        self._simulator = replace(self._simulator, inputs=self._simulator.inputs.without(path))

    def _with_units(self, formulation: Formulation) -> Formulation:
        """With the units that `read` states."""
        goal = formulation.goal
        outputs = tuple(f._replace(unit=self._units.get(f.name, f.unit)) for f in goal.listed)
        return formulation._replace(goal=replace(goal, each=outputs) if goal.by_name else goal)

    def _for_run(
        self,
        formulation: Formulation,
        checkpoint: PathLike | None,
        timeout: float | None,
        part: str = "",
    ) -> Self:
        """A copy that is checked against the problem. With `timeout`, it times itself."""
        simulator, outputs = self._simulator, formulation.goal.simulated
        if not formulation.goal.by_name:
            raise ValueError("A Program gives its outputs by name, so it needs outputs=.")
        simulator = replace(simulator, formulas=formulation.goal.formulas)
        simulator.check_placeholders(formulation.space)
        sources = {output.name: Source() for output in outputs}
        for name in simulator.reader.sources.keys() - sources.keys():
            raise ValueError(_checks.unknown("output to read", name, sources))
        file = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
        runs = self._folder or (file.with_suffix(".runs") if file else Path("runs").resolve())
        own_files = [Path(f"{file}{end}") for end in ("", ".lock", "-journal")] if file else []
        own = copy.copy(self)
        own._is_in_a_run = True
        own._simulator = replace(
            simulator,
            inputs=simulator.inputs.without(runs, *own_files),
            reader=simulator.reader._replace(
                sources=sources | dict(simulator.reader.sources),
                series=[output.name for output in outputs if output.shape],
                arrays=[f.name for f in outputs if f.is_an_input and f.shape is None],
                reduced=[n for f in formulation.goal.formulas.each for n in f.tree.names_of_arrays],
                variables=formulation.space.names,
            ),
            needed=[output.name for output in outputs if output.is_needed],
            runs=runs / part,
            timeout=timeout,
        )
        return own


def _as_steps(command: Any) -> Any:
    is_a_list = isinstance(command, list | tuple)
    are_steps = is_a_list and any(isinstance(step, list | tuple) for step in command)
    return command if are_steps else [command]


def _steps(command: Any, path: str | None) -> tuple[list[list[str]], list[Path]]:
    """With their programs located, and the scripts that they name."""
    steps, scripts = [], []
    for step in _as_steps(command):
        if isinstance(step, str | os.PathLike) or not step:
            raise TypeError(f"command must be a list such as ['solver', '-b'], got {brief(step)}.")
        words = [running.located(str(step[0]), path), *map(str, step[1:])]
        scripts += [w for w in words if os.path.isabs(w) and w.lower().endswith(_SCRIPTS)]
        scripts += words[:1] * bool(os.path.dirname(step[0]) and words[0] != sys.executable)
        steps.append(words)
    return steps, [Path(script) for script in scripts if os.path.isfile(script)]


def _phrases(what: str, given: Any) -> list[str]:
    phrases = list(given) if isinstance(given, list | tuple | set) else [given]
    if not all(isinstance(phrase, str) and phrase.strip() for phrase in phrases):
        raise ValueError(f"{what} must be a list of phrases, got {brief(given)}.")
    return phrases


def _environment(env: Any) -> dict[str, str]:
    is_plain = isinstance(env, Mapping) and all(
        isinstance(name, str)
        and name
        and "=" not in name
        and isinstance(v, str | int | float | os.PathLike)
        for name, v in env.items()
    )
    if not is_plain:
        raise TypeError(f"env must give a text for each name, got {brief(env)}.")
    return {name: str(value) for name, value in env.items()}
