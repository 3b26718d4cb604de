"""`Program`."""

import copy
import itertools
import math
import os
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from saea_torch import _checks, _notices
from saea_torch._arrays import brief
from saea_torch.programs import running
from saea_torch.programs.inputs import Inputs, digest, digest_of, mark_as_ours
from saea_torch.programs.reading import STDERR, STDOUT, Reader, Source
from saea_torch.programs.templates import Placeholder, filled, placeholders
from saea_torch.runtime.objective import TimedOut
from saea_torch.runtime.records import FOLDER, Returned, reading_of
from saea_torch.statement.formulas import Formulas
from saea_torch.statement.points import read_points
from saea_torch.statement.problem import Statement
from saea_torch.statement.space import Space
from saea_torch.text.decoding import last_words
from saea_torch.text.numbers import DECIMALS, SUFFIXES, Style
from saea_torch.text.saving import PathLike

_SHOWN = 300  # characters from the end of a failed program's output
_SCRIPTS = (".py", ".sh", ".pl", ".m", ".jl", ".r", ".awk", ".tcl", ".bat", ".cmd", ".ps1")
_ENDED, _SETTLING = (
    ".ended",
    2.0,
)  # a file that marks the time; seconds for a shared disk's last writes
_COARSEST = 1e-3  # of a range: a field that rounds by more gives a warning


class ProgramError(RuntimeError):
    returncode: int | None = None
    speaks_for_itself = True


