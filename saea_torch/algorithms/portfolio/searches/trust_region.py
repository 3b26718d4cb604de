"""Triad's second search: a quadratic trust region, for smooth and ill-conditioned functions.

It sees a plain objective as a `Bowl`, and constraints, residuals and choices as `Outputs`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.portfolio.bowl import Bowl
from saea_torch.algorithms.portfolio.outputs import Merit, Outputs
from saea_torch.algorithms.portfolio.task import best_row, is_plain, quadratic_points, wanted
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

_SOURCE = "trust region"
_LEAST_RADIUS = 1e-9
_GOOD, _POOR = 0.5, 0.05  # shares of the promised gain, beyond which the radius grows or shrinks
_PROBE, _SPARE_PROBE = 0.4, 0.6  # in radii: shorter probes teach less, and longer ones miss more
_PROBE_SHARE = 0.6  # of the spare workers; the rest get steps of other lengths
_FIRST_MARGIN, _MARGINS = 0.1, (1e-3, 2.0)  # in model errors
_SCALE_CHECKS, _SCALE_GAIN = (
    8,
    0.1,
)  # steps between trials of the other scale, and what it must gain
_RESTORATIONS = 8  # in d infeasible steps
_RESTARTS = (
    0.25,
    0.25,
    0.5,
)  # the shares of: anywhere, near the best, and the best with a few redrawn
_LATE = 0.85  # the share of the budget after which a fit goes back to polish its best basin


class Habits(NamedTuple):
    growth: float  # of the radius, over a good step's length
    mending: float  # a failure shrinks the radius by this over d, but at most by half
    support: float  # radii within which d + 1 points must lie, before the radius may fall further
    points: tuple[float, int]  # see `quadratic_points`
    memory: float  # steps per variable, beside two, over which the pace is averaged
    patience: float  # steps per variable, within which it must be able to catch up with the best
    precision: float  # the relative gain that is no longer worth a step
    crawl: float  # after 4d steps, a relative gain below this in d steps is not worth it either


_OF_VALUES = Habits(1.5, 3, 2.7, (4, 300), 0.25, 4, 1e-12, 0)
# Residuals are nearly linear where their sum is quadratic, so their models need fewer points.
_OF_RESIDUALS = Habits(2.0, np.inf, 10, (2, 60), 0, 1, 1e-8, 0.2)


class Trial(NamedTuple):
    """A step that is not yet reviewed."""

    row: int = -1
    promise: float = 0.0  # the gain that the model predicted
    length: float = 0.0
    support: float = 0.0  # the distance to the model's (d + 1)th nearest point
    restores: bool = False  # whether it only went back inside the constraints


class TrustRegion(NamedTuple):
    hessian: Tensor  # (d, d), of a plain objective
    merit: Merit
    trial: Trial = Trial()
    radius: float = 0.0  # 0 until it starts
    base: int = 0  # the row at its centre
    leader: int = 0  # the best row, when it last looked
    pace: float = 0.0  # its recent gain per step
    steps: int = 0  # since it started
    margin: float = _FIRST_MARGIN  # kept from each constraint, in units of its model's error
    shortfall: float = 0.0  # how far the base seems to be from meeting the constraints
    infeasible_steps: int = 0  # since it last tried to be feasible
    logarithmic: bool = False  # see `Features`
    polished: bool = False  # whether it has gone back to the best point for the last time

    @classmethod
    def waiting(cls, archive: Archive) -> "TrustRegion":
        hessian = archive.x.new_zeros(2 * (archive.dim * is_plain(archive),))
        logarithmic = not is_plain(archive) and archive.has_wide_ranges
        return cls(hessian, Merit.plain(archive.constraints), logarithmic=logarithmic)

    def at(self, base: int, radius: float, archive: Archive) -> "TrustRegion":
        leader, values = best_row(archive), archive.ranks[:, 0]
        pace = float(max(np.median(values), values[base]) - values[leader] + 1e-9 * np.ptp(values))
        return self._replace(base=base, radius=radius, leader=leader, pace=pace, trial=Trial())

    def value(self, row: int, archive: Archive) -> float:
        return float(archive.ranks[row, 0]) if is_plain(archive) else self.merit.of(row, archive)

    def along_the_axes(self, length: float, archive: Archive, rng: Random) -> Tensor:
        """A step (d, d) from the base in each variable, inward if a bound is near."""
        features, centre = Features(archive, self.logarithmic), archive.x[self.base]
        z = features.of(centre)[: archive.dim]
        signs = (z.clamp(length, 1 - length) - z + 1e-12 * rng.normal(archive.dim)).sign()
        moves = (features.points(z + length * signs, centre) - centre).diag()
        return centre + moves if archive.lattice is None else archive.lattice.jump(centre, moves)


def step(state: TrustRegion, archive: Archive, rng: Random) -> Step[TrustRegion]:
    """Step to the model's minimum. After a failure, also probe where the model knows least."""
    state, failed = _reviewed(state, archive)
    state = _following_the_best(state, archive)
    if _is_spent(state, archive):
        return (yield from _restart(state, archive, rng))
    radius = min(max(state.radius, _LEAST_RADIUS), archive.dim**0.5 / 2)
    state, model = _modelled(state._replace(radius=radius, steps=state.steps + 1), archive)

    leads, restores = state.trial.row < 0, False
    spare = max(wanted(archive) - leads, failed)
    probes = max(failed, int(rng.numpy.binomial(spare, _PROBE_SHARE)))
    factors = np.append(1, 2 ** rng.numpy.uniform(-2, 1.5, spare - probes))
    points = model.minima(radius * factors)[int(not leads) :]
    if isinstance(model, Outputs) and leads:
        state = state._replace(merit=model.merit, shortfall=model.solution.shortfall)
        if restores := _should_restore(state, archive):
            points[0] = model.solve(archive.x[state.base], radius, restoring=True)
    if probes:
        length = radius * (_PROBE if spare == failed else _SPARE_PROBE)
        points = torch.cat([points, model.probes(probes, length, rng)])
    rows = yield _SOURCE, points
    if not leads:
        return state
    promise, length, support = model.forecast(points[0])
    return state._replace(trial=Trial(int(rows[0]), promise, length, support, restores))


