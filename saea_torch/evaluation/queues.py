"""What the queues need beyond what dask-jobqueue does for them."""

import math
import os
import re
import shlex
import socket
import subprocess
from collections.abc import Iterable
from contextlib import suppress

import psutil

_BUSY_TIMEOUT = 30.0  # seconds, for an answer from squeue


def own_address() -> str:
    """At which other nodes reach this machine. Debian and Ubuntu give its name 127.0.1.1."""
    with suppress(OSError):
        if not (address := socket.gethostbyname(socket.gethostname())).startswith("127."):
            return address
    found = {
        own.address: interface
        for interface, addresses in psutil.net_if_addrs().items()
        for own in addresses
        if own.family == socket.AF_INET and not own.address.startswith("127.")
    }
    if len(found) == 1:
        return next(iter(found))
    known = ", ".join(f"{address} on {interface}" for address, interface in found.items())
    raise ValueError(
        "This machine's name gives no address that other nodes can reach. "
        f"It has {known or 'no other'}. In [cluster], set the `host` that they reach, "
        'or host = "127.0.0.1" if the jobs run here.'
    )


def lsf_walltime(walltime: object) -> object:
    """bsub -W takes [hours:]minutes, and no seconds."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", str(walltime))):
        return walltime
    days, hours, minutes, seconds = map(int, match.groups("0"))
    hours, minutes = divmod(60 * (24 * days + hours) + minutes + math.ceil(seconds / 60), 60)
    return f"{hours}:{minutes:02}"


def check_sge_cores(cores: int, directives: Iterable[str]) -> None:
    """A job gets one slot, unless it names a parallel environment. Each site names its own."""
    if cores > 1 and not any("-pe" in directive.split() for directive in directives):
        raise ValueError(
            f"SGE gives a job {cores} cores only in a parallel environment. Add to [cluster] "
            f'job_extra_directives = ["-pe smp {cores}"], with a name that `qconf -spl` lists.'
        )


def with_quoted_logs(header: str, folder: str) -> str:
    """A queue splits its directives into words, and dask-jobqueue does not quote their paths."""
    if shlex.quote(folder) == folder:
        return header
    return re.sub(rf"(?m)^(#\S+ -[eo] )({re.escape(folder)}.*)$", r'\1"\2"', header)


def gone_from_slurm(ids: list[str]) -> set[str]:
    """From one call, as each one loads the controller. Empty if it does not answer."""
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={','.join(ids)}"]
    env = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}  # they filter
    try:
        asked = subprocess.run(
            command, capture_output=True, text=True, env=env, timeout=_BUSY_TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired):
        return set()
    is_an_answer = asked.returncode == 0 or "Invalid job id" in asked.stderr  # of a lone id
    return set(ids) - set(asked.stdout.split()) if is_an_answer else set()
