"""`Program`: the checks of its settings, and what the engine asks of it."""

import copy
import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.evaluation.programs.inputs import Inputs
from saea_torch.evaluation.programs.measurements import measured_places
from saea_torch.evaluation.programs.reading import Reader
from saea_torch.evaluation.programs.simulator import ProgramError, Simulator
from saea_torch.evaluation.programs.sources import Source
from saea_torch.formulation.problem import Formulation
from saea_torch.storage.text.numbers import Style
from saea_torch.storage.text.saving import PathLike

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
        if not isinstance(read := read or {}, Mapping):
            raise TypeError(f"read must be a dict by output, got {brief(read)}.")
        sources = {name: _source(name, settings) for name, settings in read.items()}
        env = _environment({} if env is None else env)
        written = _steps(command)
        steps = [[_locate(program, env.get("PATH")), *rest] for program, *rest in written]
        self._simulator = Simulator(
            steps=steps,
            scripts=_scripts(written, steps),
            inputs=Inputs(_as_list(templates), _as_list(files), stdin),
            reader=Reader(sources, Style.of(suffixes, decimal)),
            env=env,
            fail_if=_phrases("fail_if", fail_if),
            harmless=_phrases("harmless", harmless),
        )
        self._units = {name: str(own["unit"]) for name, own in read.items() if "unit" in own}
        self._command = " && ".join(map(shlex.join, written))
        self._folder = None if folder is None else Path(folder).expanduser().resolve()

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Run it for one design, and give its outputs by name."""
        if self._is_in_a_run:
            return self._simulator(params, getattr(params, "id", 0))
        found = replace(self._simulator, runs=self._folder or Path("runs").resolve())(params)
        if found.has_failed:
            raise ProgramError(found.warnings[0])
        if found.unreadable:
            raise ValueError(f"{found.unreadable[0]}: {found.faults[found.unreadable[0]]}")
        return {name: value for name, value in found.items() if value is not None}

    def _fingerprint(self) -> dict[str, str]:
        return self._simulator.fingerprint()

    def _exclude(self, *paths: Path) -> None:
        self._simulator.inputs = self._simulator.inputs.without(*paths)

    def _with_units(self, problem: Formulation) -> Formulation:
        """With the units that `read` states."""
        goal = problem.goal
        outputs = tuple(f._replace(unit=self._units.get(f.name, f.unit)) for f in goal.listed)
        return problem._replace(goal=replace(goal, outputs=outputs) if goal.by_name else goal)

    def _for_run(
        self,
        problem: Formulation,
        checkpoint: PathLike | None,
        timeout: float | None = None,
        subfolder: str = "",
    ) -> Self:
        """A copy that is checked against the problem. With `timeout`, it times itself."""
        file = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
        runs = self._folder or (file.with_suffix(".runs") if file else Path("runs").resolve())
        own_files = [Path(f"{file}{end}") for end in ("", ".lock", "-journal")] if file else []
        own = copy.copy(self)
        own._is_in_a_run = True
        own._simulator = self._simulator.for_problem(problem, runs / subfolder, timeout)
        own._exclude(runs, *own_files)
        return own


def _source(name: str, settings: Any) -> Source:
    if not isinstance(settings, Mapping):
        raise TypeError(f"To read {name}, give a dict; got {brief(settings)}.")
    _checks.known_options(settings, (*Source._fields, "measured", "unit"))
    own = {key: value for key, value in settings.items() if key in Source._fields}
    if "measured" in settings:
        if "at" in own or "along" not in own:
            raise ValueError(f"To read {name}, measured needs along, and takes the place of at.")
        own["at"] = measured_places(name, settings)
    source = Source.of(name, own)
    if (source.along is None) != (source.at is None):
        raise ValueError(f"To read {name}, along needs at or measured, as those need it.")
    return source


def _steps(command: Any) -> list[list[str]]:
    is_a_list = isinstance(command, list | tuple)
    are_steps = is_a_list and any(isinstance(step, list | tuple) for step in command)
    steps = command if are_steps else [command]
    for step in steps:
        if isinstance(step, str | os.PathLike) or not step:
            raise TypeError(f"command must be a list such as ['solver', '-b'], got {brief(step)}.")
    return [[str(word) for word in step] for step in steps]


def _locate(program: str, path: str | None) -> str:
    if found := shutil.which(os.path.expanduser(program), path=path):
        return os.path.abspath(found)
    is_there = os.path.isfile(program) and os.path.dirname(program)
    cause = "is not executable" if is_there else "was not found"
    raise FileNotFoundError(f"The program {program!r} {cause}. Give its path, or add it to PATH.")


def _scripts(written: list[list[str]], steps: list[list[str]]) -> list[Path]:
    """The scripts that the steps name, and the programs that the user gave by their paths."""
    words = [w for step in steps for w in step if os.path.isabs(w) and w.lower().endswith(_SCRIPTS)]
    for (as_written, *_), (program, *_) in zip(written, steps, strict=True):
        if os.path.dirname(as_written) and program != sys.executable:
            words.append(program)
    return [Path(word) for word in words if os.path.isfile(word)]


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _phrases(what: str, given: Any) -> list[str]:
    phrases = _as_list(given)
    if isinstance(given, Mapping) or not all(isinstance(p, str) and p.strip() for p in phrases):
        raise ValueError(f"{what} must be a list of phrases, got {brief(given)}.")
    return phrases


def _environment(env: Any) -> dict[str, str]:
    def is_valid(name: Any, value: Any) -> bool:
        is_a_name = isinstance(name, str) and name != "" and "=" not in name
        return is_a_name and isinstance(value, str | int | float | os.PathLike)

    if not (isinstance(env, Mapping) and all(map(is_valid, env, env.values()))):
        raise TypeError(f"env must give a text for each name, got {brief(env)}.")
    return {name: str(value) for name, value in env.items()}
