"""Mutations in a few variables from good points that lie apart, screened on an RBF.

It follows DYCORS (Regis and Shoemaker 2013) and SOP (Krityakierne et al. 2016).
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from saea_torch._arrays import violations
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.regions import APART, SPREAD, SuccessRule, Trials
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.algorithms.protocol.jobs import Padded, computed
from saea_torch.operators.design import subsets
from saea_torch.surrogates import RBF


class Mutations(NamedTuple):
    radius: float
    trials: Trials = Trials()


class Screening(NamedTuple):
    """A job's arrays. The function gets each with the runs in front."""

    x: Any  # (n, f)
    y: Any  # (n, outputs)
    mask: Any  # (n,): ones
    candidates: Any  # (p, f)


class Screened(NamedTuple):
    y: Any  # (p, outputs)


def screened(job: Screening) -> Screened:
    return Screened(RBF().fit_unfused(job.x, job.y, job.mask > 0)(job.candidates))


@dataclass(frozen=True)
class Basins(Search[Mutations]):
    name = "basins"

    odds: float = 0.3
    rule: SuccessRule = SuccessRule(rate=0.14)
    basins: int = 8  # at most
    staying: float = 0.6  # of the moves; the rest take another basin's values, or random ones
    changing: float = 0.8  # the chance that a discrete variable of a move's subset changes
    candidates: int = 60  # for each move; more would only chase the model's errors
    points: int = 150  # of the model, beside one for each variable

    def prior(self, context: Context) -> float:
        task = context.task
        is_its_field = task.archive.lattice is not None and not task.is_plain
        return 1 if is_its_field else self.odds * (task.known > 2 * task.dim)

    def start(self, at: Start, context: Context) -> Mutations:
        return Mutations(self.rule.widest / 2)

    def step(self, state: Mutations, context: Context, rng: Random) -> Step[Mutations]:
        task, archive, draw = context.task, context.archive, rng.numpy
        state, combined = self._reviewed(state, task)
        rows, count = self._centres(task), max(2, task.block // 2, task.wanted - len(combined))
        if not len(rows):
            return state
        odds = np.arange(1.0, len(rows) + 1) ** -(1 + 2 * task.progress)
        place = draw.choice(len(rows), p=odds / odds.sum())
        mates = rows[(place + draw.integers(1, max(2, len(rows)), count)) % len(rows)]
        centre, stays = task.x[rows[place]], draw.random(count) < self.staying
        leaps = draw.integers(2, size=count) > 0
        aims = np.where(leaps[:, None], draw.random((count, task.dim)), task.x[mates])
        radii = state.radius * draw.lognormal(0, SPREAD, count)
        reach = np.where(stays, radii, np.where(leaps, APART, radii / 2))
        steps = reach[:, None, None] * draw.uniform(-1, 1, (count, self.candidates, task.dim))
        steps += ((aims - centre) * ~stays[:, None])[:, None]
        steps *= subsets(count, task.dim, rng)[:, None]
        if archive.lattice is not None:
            steps *= draw.random(steps.shape) < self.changing
        x = Encoding(archive).moved(rng.tensor(centre), rng.tensor(steps), rng)
        points = yield from self._most_promising(x, centre, task)
        born = (yield self.name, rng.tensor(np.vstack([points, combined])))[:count].cpu().numpy()
        return state._replace(trials=state.trials.and_also(born[stays], rows[place]))

    def _centres(self, task: Task) -> np.ndarray:
        """The best points that lie apart from each other, best first."""
        archive, rows = task.archive, np.flatnonzero(task.archive.usable)
        rows = rows[task.values[rows].argsort(kind="stable")][: self.basins * self.candidates // 2]
        z = Encoding(archive).on_the_host(task.x[rows])
        apart = max(APART * (1 - task.progress), self.rule.least) * task.dim**0.5
        is_free, kept = np.ones(len(rows), bool), list[int]()
        while is_free.any() and len(kept) < self.basins:
            kept.append(int(is_free.argmax()))
            is_free &= cdist(z[kept[-1:]], z)[0] >= apart
        return rows[kept]

    def _reviewed(self, state: Mutations, task: Task) -> tuple[Mutations, np.ndarray]:
        """Adapt the radius to the results that are in. Also gives the sum of the good moves."""
        done, waiting = state.trials.reviewed(task.archive)
        gains, combined = done.gains(task.archive), task.x[:0]
        radius = self.rule.restarted(state.radius * self.rule.factors(gains >= 0, task.dim).prod())
        if (gains > 0).any():  # moves in different variables often add up
            rows, parents = done.rows[gains > 0], done.parents[gains > 0]
            order = task.values[rows].argsort()
            parent = parents[order[0]]
            if len(siblings := task.x[rows[order][parents[order] == parent]]) > 1:
                has_moved = abs(siblings - task.x[parent]) > 1e-12
                combined = np.take_along_axis(siblings, has_moved.argmax(0)[None], 0)
        return Mutations(float(radius), waiting), combined

    def _most_promising(
        self, candidates: torch.Tensor, centre: np.ndarray, task: Task
    ) -> Generator[Any, Any, np.ndarray]:
        """Of each move's candidates (b, p, d): the feasible first, and the known ones last."""
        archive, encoding = task.archive, Encoding(task.archive)
        if archive.constraints:
            x, y = (part.cpu().numpy() for part in archive.outputs())
        else:
            x, y = task.training_arrays()
        origin = encoding.on_the_host(centre)
        z = encoding.on_the_host(x) - origin
        near = np.linalg.norm(z, axis=1).argsort()[: self.points + task.dim]
        y = y[near].reshape(len(near), -1)
        if not archive.constraints:  # the worse half would swamp the detail among the best
            y = np.minimum(y, max(np.median(y), y.min() + 1e-6 * np.ptp(y)))
        queries = encoding.on_the_host(candidates.flatten(0, 1)) - origin
        z = z[near]
        if archive.has_choices:  # labels that no point has would each cost a term of the tail
            is_used = z.any(0)
            unused = np.linalg.norm(queries[:, ~is_used], axis=1)
            queries = np.column_stack([queries[:, is_used], unused])
            z = np.pad(z[:, is_used], ((0, 0), (0, 1)))
        sets = Padded(z), Padded(y), Padded(np.ones(len(near)))
        predicted = (yield from computed(screened, Screening(*sets, queries))).y
        predicted = predicted.reshape(*candidates.shape[:2], -1)
        excess = violations(predicted[..., 1:], archive.equalities, 0).sum(2)
        if archive.lattice is not None:
            excess[encoding.is_known(candidates).cpu().numpy()] = np.inf
        best = np.lexsort([predicted[..., 0], excess])[:, 0]
        return candidates.cpu().numpy()[np.arange(len(best)), best]
