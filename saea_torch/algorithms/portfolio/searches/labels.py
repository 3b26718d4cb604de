"""Other labels and other steps of discrete variables, as a wide model of all outputs suggests."""

from dataclasses import dataclass

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.discrete import other_labels, rounded
from saea_torch.algorithms.portfolio.models.neighbourhood import (
    Kernel,
    LocalModel,
    Neighbourhood,
    teaching_rows,
)
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.protocol.algorithm import Step


@dataclass(frozen=True)
class Labels(Search[Kernel]):
    name = "wide models"

    model: LocalModel = LocalModel(points=(300, 400))  # a label's effect takes d points to learn
    radii: tuple[float, float] = (0.05, 0.5)  # per variable
    changing: float = 0.6  # a larger one changes fewer ordered variables at a time

    def prior(self, context: Context) -> float:
        return float(context.archive.lattice is not None and not context.task.is_plain)

    def start(self, at: Start, context: Context) -> Kernel:
        archive = context.archive
        return Kernel.usual(archive.dim * (archive.lattice is not None), archive.has_wide_ranges)

    def step(self, kernel: Kernel, context: Context, rng: Random) -> Step[Kernel]:
        task, archive, draw = context.task, context.archive, rng.numpy
        lattice, rows, count = archive.lattice, teaching_rows(archive), max(2, task.wanted)
        if lattice is None or task.best not in rows:
            return kernel
        # Points with the best one's discrete values crowd around it, so few of them are taken.
        centre = task.x[task.best]
        is_alike = (abs(task.x[rows] - centre) < 1e-9)[:, lattice.discrete].all(1)
        rows = np.union1d(rows[~is_alike], [task.best, *draw.permutation(rows)[: 4 * task.dim]])
        widest = self.radii[1] * task.dim**0.5
        local = Neighbourhood(self.model, kernel, archive, centre, widest, task.best, rows)
        local.keep_cheap_constraints()
        radius = float(np.exp(draw.uniform(*np.log(self.radii))) * task.dim**0.5)
        if archive.has_choices and draw.random() < 2 * lattice.categorical[lattice.discrete].mean():
            points = yield from other_labels(local, radius, 2 * draw.random(), count, rng)
        else:
            chances = draw.random((count, task.dim)) * (lattice.discrete & ~lattice.categorical)
            changed = chances > self.changing * chances.max(1, keepdims=True)
            starts = lattice.space.jump(centre, 1e-9 * draw.normal(size=chances.shape) * changed)
            found = yield from local.solved(np.full(count, radius), starts, changed)
            points = local.points(found.steps, starts)
        kernel = local.learnt()
        for k in range(2):  # the engine rounds any more to the nearest values
            if k < len(points):
                points[k] = yield from rounded(local, points[k], radius, rng)
        if not archive.constraints:  # some scatter shows how the others act under these labels
            scatter = (
                2 * self.radii[0] * draw.random((len(points), 1)) * draw.normal(size=points.shape)
            )
            points = (points + scatter * ~lattice.discrete).clip(0, 1)
        yield self.name, rng.tensor(points)
        return kernel
