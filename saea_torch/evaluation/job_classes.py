"""Our own kinds of dask-jobqueue's jobs. Importing this needs that package."""

import shlex
import subprocess
from pathlib import Path
from typing import Any

from dask_jobqueue.core import Job
from dask_jobqueue.lsf import LSFJob

from saea_torch.evaluation.worker_process import kill_tree


class LocalJob(Job):
    """It runs on this machine at once, for trying a [cluster] without a queue."""

    config_name: Any = "local"

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.job_header = ""

    async def _submit_job(self, script: str) -> str:
        with Path(self.log_directory, f"{self.name}.log").open("ab") as log:
            self.process = subprocess.Popen(
                ["sh", "-c", self.job_script()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return str(self.process.pid)

    async def close(self) -> None:
        if self.process.poll() is None:
            kill_tree(self.process.pid, terminates_root=True)
        self.process.wait()


class LSFJobWithErrors(LSFJob):
    """dask-jobqueue's own throws bsub's refusal away when it pipes the script in."""

    async def _submit_job(self, script: str) -> str:
        command = shlex.split(self.submit_command)
        if not self.use_stdin:
            return await self._call([*command, script])
        with Path(script).open("rb") as file:
            return await self._call(command, stdin=file)
