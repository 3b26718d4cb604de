"""A program as one run uses it: its folders, its steps and its outputs."""

import itertools
import subprocess
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch import _checks, _notices
from saea_torch._arrays import brief
from saea_torch.evaluation.objective import TimedOut
from saea_torch.evaluation.programs import contents, phrases, running
from saea_torch.evaluation.programs.inputs import Inputs, digest, digest_of, mark_as_ours
from saea_torch.evaluation.programs.reading import STDERR, STDOUT, Read, Reader
from saea_torch.evaluation.programs.templates import Placeholder, filled, placeholders
from saea_torch.formulation.formulas.formulas import Formula, Formulas
from saea_torch.formulation.variables.points import read_points
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.records import FOLDER, reading_of
from saea_torch.storage.text.decoding import last_words

_SHOWN = 300  # characters from the end of a failed program's output
_COARSEST = 1e-3  # of a range: a field that rounds by more gives a warning


class ProgramError(RuntimeError):
    returncode: int | None = None
    speaks_for_itself = True


@dataclass
class Simulator:
    """A `Program` as one run uses it."""

    command: list[str]  # the first step
    scripts: list[Path]  # that the command names
    inputs: Inputs
    reader: Reader
    needed: Sequence[str] = ()
    runs: Path = Path()
    timeout: float | None = None
    formulas: Formulas = Formulas()
    later_steps: Sequence[list[str]] = ()
    stdin: Path | None = None  # within the folder
    env: Sequence[tuple[str, str]] = ()
    fail_if: Sequence[str] = ()
    harmless: Sequence[str] = ()

    @property
    def steps(self) -> list[list[str]]:
        return [self.command, *self.later_steps]

    def __call__(self, params: Mapping[str, Any], id: int) -> Read:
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
            values = formulas.evaluate({}, formulas.shown(x), formulas.cheap).values
            found = {name: v if v.ndim else v.item() for name, v in values.items()} | found
        arrays = {n: np.ravel(v) for n, v in found.items() if isinstance(v, np.ndarray)}
        return {f"{n}[{k}]": v for n, a in arrays.items() for k, v in enumerate(a.tolist())} | found

    def read(self, folder: Path) -> Read:
        """It has no outputs if the solver says that it failed."""
        if line := self._line_with(f"{phrases.USUAL}|{phrases.pattern_of(self.fail_if)}", folder):
            found = Read(self.reader.sources)
            advice = 'If it is harmless, list a phrase of it in harmless = ["..."].'
            cause = f"The solver reports a failure in {line[0]}: {line[1]!r}. {advice}"
            found.faults, found.warnings = dict.fromkeys(self.reader.sources, cause), [cause]
            found.has_failed = True
        else:
            found = self.reader.read(folder, self.inputs.fresh_from(folder))
        found.folder = str(folder)
        return found

    def has_run_in(self, folder: Path, params: Mapping[str, Any]) -> bool:
        """Whether this very simulation ran to its end there, however it was read."""
        if (simulation := contents.simulation_in(folder)) == "":
            return self.inputs.are_in(folder, self.placed(params))
        return simulation == self._digest

    def fingerprint(self) -> dict[str, str]:
        """All that its outputs depend on, as far as we can see, and how they are read."""
        sources = self.reader.sources
        settled = [
            (name, (source.take, source.size, source.until, source.skip))
            for name, source in sorted(sources.items())
        ]
        return {
            **self._simulation,
            **({"the fail_if": digest(str(sorted(self.fail_if)))} if self.fail_if else {}),
            "the setting suffixes": self.reader.style.suffixes or "",
            "the setting decimal": self.reader.style.decimal or "",
            **{
                reading_of(name): digest(repr(source.meaning)) if any(source.meaning) else ""
                for name, source in sources.items()
            },
            "how refusals are settled": digest(repr((settled, sorted(self.harmless)))),
        }

    @cached_property
    def _simulation(self) -> dict[str, str]:
        """The digest of each thing that decides what the solver writes."""
        words, programs = [], []
        for program, *rest in self.steps:
            path = Path("python" if program == sys.executable else program)
            words += [path.stem, *(Path(w).name if Path(w) in self.scripts else w for w in rest)]
            programs.append(path.name.lower().removesuffix(".exe"))  # as ccx_2.21
        given = {"env": sorted(self.env), "stdin": self.stdin}
        return {
            "the command": digest(repr(words)),
            "the version of the program": digest(repr(programs)),
            **{f"the {name}": digest(str(value)) for name, value in given.items() if value},
            **{f"the script {path.name}": digest_of(path) for path in self.scripts},
            **self.inputs.digests(),
            **{f"the formula {f.name}": digest(repr(f.tree)) for f in self._formulas_written()},
        }

    @property
    def _digest(self) -> str:
        return digest(repr(sorted(self._simulation.items())))

    def as_written(self, space: Space, x: np.ndarray) -> np.ndarray:
        """The point (D,) that the program reads, when it is given this one."""
        x, is_set = x.copy(), space.discrete | space.is_input | ~space.free | space.absent(x)
        for j, placeholder in self._fields(space):
            x[j] = x[j] if is_set[j] else float(placeholder.text(x[j]))
        return x

    def check_placeholders(self, space: Space) -> None:
        known = list(dict.fromkeys([*space.names, *self.placed(space.params(space.middle))]))
        used = {p.name: at for at, text in self._texts().items() for p in placeholders(text, known)}
        for name in used.keys() - set(known):
            raise ValueError(_checks.unknown(f"placeholder in {used[name]}:", name, known))
        used |= {space.names[j]: "" for name in used for j in space.arrays.get(name, ())}
        used |= dict.fromkeys(self._within_formulas(used, space), "")
        for name in (n for n, free in zip(space.names, space.free, strict=True) if free):
            if name not in used:
                raise ValueError(
                    f"No template and no argument has {{{{{name}}}}}, so it has no effect."
                )
        if any(step[0].lower().endswith((".bat", ".cmd")) for step in self.steps) and any(
            space.categorical[j]
            for p in placeholders(self._texts()["the command"], known)
            for j in _columns(p.name, space)
        ):
            raise ValueError("A batch file runs in a shell, so put labels in a template instead.")
        for j, placeholder in self._fields(space):
            _check_field(placeholder, space, j)
        middle = self.placed(space.params(space.middle))
        for p in {p for text in self._texts().values() for p in placeholders(text, known)}:
            for value in () if _columns(p.name, space) else np.ravel(middle[p.name]).tolist():
                _check_formula(p, value)

    def _within_formulas(self, used: Iterable[str], space: Space) -> list[str]:
        """The variables that the formulas among these placeholders rest on."""
        formulas = self.formulas
        inputs = formulas.evaluate({}, space.middle, formulas.cheap).inputs
        named = {name.partition("[")[0] for name in used} & set(formulas.names)
        for formula in reversed(formulas.cheap):
            named.update(inputs[formula] if formula in named else ())
        columns = [np.ravel(formulas.columns[name]) for name in named if name in formulas.columns]
        return [space.names[j] for own in columns for j in own]

    def remove(self, folder: str) -> None:
        if Path(folder).parent == self.runs:
            contents.remove(Path(folder))

    def drop_old_results(self, folder: Path) -> None:
        """Those that were copied in, under the names of the files that are read."""
        fresh_from = self.inputs.fresh_from(folder)
        for path in {folder / s.file for s in self.reader.sources.values() if s.file}:
            if fresh_from(path) is None:
                path.unlink(missing_ok=True)

    def _formulas_written(self) -> list[Formula]:
        """Those that placeholders name, and those that they rest on."""
        found = (p for text in self._texts().values() for p in placeholders(text, ()))
        named, written = {p.name.partition("[")[0] for p in found}, []
        for formula in reversed(self.formulas.each):
            if formula.name in named:
                named.update(formula.tree.names)
                written.append(formula)
        return written

    def _texts(self) -> dict[str, str]:
        texts = {place.as_posix(): t.text for place, t in self.inputs.templates.items()}
        texts["env"] = "\n".join(value for _, value in self.env)
        return texts | {"the command": "\n".join(itertools.chain(*self.steps))}

    def _fields(self, space: Space) -> list[tuple[int, Placeholder]]:
        """Each with its variable's place. The narrowest come last."""
        if "_known_fields" not in vars(self):
            found = {p for text in self._texts().values() for p in placeholders(text, space.names)}
            ordered = sorted(found, key=lambda p: (-(p.width or 1000), p.name, p.format))
            vars(self)["_known_fields"] = [(j, p) for p in ordered for j in _columns(p.name, space)]
        return vars(self)["_known_fields"]

    def _evaluated(self, params: Mapping[str, Any], folder: Path) -> Read:
        deadline = None if self.timeout is None else time.monotonic() + self.timeout
        env = {name: filled(value, params) for name, value in self.env}
        for step in self.steps:
            words, stdin = [filled(w, params) for w in step], self.stdin and folder / self.stdin
            try:
                code = running.run(words, folder, deadline, env, stdin)
            except subprocess.TimeoutExpired:
                raise TimedOut(f"Timed out after {self.timeout:g} s, in {folder}.") from None
            if running.is_out_of_room(folder):
                raise _error(step, "ran out of room on the disk", folder, code)
            if code:
                raise _error(step, f"ended with code {code}", folder, code)
            if self.fail_if and (line := self._line_with(phrases.pattern_of(self.fail_if), folder)):
                raise _error(step, f"failed by {line[0]}", folder, 0, line[1])
        contents.seal(folder, self._digest)
        found = self.read(folder)
        gave_none = all(found.get(n) is None and n not in found.unreadable for n in self.needed)
        if not self.needed or not gave_none or found.has_failed:
            return found
        for name in found.misspelt.keys() & set(self.needed):  # a refusal, which the run keeps
            cause = f"No line gives {name}. Did you mean {found.misspelt[name]!r}?"
            found.refuse(name, found.faults.get(name, cause))
        if set(found.unreadable) & set(self.needed):
            return found
        causes = " ".join(dict.fromkeys(found.faults.values()))
        error = _error(step, f"gave none of {brief(self.needed)}", folder, code, causes)
        error.notes = found.notes(self.needed)  # type: ignore[attr-defined]
        raise error

    def _line_with(self, pattern: str, folder: Path) -> tuple[str, str] | None:
        """Its place and its text, in what was printed or in a file that is read."""
        fresh_from, read = self.inputs.fresh_from(folder), self.reader.sources.values()
        for name in dict.fromkeys([STDOUT, STDERR, *(s.file for s in read if s.file)]):
            start = fresh_from(path := folder / name)
            if start is not None and (
                line := phrases.line_with(pattern, self.harmless, path, start)
            ):
                return f"line {line[0]} of {name}", line[1][:_SHOWN]
        return None


def _error(step: list[str], fault: str, folder: Path, code: int, words: str = "") -> ProgramError:
    words = words or last_words(folder / STDERR, _SHOWN) or last_words(folder / STDOUT, _SHOWN)
    error = ProgramError(
        f"{Path(step[0]).name} {fault}, in {folder}: {words or 'it printed nothing'}"
    )
    error.returncode = code
    return error


def _columns(name: str, space: Space) -> list[int]:
    """Of the variable, or of each entry of the array."""
    return [space.names.index(name)] if name in space.names else space.arrays.get(name, [])


def _check_formula(placeholder: Placeholder, value: float) -> None:
    text = placeholder.text(value).strip()
    if value and float(text) == 0:
        raise ValueError(f"{placeholder.name} = {value:.6g} would be written as {text}.")
    if abs(float(text) - value) > _COARSEST * abs(value):
        _notices.warn(f"{placeholder.name} = {value:.6g} is written as {text}.", stacklevel=5)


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
