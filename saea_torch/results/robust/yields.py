"""The yield of a design, by Monte Carlo on models of every output in every case.

Shapes: p samples, f features, k cases, m outputs, r rows (see `CaseModels`). The models' own error
counts as one more source of scatter, so it lowers a high yield.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch.results.robust.simulations import Simulations
from saea_torch.surrogates.case_models import CaseKernel, CaseModels

SAMPLES = 100_000
PILOT = 2000  # samples, which show the rows that can fail, and where simulations fail
_AT_ONCE = 2**22  # numbers of the samples that the host holds
_FOR_DEVIATIONS = 32  # samples, over which the models' variance is averaged
_SAFE = 10  # standard deviations; a row with more room is left out
_NEARBY = 3  # usual lengths of the scatter, within which a simulation is evidence
_NEIGHBOURS = 4  # simulations, of which one that failed puts a sample in doubt
_TUNING_STEPS = 30


class Yield(NamedTuple):
    value: float
    at_least: float  # if every model errs on the optimistic side, by its standard deviation
    losses: np.ndarray  # (k, 1 + constraints): the shares that fail, and that miss each constraint


def normal_scores(count: int, scattered: int) -> np.ndarray:
    """(count, scattered + 1), with the models' error last. Fewer are the first of more."""
    return np.random.default_rng(0).standard_normal((count, scattered + 1))


def usual_length(samples: np.ndarray, kernel: CaseKernel) -> float:
    return float(np.sqrt(np.mean(kernel.lengths(samples[:PILOT]) ** 2)))


def model_errors(models: CaseModels, samples: Tensor) -> Tensor:
    """(k m,): each row's standard deviation, as it usually is among the samples (p, f)."""
    return models.deviations(samples[:_FOR_DEVIATIONS]).square().mean(0).sqrt()


def monte_carlo(models: CaseModels, samples: Tensor, rows: Tensor, ends: Tensor) -> Tensor:
    """How many samples miss any row, would with optimistic models, and miss a row of each group.

    The last column of the samples (p, f + 1) is the models' error, in standard deviations. `ends`
    has the place of each group's last row.
    """
    dual, levels = models.weights(rows)
    deviations = model_errors(models, samples[:, :-1])[rows]

    def counts(part: Tensor) -> Tensor:
        values = levels.addmm(models.covariance(part[:, :-1]), dual).nan_to_num_(torch.inf)
        if_optimistic = (values + deviations).amax(1, keepdim=True)
        misses = values.addcmul_(part[:, -1:], deviations).gt_(0).cumsum_(1).index_select(1, ends)
        by_group = misses.diff(dim=1, prepend=torch.zeros_like(if_optimistic))
        return torch.cat([misses[:, -1:], if_optimistic, by_group], 1).gt_(0).sum(0, keepdim=True)

    return models.by_chunks(counts, samples, rows).sum(0)


class Yields:
    """Of designs near that of one row."""

    def __init__(self, simulations: Simulations, origin: int, device: torch.device) -> None:
        self._simulations, self._origin = simulations, origin
        self._cases = len(simulations.variation.case_names)
        self._scores = normal_scores(SAMPLES, simulations.variation.n_scattered)
        pilot = simulations.scatter(origin, self._scores[: PILOT // 10])
        kernel = simulations.features.first_kernel()
        with plain_torch(device):
            for _ in range(_TUNING_STEPS):
                data = simulations.near(origin, kernel, usual_length(pilot, kernel))
                self._models = models = CaseModels(data, kernel, device)
                outputs = self._at_risk(models.tensor(pilot)) % models.outputs
                weights = models.tensor(np.zeros(models.outputs)).index_fill(0, outputs, 1)
                kernel = models.next_kernel(weights)

    def of(self, row: int, count: int = SAMPLES) -> Yield:
        simulations, models = self._simulations, self._models
        moved = simulations.offsets(np.array([row]), self._origin)
        pilot = simulations.scatter(row, self._scores[:PILOT])
        width = simulations.owners.max() + 1
        with plain_torch(models.device):
            rows = self._at_risk(models.tensor(pilot + moved))
            cases, outputs = np.divmod(rows.cpu().numpy(), models.outputs)
            cells = cases * width + simulations.owners[outputs]  # of the table of losses
            places, sizes = np.unique(cells, return_counts=True)
            ends = models.indices(sizes.cumsum() - 1)
            counts = []
            blocks = 1 + count * pilot.shape[1] // _AT_ONCE
            for scores in np.array_split(self._scores[:count], blocks):
                samples = np.hstack([simulations.scatter(row, scores) + moved, scores[:, -1:]])
                counts.append(monte_carlo(models, models.tensor(samples), rows, ends))
            shares = torch.stack(counts).sum(0).cpu().numpy() / count
        fails = self._failing(row, pilot)
        losses = np.zeros((self._cases, width))
        losses.flat[places] = shares[2:]
        losses[:, 0] = fails[0].mean(0)
        value, at_least = ((1 - shares[:2]) * (1 - fails.any(2).mean(1))).tolist()
        return Yield(value, min(at_least, value) if self._has_evidence(row, pilot) else 0, losses)

    def _at_risk(self, samples: Tensor) -> Tensor:
        """The constraints' rows that may be missed, and at least one, by case and by limit."""
        models = self._models
        rows = models.indices(np.flatnonzero(np.tile(self._simulations.owners, self._cases)))
        values = models.means(samples, rows)
        middle = values.mean(0)
        spread = (values.amax(0) - middle) / 3 + model_errors(models, samples)[rows]
        room = (-middle / (spread + 1e-300)).nan_to_num(0)
        return rows[room <= room.min().clamp_min(_SAFE)]

    def _has_evidence(self, row: int, scatter: np.ndarray) -> bool:
        """Models can be sure without cause, as where all their values are the same."""
        simulations, kernel = self._simulations, self._models.kernel
        offsets = simulations.offsets(np.flatnonzero(simulations.has_values), row)
        lengths = np.unique(kernel.lengths(offsets)) / (usual_length(scatter, kernel) + 1e-300)
        count = ((lengths > 1 / _NEARBY) & (lengths < _NEARBY)).sum()
        return bool(count >= 5 + simulations.variation.n_scattered // 2 or not scatter.any())

    def _failing(self, row: int, scatter: np.ndarray) -> np.ndarray:
        """(2, p, k): whether each case's nearest simulation failed, and whether a near one did."""
        simulations, deviations = self._simulations, scatter.std(0)
        deviations[deviations < 1e-12] = max(deviations.max(), 1e-12)
        scores = scatter / deviations
        fails = np.zeros((2, len(scatter), self._cases), bool)
        inmost = np.quantile(np.linalg.norm(scores, axis=1), 0.01)
        is_known = simulations.has_values | simulations.has_failed
        for case in set(simulations.cases[simulations.has_failed].tolist()) - {-1}:
            rows = np.flatnonzero(is_known & (simulations.cases == case))
            known = simulations.offsets(rows, row) / deviations
            # Among many variables, a point in the middle would be the nearest to every sample.
            lengths = np.linalg.norm(known, axis=1, keepdims=True)
            lifts = np.sqrt(np.maximum(inmost**2 - lengths**2, 0))
            distances = cdist(np.pad(scores, ((0, 0), (0, 1))), np.hstack([known, lifts]))
            nearest = simulations.has_failed[rows[distances.argsort(1)[:, :_NEIGHBOURS]]]
            fails[:, :, case] = nearest[:, 0], nearest.any(1)
        return fails
