"""The greatest expected improvement in a box around the best point (Eriksson et al. 2019)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.processes import Frame, local_processes, untuned
from saea_torch.algorithms.portfolio.regions import SPREAD, SuccessRule, Trials
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import Step
from saea_torch.search.acquisition import Acquisition, climb
from saea_torch.surrogates.process import Processes, Tuning
from saea_torch.surrogates.taylor import far_to_near
from saea_torch.surrogates.warps import Warp


class Variant(NamedTuple):
    """One of the rival processes, which are fitted in one batch."""

    bend: float  # values are seen on a log scale from this many median rises above the lowest
    is_local: bool = False  # whether it takes only the nearer half of the points
    is_sparse: bool = False  # whether it expects few variables to matter, and sizes on a log scale


class Model(NamedTuple):
    processes: Processes
    frame: Frame
    warp: Warp


class Box(NamedTuple):
    tuning: Tuning  # of each variant
    radius: float
    trials: Trials = Trials()


@dataclass(frozen=True)
class Improvement:
    few_variables: bool = False  # whether each point moves only a few
    variants: tuple[Variant, ...] = (
        Variant(30),
        Variant(0.5),
        Variant(3, is_sparse=True),
        Variant(3, is_local=True),
    )
    rule: SuccessRule = SuccessRule()
    odds: float = 0.6
    odds_nearby: float = 0.15  # when the run starts near a minimum, which quadratics find sooner
    first_radius: float = 0.15
    least_radius: float = 0.02  # of a move in a few variables
    points: int = 140  # beside two for each variable; more predict better, but cost n³
    subset: tuple[int, int] = (3, 20)  # the fewest and the most variables of a move in a few
    iterations: int = 6  # a longer climb would only chase the model's errors

    @property
    def name(self) -> str:
        return "process, few variables" if self.few_variables else "process"

    def prior(self, context: Context) -> float:
        """A model of each output knows more than one of their merit."""
        if context.task.has_limits or context.task.is_a_fit:
            return 0
        if not context.task.is_plain:
            return 1
        return self.odds_nearby if context.at.radius < np.inf else self.odds

    def start(self, at: Start, context: Context) -> Box:
        radius = min(self.first_radius, 2 * at.radius) * (1 + self.few_variables)
        return Box(untuned(Encoding(context.archive), len(self.variants)), radius)

    def step(self, state: Box, context: Context, rng: Random) -> Step[Box]:
        """One fit serves several evaluations, each of which extends it."""
        task, archive = context.task, context.archive
        tuning, model = self._likeliest(state.tuning, task)
        known = set(range(len(archive))) - archive.pending
        end = len(archive) + task.evaluations_per_fit
        for _ in range(task.evaluations_per_fit):
            done, waiting = state.trials.reviewed(archive)
            radius = state.radius * self.rule.factors(done.gains(archive) > 0, task.dim).prod()
            radius = float(
                np.clip(radius, self.least_radius * self.few_variables + 1e-6, self.rule.widest)
            )
            news, centre = sorted(set(range(len(archive))) - known - archive.pending), task.best
            model, known = _extended(model, news, task) if news else model, known.union(news)
            rows = yield self.name, self._proposals(model, radius, task, rng)
            state = Box(tuning, radius, waiting.and_also(rows.cpu().numpy(), centre))
            if len(archive) >= end:
                break
        return state

    def _likeliest(self, tuning: Tuning, task: Task) -> tuple[Tuning, Model]:
        """Tune every variant a little. The one that best predicts the nearest points wins."""
        archive, data = task.archive, task.training()
        centre, encodings = archive.x[task.best], [Encoding(archive, log) for log in (False, True)]
        plain, logs = (e.features(data.x) - e.features(centre) for e in encodings)
        _, near = far_to_near(plain.norm(dim=1), self.points + 2 * min(task.dim, self.points))
        bends, is_local, is_sparse = centre.new_tensor(self.variants).unsqueeze(2).unbind(1)
        size, y = len(near), data.y[near]
        mask = (centre.new_ones(size).cumsum(0) > is_local * size / 2 - 2).to(y.dtype)  # (b, n)
        rises = (y - y.min()).expand_as(mask).where(mask > 0, torch.inf).sort(1).values
        median = rises.gather(1, (mask.sum(1, keepdim=True) / 2).long())
        bends = bends * median.maximum(1e-9 * (y.max() - y.min())).clamp_min(1e-100)
        warps = Warp.fitted(y, y.min().expand_as(bends), bends, mask, dim=1)
        steps = logs[near].where(is_sparse.unsqueeze(2) > 0, plain[near])
        targets = warps.of(y).unsqueeze(2)
        tuning, processes, widths = local_processes(
            tuning, steps, targets, mask, 1 + is_sparse[:, 0]
        )
        surprise = processes.surprise()[..., 0] - warps.log_slope(y)
        best = int(surprise[:, -(size // 2 + 1) :].mean(1).nan_to_num(np.inf).argmin())
        encoding = encodings[self.variants[best].is_sparse]
        frame = Frame(encoding, encoding.features(centre), widths[best])
        warp = Warp(*(part[best] for part in warps))
        return tuning, Model(processes.take(archive.indices([best])), frame, warp)

    def _proposals(self, model: Model, radius: float, task: Task, rng: Random) -> Tensor:
        """Some of its points come now. The others come after, and so keep away from them."""
        (processes, frame, warp), archive = model, task.archive
        count, starts = 1 + task.wanted // self.iterations, 2 * (1 + self.few_variables)
        if archive.pending:  # it believes its own predictions there, and so looks elsewhere
            pending = archive.indices(sorted(archive.pending)[-self.points // 2 :])
            processes = processes.extended(frame.of(archive.x[pending])[None])
        like, reach = self._boxes(count, starts, radius, task, rng)
        z = frame.encoding.features(like)
        reach = torch.nn.functional.pad(reach, (0, z.shape[1] - task.dim))
        low, high, start = (
            ((z + move).clamp(0, 1) - frame.origin) / frame.width
            for move in (-reach, reach, reach * rng.normal(*reach.shape).clamp(-1, 1))
        )
        acquisition = Acquisition(processes, warp.of(archive.y[task.best]).view(1, 1))
        found, scores = climb(acquisition, start[None], low, high, self.iterations)
        winners = scores.view(count, starts).argmax(1) + archive.indices(starts * np.arange(count))
        return frame.points(found[0], like)[winners]

    def _boxes(
        self, count: int, starts: int, radius: float, task: Task, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """The middles and half widths (count × starts, d). A point's starts share a radius."""
        shape, lattice, draw = (count * starts, task.dim), task.archive.lattice, rng.numpy
        widths = np.full(shape, radius) * draw.lognormal(0, SPREAD, (count, 1)).repeat(starts, 0)
        if self.few_variables:
            fewest, most = np.log(self.subset)
            sizes = np.exp(draw.uniform(fewest, most, (count, 1))).repeat(starts, 0)
            widths *= draw.random(shape).argsort(1) < np.minimum(sizes, task.dim / 2)
        middles, reach = task.archive.x[task.best].expand(shape), rng.tensor(widths)
        if lattice is None:
            return middles, reach
        flips = reach * lattice.choice * rng.integers(1 + self.few_variables, *shape)
        middles = Encoding(task.archive).moved(middles, flips, rng)
        reach = reach.maximum((reach > 0) * lattice.integer / lattice.width)  # at least one step
        return middles, reach * ~lattice.choice * lattice.exists(middles)


def _extended(model: Model, news: list[int], task: Task) -> Model:
    archive, processes = task.archive, model.processes
    rows = archive.indices(news)
    x, y = model.frame.of(archive.x[rows])[None], model.warp.of(archive.y[rows]).view(1, -1, 1)
    if not archive.usable[news].all():  # a failure is a little worse than expected
        mean, variance = processes.predict(x)
        y = y.where(x.new_tensor(archive.usable[news]).view_as(y) > 0, mean + 2 * variance.sqrt())
    return model._replace(processes=processes.extended(x, y))
