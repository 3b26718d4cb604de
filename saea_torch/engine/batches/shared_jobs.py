"""Letting the methods of many runs compute their next points together, as batches of jobs."""

import time
from collections.abc import Mapping

from saea_torch.algorithms.protocol import jobs
from saea_torch.engine.run import Run

_PACE = 0.8  # rounds for each evaluation, at most; the default's searches take 0.5 to 0.7


class SharedJobs:
    """Runs are grouped by the job that they ask for, and so by the search that they chose.

    A small group waits for others to join it, so the count of batches hardly grows with the count
    of runs. But only a run that is ahead may wait, as each round costs a call of the function.
    """

    def __init__(self) -> None:
        self._asked: dict[int, list[jobs.Job]] = {}
        self._deadlines: dict[int, float] = {}  # the round by which each run has spent its budget
        self._round = 0

    def ready(self, runs: Mapping[int, Run]) -> list[int]:
        """The numbers of the runs that now have points to hand out, or have none left."""
        for number in runs.keys() - self._asked.keys():
            self._deadlines.setdefault(number, self._round + _PACE * runs[number].unclaimed)
            self._asked[number] = runs[number].advance()
        self._asked = {number: self._asked[number] for number in runs if self._asked[number]}
        ends = {number: self._round + _PACE * run.unclaimed for number, run in runs.items()}
        due = {number for number, end in ends.items() if end >= self._deadlines[number]}
        while group := self._next_group(len(runs), due):
            self._serve({number: runs[number] for number in group})
        self._round += 1
        return [number for number in runs if number not in self._asked]

    def _next_group(self, count: int, due: set[int]) -> list[int]:
        """The largest with a run that is due, or with as many runs as have points already."""
        waiting = list(self._asked)
        places = jobs.alike([asked[0] for asked in self._asked.values()])
        groups = [[waiting[place] for place in own] for own in places]
        ready = count - len(waiting)
        urgent = (group for group in groups if len(group) >= ready or due.intersection(group))
        return max(urgent, key=len, default=[])

    def _serve(self, runs: Mapping[int, Run]) -> None:
        asked = [self._asked.pop(number) for number in runs]
        start, device = time.perf_counter(), next(iter(runs.values())).settings.device
        results, kernels = jobs.results([job for own in asked for job in own], device)
        seconds, left = (time.perf_counter() - start) / len(runs), iter(results)
        for (number, run), own in zip(runs.items(), asked, strict=True):
            if more := run.advance(jobs.Done([next(left) for _ in own], kernels), seconds):
                self._asked[number] = more
