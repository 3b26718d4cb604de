"""Running a command in a folder, with no shell."""

import os
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

from saea_torch.evaluation.programs.reading import STDERR, STDOUT
from saea_torch.evaluation.worker_process import end_family

_LEAST_ROOM = 4096  # bytes; with less, the program's last writes have probably failed


def located(program: str, path: str | None = None) -> str:
    if (found := shutil.which(os.path.expanduser(program), path=path)) is None:
        is_there = os.path.isfile(program) and os.path.dirname(program)
        cause = "is not executable" if is_there else "was not found"
        raise FileNotFoundError(
            f"The program {program!r} {cause}. Give its path, or add it to PATH."
        )
    return os.path.abspath(found)


def run(
    command: list[str],
    folder: Path,
    deadline: float | None,
    env: dict[str, str],
    stdin: Path | None,
) -> int:
    """Gives the exit code. The deadline is on the monotonic clock."""
    # Local workers end their own group. Elsewhere, a timeout needs a group to end.
    options: dict[str, Any] = {"start_new_session": deadline is not None, "cwd": folder}
    options["env"] = os.environ | {"PWD": str(folder)} | env
    with (
        open(stdin or os.devnull, "rb") as given,
        open(folder / STDOUT, "ab") as out,
        open(folder / STDERR, "ab") as err,
    ):
        process = subprocess.Popen(command, stdin=given, stdout=out, stderr=err, **options)
    try:
        return process.wait(None if deadline is None else deadline - time.monotonic())
    except BaseException:
        end_family(process.pid, with_itself=True)
        process.wait()
        raise


def is_out_of_room(folder: Path) -> bool:
    """Whether the disk is full, or a file has reached the size that this process may write."""
    if shutil.disk_usage(folder).free < _LEAST_ROOM:
        return True
    if os.name != "posix":
        return False
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return limit > 0 and any(p.is_file() and p.stat().st_size == limit for p in folder.rglob("*"))
