"""Triad's second search: a quadratic trust region, for smooth and ill-conditioned functions."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.triad.bowl import Bowl
from saea_torch.algorithms.triad.outputs import Merit, Outputs
from saea_torch.algorithms.triad.sizes import quadratic_points
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

SOURCE = "trust region"

_LEAST_RADIUS = 1e-9
_GOOD, _POOR = 0.5, 0.05  # shares of the promised gain, above which it grows and below which it shrinks
_GROWTH = 1.5
_SHRINK_EVALS = 3  # a model of d variables takes about d / this many points to mend
_SUPPORT = 2.7  # radii within which d + 1 points must lie, before the radius may fall further
_PROBE = 0.4  # radii: shorter probes teach less, and longer ones miss more
_PROBE_SHARE = 0.6  # of the spare workers; the rest get steps of other lengths
_MARGINS = 1e-3, 2.0  # the least and the most, in model errors
_MARGIN_UP, _MARGIN_DOWN = 2.0, 0.5
_SCALE_CHECKS = 8  # steps between trials of the other scale
_PATIENCE = 4  # evaluations for each variable, within which it must be able to catch up
_POINTS, _CHEAP = 4, 300
_LSQ_POINTS, _LSQ_CHEAP = 2, 60
_LSQ_SUPPORT, _LSQ_GROWTH, _LSQ_SHRINK = 10, 2.0, 0.5
_RESTORE = 8
_SPARE_PROBE = 0.6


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
    margin: float = 0.1  # kept from each constraint, in units of its model's error
    shortfall: float = 0.0  # how far the base seems to be from meeting the constraints
    infeasible_steps: int = 0  # since it last tried a feasible point
    logarithmic: bool = False  # see `Features`
    steps: int = 0

    @classmethod
    def waiting(cls, archive: Archive) -> "TrustRegion":
        merit = Merit(np.ones(archive.constraints), np.full(1 + archive.constraints, 1e-150))
        hessian = archive.x.new_zeros(2 * (archive.dim * is_plain(archive),))
        return cls(hessian, merit, logarithmic=not is_plain(archive) and bool(archive.ratios.any()))

    def at(self, base: int, radius: float, archive: Archive) -> "TrustRegion":
        leader, values = best_row(archive), archive.ranks[:, 0]
        pace = float(max(np.median(values), values[base]) - values[leader] + 1e-9 * np.ptp(values))
        return self._replace(base=base, radius=radius, leader=leader, pace=pace, trial=Trial())

    def value(self, row: int, archive: Archive) -> float:
        if archive.constraints and len(self.merit.weights) == archive.constraints:
            return self.merit.of(row, archive)
        return float(archive.ranks[row, 0]) if is_plain(archive) else self.merit.of(row, archive)


def is_plain(archive: Archive) -> bool:
    return not (archive.constraints or archive.residuals or archive.has_choices)


def best_row(archive: Archive) -> int:
    return int(archive.ranks[:, 0].argmin())


def step(state: TrustRegion, archive: Archive, rng: Random) -> Step[TrustRegion]:
    """Step to the model's minimum. After a failure, also probe where the model knows least."""
    state, failed = _reviewed(state, archive)
    state = _following_the_best(state, archive)
    if _is_spent(state, archive):
        return (yield from _restart(state, archive, rng))
    radius = min(max(state.radius, _LEAST_RADIUS), archive.dim**0.5 / 2)
    state, model = _modelled(state._replace(radius=radius, steps=state.steps + 1), archive)

    leads = state.trial.row < 0
    spare = max(archive.wanted - leads, failed)
    probes = max(failed, int(rng.numpy.binomial(spare, _PROBE_SHARE)))
    factors = np.append(1, 2 ** rng.numpy.uniform(-2, 1.5, spare - probes))
    points = model.minima(radius * factors)[int(not leads) :]
    restores = False
    if isinstance(model, Outputs) and leads:
        state = state._replace(merit=model.merit, shortfall=model.solution.shortfall)
        if restores := _should_restore(state, archive):
            points[0] = model.solve(archive.x[state.base], radius, restoring=True)
    if probes:
        length = radius * (_PROBE if spare == failed else _SPARE_PROBE)
        points = torch.cat([points, model.probes(probes, length, rng)])
    rows = yield SOURCE, points
    if not leads:
        return state
    promise, length, support = model.forecast(points[0])
    return state._replace(trial=Trial(int(rows[0]), promise, length, support, restores))


def along_the_axes(state: TrustRegion, length: float, archive: Archive, rng: Random) -> Tensor:
    """A step from the base in each variable that has an order, away from the nearer bound."""
    features, centre, lattice = Features(archive, state.logarithmic), archive.x[state.base], archive.lattice
    z = features.of(centre)[: archive.dim]
    signs = (rng.uniform(archive.dim).clamp(length, 1 - length) * 0 + z.clamp(length, 1 - length) - z + 1e-12 * rng.normal(archive.dim)).sign()
    points = features.points(z + (length * signs).diag(), centre)
    return points if lattice is None else lattice.jump(centre, (points - centre).diagonal().diag())


