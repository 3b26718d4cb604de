"""Taking a batch of runs to the end of their budgets."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._arrays import real_array
from saea_torch._device import as_float64, plain_torch
from saea_torch._random import Random
from saea_torch.algorithms.protocol.runs import Batched, Steps, checked
from saea_torch.engine.many.archives import Archives
from saea_torch.engine.many.log import Call, Log
from saea_torch.formulation.space import Space
from saea_torch.operators.design import latin_hypercubes

_NUDGES = -3, -0.5  # log₁₀ of the step for a run whose generation had no new point


class BatchTask(NamedTuple):
    fun: Callable[[Any, Any], Any]
    space: Space
    sign: float  # -1 to maximise
    algorithm: Batched
    budget: int
    seed: int
    device: torch.device
    tensors: bool


def spanned(unit: Any, low: Any, high: Any, free: Any) -> Any:
    """Points (n, D) from the cube (n, d), as arrays or as tensors. `free` holds the columns."""
    x = low + 0 * unit[:, :1]
    x[:, free] += unit * (high - low)[free]
    return x.clip(low, high)


class Batch:
    def __init__(
        self, job: BatchTask, runs: range, log: Log, advance: Callable[[int], Any]
    ) -> None:
        """It goes on from what the log has of these runs. `advance` is told of each evaluation."""
        self._job, self._runs, self._log, self._advance = job, runs, log, advance
        self.seconds_in_fun = 0.0
        earlier = [numbers for _, numbers in log.of_runs(runs, job.space.dim)]
        counts = np.array(list(map(len, earlier)))
        self._rng = rng = Random([job.seed, runs.start, int(counts.sum())], job.device)
        columns = rng.tensor(np.flatnonzero(job.space.free), torch.int64)
        self._box = rng.tensor(job.space.low), rng.tensor(job.space.high), columns
        capacity = max(job.budget, counts.max())
        self._archives = Archives(len(runs), job.space.dim, capacity, job.budget, job.device)
        if counts.any():
            is_real = np.arange(counts.max()) < counts[:, None]
            numbers = np.zeros((*is_real.shape, 2 + job.space.dim))
            numbers[is_real] = np.vstack(earlier)
            table, rows = rng.tensor(numbers), rng.tensor(is_real.cumsum(1) - 1, torch.int64)
            values = job.sign * table[..., 0]
            self._archives.add(table[..., 2:], values, rows, rng.tensor(is_real, torch.bool))

    def run(self) -> None:
        """The function runs in the caller's own modes of torch."""
        job, archives, steps, rows = self._job, self._archives, self._steps(), None
        is_ours = type(job.algorithm).__module__.startswith("saea_torch.")
        while archives.counts.min() < job.budget:
            with plain_torch(job.device):
                source, points, *wanted = checked(steps.send(rows), archives)  # type: ignore[arg-type]
                if not is_ours and points.isnan().any():
                    raise ValueError(f"The {source!r} step proposed points with NaNs.")
                points = points.to(job.device).nan_to_num(0.5).clamp(0, 1)  # if a fit broke down
                rows, is_new = archives.placed(points, wanted[0] if wanted else None)
                owners, slots = is_new.nonzero().unbind(1)
            if len(owners):
                found = self._evaluated(source, points[owners, slots], owners + self._runs.start)
                with plain_torch(job.device):
                    values = torch.zeros_like(points[..., 0]).index_put_((owners, slots), found)
                    archives.add(points, job.sign * values, rows, is_new)

    def _steps(self) -> Steps[None]:
        archives, algorithm, rng = self._archives, self._job.algorithm, self._rng
        size = min(algorithm.design_size(archives.dim, self._job.budget), self._job.budget)
        if archives.counts.min() < size:
            missing = rng.tensor(size - archives.counts, torch.int64)
            yield "design", latin_hypercubes(len(archives), size, archives.dim, rng), missing
        state = algorithm.first_state(archives, rng)
        while True:
            before = archives.counts
            state = yield from algorithm.generation(state, archives, rng)
            if (is_stuck := (archives.counts == before) & (before < self._job.budget)).any():
                best = archives.points(archives.best())
                lengths = 10 ** rng.tensor(rng.numpy.uniform(*_NUDGES, (len(best), 1, 1)))
                nudged = 1 - (1 - (best + lengths * rng.normal(*best.shape)).abs()).abs()
                yield "fallback", nudged, rng.tensor(is_stuck, torch.int64)

    def _evaluated(self, source: str, unit: Tensor, owners: Tensor) -> Tensor:
        """The values (n,), which are in the log before anything else can go wrong."""
        job, x = self._job, spanned(unit, *self._box)
        given = (
            (x, owners.clone()) if job.tensors else (x.cpu().numpy(), owners.cpu().numpy().copy())
        )
        start = time.perf_counter()
        answer = job.fun(*given)
        self.seconds_in_fun += (seconds := time.perf_counter() - start)
        if not isinstance(answer, Tensor):
            answer = real_array(answer, "The objective's result")
        values = as_float64(answer, job.device).detach()
        if values.shape not in ((len(x),), (len(x), 1)):
            if values.shape[:1] == (len(x),):
                nothing = torch.full_like(x[:, :2], torch.nan)
                numbers = torch.column_stack([owners.to(x.dtype), nothing, unit]).cpu().numpy()
                self._log.calls.append(Call(source, numbers))  # in the results, but not in the file
                self._log.misfits = numbers[:, 0], values.flatten(1).cpu().numpy()
            raise ValueError(
                f"fun got {len(x)} points, and must return as many values; got shape "
                f"{tuple(values.shape)}."
            )
        values = values.reshape(-1)
        columns = [owners.to(x.dtype), values, torch.full_like(values, seconds / len(x)), unit]
        self._log.add(Call(source, torch.column_stack(columns).cpu().numpy()))
        self._advance(len(x))
        return values
