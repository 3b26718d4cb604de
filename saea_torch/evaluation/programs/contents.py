"""What an evaluation left in its folder, so that nothing else is read again or deleted."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

_SEAL = ".ended"
_SETTLING = 2.0  # seconds, for a shared disk's last writes


def seal(folder: Path, simulation: str) -> None:
    """Once every step has ended well. `simulation` is the digest of what was run."""
    (folder / _SEAL).write_text(json.dumps({"simulation": simulation, "sizes": _sizes(folder)}))


def simulation_in(folder: Path) -> str | None:
    """None if it did not run to its end. It is "" if its seal does not say."""
    with suppress(OSError, ValueError):
        return str(json.loads((folder / _SEAL).read_text() or "{}").get("simulation", ""))
    return None


def remove(folder: Path) -> None:
    """Unless somebody has saved something there, or moved something there, since it was sealed."""
    with suppress(OSError, ValueError):
        sizes = json.loads((folder / _SEAL).read_text())["sizes"]
        ended = (folder / _SEAL).stat().st_mtime + _SETTLING
        is_old = all(path.lstat().st_mtime <= ended for path in folder.rglob("*"))
        if is_old and _sizes(folder).items() <= sizes.items():
            shutil.rmtree(folder, ignore_errors=True)


def _sizes(folder: Path) -> dict[str, int]:
    sizes = {}
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):  # a solver's scratch file
            sizes[path.relative_to(folder).as_posix()] = path.lstat().st_size * path.is_file()
    return {name: size for name, size in sizes.items() if name != _SEAL}
