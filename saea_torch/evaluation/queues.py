"""A [cluster] as dask-jobqueue's options, and what each queue needs beyond those."""

import logging
import math
import os
import re
import shlex
import socket
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from saea_torch import _checks

_LOSSES = 20  # of jobs under one point, after which it has failed
_BUSY_TIMEOUT = 30.0  # seconds, for an answer from squeue
_THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"
# Those of Dask's own settings that are added to here, and that would otherwise be hidden.
_SITE_SETTINGS = (
    *("job_script_prologue", "worker_extra_args", "job_extra_directives", "interface"),
    *("python", "walltime"),
)


def jobqueue_options(given: dict[str, Any], kind: str, logs: Path, keys: Path) -> dict[str, Any]:
    """One thread for each worker, TLS, no dashboard, and one address to listen on."""
    import dask

    from saea_torch.evaluation.job_classes import LocalJob, LSFJobWithErrors

    def site(name: str) -> Any:  # from a file such as jobqueue.yaml
        return dask.config.get(f"jobqueue.{given.get('config_name', kind)}.{name}", None)

    processes = _checks.count("processes", given["processes"])
    cores = _checks.count("cores", given["cores"])
    options: dict[str, Any] = {"log_directory": str(logs), "job_name": "saea-torch"}
    options["python"] = shlex.quote(sys.executable)
    options |= {name: site(name) for name in _SITE_SETTINGS if site(name)} | given

    scheduler = {"host": options.pop("host")} if "host" in options else {}
    scheduler |= options.get("scheduler_options", {})
    if "interface" not in given and not scheduler.keys() & {"host", "interface"}:
        own = site("scheduler_options") or {}
        scheduler = {k: own[k] for k in ("host", "interface", "port") if k in own} | scheduler
    if "interface" not in options and not scheduler.keys() & {"host", "interface"}:
        scheduler["host"] = "127.0.0.1" if kind == "local" else own_address()

    security, tls_flags = _security(keys)
    flags = ["--nthreads", "1", "--memory-limit", "0", "--no-dashboard"]
    flags += ["--dashboard-address", "127.0.0.1:0", *options.get("worker_extra_args", ())]
    if scheduler.get("host", "").startswith("127.") and "interface" not in options:
        flags += ["--host", scheduler["host"]]

    if kind == "local":
        options |= {"job_cls": LocalJob, "shebang": "#!/bin/sh"}
    elif kind == "lsf":
        options |= {"job_cls": LSFJobWithErrors, "walltime": _lsf_walltime(options.get("walltime"))}
    elif kind == "sge":
        _check_sge_cores(cores, options.get("job_extra_directives", ()))
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": _LOSSES}
    threads = max(1, cores // processes)
    return options | {
        "security": security,
        "nanny": processes > 1,
        "silence_logs": logging.CRITICAL,
        "scheduler_options": quiet | scheduler,
        "worker_extra_args": flags + tls_flags,
        "job_script_prologue": _prologue(options.get("job_script_prologue", ()), threads),
    }


def _prologue(theirs: Iterable[str], threads: int) -> list[str]:
    """The user's lines may change the counts of threads."""
    nanny = "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__"  # it would give each solver one thread
    return [
        *(f"export {name}={threads}" for name in _THREADS),
        *([theirs] if isinstance(theirs, str) else theirs),
        *(f"export {nanny}{name}=${name}" for name in _THREADS),
        "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES=[]",  # they would lack TLS
        f"export PYTHONPATH={shlex.quote(sys.path[0] or '.')}${{PYTHONPATH:+:$PYTHONPATH}}",
    ]


def _security(folder: Path) -> tuple[Any, list[str]]:
    """A fresh key for TLS, in a folder that only this user can read, and a worker's flags."""
    from distributed import Security

    fresh = Security.temporary()
    key, cert = str(folder / "key"), str(folder / "cert")
    Path(key).write_text(fresh.tls_worker_key)
    Path(cert).write_text(fresh.tls_worker_cert)
    files = {"tls_ca_file": cert}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": key, f"tls_{role}_cert": cert}
    flags = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    return Security(require_encryption=True, **files), [shlex.quote(word) for word in flags]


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


def _lsf_walltime(walltime: object) -> object:
    """bsub -W takes [hours:]minutes, and no seconds."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", str(walltime))):
        return walltime
    days, hours, minutes, seconds = map(int, match.groups("0"))
    hours, minutes = divmod(60 * (24 * days + hours) + minutes + math.ceil(seconds / 60), 60)
    return f"{hours}:{minutes:02}"


def _check_sge_cores(cores: int, directives: Iterable[str]) -> None:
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