def _habits(archive: Archive) -> Habits:
    return _OF_VALUES if archive.residuals is None else _OF_RESIDUALS


def _modelled(state: TrustRegion, archive: Archive) -> tuple[TrustRegion, Bowl | Outputs]:
    if is_plain(archive):
        bowl = Bowl(state.base, state.hessian, archive)
        return state._replace(hessian=bowl.hessian), bowl
    count, scales = quadratic_points(archive.dim, *_habits(archive).points), [state.logarithmic]
    if state.steps % _SCALE_CHECKS == 0 and archive.has_wide_ranges:
        scales.append(not state.logarithmic)
    centre = archive.x[state.base]
    models = {log: Outputs(centre, Features(archive, log), count, state.margin) for log in scales}
    log = min(scales, key=lambda log: models[log].misfit + _SCALE_GAIN * (log != state.logarithmic))
    return state._replace(logarithmic=log), models[log]


def _reviewed(state: TrustRegion, archive: Archive) -> tuple[TrustRegion, int]:
    """Adapt to the last step, once its value is in or overdue. Also gives 1 if it failed."""
    trial, dim, habits = state.trial, archive.dim, _habits(archive)
    overdue = len(archive) > trial.row + 4 * (dim + len(archive.pending))
    if trial.row < 0 or (trial.row in archive.pending and not overdue):
        return state, 0
    gain = state.value(state.base, archive) - state.value(trial.row, archive)
    gain = float(np.nan_to_num(gain, posinf=1e300))
    ratio = gain / trial.promise if trial.promise > 0 else (gain > 0) * _GOOD
    ratio, radius = _GOOD if trial.restores else ratio, state.radius
    if ratio > _GOOD:
        radius = max(0.8 * radius, habits.growth * trial.length)
    elif ratio <= _POOR:
        width = archive.wanted + len(archive.pending)
        supported = min(radius, trial.support / habits.support) * (trial.row != state.base)
        radius = max(radius * max(0.5, 1 - habits.mending * width**0.5 / dim), supported)
    expected, feasible = (
        max(gain, min(trial.promise, state.pace), 0),
        archive.is_feasible(trial.row),
    )
    has_tried = feasible or (trial.restores and gain <= 0)
    reviewed = state._replace(
        radius=radius,
        base=trial.row if gain > 0 else state.base,
        pace=state.pace + (expected - state.pace) / (2 + habits.memory * dim),
        margin=float(np.clip(state.margin * (0.5 if feasible else 2), *_MARGINS)),
        infeasible_steps=0 if has_tried else state.infeasible_steps + 1,
        trial=Trial(),
    )
    return reviewed, int(ratio <= 2 * _POOR)


