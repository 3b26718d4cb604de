"""Moves in a few variables from the best points of several basins, screened by local RBFs.

It follows DYCORS (Regis and Shoemaker 2013) and SOP (Krityakierne et al. 2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import lower_median
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.local import neighbourhoods
from saea_torch.algorithms.portfolio.regions import APART, SPREAD, SuccessRule, Trials
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.operators.design import subsets
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.surrogates import RBF


class Moves(NamedTuple):
    radius: float
    trials: Trials = Trials()


@dataclass(frozen=True)
class Basins:
    name = "basins"

    odds: float = 0.5
    rule: SuccessRule = SuccessRule(rate=0.14)
    basins: int = 8  # at most
    staying: float = 0.6  # of the moves; the rest take another basin's values, or random ones
    changing: float = 0.8  # the chance that a discrete variable of a move's subset changes
    candidates: int = 60  # for each move; more would only chase the model's errors

    def prior(self, context: Context) -> float:
        return self.odds * context.task.supports_a_quadratic

    def start(self, at: Start, context: Context) -> Moves:
        return Moves(self.rule.widest / 2)

    def step(self, state: Moves, context: Context, rng: Random) -> Step[Moves]:
        task, archive, draw = context.task, context.archive, rng.numpy
        state, combined = self._reviewed(state, archive)
        rows, count = self._centres(task), max(2, task.block // 2, task.wanted - len(combined))
        odds = np.arange(1.0, len(rows) + 1) ** -(1 + 2 * task.progress)
        turns = draw.choice(len(rows), count, p=odds / odds.sum())
        mates = (turns + draw.integers(1, max(2, len(rows)), count)) % len(rows)
        centres, others = archive.x[archive.indices(rows[np.stack([turns, mates])])]
        stays, leaps = draw.random(count) < self.staying, draw.integers(2, size=count) > 0
        radii = state.radius * np.exp(draw.normal(0, SPREAD, count))
        aims = rng.uniform(count, task.dim).where(rng.tensor(leaps[:, None], torch.bool), others)
        steps = (aims - centres) * rng.tensor(~stays[:, None])
        reach = rng.tensor(np.where(stays, radii, np.where(leaps, APART, radii / 2)))
        scatter = reach.view(-1, 1, 1) * (2 * rng.uniform(count, self.candidates, task.dim) - 1)
        moving = rng.tensor(subsets(count, task.dim, rng)).unsqueeze(1)
        if archive.lattice is not None:
            moving = moving * (rng.uniform(*scatter.shape) < self.changing)
        x = Encoding(archive).moved(
            centres.unsqueeze(1), (steps.unsqueeze(1) + scatter) * moving, rng
        )
        points = _most_promising(x, rows[turns], archive)
        born = (yield self.name, torch.cat([points, combined]))[:count].cpu().numpy()
        return state._replace(trials=state.trials.and_also(born[stays], rows[turns][stays]))

    def _centres(self, task: Task) -> np.ndarray:
        """The best points that lie apart from each other, best first."""
        archive, rows = task.archive, np.flatnonzero(task.archive.usable)
        rows = rows[task.values[rows].argsort(kind="stable")][: self.basins * self.candidates // 2]
        z = Encoding(archive).features(archive.x[archive.indices(rows)])
        apart = max(APART * (1 - task.progress), self.rule.least) * task.dim**0.5
        near = (squared_distances(z, z) < apart**2).cpu().numpy()
        free, kept = np.ones(len(rows), bool), list[int]()
        while free.any() and len(kept) < self.basins:
            kept.append(int(free.argmax()))
            free &= ~near[kept[-1]]
        return rows[kept]

    def _reviewed(self, state: Moves, archive: Archive) -> tuple[Moves, Tensor]:
        """Adapt the radius to the results that are in. Also gives the sum of the good moves."""
        done, waiting = state.trials.reviewed(archive)
        gains = done.gains(archive)
        radius = self.rule.restarted(
            state.radius * self.rule.factors(gains >= 0, archive.dim).prod()
        )
        combined = archive.x[:0]
        if (gains > 0).any():  # moves in different variables often add up
            helpers, parents = done.rows[gains > 0], done.parents[gains > 0]
            order = archive.ranks[helpers, 0].argsort()
            parent = int(parents[order[0]])
            if len(siblings := helpers[order][parents[order] == parent]) > 1:
                x = archive.x[archive.indices(siblings)]
                has_moved = ((x - archive.x[parent]).abs() > 1e-12).to(x.dtype)
                combined = x.gather(0, has_moved.argmax(0, keepdim=True))
        return Moves(float(radius), waiting), combined


def _most_promising(x: Tensor, centres: np.ndarray, archive: Archive) -> Tensor:
    """Of each move's candidates (b, p, d): the feasible first, and the known ones last."""
    encoding = Encoding(archive)
    data = archive.outputs() if archive.constraints else Task(archive).training()
    z, near, slots = neighbourhoods(encoding, centres, data.x)
    y = data.y[near]
    if not archive.constraints:  # the worse half would swamp the detail among the best
        least_cap = y.amin(1, keepdim=True).lerp(y.amax(1, keepdim=True), 1e-6)
        y = y.minimum(lower_median(y, 1).maximum(least_cap))
    scores = RBF().fit_unfused(z, y).take(slots)(encoding.features(x))
    if archive.constraints:
        value, g = scores[..., 0], scores[..., 1:]
        violation = g.abs().where(x.new_tensor(archive.equalities) > 0, g).clamp_min(0).sum(-1)
        scores = value.where(violation == 0, value.max() + (value.abs().max() + 1) * violation)
    if archive.lattice is not None:
        scores = scores.masked_fill(encoding.is_known(x), torch.inf)
    return x.take_along_dim(scores.argmin(1).view(-1, 1, 1), 1)[:, 0]
