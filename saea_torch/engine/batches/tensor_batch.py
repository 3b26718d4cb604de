"""Runs of a `Batched` method on plain ranges, as one set of tensors.

It is what `Batch` is to the loop, with no Python for each run or point, and no copy of the points
to the host but one for the ledger. That is its only reason: it offers nothing else of a `Run`.
"""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import saea_kernels
from saea_kernels import notice, usage
from saea_torch import _checks, _device
from saea_torch._arrays import real_array
from saea_torch._device import as_float64, plain_torch
from saea_torch._random import Random
from saea_torch.algorithms.protocol.filling import steps_of_a_batch
from saea_torch.algorithms.protocol.runs import Batched, checked
from saea_torch.algorithms.protocol.tensor_archive import TensorArchive
from saea_torch.engine.batches import SharedFunction, chunks
from saea_torch.engine.batches.tensor_ledger import TensorLedger, from_unit
from saea_torch.engine.evaluators import InProcess
from saea_torch.engine.loop import Collected, Demand, spend
from saea_torch.engine.method import identity
from saea_torch.engine.options import Options
from saea_torch.engine.progress_bar import progress_bar
from saea_torch.formulation.variables.space import Space
from saea_torch.results.result import Result, Stop
from saea_torch.storage.batch_file import BatchFile, StoredCall

# Of a run's points that a step may hold, and the bytes for them all. The second is not the free
# memory, since a seed's runs depend on how they are grouped.
_COPIES, _CHUNK_BYTES = 8, 2**30


