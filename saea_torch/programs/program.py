"""`Program`."""

import copy
import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.programs.reading import Source, read_outputs
from saea_torch.programs.templates import filled, placeholders
from saea_torch.runtime.objective import TimedOut
from saea_torch.runtime.worker_process import kill_family
from saea_torch.sheets.files import decoded
from saea_torch.statement.figures import FIT, FOLDER, TRACK
from saea_torch.statement.problem import Statement

_SHOWN = 300  # characters from the end of a failed program's output
_STREAMS = "stdout.txt", "stderr.txt"
PathLike = str | os.PathLike[str]


class ProgramError(RuntimeError):
    returncode: int | None = None
    speaks_for_itself = True


class Program:
    """A simulator that reads text files and prints figures. Pass it to `minimize` with `outputs`.

    Each evaluation runs in a numbered folder of its own, with no shell. `minimize` keeps those of
    failures and of the best design, with `stdout.txt` and `stderr.txt`, and deletes the others.
    An output is the number in the last line that starts `name = 75.2` or `name: 75.2`.

    Args:
        command: The program and its arguments. A `{{name}}` in them becomes that variable's value.
        templates: Files whose placeholders are filled in, and that are written into the folder.
        files: Files or folders that are copied there as they are.
        read: By output, where else to find it: a dict with a `file` in the folder, a regular
            expression as `pattern`, or a `key` such as "results.gain" for JSON. The last match of a
            pattern counts, or all of them for a `Fit`.
        folder: Where the numbered folders go. By default it is beside the run file, with the
            ending `.runs`, or else `runs` here. On a cluster it should be on a shared disk.
    """

    @_checks.suggests_options
    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        templates: Sequence[PathLike] = (),
        files: Sequence[PathLike] = (),
        read: Mapping[str, Mapping[str, str]] | None = None,
        folder: PathLike | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise TypeError(
                f"command must be a list such as ['solver', '-b'], got {brief(command)}."
            )
        self._command = [_located(str(command[0])), *map(str, command[1:])]
        self._files, sources = _existing(files, "files"), _existing(templates, "templates")
        names = [path.name for path in (*self._files, *sources)] + list(_STREAMS)
        if len(set(names)) < len(names):
            raise ValueError(f"Two files in a folder would have one name: {brief(names)}.")
        self._templates = {path.name: _Template(path) for path in sources}
        self._sources = {name: Source.of(name, where) for name, where in (read or {}).items()}
        self._folder = None if folder is None else Path(folder).expanduser().resolve()
        self._series: dict[str, bool] = {}
        self._needed: list[str] = []
        self._timeout: float | None = None
        self._last = 0

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Run it for one design, and give its figures by name."""
        folder = self._new_folder()
        for path in self._files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        for name, template in self._templates.items():
            template.write(folder / name, params)
        code = self._run([filled(word, params) for word in self._command], folder)
        out, err = (decoded((folder / name).read_bytes()) for name in _STREAMS)
        found = {} if code else read_outputs(out, folder, self._sources, self._series)
        if code or (self._needed and not found.keys() & set(self._needed)):
            fault = f"ended with code {code}" if code else f"gave none of {brief(self._needed)}"
            last = " ".join((err.strip() or out)[-_SHOWN:].split())
            error = ProgramError(f"{Path(self._command[0]).name} {fault}, in {folder}: {last}")
            error.returncode = code
            raise error
        return (
            dict.fromkeys(self._series)
            | found
            | ({FOLDER: int(folder.name)} if self._series else {})
        )

    def _for_run(
        self,
        statement: Statement,
        checkpoint: PathLike | None,
        timeout: float | None,
        part: str = "",
    ) -> Self:
        """A copy that is checked against the problem. With `timeout`, it times itself."""
        space, figures = statement.space, statement.goal.figures
        if not figures:
            raise ValueError("A Program gives its figures by name, so it needs outputs=.")
        texts = {name: t.text for name, t in self._templates.items()}
        texts["the command"] = "\n".join(self._command)
        used = {name: where for where, text in texts.items() for name in placeholders(text)}
        for name in used.keys() - set(space.names):
            raise ValueError(_checks.unknown(f"placeholder in {used[name]}:", name, space.names))
        if unused := [
            n for n, free in zip(space.names, space.free, strict=True) if free and n not in used
        ]:
            raise ValueError(
                f"No template and no argument has {{{{{unused[0]}}}}}, so it has no effect."
            )
        if self._command[0].lower().endswith((".bat", ".cmd")) and any(
            space.categorical[space.names.index(name)]
            for name in placeholders(texts["the command"])
        ):
            raise ValueError("A batch file runs in a shell, so put labels in a template instead.")
        own = copy.copy(self)
        own._series = {figure.name: figure.role == FIT for figure in figures}
        for name in self._sources.keys() - own._series.keys():
            raise ValueError(_checks.unknown("output to read", name, own._series))
        own._needed, own._timeout = [f.name for f in figures if f.role != TRACK], timeout
        default = Path("runs") if checkpoint is None else Path(checkpoint).with_suffix(".runs")
        own._folder = (self._folder or default.expanduser().resolve()) / part
        return own

    def _remove(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            shutil.rmtree(self._folder_of(number), ignore_errors=True)

    def _folder_of(self, number: int) -> Path:
        return (self._folder or Path("runs").resolve()) / f"{number:06}"

    def _new_folder(self) -> Path:
        """The next number. Its claim stays, so that no number is used again after a deletion."""
        claims = self._folder_of(0).parent / ".numbers"
        claims.mkdir(parents=True, exist_ok=True)
        number = self._last or len(os.listdir(claims))
        while True:
            number += 1
            try:
                (claims / str(number)).touch(exist_ok=False)
                (folder := self._folder_of(number)).mkdir()
            except FileExistsError:
                continue
            self._last = number
            return folder

    def _run(self, command: list[str], folder: Path) -> int:
        # Local workers end their own group. Elsewhere, a timeout needs a group to end.
        session = self._timeout is not None
        with open(folder / _STREAMS[0], "wb") as out, open(folder / _STREAMS[1], "wb") as err:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            process = subprocess.Popen(command, cwd=folder, start_new_session=session, **streams)
        try:
            return process.wait(self._timeout)
        except BaseException as error:
            kill_family(process.pid)
            process.wait()
            if isinstance(error, subprocess.TimeoutExpired):
                raise TimedOut(f"Timed out after {self._timeout:g} s, in {folder}.") from None
            raise


class _Template:
    """Its bytes stay as they are, whatever their encoding and line ends."""

    def __init__(self, path: Path) -> None:
        data, self._mode = path.read_bytes(), path.stat().st_mode | 0o200
        self._codec = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(data[:2], "utf-8")
        self.text = data.decode(self._codec, "surrogateescape")

    def write(self, path: Path, params: Mapping[str, Any]) -> None:
        path.write_bytes(filled(self.text, params).encode(self._codec, "surrogateescape"))
        path.chmod(self._mode)


def _located(program: str) -> str:
    if (found := shutil.which(os.path.expanduser(program))) is None:
        cause = (
            "is not executable"
            if os.path.isfile(program) and os.path.dirname(program)
            else "was not found"
        )
        raise FileNotFoundError(
            f"The program {program!r} {cause}. Give its path, or add it to PATH."
        )
    return os.path.abspath(found)


def _existing(paths: Sequence[PathLike], what: str) -> list[Path]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = [Path(os.path.abspath(os.path.expanduser(path))) for path in listed]
    for path in found:
        if not path.exists():
            raise FileNotFoundError(f"{what} names {path}, which does not exist.")
    return found
