"""A job that runs on this machine at once, for trying a [cluster] without a queue."""

import subprocess
from pathlib import Path
from typing import Any

from dask_jobqueue.core import Job

from saea_torch.evaluation.worker_process import end_family


class LocalJob(Job):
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
            end_family(self.process.pid, with_itself=True)
        self.process.wait()