class Program:
    """A simulator that reads text files and prints figures. Pass it to `minimize` with `outputs`.

    Each evaluation runs in a folder that bears its id, with no shell. `minimize` keeps those of
    failures and of the best design, with `stdout.txt` and `stderr.txt`, and deletes the others.
    An output is the number in the last line that starts `name = 75.2` or `name: 75.2`.

    Args:
        command: The program and its arguments. A `{{name}}` in them becomes that variable's value.
        templates: Files whose placeholders are filled in, and that are written into the folder.
            One that lies inside `files` is filled in there.
        files: Files or folders that are copied there as they are.
        read: By output, where else to find it: a dict with a `file` in the folder, a regular
            expression as `pattern`, or a `key` such as "results.gain" for JSON. The last match of a
            pattern counts, or all of them for a `Fit`.
        folder: Where the evaluations' folders go. By default it is beside the run file, with the
            ending `.runs`, or else `runs` here. On a cluster it should be on a shared disk.
        suffixes: "spice" reads `940p` as 940e-12, and "none" as 940. By default it is refused.
        decimal: The decimal mark of what it prints, "." or ",". By default `1,234` is refused.
    """

    takes_ids = True

    @_checks.suggests_options
    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        read: Mapping[str, Mapping[str, str]] | None = None,
        folder: PathLike | None = None,
        suffixes: str | None = None,
        decimal: str | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise TypeError(
                f"command must be a list such as ['solver', '-b'], got {brief(command)}."
            )
        if decimal not in (None, *DECIMALS):
            raise ValueError(f"decimal must be '.' or ',', got {brief(decimal)}.")
        words = [running.located(str(command[0])), *map(str, command[1:])]
        scripts = [
            word for word in words if os.path.isabs(word) and word.lower().endswith(_SCRIPTS)
        ]
        scripts += words[:1] * bool(os.path.dirname(command[0]) and words[0] != sys.executable)
        self._simulator = Simulator(
            words,
            [Path(script) for script in scripts if os.path.isfile(script)],
            Inputs(templates, files),
            Reader(
                {name: Source.of(name, where) for name, where in (read or {}).items()},
                style=Style(suffixes and _checks.choice("suffixes", suffixes, SUFFIXES), decimal),
            ),
        )
        self._folder = None if folder is None else Path(folder).expanduser().resolve()

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Run it for one design, and give its figures by name."""
        if self._simulator.needed:  # within a run
            return self._simulator(params, getattr(params, "id", 0))
        simulator = replace(self._simulator, runs=self._folder or Path("runs").resolve())
        found = simulator(params, len(list(simulator.runs.glob("[0-9]*"))) + 1)
        if found.unreadable:
            raise ValueError(f"{found.unreadable[0]}: {found.faults[found.unreadable[0]]}")
        return {name: value for name, value in found.items() if value is not None}

    def _fingerprint(self) -> dict[str, str]:
        return self._simulator.fingerprint()

    def _spare(self, path: Path) -> None:
        """Never copy this file, though it lies in a folder of `files`."""
        self._simulator = replace(self._simulator, inputs=self._simulator.inputs.without(path))

    def _for_run(
        self,
        statement: Statement,
        checkpoint: PathLike | None,
        timeout: float | None,
        part: str = "",
    ) -> Self:
        """A copy that is checked against the problem. With `timeout`, it times itself."""
        simulator, figures = self._simulator, statement.goal.simulated
        if not statement.goal.figures:
            raise ValueError("A Program gives its figures by name, so it needs outputs=.")
        simulator = replace(simulator, formulas=statement.goal.formulas)
        simulator.check_placeholders(statement.space)
        sources = {figure.name: Source() for figure in figures}
        for name in simulator.reader.sources.keys() - sources.keys():
            raise ValueError(_checks.unknown("output to read", name, sources))
        file = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
        runs = self._folder or (file.with_suffix(".runs") if file else Path("runs").resolve())
        own_files = [Path(f"{file}{end}") for end in ("", ".lock", "-journal")] if file else []
        own = copy.copy(self)
        own._simulator = replace(
            simulator,
            inputs=simulator.inputs.without(runs, *own_files),
            reader=simulator.reader._replace(
                sources=sources | dict(simulator.reader.sources),
                series=[figure.name for figure in figures if figure.shape],
                arrays=[f.name for f in figures if f.is_an_input and f.shape is None],
                variables=statement.space.names,
            ),
            needed=[figure.name for figure in figures if figure.is_needed],
            runs=runs / part,
            timeout=timeout,
        )
        return own


@dataclass
class Simulator:
    """A `Program` as one run uses it."""

    command: list[str]
    scripts: list[Path]  # that the command names
    inputs: Inputs
    reader: Reader
    needed: Sequence[str] = ()
    runs: Path = Path()
    timeout: float | None = None
    formulas: Formulas = Formulas()

    def __call__(self, params: Mapping[str, Any], id: int) -> Returned:
        folder = self.prepared(params, id)
        params = self.placed(params)
        try:
            return self._evaluated(params, folder)
        except (ProgramError, TimedOut) as error:
            error.notes = getattr(error, "notes", {}) | {FOLDER: str(folder)}  # type: ignore[union-attr]
            raise

    def prepared(self, params: Mapping[str, Any], id: int) -> Path:
        """A new folder with the input files. One that is there already stays as it is."""
        mark_as_ours(self.runs)
        for attempt in itertools.count(1):
            folder = self.runs / (f"{id:06}" + f"-{attempt}" * (attempt > 1))
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
        self.inputs.write(folder, self.placed(params))
        return folder

    def placed(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """What placeholders may name: the variables, formulas of those, and entries of both."""
        found, formulas = dict(params), self.formulas
        if formulas.cheap and formulas.space:
            x = read_points(dict(params), formulas.space, "A design")[0]
            values = formulas.computed({}, formulas.shown(x), formulas.cheap).values
            found = {name: v if v.ndim else v.item() for name, v in values.items()} | found
        arrays = {n: np.ravel(v) for n, v in found.items() if isinstance(v, np.ndarray)}
        return {f"{n}[{k}]": v for n, a in arrays.items() for k, v in enumerate(a.tolist())} | found

    def read(self, folder: Path) -> Returned:
        found = self.reader.read(folder, self.inputs.fresh_from(folder))
        found.folder = str(folder)
        return found

    def fingerprint(self) -> dict[str, str]:
        """All that its figures depend on, as far as we can see."""
        words = [Path(word).name if Path(word) in self.scripts else word for word in self.command]
        program = "python" if self.command[0] == sys.executable else Path(self.command[0]).stem
        settings = self.reader.style._asdict()
        return {
            "the command": digest(repr([program, *words[1:]])),
            **{f"the script {path.name}": digest_of(path) for path in self.scripts},
            **self.inputs.digests(),
            **{f"the setting {name}": value or "" for name, value in settings.items()},
            **{
                reading_of(name): repr(tuple(source)) if any(source) else ""
                for name, source in self.reader.sources.items()
            },
        }

    def as_written(self, space: Space, x: np.ndarray) -> np.ndarray:
        """The point (D,) that the program reads, when it is given this one."""
        x, is_set = x.copy(), space.discrete | ~space.free | space.absent(x)
        for j, placeholder in self._fields(space):
            x[j] = x[j] if is_set[j] else float(placeholder.text(x[j]))
        return x

    def check_placeholders(self, space: Space) -> None:
        used = {p.name: where for where, text in self._texts().items() for p in placeholders(text)}
        placed = self.placed(space.params(space.middle))
        known = [*space.names, *(n for n, v in placed.items() if not isinstance(v, np.ndarray))]
        for name in used.keys() - set(known):
            raise ValueError(_checks.unknown(f"placeholder in {used[name]}:", name, known))
        used |= dict.fromkeys(self._within_formulas(used, space), "")
        for name in (n for n, free in zip(space.names, space.free, strict=True) if free):
            if name not in used:
                raise ValueError(
                    f"No template and no argument has {{{{{name}}}}}, so it has no effect."
                )
        if self.command[0].lower().endswith((".bat", ".cmd")) and any(
            space.categorical[space.names.index(p.name)]
            for p in placeholders(self._texts()["the command"])
            if p.name in space.names
        ):
            raise ValueError("A batch file runs in a shell, so put labels in a template instead.")
        for j, placeholder in self._fields(space):
            _check_field(placeholder, space, j)

    def _within_formulas(self, used: Iterable[str], space: Space) -> list[str]:
        """The variables that the formulas among these placeholders rest on."""
        formulas = self.formulas
        inputs = formulas.computed({}, space.middle, formulas.cheap).inputs
        named = {name.partition("[")[0] for name in used} & set(formulas.names)
        for formula in reversed(formulas.cheap):
            named.update(inputs[formula] if formula in named else ())
        columns = [np.ravel(formulas.columns[name]) for name in named if name in formulas.columns]
        return [space.names[j] for own in columns for j in own]

    def remove(self, folder: str) -> None:
        """Unless somebody has saved something there since the program ended."""
        path, mark = Path(folder), Path(folder, _ENDED)
        with suppress(OSError):
            ended = mark.stat().st_mtime + _SETTLING if mark.exists() else math.inf
            if path.parent == self.runs and all(
                p.lstat().st_mtime <= ended for p in path.rglob("*")
            ):
                shutil.rmtree(path, ignore_errors=True)

    def drop_old_results(self, folder: Path) -> None:
        """Those that were copied in, under the names of the files that are read."""
        fresh_from = self.inputs.fresh_from(folder)
        for path in {folder / s.file for s in self.reader.sources.values() if s.file}:
            if fresh_from(path) is None:
                path.unlink(missing_ok=True)

    def _texts(self) -> dict[str, str]:
        texts = {place.as_posix(): t.text for place, t in self.inputs.templates.items()}
        return texts | {"the command": "\n".join(self.command)}

    def _fields(self, space: Space) -> list[tuple[int, Placeholder]]:
        """Each with its variable's place. The narrowest come last."""
        if "_known_fields" not in vars(self):
            found = {p for text in self._texts().values() for p in placeholders(text)}
            ordered = sorted(found, key=lambda p: (-(p.width or 1000), p.name))
            vars(self)["_known_fields"] = [
                (space.names.index(p.name), p) for p in ordered if p.name in space.names
            ]
        return vars(self)["_known_fields"]

    def _evaluated(self, params: Mapping[str, Any], folder: Path) -> Returned:
        code = running.run([filled(word, params) for word in self.command], folder, self.timeout)
        if running.is_out_of_room(folder):
            raise self._error("ran out of room on the disk", folder, code)
        if code:
            raise self._error(f"ended with code {code}", folder, code)
        found = self.read(folder)
        (folder / _ENDED).touch()
        if self.needed and all(
            found.get(n) is None and n not in found.unreadable for n in self.needed
        ):
            hints = "".join(f" (did you mean {name!r}?)" for name in found.misspelt.values())
            error = self._error(f"gave none of {brief(self.needed)}{hints}", folder, code)
            error.notes = found.notes(self.needed)  # type: ignore[attr-defined]
            raise error
        return found

    def _error(self, fault: str, folder: Path, code: int) -> ProgramError:
        last = last_words(folder / STDERR, _SHOWN) or last_words(folder / STDOUT, _SHOWN)
        error = ProgramError(f"{Path(self.command[0]).name} {fault}, in {folder}: {last}")
        error.returncode = code
        return error


def _check_field(placeholder: Placeholder, space: Space, j: int) -> None:
    """Every value must fit, and a discrete one must stay what it is."""
    for value in space.samples_of(j, 24):
        text = placeholder.text(value)
        if space.categorical[j]:
            continue
        miss, size = abs(float(text) - value), space.high[j] - space.low[j]
        if (space.discrete[j] or not size) and miss > 1e-12 * abs(value):
            raise ValueError(f"{placeholder.name} = {value} would be written as {text.strip()}.")
        if miss > _COARSEST * (abs(value) if space.logarithmic[j] else size) > 0:
            _notices.warn(
                f"The placeholder of {placeholder.name} leaves few digits: {value:.8g} is written "
                f"as {text.strip()}. The run records what is written.",
                stacklevel=5,
            )
            return
