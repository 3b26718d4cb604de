"""The files that each evaluation's folder starts with, and where in it they go."""

import copy
import filecmp
import hashlib
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import psutil

from saea_torch._arrays import brief
from saea_torch.evaluation.programs.reading import STDERR, STDOUT
from saea_torch.evaluation.programs.templates import Template
from saea_torch.storage.text.saving import PathLike

_NO_INPUTS = {".git", ".venv", "__pycache__"}
RUNS_MARK = ".evaluations"  # in a folder of evaluations, which is never copied


class Inputs:
    """Paths are as they will be within the folder."""

    def __init__(self, templates: Sequence[PathLike], files: Sequence[PathLike]) -> None:
        given, self._sources = _existing(files, "files"), list(_existing(templates, "templates"))
        self._roots = {path: Path("" if is_here else path.name) for path, is_here in given.items()}
        self._spared: set[Path] = set()
        self._frozen: Path | None = None
        names = [place.name for place in self._roots.values() if place.name] + [STDOUT, STDERR]
        counts = Counter(path.name for path in self._sources)
        self.templates: dict[Path, Template] = {}
        for path in self._sources:
            within = [
                p / path.relative_to(r)
                for r, p in self._roots.items()
                if r in (path, *path.parents)
            ]
            if counts[path.name] > 1 and not within:
                within = [_shortest_path(path, self._sources)]
            elif counts[path.name] == 1 and not (within and path.name in names):
                within.append(Path(path.name))
                names.append(path.name)
            self.templates |= dict.fromkeys(within, Template.of(path))
        if len(set(names)) < len(names):
            raise ValueError(f"Two files in a folder would have one name: {brief(names)}.")

    def place_of(self, template: PathLike) -> Path:
        text = Template.of(Path(template).expanduser())
        return next(
            p for p, t in self.templates.items() if t == text and p.name == Path(template).name
        )

    def without(self, *paths: Path) -> Self:
        """Less the run's own files, which a copied folder may hold."""
        own = copy.copy(self)
        own._spared = self._spared | {path.resolve() for path in paths}
        return own

    def frozen_in(self, folder: Path) -> Self:
        """With the files as they are now, so that an edit in mid-run changes nothing."""
        own = copy.copy(self)
        if self._roots:
            for earlier in folder.parent.glob(".inputs-*"):  # of a run that was killed
                if not psutil.pid_exists(int(earlier.name.partition("-")[2])) or earlier == folder:
                    shutil.rmtree(earlier, ignore_errors=True)
            mark_as_ours(folder.parent)
            self._copy_to(folder)
            own._frozen = folder
        return own

    def thaw(self) -> None:
        if self._frozen:
            shutil.rmtree(self._frozen, ignore_errors=True)

    def write(self, folder: Path, params: Mapping[str, Any]) -> None:
        self._copy_to(folder)
        for place, template in self.templates.items():
            (folder / place).unlink(missing_ok=True)  # its copy may be read-only
            template.write(folder / place, params)

    def are_in(self, folder: Path, params: Mapping[str, Any]) -> bool:
        """Whether the folder has the very files that `write` would put there."""
        wanted = {place: path.read_bytes for place, path in self._files() if path.is_file()}
        wanted |= {place: partial(t.filled, params) for place, t in self.templates.items()}
        return all(
            (folder / p).is_file() and (folder / p).read_bytes() == data()
            for p, data in wanted.items()
        )

    def digests(self) -> dict[str, str]:
        """Line ends are no change."""
        files = {place: path for place, path in self._files() if path.is_file()}
        found = {
            f"the file {p.as_posix()}": digest_of(files[p]) for p in files.keys() - self.templates
        }
        return found | {
            f"the template {place.as_posix()}": digest(template.text.replace("\r\n", "\n"))
            for place, template in self.templates.items()
        }

    def fresh_from(self, folder: Path) -> Callable[[Path], int | None]:
        """From a file in the folder to the first of its bytes that is no copy, if any."""
        originals = {folder / p: path for p, path in self._files() if p not in self.templates}

        def first_byte(path: Path) -> int | None:
            if not path.is_file():
                return None
            if (original := originals.get(Path(os.path.normpath(path)))) is None:
                return 0
            if filecmp.cmp(path, original, shallow=False):
                return 0 if path.stat().st_mtime_ns > original.stat().st_mtime_ns else None
            size = original.stat().st_size
            return size if digest_of(path, size) == digest_of(original) else 0  # it was added to

        return first_byte

    def _copy_to(self, folder: Path) -> None:
        for place, path in self._files():
            if path.is_dir():  # a private one stays private
                (folder / place).mkdir(path.stat().st_mode | 0o700, parents=True, exist_ok=True)
            else:
                (folder / place).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, folder / place)

    def _files(self) -> Iterator[tuple[Path, Path]]:
        """Each place, with the file or the folder that goes there."""
        is_frozen = self._frozen is not None and self._frozen.is_dir()
        for root, place in ({self._frozen: Path()} if is_frozen else self._roots).items():
            assert root is not None
            yield from self._walk(root, place, ())

    def _walk(
        self, path: Path, place: Path, above: tuple[Path, ...]
    ) -> Iterator[tuple[Path, Path]]:
        real = path.resolve()
        is_ours = real in self._spared or (path / RUNS_MARK).exists()
        if above and (is_ours or real in above or path.name in _NO_INPUTS):
            return
        if path.is_file() or path.is_dir():
            yield place, path
        for child in sorted(path.iterdir()) if path.is_dir() else ():
            yield from self._walk(child, place / child.name, (*above, real))


def mark_as_ours(runs: Path) -> None:
    runs.mkdir(parents=True, exist_ok=True)
    (runs / RUNS_MARK).touch()


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def digest_of(path: Path, size: int | None = None) -> str:
    """Of the file, or of that many of its first bytes."""
    found, left = hashlib.sha256(), path.stat().st_size if size is None else size
    with path.open("rb") as file:
        while data := file.read(min(left, 2**20)):
            found.update(data)
            left -= len(data)
    return found.hexdigest()[:16]


def _shortest_path(path: Path, among: list[Path]) -> Path:
    """From here if all of that name lie below, and otherwise from the folder that they share."""
    namesakes = [other for other in among if other.name == path.name]
    if all(Path.cwd() in other.parents for other in namesakes):
        return path.relative_to(Path.cwd())
    return path.relative_to(os.path.commonpath(namesakes))


def _existing(paths: Sequence[PathLike], what: str) -> dict[Path, bool]:
    """Each path, and whether it was written as "."."""
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = {Path(os.path.abspath(os.path.expanduser(p))): Path(p) == Path() for p in listed}
    for path in found:
        if not path.exists():
            raise FileNotFoundError(f"{what} names {path}, which does not exist.")
    return found
