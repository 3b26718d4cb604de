"""SQP with forward differences and a damped BFGS Hessian (Nocedal and Wright 2006, chapter 18).

A gradient costs d evaluations, but it is exact where a narrow valley defeats every regression. So
each one serves several steps, which correct the constraints by what the last step measured.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.search import Context, Start
from saea_torch.algorithms.portfolio.task import Task
from saea_torch.protocol.algorithm import DIFFERENCES, Step
from saea_torch.search import sqp


class Iterate(NamedTuple):
    hessian: np.ndarray  # (d, d), of the Lagrangian; 0 at first
    slopes: np.ndarray  # (1 + m, d), at the base
    multipliers: np.ndarray  # (m,)
    prices: np.ndarray  # (m,)
    radius: float = 0.0
    base: int = -1  # the row where the slopes hold
    end: int = -1  # the best row of its last steps
    probes: np.ndarray = np.zeros(0, int)  # that are not yet used, around `end`
    difference: float = 1e-6


@dataclass(frozen=True)
class QuasiNewton:
    name = "quasi-Newton"

    odds: float = 0.2  # under limits, and half of it without
    begins_after: float = 4  # evaluations per variable
    steps: int = 5  # for each gradient, at most
    damping: float = 0.2  # the least share of its curvature that an update leaves
    margin: float = 0.05  # from each constraint, as a share of its last miss
    widening: float = 30  # of the differences, when they show no change
    rescalings: tuple[float, float] = (0.1, 4)  # of a step, by one trial
    settled: float = 1.5  # a step within this factor of its best length is kept
    widest_difference: float = 1e-3  # for outputs that are rounded

    def prior(self, context: Context) -> float:
        task, archive, state = context.task, context.archive, context.state_of(self)
        is_waiting = not archive.pending.isdisjoint([state.end, *state.probes.tolist()])
        has_room = len(state.probes) or archive.budget - archive.spent > task.dim + self.steps
        is_early = task.known < self.begins_after * task.dim
        if is_waiting or is_early or not has_room or archive.noisy or task.is_a_fit:
            return 0
        if not Encoding(archive).continuous(archive.x[task.best]).any():
            return 0
        return np.inf if len(state.probes) else self.odds * (1 + task.has_limits) / 2

    def start(self, at: Start, context: Context) -> Iterate:
        dim, limits = context.task.dim, context.archive.constraints
        return Iterate(np.zeros((dim, dim)), np.zeros((1 + limits, dim)), *np.zeros((2, limits)))

    def step(self, state: Iterate, context: Context, rng: Random) -> Step[Iterate]:
        task, archive = context.task, context.archive
        encoding = Encoding(archive, archive.has_wide_ranges and not task.is_plain)
        if len(state.probes) == 0:
            candidates = [task.best] + [state.end] * bool(
                state.end >= 0 and archive.usable[state.end]
            )
            end = candidates[int(_merit(archive.raw[candidates], state.prices, task).argmin())]
            centre = archive.x[end]
            z = encoding.features(centre)[: task.dim]
            moves = (state.difference * (1 / 2 - z).sign().where(z != 1 / 2, 1)).diag()
            moves = moves[archive.indices(np.flatnonzero(encoding.continuous(centre)))]
            probes = (yield DIFFERENCES, encoding.points(z + moves, centre)).cpu().numpy()
            state = state._replace(end=end, probes=probes)
            if not archive.pending.isdisjoint(probes.tolist()):
                return state
        return (yield from self._descend(self._learnt(state, encoding, task), encoding, task))

    def _learnt(self, state: Iterate, encoding: Encoding, task: Task) -> Iterate:
        """The slopes from the probes, and the Hessian from how they have changed."""
        archive, end = task.archive, state.end
        probes = state.probes[np.isfinite(archive.raw[state.probes]).all(1)]
        x = archive.x[archive.indices([end, state.base, *probes])]
        z = encoding.features(x)[:, : task.dim].cpu().numpy()
        rises = archive.raw[probes] - archive.raw[end]
        slopes = np.nan_to_num(
            np.linalg.lstsq(z[2:] - z[0], rises, rcond=self.widest_difference)[0].T
        )
        hessian, s = state.hessian, z[0] - z[1]
        y = np.append(1, state.multipliers) @ (slopes - state.slopes)
        if state.base >= 0 and s.any():
            hessian = self._updated(hessian, s, y)
        radius = state.radius
        if not radius or state.base < 0:
            gaps = (archive.x - archive.x[end]).norm(dim=1).cpu().numpy()[archive.usable]
            radius = float(np.sort(gaps)[min(task.block, len(gaps) - 1)]) / 2
        radius = max(radius, float(np.linalg.norm(s)) / 2 * (state.base >= 0))
        is_rounded = 2 * (rises[:, 0] == 0).sum() > len(rises) or end == state.base
        difference = min(state.difference * self.widening**is_rounded, self.widest_difference)
        return state._replace(
            hessian=hessian,
            slopes=slopes,
            base=end,
            probes=probes[:0],
            radius=radius,
            difference=difference,
        )

    def _updated(self, hessian: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
        if not hessian.any():
            hessian = np.eye(len(s)) * abs(s @ y) / (s @ s)
        if (curvature := s @ hessian @ s) <= 0:
            return hessian
        if s @ y < self.damping * curvature:
            y = hessian @ s + (1 - self.damping) * curvature / (curvature - s @ y) * (
                y - hessian @ s
            )
        return hessian + np.outer(y, y) / (s @ y) - np.outer(hessian @ s, hessian @ s) / curvature

    def _descend(self, state: Iterate, encoding: Encoding, task: Task) -> Step[Iterate]:
        archive, centre, rules = task.archive, task.archive.x[state.base], task.archive.rules
        origin, outputs = encoding.features(centre)[: task.dim], archive.raw[state.base]
        here, moving = origin.cpu().numpy(), encoding.continuous(centre)

        def point(steps: np.ndarray) -> Tensor:
            return encoding.points(origin + centre.new_tensor(steps), centre)

        tolerances = archive.tolerances * archive.units
        best, radius, scale, bend = state.base, state.radius, 1.0, 0 * outputs
        prices, multipliers, length = state.prices / 2, state.multipliers, 0.0
        for _ in range(self.steps):
            constant = np.nan_to_num(
                np.append(0, (outputs + bend)[1:]), posinf=1e100, neginf=-1e100
            )
            problem = sqp.Subproblem.of_dense(
                constant, state.slopes, scale * state.hessian, archive.equalities, tolerances
            )
            problem = problem._replace(
                rules=rules and rules.around(point),
                models=problem.models._replace(errors=np.abs(bend)),
            )
            solution = problem.solve(
                0 * here, -here * moving, (1 - here) * moving, radius, self.margin
            )
            row = int((yield self.name, point(solution.step)[None])[0])
            prices = np.maximum(prices, solution.prices)
            if row in archive.pending:
                return state._replace(end=row, prices=prices, multipliers=solution.multipliers)
            step = encoding.features(archive.x[row])[: task.dim].cpu().numpy() - here
            size, measured = float(np.linalg.norm(step)), archive.raw[row]
            if row == best or size == 0:
                break
            merits = _merit(np.array([measured, archive.raw[best]]), prices, task)
            if is_better := archive.usable[row] and merits[0] < merits[1]:
                best, multipliers, length = row, solution.multipliers.clip(-prices, prices), size
            if not np.isfinite(measured).all():
                radius, bend = size / 2, 0 * bend
                continue
            # A parabola along the step, of the Lagrangian, says how long it should have been.
            weights = np.append(1, solution.multipliers.clip(-prices, prices))
            misses = measured - outputs - state.slopes @ step
            slope, curve = weights @ state.slopes @ step, weights @ misses
            factor = float(np.clip(-slope / (2 * curve) if curve > 0 else np.inf, *self.rescalings))
            is_settled = 1 / self.settled < factor < self.settled
            if slope >= 0:
                factor, is_settled = (1, True) if is_better else (1 / 2, False)
            if is_settled and is_better and (archive.feasible[row] or not archive.feasible.any()):
                break
            factor = 1 if is_settled else factor
            if not is_better and best != state.base and factor >= 1 and archive.feasible[best]:
                break
            radius, scale, bend = factor * size, scale / factor, factor**2 * misses
        return state._replace(
            end=best, radius=2 * length or radius / 2, prices=prices, multipliers=multipliers
        )


def _merit(raw: np.ndarray, prices: np.ndarray, task: Task) -> np.ndarray:
    archive = task.archive
    merits = sqp.merit(
        raw.clip(-1e150, 1e150), prices, archive.equalities, archive.tolerances * archive.units
    )
    return np.nan_to_num(merits, nan=np.inf)
