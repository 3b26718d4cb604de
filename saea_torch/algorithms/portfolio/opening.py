"""The first evaluations, which find out whether there is a design worth starting from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.models.relation import LEAST_PAIRS
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.algorithms.protocol.algorithm import Step
from saea_torch.operators.design import latin_hypercube


class OpeningState(NamedTuple):
    start: Start = Start()
    rows: np.ndarray = np.zeros(0, int)  # of the first points, once they are asked for
    is_over: bool = False


@dataclass(frozen=True)
class Opening:
    pairs: int = 3  # of opposite points around x0; more place the minimum better
    radius: float = 0.12  # per variable: to those points, and of a local search from nothing
    width: float = 0.4  # of the first points around the middle, since corners teach little
    ties: float = 0.4  # the share of the points that have one value, on a plateau
    mapping: float = 0.1  # the share of the budget that looks for the edges of a first plateau
    near: float = 0.4  # per variable: from a minimum that seems nearer, a local search is best

    def step(self, state: OpeningState, task: Task, rng: Random) -> Step[OpeningState]:
        archive = task.archive
        if len(state.rows) == 0:
            return (yield from self._first_points(task, rng))
        out, before = archive.pending & {*state.rows.tolist(), state.start.centre}, len(archive)
        if out and before < max(out) + 2 * len(archive.pending) + task.dim:
            yield "design", latin_hypercube(archive.wanted, task.dim, rng)
            if len(archive) > before:
                return state
        radius = self._distance_to_a_minimum(state, task)
        if radius == np.inf and state.start.centre >= 0:  # x0 is poor, so look around first
            yield "design", latin_hypercube(task.block, task.dim, rng)
        return state._replace(start=Start(task.best, radius), is_over=True)

    def is_on_a_plateau(self, context: Context) -> bool:
        """Whether so many values tie that no model has a lead, and points should be spread out."""
        task = context.task
        values = task.values[task.archive.usable]
        if task.is_plain and not task.archive.lattice and task.progress < self.mapping:
            first = values[: 2 * task.block]
            ties = np.unique(first, return_counts=True)[1].max(initial=0)
            if ties > max(2, self.ties * len(first)):
                return True
        is_stuck = (values == values.min(initial=np.inf)).sum() > max(2, self.ties * len(values))
        return is_stuck and 2 * (context.credit < 0).sum() < len(values)

    def _first_points(self, task: Task, rng: Random) -> Step[OpeningState]:
        archive, dim = task.archive, task.dim
        earlier = archive.usable.sum() if archive.constraints else archive.modelled.sum()
        if earlier > 2 * (dim + 1 + self.pairs) + task.block:  # results, which are enough to go on
            gaps = (archive.x - archive.x[task.best]).norm(dim=1).sort().values
            radius = min(float(gaps[dim + 1]) / dim**0.5, self.radius / 2)
            return OpeningState(Start(task.best, radius), np.array([task.best]))
        given = [row for row in archive.given if archive.usable[row] or row in archive.pending]
        centre = min(given, key=lambda row: task.values[row], default=-1)
        if centre >= 0 and not task.is_plain:
            return OpeningState(Start(centre, self.radius / 2), np.array([centre]))
        if centre >= 0:
            x = archive.x[centre]
            moves = (
                torch.minimum(x, 1 - x).clamp_max(self.radius) * rng.normal(self.pairs, dim).sign()
            )
            points = torch.cat([x + moves, x - moves])
        elif task.is_plain and task.known >= task.block:
            return OpeningState(Start(), np.array([task.best]))
        else:
            count = max(task.block * archive.has_choices - task.known, 2, archive.wanted)
            if archive.coarse is not None:  # enough to show how the two models relate
                count = max(min(LEAST_PAIRS - 1 - task.known, archive.budget // 3), archive.wanted)
            points = latin_hypercube(count, dim, rng)
            points = points if archive.has_choices else 1 / 2 + self.width * (points - 1 / 2)
            inside = 1 / 2 + self.radius * (2 * rng.uniform(1, dim) - 1)
            points = torch.cat([inside, points])
        return OpeningState(Start(centre), (yield "design", points).cpu().numpy())

    def _distance_to_a_minimum(self, state: OpeningState, task: Task) -> float:
        """Along v, the values' odd part g·v and their even part v·H·v / 2 place it."""
        (centre, radius, *_), x = state.start, task.archive.x
        if np.isfinite(radius) or not task.is_plain:
            return min(radius, self.radius)
        if centre != task.best:
            return np.inf
        rises = (task.values[state.rows] - task.values[centre]).reshape(2, -1)
        odd, even = np.sqrt(np.mean((rises[0] - rises[1]) ** 2)) / 2, rises.mean()
        if (step := float((x[int(state.rows[0])] - x[centre]).norm())) == 0:
            return self.radius / 2  # it lies in a corner, and has beaten all the rest
        distance = float(step * odd / (2 * even)) if even > 0 else np.inf
        return distance if distance < self.near else np.inf
