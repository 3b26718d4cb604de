"""Running a program for one design, and what its outputs depend on."""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.evaluation.objective import EvaluationError, TimedOut
from saea_torch.evaluation.programs import folders, placeholders
from saea_torch.evaluation.programs.failures import USUAL_FAILURES, any_phrase, find_failure
from saea_torch.evaluation.programs.folders import STDERR, STDOUT
from saea_torch.evaluation.programs.inputs import Inputs, digest, file_digest
from saea_torch.evaluation.programs.reading import Reader, Reading
from saea_torch.evaluation.programs.sources import Source
from saea_torch.evaluation.programs.templates import fill, find_placeholders
from saea_torch.evaluation.worker_process import kill_tree
from saea_torch.formulation.formulas.formulas import Formulas
from saea_torch.formulation.outputs.outcome import FOLDER
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.space import Space
from saea_torch.storage.records import reading_of
from saea_torch.storage.text.decoding import TextFile, tail

_SHOWN = 300  # characters from the end of a failed program's output


class ProgramError(EvaluationError):
    returncode: int | None = None


@dataclass
class Simulator:
    """A `Program`'s settings, and from `runs` on what a problem adds to them."""

    steps: list[list[str]]
    scripts: list[Path]  # that the steps name
    inputs: Inputs
    reader: Reader
    env: dict[str, str]
    fail_if: Sequence[str]
    harmless: Sequence[str]
    runs: Path = Path()  # it holds the evaluations' folders
    timeout: float | None = None
    needed: Sequence[str] = ()  # outputs
    formulas: Formulas = Formulas()
    fields: Sequence[placeholders.Field] = ()

    def for_problem(self, problem: Formulation, runs: Path, timeout: float | None) -> Self:
        """A copy, which is checked against the problem."""
        space, goal, texts = problem.space, problem.goal, self._texts()
        if not goal.by_name:
            raise ValueError("A Program gives its outputs by name, so it needs outputs=.")
        if any(step[0].lower().endswith((".bat", ".cmd")) for step in self.steps):
            arguments = placeholders.fields_in(texts["the command"], space)
            if any(space.categorical[j] for j, _ in arguments):
                raise ValueError("A batch file runs in a shell, so put labels in a template.")
        placeholders.check_placeholders(texts, space, goal.formulas)
        sources = {output.name: Source() for output in goal.simulated}
        if unknown := [name for name in self.reader.sources if name not in sources]:
            raise ValueError(_checks.unknown("output to read", unknown[0], sources))
        reader = self.reader._replace(
            sources=sources | dict(self.reader.sources),
            variables=space.names,
            arrays=[output.name for output in goal.simulated if output.shape],
            reduced=[name for f in goal.formulas.each for name in f.tree.names_of_arrays],
        )
        return replace(
            self,
            inputs=self.inputs.for_run(runs),
            reader=reader,
            runs=runs,
            timeout=timeout,
            needed=[output.name for output in goal.simulated if output.is_needed],
            formulas=goal.formulas,
            fields=placeholders.fields_in("\n".join(texts.values()), space),
        )

    def __call__(self, params: Mapping[str, Any], id: int | None = None) -> Reading:
        folder, values = folders.new_folder(self.runs, id), self.values(params)
        self.inputs.write(folder, values)
        try:
            self._run_steps(folder, values)
            folders.seal(folder, self._digest)
            found = self.read(folder)
            self._check_any_output(found, folder)
        except (ProgramError, TimedOut) as error:
            error.notes = {**getattr(error, "notes", {}), FOLDER: str(folder)}  # type: ignore[union-attr]
            raise
        return found

    def values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return placeholders.placeholder_values(params, self.formulas)

    def as_written(self, space: Space, x: np.ndarray) -> np.ndarray:
        """The point (D,) that the program reads, when it is given this one."""
        is_exact = space.discrete | space.is_input | ~space.free | space.absent(x)
        x = x.copy()
        for j, placeholder in self.fields:
            if not is_exact[j]:
                x[j] = float(placeholder.text(x[j]))
        return x

    def export(self, params: Mapping[str, Any], folder: Path) -> None:
        """Write a design's input files, but no old results under the names that are read."""
        self.inputs.without(folder).write(folder, self.values(params))
        names = {source.file for source in self.reader.sources.values() if source.file}
        for name in names - self.inputs.written_in(folder, names).keys():
            (folder / name).unlink(missing_ok=True)

    def read(self, folder: Path) -> Reading:
        """It has no outputs if the solver says that it failed."""
        files = self._output_files(folder)
        patterns = [USUAL_FAILURES, any_phrase(self.fail_if)] if self.fail_if else [USUAL_FAILURES]
        if failure := find_failure(files, patterns, self.harmless):
            cause = (
                f"The solver reports a failure in {failure[0]}: {failure[1]!r}. If it is harmless, "
                'list a phrase of it in harmless = ["..."].'
            )
            found = Reading(self.reader.sources)
            found.faults = dict.fromkeys(self.reader.sources, cause)
            found.warnings = [cause]
            found.has_failed = True
        else:
            found = self.reader.read(files)
        found.folder = str(folder)
        return found

    def has_run_in(self, folder: Path, params: Mapping[str, Any]) -> bool:
        """Whether this very simulation ran to its end there, however it was read."""
        if (simulation := folders.sealed_simulation(folder)) == "":
            return self.inputs.are_in(folder, self.values(params))
        return simulation == self._digest

    def remove(self, folder: str) -> None:
        if Path(folder).parent == self.runs:
            folders.remove_if_untouched(Path(folder))

    def fingerprint(self) -> dict[str, str]:
        """By part, a digest of all that its outputs depend on, as far as we can see."""
        parts, sources = dict(self._simulation), self.reader.sources
        if self.fail_if:
            parts["the fail_if"] = digest(str(sorted(self.fail_if)))
        parts["the setting suffixes"] = self.reader.style.suffixes or ""
        parts["the setting decimal"] = self.reader.style.decimal or ""
        for name, source in sources.items():
            parts[reading_of(name)] = digest(repr(source.meaning)) if any(source.meaning) else ""
        settled = sorted((n, (s.take, s.size, s.until, s.skip)) for n, s in sources.items())
        return parts | {"how refusals are settled": digest(repr((settled, sorted(self.harmless))))}

    @cached_property
    def _simulation(self) -> dict[str, str]:
        """The parts of the fingerprint that decide what the solver writes."""
        words, programs = [], []
        for program, *rest in self.steps:
            path = Path("python" if program == sys.executable else program)
            words += [path.stem, *(Path(w).name if Path(w) in self.scripts else w for w in rest)]
            programs.append(path.name.lower().removesuffix(".exe"))  # as ccx_2.21
        given = {"env": sorted(self.env.items()), "stdin": self.inputs.stdin}
        trees = {formula.name: formula.tree for formula in self.formulas.each}
        used = placeholders.names_behind(
            find_placeholders("\n".join(self._texts().values())),
            {name: tree.names for name, tree in trees.items()},
        )
        return {
            "the command": digest(repr(words)),
            "the version of the program": digest(repr(programs)),
            **{f"the {name}": digest(str(value)) for name, value in given.items() if value},
            **{f"the script {path.name}": file_digest(path) for path in self.scripts},
            **self.inputs.digests(),
            **{f"the formula {n}": digest(repr(tree)) for n, tree in trees.items() if n in used},
        }

    @property
    def _digest(self) -> str:
        return digest(repr(sorted(self._simulation.items())))

    def _texts(self) -> dict[str, str]:
        """By name, all that may hold placeholders."""
        texts = {place.as_posix(): t.text for place, t in self.inputs.templates.items()}
        texts["env"] = "\n".join(self.env.values())
        return texts | {"the command": "\n".join(itertools.chain(*self.steps))}

    def _output_files(self, folder: Path) -> dict[str, TextFile]:
        names = [source.file for source in self.reader.sources.values() if source.file]
        return self.inputs.written_in(folder, dict.fromkeys([STDOUT, STDERR, *names]))

    def _run_steps(self, folder: Path, values: Mapping[str, Any]) -> None:
        deadline = None if self.timeout is None else time.monotonic() + self.timeout
        for step in self.steps:
            code = self._run(step, folder, values, deadline)
            if folders.is_out_of_room(folder):
                raise _error(step, "ran out of room on the disk", folder, code)
            if code:
                raise _error(step, f"ended with code {code}", folder, code)
            files = self._output_files(folder) if self.fail_if else {}
            if failure := find_failure(files, [any_phrase(self.fail_if)], self.harmless):
                raise _error(step, f"failed by {failure[0]}", folder, words=failure[1])

    def _run(
        self, step: list[str], folder: Path, values: Mapping[str, Any], deadline: float | None
    ) -> int:
        """With no shell. Gives the exit code."""
        env = {name: fill(value, values) for name, value in self.env.items()}
        with (
            open(folder / self.inputs.stdin if self.inputs.stdin else os.devnull, "rb") as stdin,
            open(folder / STDOUT, "ab") as stdout,
            open(folder / STDERR, "ab") as stderr,
        ):
            process = subprocess.Popen(
                [fill(word, values) for word in step],
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)} | env,
                start_new_session=deadline is not None,  # a timeout needs a group to end
            )
        try:
            return process.wait(None if deadline is None else deadline - time.monotonic())
        except BaseException as error:
            kill_tree(process.pid, terminates_root=True)
            process.wait()
            if isinstance(error, subprocess.TimeoutExpired):
                raise TimedOut(f"Timed out after {self.timeout:g} s, in {folder}.") from None
            raise

    def _check_any_output(self, found: Reading, folder: Path) -> None:
        """A program that gives none of the needed outputs has broken down, unless we misread it."""
        gave_one = any(found.get(n) is not None or n in found.unreadable for n in self.needed)
        if gave_one or found.has_failed or not self.needed:
            return
        misspelt = [name for name in self.needed if name in found.misspelt]
        for name in misspelt:  # a refusal, which the run keeps
            cause = f"No line gives {name}. Did you mean {found.misspelt[name]!r}?"
            found.refuse(name, found.faults.get(name, cause))
        if not misspelt:
            causes = " ".join(dict.fromkeys(found.faults.values()))
            error = _error(self.steps[-1], f"gave none of {brief(self.needed)}", folder, 0, causes)
            error.notes = found.notes(self.needed)
            raise error


def _error(
    step: list[str], fault: str, folder: Path, code: int = 0, words: str = ""
) -> ProgramError:
    words = words or tail(folder / STDERR, _SHOWN) or tail(folder / STDOUT, _SHOWN)
    program = Path(step[0]).name
    error = ProgramError(f"{program} {fault}, in {folder}: {words or 'it printed nothing'}")
    error.returncode = code
    return error
