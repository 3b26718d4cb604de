"""Evaluations in the jobs of a queue, through Dask and dask-jobqueue."""

import logging
import shlex
import signal
import sys
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from saea_torch import _checks, _notices
from saea_torch._imports import import_extra
from saea_torch.evaluation import queues

SCHEDULERS = {
    **{name.lower(): f"{name}Cluster" for name in ("SLURM", "PBS", "LSF", "SGE", "OAR")},
    **{"moab": "MoabCluster", "htcondor": "HTCondorCluster", "local": "JobQueueCluster"},
}
_OURS = "security", "protocol", "n_workers", "asynchronous", "nanny"
_LOSSES = 20  # of jobs under one point, after which it has failed
_FALSE_STARTS = 3  # for each job that is wanted, before the run gives up
_LOOK, _ASK_THE_QUEUE, _LONG_WAIT = 1.0, 15.0, 120.0  # seconds
_OUTAGE = 900.0  # seconds for which the queue may refuse every job, once it has taken one
_THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"
# Those of Dask's own settings that are added to here, and that would otherwise be hidden.
_OF_THE_SITE = (
    *("job_script_prologue", "worker_extra_args", "job_extra_directives", "interface"),
    *("python", "walltime"),
)


@dataclass
class _Job:
    job: Any
    has_worked: bool = False


