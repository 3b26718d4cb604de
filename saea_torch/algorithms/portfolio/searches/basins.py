"""Mutations in a few variables from good points that lie apart, screened on an RBF.

It follows DYCORS (Regis and Shoemaker 2013) and SOP (Krityakierne et al. 2016).
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from saea_torch._arrays import violations
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.portfolio.success_rule import APART, SPREAD, WIDEST, SuccessRule, Trials
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.jobs import Padded, computed
from saea_torch.operators.design import subsets
from saea_torch.surrogates import RBF

_PRIOR = 0.3
_RULE = SuccessRule(rate=0.14)
_BASINS, _BEST_POINTS = 8, 240  # at most so many, among so many
_LOCAL_SHARE = 0.6  # of the moves; the rest take another basin's values, or random ones
_CHANGE_RATE = 0.8  # the chance that a discrete variable of a move's subset changes
_CANDIDATES = 60  # for each move; more would only chase the model's errors
_POINTS = 150  # of the model, beside one for each variable


class Mutations(NamedTuple):
    radius: float = WIDEST / 2
    trials: Trials = Trials()


@dataclass(frozen=True)
class Basins(Search[Mutations]):
    name = "basins"

    def prior(self, context: Context) -> float:
        if context.task.is_combinatorial:
            return 1
        return _PRIOR if context.task.known > 2 * context.task.dim else 0

    def start(self, at: Start, context: Context) -> Mutations:
        return Mutations()

    def step(self, state: Mutations, context: Context, rng: Random) -> Step[Mutations]:
        task, archive, draw = context.task, context.archive, rng.numpy
        finished, pending = state.trials.split(archive)
        factor = _RULE.factors(finished.gains(archive) >= 0, task.dim).prod()
        radius = float(_RULE.bounded(state.radius * factor))
        if not len(rows := _basin_centres(task)):
            return Mutations(radius, pending)
        combined = _combine_good_moves(finished, task)
        count = max(2, task.sample_size // 2, task.wanted - len(combined))
        odds = np.arange(1.0, len(rows) + 1) ** -(1 + 2 * task.progress)
        basin = draw.choice(len(rows), p=odds / odds.sum())
        centre = task.x[rows[basin]]

        # A move stays near the centre, or else goes to a random point or to another basin.
        mates = rows[(basin + draw.integers(1, max(2, len(rows)), count)) % len(rows)]
        is_local = draw.random(count) < _LOCAL_SHARE
        is_random = draw.integers(2, size=count) > 0
        targets = np.where(is_random[:, None], draw.random((count, task.dim)), task.x[mates])
        radii = radius * draw.lognormal(0, SPREAD, count)
        reach = np.where(is_local, radii, np.where(is_random, APART, radii / 2))
        steps = reach[:, None, None] * draw.uniform(-1, 1, (count, _CANDIDATES, task.dim))
        steps += ((targets - centre) * ~is_local[:, None])[:, None]
        steps *= subsets(count, task.dim, rng)[:, None]
        if archive.lattice is not None:
            steps *= draw.random(steps.shape) < _CHANGE_RATE
        candidates = Encoding(archive).move(rng.tensor(centre), rng.tensor(steps), rng)
        points = yield from _screen(candidates, centre, task)
        children = (yield self.name, np.vstack([points, combined]))[:count].cpu().numpy()
        return Mutations(radius, pending.plus(children[is_local], rows[basin]))


def _basin_centres(task: Task) -> np.ndarray:
    """The best points that lie apart from each other, best first."""
    rows = np.flatnonzero(task.archive.usable)
    rows = rows[task.values[rows].argsort(kind="stable")][:_BEST_POINTS]
    z = Encoding(task.archive).encode(task.x[rows])
    apart = max(APART * (1 - task.progress), _RULE.least) * task.dim**0.5
    is_free = np.ones(len(rows), bool)
    kept: list[int] = []
    while is_free.any() and len(kept) < _BASINS:
        kept.append(int(is_free.argmax()))
        is_free &= cdist(z[kept[-1:]], z)[0] >= apart
    return rows[kept]


def _combine_good_moves(trials: Trials, task: Task) -> np.ndarray:
    """(0 or 1, d): the best trial, with the moves of its good siblings. They often add up."""
    is_good = trials.gains(task.archive) > 0
    order = task.values[trials.rows[is_good]].argsort()
    rows, parents = trials.rows[is_good][order], trials.parents[is_good][order]
    siblings = task.x[rows[parents == parents[:1]]]
    if len(siblings) < 2:
        return siblings[:0]
    has_moved = abs(siblings - task.x[parents[0]]) > 1e-12
    return np.take_along_axis(siblings, has_moved.argmax(0)[None], 0)


def _screen(candidates: Tensor, centre: np.ndarray, task: Task) -> Generator[Any, Any, np.ndarray]:
    """The best of each move's candidates (b, p, d): the feasible first, and the known ones last."""
    archive, encoding = task.archive, Encoding(task.archive)
    if archive.constraints:
        x, y = (part.cpu().numpy() for part in archive.outputs())
    else:
        x, y = task.training_arrays()
    origin = encoding.encode(centre)
    z = encoding.encode(x) - origin
    near = np.linalg.norm(z, axis=1).argsort()[: _POINTS + task.dim]
    z, y = z[near], y[near].reshape(len(near), -1)
    if not archive.constraints:  # the worse half would swamp the detail among the best
        y = np.minimum(y, max(np.median(y), y.min() + 1e-6 * np.ptp(y)))
    queries = encoding.encode(candidates.flatten(0, 1)) - origin
    if archive.has_choices:  # labels that no point has would each cost a term of the tail
        is_used = z.any(0)
        unused = np.linalg.norm(queries[:, ~is_used], axis=1)
        queries = np.column_stack([queries[:, is_used], unused])
        z = np.pad(z[:, is_used], ((0, 0), (0, 1)))
    inputs = _RBFInputs(Padded(z), Padded(y), Padded(np.ones(len(near))), queries)
    predicted = (yield from computed(_predict, inputs)).y.reshape(*candidates.shape[:2], -1)
    excess = violations(predicted[..., 1:], archive.equalities, 0).sum(2)
    if archive.lattice is not None:
        excess[encoding.is_known(candidates).cpu().numpy()] = np.inf
    best = np.lexsort([predicted[..., 0], excess])[:, 0]
    return candidates.cpu().numpy()[np.arange(len(best)), best]


class _RBFInputs(NamedTuple):
    """A job's arrays. The function gets each with the runs in front."""

    x: Any  # (n, f)
    y: Any  # (n, outputs)
    mask: Any  # (n,): ones
    queries: Any  # (p, f)


class _RBFResult(NamedTuple):
    y: Any  # (p, outputs)


def _predict(inputs: _RBFInputs) -> _RBFResult:
    return _RBFResult(RBF().fit_unfused(inputs.x, inputs.y, inputs.mask > 0)(inputs.queries))
