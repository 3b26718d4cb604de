"""The evaluations of a tensor batch, kept by call and not by point, and each run's result."""

from typing import Any

import numpy as np

from saea_torch.formulation.outputs.goal import Goal
from saea_torch.formulation.outputs.specs import numbered_outputs
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History, defaults_for
from saea_torch.results.result import Result
from saea_torch.storage.batch_file import BatchFile, StoredCall


def from_unit(unit: Any, low: Any, high: Any, free: Any) -> Any:
    """Points (n, D) from the cube (n, d), as arrays or as tensors. `free` holds the columns."""
    x = low + 0 * unit[:, :1]
    x[:, free] += unit * (high - low)[free]
    return x.clip(low, high)


class TensorLedger:
    """A `Ledger` has a Python object for each point, which hundreds of runs cannot afford."""

    def __init__(self, space: Space, maximize: bool, budget: int, file: BatchFile | None) -> None:
        self.space, self.budget, self._file = space, budget, file
        self.sign = -1.0 if maximize else 1.0
        self._calls = list(file.calls) if file else []
        self._unread: np.ndarray | None = None  # what the last call gave, in a wrong shape

    @property
    def spent(self) -> int:
        return sum(len(call.numbers) for call in self._calls)

    def add(self, call: StoredCall) -> None:
        """The last one may be added again, if it is not sure to be on disk."""
        if not self._calls or self._calls[-1] is not call:
            self._calls.append(call)
        if self._file is not None:
            self._file.put(len(self._calls), call)

    def add_unread(self, call: StoredCall, numbers: np.ndarray) -> None:
        """A last call, whose numbers (n, k) are no values. They go to the results, not the file."""
        self._calls.append(call)
        self._unread = numbers

    def of_runs(self, runs: range) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each run, its sources (n,) and its numbers without the first column, in order."""
        each = [call.numbers for call in self._calls]
        kept = [own[(own[:, 0] >= runs.start) & (own[:, 0] < runs.stop)] for own in each]
        labels = np.array([call.source for call in self._calls], object)
        sources = np.repeat(labels, list(map(len, kept)) or 0)
        numbers = np.vstack([np.empty((0, 3 + self.space.dim)), *kept])
        order = numbers[:, 0].argsort(kind="stable")
        parts = np.split(order, numbers[order, 0].searchsorted(runs[1:]))
        return [(sources[rows], numbers[rows, 1:]) for rows in parts]

    def results(self, count: int, stop: str, **facts: Any) -> list[Result]:
        """`stop` is the message of a run that is unfinished."""
        found = [
            self._result(self._history(*own), stop, facts) for own in self.of_runs(range(count))
        ]
        if self._unread is not None:
            for run, history in enumerate(result.history for result in found):
                rows = self._unread[self._calls[-1].numbers[:, 0] == run]
                history.misfits.update(enumerate(rows, len(history) - len(rows)))
        return found

    def _history(self, sources: np.ndarray, numbers: np.ndarray) -> History:
        space, values, count = self.space, numbers[:, 0], len(numbers)
        x = from_unit(numbers[:, 2:], space.low, space.high, space.free)
        has_failed = ~np.isfinite(values)
        y = np.where(has_failed, np.nan, values)
        errors = np.full(count, "", object)
        errors[has_failed] = [f"The objective returned {value}." for value in values[has_failed]]
        return History(
            x=x,
            y=y,
            g=np.empty((count, 0)),
            error=errors,
            duration=numbers[:, 1],
            source=sources,
            names=list(space.names),
            _variables=list(space.variables),
            _goal=Goal(numbered_outputs([self.sign < 0])),
            **defaults_for(count),
        )

    def _result(self, history: History, stop: str, facts: dict[str, Any]) -> Result:
        x, y, count = history.x, history.y, len(history)
        is_spent = count >= self.budget
        message = f"The budget of {self.budget} evaluations is spent." if is_spent else stop
        answer = {"x": np.full(x.shape[1], np.nan), "fun": np.nan, "success": False}
        if np.isfinite(y).any():
            best = np.nanargmin(self.sign * y)
            answer = {"x": x[best], "fun": float(y[best]), "success": is_spent}
        elif count:
            message = f"All {count} evaluations failed. The last: {history.error[-1]}"
        return Result(
            **answer,
            nfev=count,
            message=message,
            history=history,
            pending=x[:0],
            pending_ids=[],
            max_evals=self.budget,
            **facts,
        )