def _modelled(state: TrustRegion, archive: Archive) -> tuple[TrustRegion, Bowl | Outputs]:
    if is_plain(archive):
        bowl = Bowl(state.base, state.hessian, archive)
        return state._replace(hessian=bowl.hessian), bowl
    sizes = (_LSQ_POINTS, _LSQ_CHEAP) if archive.residuals else (_POINTS, _CHEAP)
    count, scales = quadratic_points(archive.dim, *sizes), [state.logarithmic]
    if state.steps % _SCALE_CHECKS == 0 and bool(archive.ratios.any()):
        scales.append(not state.logarithmic)
    centre = archive.x[state.base]
    models = {log: Outputs(centre, Features(archive, log), count, state.margin) for log in scales}
    log = min(scales, key=lambda log: models[log].misfit + 0.1 * (log != state.logarithmic))
    return state._replace(logarithmic=log), models[log]


def _reviewed(state: TrustRegion, archive: Archive) -> tuple[TrustRegion, int]:
    """Adapt to the last step, once its value is in or overdue. Also gives 1 if it failed."""
    trial, dim = state.trial, archive.dim
    overdue = len(archive) > trial.row + 4 * (dim + len(archive.pending))
    if trial.row < 0 or (trial.row in archive.pending and not overdue):
        return state, 0
    gain = state.value(state.base, archive) - state.value(trial.row, archive)
    gain = 0.0 if np.isnan(gain) else min(gain, 1e300)
    ratio, radius = gain / trial.promise if trial.promise > 0 else float(gain > 0) / 4, state.radius
    lsq = archive.residuals is not None
    support = _LSQ_SUPPORT if lsq else _SUPPORT
    if trial.restores:
        ratio = _GOOD
    elif ratio > _GOOD:
        radius = max(0.8 * radius, (_LSQ_GROWTH if lsq else _GROWTH) * trial.length)
    elif ratio <= _POOR:
        width = archive.wanted + len(archive.pending)
        shrunk = radius * (_LSQ_SHRINK if lsq else max(0.5, 1 - _SHRINK_EVALS * width**0.5 / dim))
        radius = max(shrunk, min(radius, trial.support / support))
        radius = radius if trial.row != state.base else min(radius, shrunk)
    expected = max(gain, min(trial.promise, state.pace), 0)
    feasible = archive.is_feasible(trial.row)
    margin = state.margin * (_MARGIN_DOWN if feasible else _MARGIN_UP)
    return state._replace(
        radius=radius,
        base=trial.row if gain > 0 else state.base,
        pace=state.pace + (expected - state.pace) / (2 + dim / 4),
        margin=float(np.clip(margin, *_MARGINS)),
        infeasible_steps=0 if feasible else 0 if trial.restores and gain <= 0 else state.infeasible_steps + 1,
        trial=Trial(),
    ), int(ratio <= 2 * _POOR)


def _should_restore(state: TrustRegion, archive: Archive) -> bool:
    """Only a feasible point can be the answer, so now and then one is made sure of."""
    is_time = state.infeasible_steps >= max(2, archive.dim // _RESTORE) or len(archive) + 4 >= archive.budget
    return is_time and 0 < state.shortfall < state.radius / 3


def _following_the_best(state: TrustRegion, archive: Archive) -> TrustRegion:
    """Move to the best point whenever there is a new one, whoever found it."""
    leader = best_row(archive)
    if leader == state.leader:
        return state
    gain = state.value(state.leader, archive) - state.value(leader, archive)
    if state.value(leader, archive) >= state.value(state.base, archive) and not _has_left(state, archive):
        return state._replace(leader=leader)
    features = Features(archive, state.logarithmic)
    jump = float((features.of(archive.x[leader]) - features.of(archive.x[state.leader])).norm())
    was_behind = state.value(state.base, archive) > state.value(state.leader, archive)
    radius = max(0 if was_behind else state.radius, 0.2 * jump)
    return state._replace(radius=radius, base=leader, leader=leader, pace=max(state.pace, min(gain, 1e300)))


def _has_left(state: TrustRegion, archive: Archive) -> bool:
    return not archive.usable[state.base]


def _is_spent(state: TrustRegion, archive: Archive) -> bool:
    """Whether it has converged, or at its pace has no hope of catching up with the best point."""
    if state.trial.row >= 0 or state.base in archive.pending:
        return False
    if not archive.usable[state.base]:  # a restart fell where there are no values to model
        return True
    if state.shortfall > 100 * state.radius and state.radius < 1e-3:  # stuck outside the constraints
        return True
    own, best = (state.value(row, archive) for row in (state.base, state.leader))
    hope = state.pace * _PATIENCE * archive.dim
    scale = abs(archive.ranks[state.leader, 0])
    return state.radius < _LEAST_RADIUS or hope < max(own - best, 0) + 1e-12 * scale


def _restart(state: TrustRegion, archive: Archive, rng: Random) -> Step[TrustRegion]:
    """Start again: at a random point, or after a kick of any size from the best one."""
    dim, start, size, best = archive.dim, rng.uniform(1, archive.dim), 0.2, archive.x[state.leader]
    if rng.numpy.random() < 0.5:
        size = 10 ** rng.numpy.uniform(-3, -0.7)
        start = (best + size * rng.normal(1, dim)).clamp(0, 1)
    base = int((yield SOURCE, start)[0])
    fresh = TrustRegion.waiting(archive)._replace(logarithmic=state.logarithmic, merit=state.merit)
    state = fresh.at(base, size * dim**0.5 / 2, archive)
    gap = state.value(base, archive) - state.value(state.leader, archive)
    if archive.residuals is not None and size > 0.02:
        yield SOURCE, along_the_axes(state, size / 2, archive, rng)
    return state._replace(pace=gap) if 0 < gap < np.inf else state
