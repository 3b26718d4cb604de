"""LSF's job, with bsub's own words when it refuses one."""

import shlex
from pathlib import Path

from dask_jobqueue.lsf import LSFJob


class TalkativeLSFJob(LSFJob):
    async def _submit_job(self, script: str) -> str:
        """dask-jobqueue throws standard error away when it pipes the script in."""
        command = shlex.split(self.submit_command)
        if not self.use_stdin:
            return await self._call([*command, script])
        with Path(script).open("rb") as file:
            return await self._call(command, stdin=file)
