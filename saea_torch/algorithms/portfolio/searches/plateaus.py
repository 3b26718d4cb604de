"""Points spread over the whole box, while so many values tie that no model has a lead."""

from dataclasses import dataclass

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.search import NOW, Context, Start
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Step


@dataclass(frozen=True)
class Plateaus:
    name = "design"

    ties: float = 0.4  # the share of the points that must have one value
    mapping: float = 0.1  # the share of the budget that looks for the edges of a first plateau

    def prior(self, context: Context) -> float:
        task = context.task
        values = task.values[task.archive.usable]
        first = values[: 2 * task.block]
        is_flat = np.unique(first, return_counts=True)[1].max(initial=0) > max(
            2, self.ties * len(first)
        )
        if is_flat and task.is_plain and not task.archive.lattice and task.progress < self.mapping:
            return NOW
        is_stuck = (values == values.min(initial=np.inf)).sum() > max(2, self.ties * len(values))
        return NOW if is_stuck and 2 * len(context.rows_of(self)) < len(values) else 0

    def start(self, at: Start, context: Context) -> None:
        return None

    def step(self, state: None, context: Context, rng: Random) -> Step[None]:
        task = context.task
        yield self.name, latin_hypercube(max(task.block, task.archive.wanted), task.dim, rng)
