"""The greatest expected improvement in a box around the best point (Eriksson et al. 2019).

Its Gaussian processes learn which variables matter, so it gains before a local model has d points.
Shapes: v variants of the process, n points from far to near, f features, p starts.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.portfolio.success_rule import SPREAD, SuccessRule, Trials
from saea_torch.algorithms.portfolio.task import BATCH_PARTS, Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.jobs import Padded, computed
from saea_torch.search.acquisition import LogEI, maximise
from saea_torch.surrogates.covariance import polynomials
from saea_torch.surrogates.process import BatchedGP, Prior, Tuning, with_gradient

_PRIOR_NEAR_A_MINIMUM = 0.25  # which quadratics find sooner
_RULE = SuccessRule(rate=0.2, least=0.03)  # finer work is the local search's
_FIRST_RADII = 0.15, 0.3  # of a move in all variables, and in a few
_SUBSET = 3, 20  # the fewest and the most variables of a move in a few
_POINTS = 140  # beside two for each variable; more predict better, but cost n³
_EXTENT = 6  # root-mean-square steps from the centre, in a process's unit of length
_PER_TUNING = 10  # evaluations that one tuning serves, unless searches share each batch
_STARTS, _ITERATIONS = 3, 6  # of the climb for each point; more would only chase the errors


class _Variant(NamedTuple):
    knee: float  # values are seen on a log scale from this many median rises above the lowest
    is_local: bool = False  # whether it takes only the nearer half of the points
    is_sparse: bool = False  # whether it expects few variables to matter, and sizes on a log scale


_VARIANTS = _Variant(30), _Variant(0.5), _Variant(3, is_sparse=True), _Variant(3, is_local=True)


class _VariantData(NamedTuple):
    encoding: Encoding
    origin: np.ndarray  # (f,): the best point's features
    width: float
    x: np.ndarray  # (n, f): offsets, over the width
    y: np.ndarray  # (n,): warped and standardised
    log_slopes: np.ndarray  # (n,), of the warp
    mask: np.ndarray  # (n,)


class BoxSearch(NamedTuple):
    logs: np.ndarray  # (v, f + 4), as in `Tuning`
    moves: np.ndarray
    radii: np.ndarray = np.array(_FIRST_RADII)
    trials: tuple[Trials, ...] = Trials(), Trials()  # of each radius


@dataclass(frozen=True)
class Improvement(Search[BoxSearch]):
    name = "process"

    def prior(self, context: Context) -> float:
        task = context.task
        if task.has_limits or task.is_a_fit:  # a model of each output knows more
            return 0
        return _PRIOR_NEAR_A_MINIMUM if task.is_plain and context.at.radius < np.inf else 1

    def start(self, at: Start, context: Context) -> BoxSearch:
        features = len(Encoding(context.archive).owners)
        logs = np.tile(Prior.usual_mean(features), (len(_VARIANTS), 1))
        return BoxSearch(logs, 0 * logs)

    def step(self, state: BoxSearch, context: Context, rng: Random) -> Step[BoxSearch]:
        task, archive = context.task, context.archive
        tuned = yield from _tune(state, task)
        best = int(tuned.loo_nll.argmin())
        radii, trials = state.radii, list(state.trials)
        end = len(archive) + _evaluations_per_tuning(task)
        for _ in range(_evaluations_per_tuning(task)):
            finished, pending = zip(*(own.split(archive) for own in trials), strict=True)
            factors = [_RULE.factors(own.gains(archive) > 0, task.dim).prod() for own in finished]
            radii = _RULE.bounded(radii * factors)
            (data,) = _training_data([_VARIANTS[best]], task)
            parent = task.best
            points = yield from _propose(data, tuned.logs[best], radii, task, rng)
            rows = (yield self.name, points).cpu().numpy().reshape(2, -1)
            trials = [own.plus(new, parent) for own, new in zip(pending, rows, strict=True)]
            if len(archive) >= end:
                break
        return BoxSearch(tuned.logs, tuned.moves, radii, tuple(trials))


def _evaluations_per_tuning(task: Task) -> int:
    return task.batch_share if task.workers > BATCH_PARTS else _PER_TUNING


def _training_data(variants: Sequence[_Variant], task: Task) -> list[_VariantData]:
    x, y = task.training_arrays()
    centre, plain = task.x[task.best], Encoding(task.archive)
    distances = np.linalg.norm(plain.encode(x) - plain.encode(centre), axis=1)
    near = distances.argsort()[: _POINTS + 2 * min(task.dim, _POINTS)][::-1]
    x, rises = x[near], y[near] - y[near].min()
    data = []
    for variant in variants:
        mask = np.arange(len(near)) > (len(near) / 2 - 3 if variant.is_local else -1)
        encoding = Encoding(task.archive, variant.is_sparse and task.archive.has_wide_ranges)
        origin = encoding.encode(centre)
        offsets = encoding.encode(x) - origin
        width = float(np.clip(_EXTENT * np.sqrt(np.mean(offsets[mask] ** 2)), 1e-9, 1))
        knee = variant.knee * max(np.median(rises[mask]), 1e-9 * rises.max(), 1e-100)
        y = np.arcsinh(rises / knee)
        spread = y[mask].std() + 1e-100
        y = (y - y[mask].mean()) / spread
        log_slopes = -np.log(np.hypot(rises, knee) * spread)
        data.append(_VariantData(encoding, origin, width, offsets / width, y, log_slopes, mask))
    return data


def _tune(state: BoxSearch, task: Task) -> Generator[Any, Any, "_TuningResult"]:
    data = _training_data(_VARIANTS, task)
    inputs = _TuningInputs(
        x=Padded(np.stack([own.x for own in data], 1)),
        y=Padded(np.stack([own.y for own in data], 1)),
        log_slopes=Padded(np.stack([own.log_slopes for own in data], 1)),
        mask=Padded(np.stack([own.mask for own in data], 1)),
        spreads=np.array([2 if variant.is_sparse else 1 for variant in _VARIANTS]),
        logs=state.logs,
        moves=state.moves,
    )
    is_cheap = len(data[0].y) < 100
    return (yield from computed(_TuningSteps(3 if is_cheap else 1), inputs))


def _propose(
    data: _VariantData, logs: np.ndarray, radii: np.ndarray, task: Task, rng: Random
) -> Generator[Any, Any, np.ndarray]:
    """Moves in all the variables, and then as many in a few."""
    archive, encoding = task.archive, data.encoding
    count = 1 + task.wanted // 12
    boxes = _boxes(count, radii[0], False, task, rng), _boxes(count, radii[1], True, task, rng)
    middles, reach = np.concatenate(boxes, 1)
    z = encoding.encode(middles)
    reach = np.pad(reach, ((0, 0), (0, z.shape[1] - task.dim)))
    starts, low, high = (
        ((z + move).clip(0, 1) - data.origin) / data.width
        for move in (reach * rng.numpy.normal(size=reach.shape).clip(-1, 1), -reach, reach)
    )
    lately = np.arange(len(archive))[-_evaluations_per_tuning(task) :]
    unknown = [*sorted(archive.pending)[-_POINTS // 2 :], *lately[archive.failed[lately]]]
    pending = (encoding.encode(task.x[unknown]) - data.origin) / data.width
    x, y = data.x[data.mask], data.y[data.mask]
    known = Padded(x), Padded(y), Padded(np.ones(len(y)))
    inputs = _ClimbInputs(*known, Padded(pending), logs, y.min(), starts, low, high)
    result = yield from computed(_climb, inputs)
    winners = result.scores.reshape(-1, _STARTS).argmax(1) + _STARTS * np.arange(2 * count)
    z = data.origin + data.width * np.nan_to_num(result.x[winners])
    return encoding.decode(z[:, : task.dim], middles[winners])


def _boxes(
    count: int, radius: float, in_a_few: bool, task: Task, rng: Random
) -> tuple[np.ndarray, np.ndarray]:
    """The middles and half widths (count × starts, d). A point's starts share a radius."""
    lattice, draw = task.archive.lattice, rng.numpy
    shape = count * _STARTS, task.dim
    reach = np.full(shape, radius) * draw.lognormal(0, SPREAD, (count, 1)).repeat(_STARTS, 0)
    if in_a_few:
        fewest, most = np.log(_SUBSET)
        sizes = np.exp(draw.uniform(fewest, most, (count, 1))).repeat(_STARTS, 0)
        reach *= draw.random(shape).argsort(1) < np.minimum(sizes, task.dim / 2)
    middles = np.tile(task.x[task.best], (shape[0], 1))
    if lattice is None:
        return middles, reach
    encoding = Encoding(task.archive)
    flips = reach * lattice.categorical * draw.integers(2 if in_a_few else 1, size=shape)
    middles = encoding.move(rng.tensor(middles), rng.tensor(flips), rng).cpu().numpy()
    reach = np.maximum(reach, (reach > 0) * lattice.discrete / lattice.levels)  # a whole step
    return middles, reach * encoding.movable(middles)


