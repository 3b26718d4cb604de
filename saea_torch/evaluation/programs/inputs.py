"""The files that each evaluation's folder starts with, and where in it they go."""

import copy
import filecmp
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import psutil

from saea_torch._arrays import brief
from saea_torch.evaluation.programs.folders import RUNS_MARK, STDERR, STDOUT, make_runs_folder
from saea_torch.evaluation.programs.templates import Template
from saea_torch.storage.text.decoding import TextFile
from saea_torch.storage.text.saving import PathLike

_NEVER_COPIED = {".git", ".venv", "__pycache__"}


class Inputs:
    """A place is a path within an evaluation's folder."""

    def __init__(
        self, templates: Sequence[PathLike], files: Sequence[PathLike], stdin: PathLike | None
    ) -> None:
        self._roots: dict[Path, Path] = {}  # each file or folder that is copied, with its place
        for given in files:
            root = _existing(given, "files")
            self._roots[root] = Path() if Path(given) == Path() else Path(root.name)
        self._excluded: set[Path] = set()
        self._snapshot: Path | None = None
        self.templates: dict[Path, Template] = {}  # by place
        self.stdin: Path | None = None  # its place

        paths = [_existing(path, "templates") for path in templates]
        if stdin is not None:
            paths.append(_existing(stdin, "stdin"))
        at_the_top = [*(place.name for place in self._roots.values() if place.name), STDOUT, STDERR]
        for path in dict.fromkeys(paths):
            roots = [root for root in self._roots if path.is_relative_to(root)]
            places = [self._roots[root] / path.relative_to(root) for root in roots]
            if len(namesakes := {other for other in paths if other.name == path.name}) > 1:
                places = places or [_distinct_place(path, namesakes)]
            elif not (places and path.name in at_the_top):
                places.append(Path(path.name))
                at_the_top.append(path.name)
            self.templates |= dict.fromkeys(places, Template.of(path))
            if stdin is not None and path == paths[-1]:
                self.stdin = places[0]
        if len(set(at_the_top)) < len(at_the_top):
            raise ValueError(f"Two files in a folder would have one name: {brief(at_the_top)}.")

    def without(self, *paths: Path) -> Self:
        """These are never copied, though a folder of `files` may hold them."""
        own = copy.copy(self)
        own._excluded = self._excluded | {path.resolve() for path in paths}
        return own

    def for_run(self, runs: Path) -> Self:
        """The snapshot is named before it is taken, so that workers' copies of this find it."""
        own = copy.copy(self)
        own._snapshot = runs / f".inputs-{os.getpid()}-{secrets.token_hex(4)}"
        return own

    def take_snapshot(self) -> None:
        """Copy the files as they are now, so that an edit in mid-run changes nothing."""
        if not (self._roots and self._snapshot):
            return
        for earlier in self._snapshot.parent.glob(".inputs-*"):
            if not psutil.pid_exists(int(earlier.name.split("-")[1])):  # its run was killed
                shutil.rmtree(earlier, ignore_errors=True)
        make_runs_folder(self._snapshot.parent)
        self._copy_to(self._snapshot)

    def drop_snapshot(self) -> None:
        if self._snapshot:
            shutil.rmtree(self._snapshot, ignore_errors=True)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        self._copy_to(folder)
        for place, template in self.templates.items():
            template.write(folder / place, values)

    def are_in(self, folder: Path, values: Mapping[str, Any]) -> bool:
        """Whether the folder has the very files that `write` would put there."""
        copies, templates = self._copies().items(), self.templates.items()
        try:
            has_copies = all(filecmp.cmp(folder / p, path, shallow=False) for p, path in copies)
            return has_copies and all(
                (folder / p).read_bytes() == t.fill(values) for p, t in templates
            )
        except OSError:
            return False

    def digests(self) -> dict[str, str]:
        """A template's line ends are no change."""
        found = {f"the file {p.as_posix()}": file_digest(own) for p, own in self._copies().items()}
        for place, template in self.templates.items():
            found[f"the template {place.as_posix()}"] = digest(template.text.replace("\r\n", "\n"))
        return found

    def written_in(self, folder: Path, names: Iterable[str]) -> dict[str, TextFile]:
        """What the solver wrote of these files, as opposed to what was copied in."""
        copies, written = self._copies(), {}
        for name in names:
            if not (path := folder / name).is_file():
                continue
            if (original := copies.get(Path(os.path.normpath(name)))) is None:
                written[name] = TextFile(path)
            elif not filecmp.cmp(path, original, shallow=False):
                size = original.stat().st_size
                is_appended = file_digest(path, size) == file_digest(original)
                written[name] = TextFile(path, size if is_appended else 0)
            elif path.stat().st_mtime_ns > original.stat().st_mtime_ns:  # the same text again
                written[name] = TextFile(path)
        return written

    def _copy_to(self, folder: Path) -> None:
        for place, path in self._entries().items():
            if path.is_dir():  # a private one stays private
                (folder / place).mkdir(path.stat().st_mode | 0o700, parents=True, exist_ok=True)
            else:
                (folder / place).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, folder / place)

    def _copies(self) -> dict[Path, Path]:
        """By place, the original of each file that is not filled in."""
        entries = self._entries().items()
        return {p: path for p, path in entries if path.is_file() and p not in self.templates}

    def _entries(self) -> dict[Path, Path]:
        """By place, each file and folder that goes there."""
        if self._snapshot and self._snapshot.is_dir():
            return dict(self._walk(self._snapshot, Path()))
        return dict(pair for root in self._roots.items() for pair in self._walk(*root))

    def _walk(self, path: Path, place: Path, *above: Path) -> Iterator[tuple[Path, Path]]:
        real = path.resolve()
        is_ours = real in self._excluded or (path / RUNS_MARK).exists()
        if above and (is_ours or real in above or path.name in _NEVER_COPIED):
            return
        if path.is_file() or path.is_dir():
            yield place, path
        for child in sorted(path.iterdir()) if path.is_dir() else ():
            yield from self._walk(child, place / child.name, *above, real)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def file_digest(path: Path, size: int | None = None) -> str:
    """Of the file, or of that many of its first bytes."""
    found, left = hashlib.sha256(), path.stat().st_size if size is None else size
    with path.open("rb") as file:
        while data := file.read(min(left, 2**20)):
            found.update(data)
            left -= len(data)
    return found.hexdigest()[:16]


def _distinct_place(path: Path, namesakes: set[Path]) -> Path:
    """Its path from here if they all lie below, and otherwise from the folder that they share."""
    shared = Path(os.path.commonpath(list(namesakes)))
    return path.relative_to(Path.cwd() if shared.is_relative_to(Path.cwd()) else shared)


def _existing(given: PathLike, what: str) -> Path:
    if not (path := Path(os.path.abspath(os.path.expanduser(given)))).exists():
        raise FileNotFoundError(f"{what} names {path}, which does not exist.")
    return path
