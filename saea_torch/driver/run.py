"""One run: which points are handed out, what the budget allows, and what is on disk."""

import os
import re
import secrets
import time
import warnings
from itertools import islice
from typing import Any

import torch

import saea_kernels
from saea_torch import _checks, _device
from saea_torch._version import __version__
from saea_torch.algorithms import Algorithm, Archive, registry
from saea_torch.driver.proposer import Proposer
from saea_torch.driver.warm_start import add_start, read_start
from saea_torch.protocol.lattice import Lattice
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop, summarise
from saea_torch.runtime.records import Outcome, Settings, Snapshot
from saea_torch.runtime.run_file import Contents, RunFile, RunFileError
from saea_torch.statement.problem import Statement
from saea_torch.statement.space import Space

MAX_EVALS = 100_000


class Run:
    """An unfinished row of the ledger is either pending (handed out) or waiting to be."""

    def __init__(
        self,
        statement: Statement,
        *,
        method: str | Algorithm,
        max_evals: int,
        seed: int | None,
        device: str | torch.device,
        x0: Any,
        y0: Any,
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        space, goal, self.region = statement
        budget = _checks.count("max_evals", max_evals, limit=MAX_EVALS)
        name, algorithm = registry.resolve(method, goal.objectives, budget)
        seed = None if seed is None else _checks.count("seed", seed, 0)
        device, start = _device.resolve(device), read_start(x0, y0, space, goal)
        if self.region is not None:
            self.region.require([entry.x for entry in start], "x0")
        self._file = None if checkpoint is None else RunFile(checkpoint)
        try:
            stored = self._file and self._file.contents
            if seed is None:
                seed = stored.settings.seed if stored else secrets.randbits(32)
            identity = name if isinstance(method, str) else _identity(name, algorithm)
            self.settings = Settings(
                *(space.arguments(), goal, budget, seed, name, f"{identity} {__version__}"),
                *(str(device), saea_kernels.backend(device)),
            )
            snapshot = self._resume(stored) if stored else None
            self.ledger = Ledger(space, goal, stored.entries if stored else ())
            if self.region is not None:
                self.region.require([entry.x for entry in self.ledger.entries], "the run file")
            add_start(self.ledger, start)
            snapshot = snapshot or Snapshot(len(self.ledger), len(self.ledger))
            archive = Archive(space.dim, goal.objectives, budget, device)
            archive.simulates_constraints = goal.constraints > 0
            archive.lattice = Lattice(space, device) if space.integer[space.free].any() else None
            self._proposer = Proposer(algorithm, self.ledger, archive, self.region, seed, snapshot)
            self._saved_snapshot: Snapshot | None = None
            self.save(self.settings)
        except BaseException:
            self.close()
            raise
        self.pending: dict[int, None] = {}  # an ordered set of rows
        self.stop: Stop | None = None
        self._seconds = 0.0

    @property
    def unclaimed(self) -> int:
        """The part of the budget that is neither spent nor handed out."""
        return (
            0 if self.stop else max(0, self.settings.budget - self.ledger.spent - len(self.pending))
        )

    def take(self, limit: int | None = None) -> list[int]:
        """Hand out up to `limit` rows of the method's next batch. None are left at the end."""
        count = self.unclaimed if limit is None else min(limit, self.unclaimed)
        if count and len(self.ledger.unfinished) == len(self.pending):
            start = time.perf_counter()
            if not self._proposer.propose(count if limit else 1):
                self.stop = Stop(True, "There is no new point left to evaluate within the bounds.")
            self._seconds += time.perf_counter() - start
            self.save()
        rows = list(islice((r for r in self.ledger.unfinished if r not in self.pending), count))
        self.pending.update(dict.fromkeys(rows))
        return rows

    def take_exactly(self, count: int) -> list[int]:
        """Hand out `count` rows, or all that are left."""
        rows: list[int] = []
        try:
            while len(rows) < count and (more := self.take(count - len(rows))):
                rows += more
        except BaseException:
            for row in rows:
                del self.pending[row]
            raise
        return rows

    def finish(self, rows: list[int], outcomes: list[Outcome]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            if row in self.ledger.unfinished:
                self.ledger.finish(row, outcome)
            self.pending.pop(row, None)
        self.save()

    def secure(self, rows: list[int], outcomes: list[Outcome]) -> None:
        """Put results on disk from any thread, before `finish` gets to them."""
        if self._file is not None:
            results = zip(rows, outcomes, strict=True)
            self._file.save({r: self.ledger.entries[r]._replace(outcome=o) for r, o in results})

    def save(self, settings: Settings | None = None) -> None:
        ledger, snapshot = self.ledger, self._proposer.snapshot
        if self._file is not None and (ledger.unsaved or settings):
            entries = {row: ledger.entries[row] for row in ledger.unsaved}
            self._file.save(
                entries, settings, None if snapshot is self._saved_snapshot else snapshot
            )
            self._saved_snapshot = snapshot
        ledger.unsaved.clear()

    def result(self) -> Result:
        return summarise(self.ledger, self.settings, self.stop, self._seconds)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def reopen(self) -> None:
        """Take the file again after `close`, unless another run has added to it meanwhile."""
        if self._file is not None and self._file.closed:
            file = RunFile(self._file.path)
            stored = file.contents.entries if file.contents else []
            ours = self.ledger.entries
            if [e.position for e in stored] != [e.position for e in ours]:
                file.close()
                raise RunFileError(f"{file.path} has changed. Open it with a new Optimizer.")
            self._file = file

    def _resume(self, stored: Contents) -> Snapshot | None:
        ours, theirs = self.settings, stored.settings
        path = self._file and self._file.path
        difference = Space(**theirs.space).difference(Space(**ours.space))
        if difference or ours.goal != theirs.goal:
            difference = difference or f"it has {theirs.goal}, and this call {ours.goal}"
            raise RunFileError(
                f"{path} belongs to another problem: {difference}. Choose another file. To reuse "
                "its evaluations, pass x0=saea_torch.load(file)."
            )
        if ours.identity == theirs.identity and stored.snapshot is not None:
            return stored.snapshot
        warnings.warn(
            f"The method's state in {path} (from {theirs.identity}) cannot be used by "
            f"{ours.identity}. The run continues from all the stored evaluations.",
            stacklevel=5,
        )
        return None


def _identity(name: str, algorithm: Algorithm) -> str:
    if registry.METHODS.get(name) == algorithm:
        return name
    return " ".join(re.sub(r" at 0x\w+", "", repr(algorithm)).split())
