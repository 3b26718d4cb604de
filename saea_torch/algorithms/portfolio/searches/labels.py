"""Other labels and other steps of discrete variables, as a wide model of all outputs suggests."""

from dataclasses import dataclass

import numpy as np

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.discrete import other_labels, round_step
from saea_torch.algorithms.portfolio.models.local_model import Kernel, LocalModel, training_rows
from saea_torch.algorithms.portfolio.search import Context, Search, Start
from saea_torch.algorithms.protocol.algorithm import Step

_POINTS = 300, 400  # of the model; a label's effect takes d points to learn
_RADII = 0.05, 0.5  # per variable: the least and the most
_CHANGE_THRESHOLD = 0.6  # a larger one changes fewer ordered variables at a time


@dataclass(frozen=True)
class Labels(Search[Kernel]):
    name = "wide models"

    def prior(self, context: Context) -> float:
        return 1 if context.task.is_combinatorial else 0

    def start(self, at: Start, context: Context) -> Kernel:
        archive = context.archive
        return Kernel.usual(0 if archive.lattice is None else archive.dim, archive.has_wide_ranges)

    def step(self, kernel: Kernel, context: Context, rng: Random) -> Step[Kernel]:
        task, archive, draw = context.task, context.archive, rng.numpy
        lattice, rows = archive.lattice, training_rows(archive)
        if lattice is None or task.best not in rows:
            return kernel
        # Points with the best one's discrete values crowd around it, so few of them are taken.
        centre = task.x[task.best]
        is_alike = (abs(task.x[rows] - centre) < 1e-9)[:, lattice.discrete].all(1)
        rows = np.union1d(rows[~is_alike], [task.best, *draw.permutation(rows)[: 4 * task.dim]])
        widest = _RADII[1] * task.dim**0.5
        model = LocalModel(archive, kernel, centre, widest, rows, row=task.best, points=_POINTS)
        radius = float(np.exp(draw.uniform(*np.log(_RADII))) * task.dim**0.5)
        count = max(2, task.wanted)
        if archive.has_choices and draw.random() < 2 * lattice.categorical[lattice.discrete].mean():
            points, result = yield from other_labels(model, radius, 2 * draw.random(), count, rng)
        else:
            chances = draw.random((count, task.dim)) * (lattice.discrete & ~lattice.categorical)
            changed = chances > _CHANGE_THRESHOLD * chances.max(1, keepdims=True)
            starts = lattice.space.jump(centre, 1e-9 * draw.normal(size=chances.shape) * changed)
            result = yield from model.solve(np.full(count, radius), starts, changed)
            points = model.points(result.steps, starts)
        for point in points[:2]:  # the engine rounds any more to the nearest values
            point[:] = yield from round_step(model, point, radius, rng)
        if not archive.constraints:  # some scatter shows how the others act under these labels
            scatter = 2 * _RADII[0] * draw.random((len(points), 1)) * draw.normal(size=points.shape)
            points = (points + scatter * ~lattice.discrete).clip(0, 1)
        yield self.name, points
        return model.next_kernel(result)
