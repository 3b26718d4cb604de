"""An evaluation's folder. Its seal lists what the solver left, so that nothing else is deleted."""

import itertools
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

STDOUT, STDERR = "stdout.txt", "stderr.txt"
RUNS_MARK = ".evaluations"  # in a folder of evaluations, which is never copied as an input

_SEAL = ".ended"
_SETTLING = 2.0  # seconds, for a shared disk's last writes
_LEAST_ROOM = 4096  # bytes; with less, the program's last writes have probably failed


def make_runs_folder(runs: Path) -> None:
    runs.mkdir(parents=True, exist_ok=True)
    (runs / RUNS_MARK).touch()


def new_folder(runs: Path, id: int | None) -> Path:
    """For that evaluation, or with the next number. One that is there already stays as it is."""
    make_runs_folder(runs)
    name = f"{len(list(runs.glob('[0-9]*'))) + 1 if id is None else id:06}"
    folder, attempts = runs / name, itertools.count(2)
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        folder = runs / f"{name}-{next(attempts)}"


def seal(folder: Path, simulation: str) -> None:
    """Once every step has ended well. `simulation` is the digest of what was run."""
    (folder / _SEAL).write_text(json.dumps({"simulation": simulation, "sizes": _sizes(folder)}))


def sealed_simulation(folder: Path) -> str | None:
    """None if it did not run to its end. It is "" if its seal does not say."""
    with suppress(OSError, ValueError):
        return str(json.loads((folder / _SEAL).read_text() or "{}").get("simulation", ""))
    return None


def remove_if_untouched(folder: Path) -> None:
    """It stays if somebody has saved or moved something there since it was sealed."""
    with suppress(OSError, ValueError):
        sizes = json.loads((folder / _SEAL).read_text())["sizes"]
        ended = (folder / _SEAL).stat().st_mtime + _SETTLING
        is_old = all(path.lstat().st_mtime <= ended for path in folder.rglob("*"))
        if is_old and _sizes(folder).items() <= sizes.items():
            shutil.rmtree(folder, ignore_errors=True)


def is_out_of_room(folder: Path) -> bool:
    """Whether the disk is full, or a file has reached the size that this process may write."""
    if shutil.disk_usage(folder).free < _LEAST_ROOM:
        return True
    if os.name != "posix":
        return False
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return limit > 0 and limit in _sizes(folder).values()


def _sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for path in set(folder.rglob("*")) - {folder / _SEAL}:
        with suppress(FileNotFoundError):  # a solver's scratch file
            size = path.lstat().st_size if path.is_file() else 0
            sizes[path.relative_to(folder).as_posix()] = size
    return sizes
