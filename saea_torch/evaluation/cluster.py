"""Evaluations in the jobs of a queue, through Dask and dask-jobqueue."""

import signal
import tempfile
import time
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from saea_torch import _checks, _notices
from saea_torch._imports import import_extra
from saea_torch.evaluation import queues

_SCHEDULERS = {
    **{name.lower(): f"{name}Cluster" for name in ("SLURM", "PBS", "LSF", "SGE", "OAR")},
    **{"moab": "MoabCluster", "htcondor": "HTCondorCluster", "local": "JobQueueCluster"},
}
_RESERVED = "security", "protocol", "n_workers", "asynchronous", "nanny"
_FALSE_STARTS = 3  # for each job that is wanted, before the run gives up
# In seconds:
_LOOK = 1.0  # between looks at Dask's workers
_ASK_THE_QUEUE = 15.0  # between questions to the queue, and between tries after a refusal
_LONG_WAIT = 120.0  # without a worker, before a warning
_OUTAGE = 900.0  # for which the queue may refuse every job, once it has taken one


class Cluster(Executor):
    """It submits its jobs with the first point, replaces those that end, and cancels the rest."""

    def __init__(self, table: dict[str, Any], folder: Path) -> None:
        """`folder` gets the jobs' logs and their keys, so they must see it."""
        options = dict(table)
        self._kind = _checks.choice("scheduler", options.pop("scheduler", None), _SCHEDULERS)
        self._wanted = _checks.count("jobs", options.pop("jobs", None), limit=2000)
        if reserved := [name for name in options if name in _RESERVED]:
            raise ValueError(f"[cluster] sets {reserved[0]} itself.")
        if "memory" not in options and self._kind != "local":
            raise ValueError('[cluster] needs the memory of a job, such as "8GB".')
        self._options = {"cores": 1, "processes": 1, "memory": "0"} | options
        self._folder = folder.absolute()
        self._cleanup = ExitStack()
        self._executor: Any = None
        self._futures: set[Future[Any]] = set()
        self._jobs: dict[str, Any] = {}  # by name
        self._connected: set[str] = set()  # the jobs that have ever had a worker
        self._submitted = self._false_starts = self._workers = 0
        self._looked = self._asked = self._idle_since = time.monotonic()
        self._refused_since: float | None = None

    def submit(self, function: Any, /, *arguments: Any, **named: Any) -> Future[Any]:
        if self._executor is None:
            self._start()
        self._futures.add(future := self._executor.submit(function, *arguments, **named))
        future.add_done_callback(self._futures.discard)
        return future

    def capacity(self) -> int:
        """The evaluations that could run now. One point waits for the first job."""
        if self._executor is not None and time.monotonic() > self._looked + _LOOK:
            try:
                self._replace_ended_jobs()
            except Exception:
                for future in () if self._workers else self._futures.copy():
                    future.cancel()  # no job will ever take it
                raise
        return max(1, self._workers)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._cleanup.close()

    def _start(self) -> None:
        cluster_class = getattr(_import_jobqueue(), _SCHEDULERS[self._kind])
        import dask
        import distributed

        self._folder.mkdir(parents=True, exist_ok=True)
        keys = self._cleanup.enter_context(tempfile.TemporaryDirectory(None, ".keys", self._folder))
        options = queues.jobqueue_options(self._options, self._kind, self._folder, Path(keys))
        with dask.config.set({"distributed.scheduler.http.routes": []}):
            self._cluster = cluster_class(**options)
        self._cleanup.callback(self._cluster.close)
        self._cleanup.callback(self._cancel, self._jobs)
        client = distributed.Client(self._cluster, set_as_default=False)
        self._executor = self._cleanup.enter_context(client).get_executor(pure=False)
        self._submit_jobs()

    def _submit_jobs(self) -> None:
        while len(self._jobs) < self._wanted:
            name, spec = f"job{self._submitted}", self._cluster.new_spec
            options = spec["options"] | {"security": None}  # it would add the keys unquoted
            job = spec["cls"](self._cluster.scheduler_address, name=name, **options)
            if job.job_header:
                job.job_header = queues.with_quoted_logs(job.job_header, job.log_directory)
            self._jobs[name] = job  # already now, so that Ctrl-C cancels it
            self._submitted += 1
            try:
                self._cluster.sync(job.start)
            except RuntimeError as error:
                del self._jobs[name]
                self._note_a_refusal(str(error).rpartition("stderr:")[2].strip())
                return
            self._refused_since = None

    def _note_a_refusal(self, reason: str) -> None:
        """Of the first job, it is a mistake in the table. Later the queue may be busy or full."""
        now, refusal = time.monotonic(), f"The queue has refused a job: {reason}"
        is_hopeless = not self._jobs and now > (self._refused_since or now) + _OUTAGE
        if is_hopeless or self._submitted == 1:
            raise OSError(refusal) from None
        if self._refused_since is None:
            self._refused_since = now
            _notices.warn(f"{refusal}\nThe run goes on, and submits it again later.")

    def _replace_ended_jobs(self) -> None:
        self._looked = now = time.monotonic()
        workers = self._cluster.scheduler.workers.copy().values()
        self._workers = len(workers)
        working = {str(worker.name).partition("-")[0] for worker in workers} & self._jobs.keys()
        if working:
            self._connected |= working
            self._false_starts = 0
        self._cancel((self._connected & self._jobs.keys()) - working)
        if asks := now > self._asked + _ASK_THE_QUEUE:
            self._asked = now
            self._drop_false_starts()
        if asks or self._refused_since is None:
            self._submit_jobs()
        if workers:
            self._idle_since = now
        elif now > self._idle_since + _LONG_WAIT:
            _notices.warn(f"No job is running. The run waits for them; see {self._folder}.")
            self._idle_since = float("inf")

    def _drop_false_starts(self) -> None:
        """Jobs that left the queue before they connected. Only these two queues tell us."""
        waiting = {name: job for name, job in self._jobs.items() if name not in self._connected}
        ended = []
        if self._kind == "local":
            ended = [name for name, job in waiting.items() if job.process.poll() is not None]
        elif self._kind == "slurm" and waiting:
            gone = queues.gone_from_slurm([job.job_id for job in waiting.values()])
            ended = [name for name, job in waiting.items() if job.job_id in gone]
        self._cancel(ended)
        self._false_starts += len(ended)
        if self._false_starts >= _FALSE_STARTS * self._wanted:
            raise OSError(
                f"{self._false_starts} jobs in a row ended before they reached this machine. Their "
                f"logs are in {self._folder}. If they cannot connect, set its `interface`."
            )

    def _cancel(self, names: Iterable[str]) -> None:
        """By their ids, and so no others."""
        for name in list(names):
            with suppress(OSError):
                self._cluster.sync(self._jobs.pop(name).close)


def _import_jobqueue() -> Any:
    """Importing it takes over Ctrl-C."""
    before = signal.getsignal(signal.SIGINT)
    try:
        import_extra("cryptography", "cluster")
        return import_extra("dask_jobqueue", "cluster")
    finally:
        with suppress(ValueError):  # in another thread
            signal.signal(signal.SIGINT, before)