def as_tensors(
    fun: SharedFunction,
    method: str,
    algorithm: Batched,
    options: Options,
    count: int,
    seed: int | None,
    checkpoint: Any,
) -> list[Result]:
    """In chunks of runs that fit the memory."""
    space, budget = Space(options.problem.bounds), options.run.max_evals
    maximize = options.problem.maximize
    maximize = maximize is not None and _checks.flag("maximize", maximize)
    takes_tensors = _checks.flag("tensors", options.evaluation.tensors)
    device = options.run.device
    device = _device.any_gpu() if takes_tensors and device == "auto" else device
    device = _device.resolve(device, algorithm.batch_gains_from_a_gpu(space.dim, count))
    bytes_each = _COPIES * 8 * budget * (space.dim + 4) + algorithm.bytes_for_a_run(space.dim)
    size = max(1, _CHUNK_BYTES // bytes_each)
    settings, progress = identity(method, algorithm), options.evaluation.progress

    with ExitStack() as stack:
        file, used_seed = None, secrets.randbits(32) if seed is None else seed
        if checkpoint is not None:
            box = np.column_stack([space.low, space.high]).tolist()
            problem = {"bounds": box, "runs": count, "names": space.names, "method": settings}
            file = stack.enter_context(closing(BatchFile(checkpoint, problem, used_seed)))
            used_seed = file.seed if seed is None else seed
        ledger = TensorLedger(space, maximize, budget, file)
        call = TensorCall(fun, ledger, device, takes_tensors)
        start, backends = time.perf_counter(), set[str]()

        def results(stop: str) -> list[Result]:
            return ledger.results(
                count,
                stop,
                method=method,
                method_settings=settings,
                seed=used_seed,
                device=str(device),
                kernel=saea_kernels.backend_used(device, backends),
                optimizer_time=(time.perf_counter() - start - call.seconds) / count,
            )

        label = f"{count} runs of {method} on {device}"
        bar = stack.enter_context(progress_bar(progress, label, count * budget, ledger.spent))
        try:
            with notice.silent(progress is False), usage.recorded(backends):
                for chunk in chunks(count, size):
                    batch = TensorBatch(algorithm, ledger, chunk, used_seed, device)
                    spend(batch, InProcess(call, Demand()), bar)
        except BaseException as error:
            with suppress(AttributeError):  # an exception can be frozen
                error.result = results(Stop.by(error).message)  # type: ignore[attr-defined]
            raise
    return results("")


class TensorOrder(NamedTuple):
    """The points that a step proposes for r runs. n of them are new, and within the budget."""

    source: str
    points: Tensor  # (r, m, d)
    rows: Tensor  # (r, m)
    is_new: Tensor  # (r, m)
    places: tuple[Tensor, ...]  # the two indices (n,) of the new ones
    runs: Tensor  # (n,): their runs' numbers


class TensorArrival(NamedTuple):
    order: TensorOrder
    values: Tensor  # (n,)
    call: StoredCall

    @property
    def size(self) -> int:
        return len(self.call.numbers)


class TensorBatch:
    def __init__(
        self, algorithm: Batched, ledger: TensorLedger, runs: range, seed: int, device: torch.device
    ) -> None:
        """It goes on from what the ledger has of these runs."""
        self._ledger, self._first, self._device = ledger, runs.start, device
        self._is_ours = type(algorithm).__module__.startswith("saea_torch.")
        earlier = [numbers for _, numbers in ledger.of_runs(runs)]
        counts, dim = np.array(list(map(len, earlier))), ledger.space.dim
        rng = Random([seed, runs.start, int(counts.sum())], device)
        capacity = max(ledger.budget, counts.max())
        self._archive = TensorArchive(len(runs), dim, capacity, ledger.budget, device)
        if counts.any():
            is_real = np.arange(counts.max()) < counts[:, None]
            numbers = np.zeros((*is_real.shape, 2 + dim))
            numbers[is_real] = np.vstack(earlier)
            table, rows = rng.tensor(numbers), rng.tensor(is_real.cumsum(1) - 1, torch.int64)
            values = ledger.sign * table[..., 0]
            self._archive.add(table[..., 2:], values, rows, rng.tensor(is_real, torch.bool))
        self._steps = steps_of_a_batch(algorithm, self._archive, rng)
        self._rows: Any = None  # of the last step's points

    def take(self, demand: Demand) -> list[TensorOrder]:
        archive = self._archive
        with plain_torch(self._device):
            while archive.counts.min() < archive.budget:
                source, points, *wanted = checked(self._steps.send(self._rows), archive)
                if not self._is_ours and points.isnan().any():
                    raise ValueError(f"The {source!r} step proposed points with NaNs.")
                points = points.to(self._device).nan_to_num(0.5).clamp(0, 1)  # if a fit broke down
                self._rows, is_new = archive.find_rows(points, wanted[0] if wanted else None)
                places = is_new.nonzero().unbind(1)
                if len(places[0]):
                    runs = places[0] + self._first
                    return [TensorOrder(source, points, self._rows, is_new, places, runs)]
        return []

    def store(self, arrival: TensorArrival) -> None:
        self._ledger.add(arrival.call)

    def review(self, arrival: TensorArrival) -> None:
        _, points, rows, is_new, places, _ = arrival.order
        with plain_torch(self._device):
            values = torch.zeros_like(points[..., 0]).index_put_(places, arrival.values)
            self._archive.add(points, self._ledger.sign * values, rows, is_new)


class TensorCall:
    """Calls `fun(x, run)` for an order, in the caller's own modes of torch."""

    def __init__(
        self,
        fun: Callable[[Any, Any], Any],
        ledger: TensorLedger,
        device: torch.device,
        takes_tensors: bool,
    ) -> None:
        self._fun, self._ledger, self._takes_tensors = fun, ledger, takes_tensors
        space = ledger.space
        self._box = (
            as_float64(space.low, device),
            as_float64(space.high, device),
            torch.as_tensor(np.flatnonzero(space.free), device=device, dtype=torch.int64),
        )
        self.seconds = 0.0  # in the function

    def __call__(self, orders: list[TensorOrder]) -> Collected:
        (order,) = orders
        unit, runs = order.points[order.places], order.runs
        x = from_unit(unit, *self._box)
        if self._takes_tensors:
            given: Any = x, runs.clone()
        else:
            given = x.cpu().numpy(), runs.cpu().numpy().copy()
        start = time.perf_counter()
        answer = self._fun(*given)
        seconds = time.perf_counter() - start
        self.seconds += seconds
        if not isinstance(answer, Tensor):
            answer = real_array(answer, "The objective's result")
        values = as_float64(answer, unit.device).detach()
        if values.shape not in ((len(x),), (len(x), 1)):
            if values.shape[:1] == (len(x),):
                blank = torch.full_like(unit[:, 0], torch.nan)
                call = _call(order, unit, blank, np.nan)
                self._ledger.add_unread(call, values.flatten(1).cpu().numpy())
            raise ValueError(
                f"fun got {len(x)} points, and must return as many values; got shape "
                f"{tuple(values.shape)}."
            )
        values = values.reshape(-1)
        return Collected(
            [TensorArrival(order, values, _call(order, unit, values, seconds / len(x)))]
        )


def _call(order: TensorOrder, unit: Tensor, values: Tensor, duration: float) -> StoredCall:
    columns = [order.runs.to(unit.dtype), values, torch.full_like(values, duration), unit]
    return StoredCall(order.source, torch.column_stack(columns).cpu().numpy())
