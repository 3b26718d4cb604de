"""Which commit of the library is being measured, and running the benchmarks on another."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_LIBRARY = ("saea_torch", "kernels")


def _git(*arguments: str) -> bytes:
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


@cache
def commit() -> str:
    """The last commit that changed the library, with a "+" if it has been edited since."""
    last = _git("log", "-1", "--format=%h", "--", *_LIBRARY).decode().strip()
    is_edited = bool(_git("status", "--porcelain", "--", *_LIBRARY))
    return last + "+" if is_edited else last


def is_current(made_at: str | None) -> bool:
    """Uncommitted edits have no name, so a record of them is never known to be current."""
    return made_at == commit() and not commit().endswith("+")


def short_name(revision: str) -> str:
    """Its abbreviated hash, since a branch or a tag can move."""
    return _git("rev-parse", "--short=7", f"{revision}^{{commit}}").decode().strip()


def checkout(revision: str) -> Path:
    """A folder as it is, or a git revision unpacked. That is kept, with its compiled kernels."""
    if Path(revision, "saea_torch").is_dir():
        return Path(revision).resolve()
    folder = ROOT / ".revisions_cache" / short_name(revision)
    if not folder.exists():
        partial_folder = folder.with_suffix(".partial")
        with tarfile.open(fileobj=io.BytesIO(_git("archive", revision))) as files:
            files.extractall(partial_folder, filter="data")
        partial_folder.rename(folder)
    return folder


def run_module(module: str, *arguments: str, library: Path = ROOT) -> str:
    """The output of a module of today's benchmarks, on one thread, with that folder's library."""
    environment = os.environ | {"PYTHONPATH": f"{library}{os.pathsep}{library / 'kernels'}"}
    environment |= {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
    with tempfile.TemporaryDirectory() as folder:
        # The working folder comes first on the path, so it holds the benchmarks and no library.
        Path(folder, "benchmarks").symlink_to(ROOT / "benchmarks")
        command = [sys.executable, "-m", module, *arguments]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)