class Cluster(Executor):
    """It submits its jobs with the first point, replaces those that end, and cancels the rest."""

    def __init__(self, table: dict[str, Any], folder: Path) -> None:
        """`folder` gets the jobs' logs and their keys, so they must see it."""
        options, self._folder = dict(table), folder.absolute()
        self._kind = _checks.choice("scheduler", options.pop("scheduler", None), SCHEDULERS)
        self._wanted = _checks.count("jobs", options.pop("jobs", None), limit=2000)
        for name in options.keys() & set(_OURS):
            raise ValueError(f"[cluster] sets {name} itself.")
        if "memory" not in options and self._kind != "local":
            raise ValueError('[cluster] needs the memory of a job, such as "8GB".')
        self._options = {"cores": 1, "processes": 1, "memory": "0"} | options
        self._jobs: dict[str, _Job] = {}
        self._cleanup, self._futures = ExitStack(), set[Future[Any]]()
        self._client: Any = None
        self._submitted = self._false_starts = self._threads = 0
        self._looked = self._asked = self._idle_since = time.monotonic()
        self._has_been_taken = False  # whether the queue has ever taken a job
        self._refused_since: float | None = None

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        if self._client is None:
            self._start()
        self._futures.add(future := self._executor.submit(function, *arguments, **named))
        future.add_done_callback(self._futures.discard)
        return future

    def capacity(self) -> int:
        """The evaluations that could run now. One point waits for the first job."""
        if self._client is not None and time.monotonic() > self._looked + _LOOK:
            try:
                self._tend()
            except Exception:
                for future in self._futures.copy() if self._threads == 0 else ():
                    future.cancel()  # no job will ever take it
                raise
        return max(1, self._threads)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._cleanup.close()

    def _start(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        keys = self._cleanup.enter_context(
            tempfile.TemporaryDirectory(dir=self._folder, prefix=".keys")
        )
        kind, distributed = (
            getattr(_jobqueue(), SCHEDULERS[self._kind]),
            import_extra("distributed", "cluster"),
        )
        options = _for_jobqueue(self._options, self._kind, self._folder)
        security, flags = _security(distributed, Path(keys))
        options["worker_extra_args"] += flags
        with import_extra("dask", "cluster").config.set({"distributed.scheduler.http.routes": []}):
            self._cluster = kind(**options, security=security)
        self._cleanup.callback(self._cluster.close)
        self._cleanup.callback(self._cancel, self._jobs)
        self._client = self._cleanup.enter_context(
            distributed.Client(self._cluster, set_as_default=False)
        )
        self._executor = self._client.get_executor(pure=False)
        self._fill()

    def _fill(self) -> None:
        while len(self._jobs) < self._wanted:
            name, spec = f"job{self._submitted}", self._cluster.new_spec
            options = spec["options"] | {"security": None}  # it would add the keys unquoted
            job = spec["cls"](self._cluster.scheduler_address, name=name, **options)
            if job.job_header:
                job.job_header = queues.with_quoted_logs(job.job_header, job.log_directory)
            self._submitted, self._jobs[name] = self._submitted + 1, _Job(job)
            try:
                self._cluster.sync(job.start)
            except RuntimeError as error:
                del self._jobs[name]
                self._note_a_refusal(str(error).rpartition("stderr:")[2].strip())
                return
            self._has_been_taken, self._refused_since = True, None

    def _note_a_refusal(self, said: str) -> None:
        """Of the first job, it is a mistake in the table. Later the queue may be busy or full."""
        now, refusal = time.monotonic(), f"The queue has refused a job: {said}"
        is_hopeless = not self._jobs and now > (self._refused_since or now) + _OUTAGE
        if is_hopeless or not self._has_been_taken:
            raise OSError(refusal) from None
        if self._refused_since is None:
            self._refused_since = now
            _notices.warn(f"{refusal}\nThe run goes on, and submits it again later.", stacklevel=2)

    def _left_the_queue(self, names: list[str]) -> list[str]:
        """Of the other queues we learn that only when a job that has worked is gone."""
        jobs = {name: self._jobs[name].job for name in names}
        if self._kind == "local":
            return [name for name, job in jobs.items() if job.process.poll() is not None]
        if self._kind == "slurm" and jobs:
            gone = queues.gone_from_slurm([job.job_id for job in jobs.values()])
            return [name for name, job in jobs.items() if job.job_id in gone]
        return []

    def _tend(self) -> None:
        workers, now = list(self._cluster.scheduler.workers.copy().values()), time.monotonic()
        working = {str(worker.name).partition("-")[0] for worker in workers}
        self._threads, self._looked = len(workers), now
        for name in working & self._jobs.keys():
            self._jobs[name].has_worked, self._false_starts = True, 0
        ended = [n for n, own in self._jobs.items() if own.has_worked and n not in working]
        if asks := now > self._asked + _ASK_THE_QUEUE:
            waiting = [name for name, own in self._jobs.items() if not own.has_worked]
            never_started = self._left_the_queue(waiting)
            self._false_starts += len(never_started)
            self._asked = now
            ended += never_started
        self._cancel(ended)
        if self._false_starts >= _FALSE_STARTS * self._wanted:
            raise OSError(
                f"{self._false_starts} jobs in a row ended before they reached this machine. Their "
                f"logs are in {self._folder}. If they cannot connect, set its `interface`."
            )
        if asks or self._refused_since is None:
            self._fill()
        if workers:
            self._idle_since = now
        elif now > self._idle_since + _LONG_WAIT:
            _notices.warn(
                f"No job is running. The run waits for them; see {self._folder}.", stacklevel=2
            )
            self._idle_since = float("inf")

    def _cancel(self, names: Any) -> None:
        """By their ids, and so no others."""
        for name in list(names):
            with suppress(OSError):
                self._cluster.sync(self._jobs.pop(name).job.close)


def _for_jobqueue(given: dict[str, Any], kind: str, folder: Path) -> dict[str, Any]:
    """One thread for each worker, no dashboard, and one address to listen on."""
    site = partial(_of_the_site, given.get("config_name", kind))
    options = {name: site(name) for name in _OF_THE_SITE if site(name)} | given
    processes = _checks.count("processes", given["processes"])
    cores = _checks.count("cores", given["cores"])
    listening = {"host": options.pop("host")} if "host" in options else {}
    listening |= options.pop("scheduler_options", {})
    if "interface" not in given and not listening.keys() & {"host", "interface"}:
        own = site("scheduler_options") or {}
        listening = {k: own[k] for k in ("host", "interface", "port") if k in own} | listening
    if "interface" not in options and not listening.keys() & {"host", "interface"}:
        listening["host"] = "127.0.0.1" if kind == "local" else queues.own_address()
    flags = ["--nthreads", "1", "--memory-limit", "0", "--no-dashboard"]
    flags += ["--dashboard-address", "127.0.0.1:0", *options.get("worker_extra_args", ())]
    if listening.get("host", "").startswith("127.") and "interface" not in options:
        flags += ["--host", listening["host"]]
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": _LOSSES}
    prologue = _prologue(options.get("job_script_prologue", ()), max(1, cores // processes))
    return (
        {"log_directory": str(folder), "job_name": "saea-torch"}
        | {"python": shlex.quote(sys.executable)}
        | options
        | _for_this_queue(kind, options)
        | {
            "nanny": processes > 1,
            "silence_logs": logging.CRITICAL,
            "scheduler_options": quiet | listening,
            "worker_extra_args": flags,
            "job_script_prologue": prologue,
        }
    )


def _of_the_site(section: str, name: str) -> Any:
    """From Dask's own settings, such as a jobqueue.yaml."""
    return import_extra("dask", "cluster").config.get(f"jobqueue.{section}.{name}", None)


def _for_this_queue(kind: str, options: dict[str, Any]) -> dict[str, Any]:
    if kind == "local":
        from saea_torch.evaluation.local_job import LocalJob

        return {"job_cls": LocalJob, "shebang": "#!/bin/sh"}
    if kind == "lsf":
        from saea_torch.evaluation.lsf_job import TalkativeLSFJob

        return {
            "job_cls": TalkativeLSFJob,
            "walltime": queues.lsf_walltime(options.get("walltime")),
        }
    if kind == "sge":
        queues.check_sge_cores(options["cores"], options.get("job_extra_directives", ()))
    return {}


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


def _security(distributed: Any, folder: Path) -> tuple[Any, list[str]]:
    """A fresh key for TLS, in a folder that only this user can read, and a worker's flags."""
    fresh, key, certificate = distributed.Security.temporary(), folder / "key", folder / "cert"
    key.write_text(fresh.tls_worker_key)
    certificate.write_text(fresh.tls_worker_cert)
    files = {"key": str(key), "cert": str(certificate)}
    roles = "client", "scheduler", "worker"
    each = {f"tls_{role}_{part}": path for role in roles for part, path in files.items()}
    flags = ["--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    return (
        distributed.Security(require_encryption=True, tls_ca_file=files["cert"], **each),
        [shlex.quote(str(word)) for word in flags],
    )


def _jobqueue() -> Any:
    """Importing it takes over Ctrl-C."""
    before = signal.getsignal(signal.SIGINT)
    try:
        import_extra("cryptography", "cluster")
        return import_extra("dask_jobqueue", "cluster")
    finally:
        with suppress(ValueError):  # in another thread
            signal.signal(signal.SIGINT, before)