def _should_restore(state: TrustRegion, archive: Archive) -> bool:
    """Only a feasible point can be the answer, so now and then one is made sure of."""
    is_time = state.infeasible_steps >= max(2, archive.dim // _RESTORATIONS)
    return (
        is_time or len(archive) + 4 >= archive.budget
    ) and 0 < state.shortfall < state.radius / 3


def _following_the_best(state: TrustRegion, archive: Archive) -> TrustRegion:
    """Move to the best point whenever there is a new one, whoever found it."""
    if (leader := best_row(archive)) == state.leader:
        return state
    own, old, new = (state.value(row, archive) for row in (state.base, state.leader, leader))
    if new >= own:
        return state._replace(leader=leader)
    z = Features(archive, state.logarithmic).of(archive.x[archive.indices([leader, state.leader])])
    radius = max(state.radius * (own <= old), 0.2 * float((z[0] - z[1]).norm()))
    pace = max(state.pace, min(old - new, 1e300))
    return state._replace(radius=radius, base=leader, leader=leader, pace=pace)


def _is_spent(state: TrustRegion, archive: Archive) -> bool:
    """Whether it has converged or is stuck, or at its pace cannot catch up with the best point."""
    if state.trial.row >= 0 or state.base in archive.pending:
        return False
    if not archive.usable[state.base] or state.radius < min(1e-3, state.shortfall / 100):
        return True
    habits, values, dim = _habits(archive), archive.ranks[:, 0], archive.dim
    crawls = state.steps > 4 * dim and state.pace * dim < habits.crawl * values[state.base]
    lag = max(state.value(state.base, archive) - state.value(state.leader, archive), 0)
    hopeless = state.pace * habits.patience * dim < lag + habits.precision * abs(
        values[state.leader]
    )
    return hopeless or state.radius < _LEAST_RADIUS or (crawls and not _is_late(archive))


def _is_late(archive: Archive) -> bool:
    return len(archive) > _LATE * archive.budget


def _restart(state: TrustRegion, archive: Archive, rng: Random) -> Step[TrustRegion]:
    fits = archive.residuals is not None
    if fits and _is_late(archive) and not state.polished:
        state = state.at(state.leader, 0.01, archive)._replace(polished=True)
        yield _SOURCE, state.along_the_axes(state.radius / 3, archive, rng)
        return state
    start, size = _new_start(archive.x[state.leader], rng)
    base = int((yield _SOURCE, start)[0])
    state = state._replace(hessian=0 * state.hessian, steps=0, shortfall=0.0, infeasible_steps=0)
    state = state._replace(margin=_FIRST_MARGIN).at(base, size * archive.dim**0.5 / 2, archive)
    lag = state.value(base, archive) - state.value(state.leader, archive)
    if fits and size > 0.02:
        yield _SOURCE, state.along_the_axes(size / 2, archive, rng)
    return state._replace(pace=lag * (10 if fits else 1)) if 0 < lag < np.inf else state


def _new_start(best: Tensor, rng: Random) -> tuple[Tensor, float]:
    """A point (1, d), and the scale per variable at which to search there."""
    dim, kind = len(best), rng.numpy.choice(3, p=_RESTARTS)
    if kind == 0:
        return rng.uniform(1, dim), 0.2
    if kind == 1:
        size = 10 ** rng.numpy.uniform(-2, -0.7)
        return (best + size * rng.normal(1, dim)).clamp(0, 1), size
    redrawn = rng.numpy.permutation(dim) <= rng.numpy.integers(max(dim // 4, 1))
    return rng.uniform(1, dim).where(rng.tensor(redrawn, torch.bool), best), 0.1