# The jobs. Their functions get each array with the runs in front.


class _TuningInputs(NamedTuple):
    x: Any  # (n, v, f)
    y: Any  # (n, v): the values under each variant's warp
    log_slopes: Any  # (n, v), of those warps
    mask: Any  # (n, v)
    spreads: Any  # (v,): the prior's deviation of the log length scales
    logs: Any  # (v, f + 4), as in `Tuning`
    moves: Any


class _TuningResult(NamedTuple):
    logs: Any
    moves: Any
    loo_nll: Any  # (v,): minus the log density of the nearer points, each left out in turn


@dataclass(frozen=True)
class _TuningSteps:
    count: int

    def __call__(self, inputs: _TuningInputs) -> _TuningResult:
        lead = inputs.spreads.shape
        x, y, log_slopes, mask = (part.transpose(1, 2).flatten(0, 1) for part in inputs[:4])
        prior = Prior.usual(x.shape[2], inputs.spreads.flatten())
        terms = polynomials(x)
        tuning = Tuning(inputs.logs.flatten(0, 1), inputs.moves.flatten(0, 1))
        for _ in range(self.count):
            processes, slope = with_gradient(tuning.logs, terms, y.unsqueeze(2), mask)
            tuning = tuning.descend(slope + prior.gradient(tuning.logs))
        is_shared = inputs.mask.amin(2, keepdim=True).mT
        losses = (processes.loo_nll()[..., 0] - log_slopes).unflatten(0, lead)
        loo_nll = losses.where(is_shared > 0, 0).sum(2)
        logs, moves = (part.unflatten(0, lead) for part in tuning)
        return _TuningResult(logs, moves, loo_nll.nan_to_num(torch.inf))


class _ClimbInputs(NamedTuple):
    x: Any  # (n, f)
    y: Any  # (n,), warped
    mask: Any  # (n,): ones
    pending: Any  # (q, f): it believes its own predictions there, and so looks elsewhere
    logs: Any  # (f + 4,)
    best: Any  # (): the lowest value, warped
    starts: Any  # (p, f)
    low: Any  # (p, f)
    high: Any  # (p, f)


class _ClimbResult(NamedTuple):
    x: Any  # (p, f)
    scores: Any  # (p,): the log expected improvement


def _climb(inputs: _ClimbInputs) -> _ClimbResult:
    processes = BatchedGP.fit(inputs.logs, inputs.x, inputs.y.unsqueeze(2), inputs.mask)
    if inputs.pending.shape[1]:
        processes = processes.extend(inputs.pending)
    acquisition = LogEI(processes, inputs.best.unsqueeze(1))
    return _ClimbResult(*maximise(acquisition, inputs.starts, inputs.low, inputs.high, _ITERATIONS))
