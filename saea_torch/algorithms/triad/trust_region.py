"""Triad's second search: a quadratic trust region, for smooth and ill-conditioned functions."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.triad.state import (
    SMOOTH,
    TriadState,
    is_due,
    quadratic_points,
    shrinking,
)
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.protocol.lattice import Lattice
from saea_torch.search.quadratic import (
    Metric,
    curvature_metric,
    least_covered,
    trust_steps,
)
from saea_torch.surrogates.taylor import Taylor, far_to_near, fit_taylor

_LEAST_RADIUS = 1e-9


def refine(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """Step to the model's minimum. After a failure, also probe where the model knows least."""
    state, failed = _reviewed(state, archive)
    metric = curvature_metric(state.hessian)
    state = _following_the_best(state, metric, archive)
    if _is_spent(state, archive):
        return (yield from _restart(state, archive, rng))
    dim, centre = archive.dim, archive.x[state.base]
    radius = min(max(state.radius, _LEAST_RADIUS), dim**0.5 / 2)
    model, steps = _model(centre, state.hessian, metric, archive)

    # Spare workers get probes, and steps of other lengths.
    leads = state.trial < 0
    spare = max(archive.wanted - leads, failed)
    probes = max(failed, int(rng.numpy.binomial(spare, 0.6)))
    factors = np.append(np.ones(1), 2 ** rng.numpy.uniform(-2, 1.5, spare - probes))
    moves = trust_steps(model, centre, metric, rng.tensor(radius * factors))[int(not leads) :]
    if archive.lattice is not None and len(moves):
        moves = _with_whole_numbers(moves, model, centre, metric, radius, archive.lattice)
    if probes:
        z = least_covered(steps @ metric.matrix / radius, rng.normal(probes, dim))
        sideways = z @ metric.inverse * (radius * 0.4)
        downhill = sideways.where(sideways @ model.gradient.unsqueeze(1) < 0, -sideways)
        moves = torch.cat([moves, downhill])
    new = yield "trust region", (centre + moves).clamp(0, 1)

    state = state._replace(hessian=model.hessian, radius=radius)
    if not leads:
        return state
    lengths = (torch.stack([moves[0], steps[-min(dim + 1, len(steps))]]) @ metric.matrix).norm(
        dim=1
    )
    facts = torch.stack([new[0], -model.change(moves[0]), *lengths])
    trial, promise, length, support = facts.cpu().tolist()
    return state._replace(trial=int(trial), promise=promise, length=length, support=support)


def _model(
    centre: Tensor, hessian: Tensor, metric: Metric, archive: Archive
) -> tuple[Taylor, Tensor]:
    """A quadratic around the centre, and the steps (n, d) that it was fitted to."""
    dim, data = archive.dim, archive.training()
    lengths = ((data.x - centre) @ metric.matrix).norm(dim=1)
    lengths, rows = far_to_near(lengths, quadratic_points(dim, per_variable=3, cheap=80))
    steps, unit = data.x[rows] - centre, lengths[-min(dim + 1, len(rows))].clamp_min(1e-12)
    noises = 3e-4 * (lengths / unit).unsqueeze(0) ** 6 + 1e-8  # higher orders grow with distance
    variances = centre.new_ones(1, 2)
    return fit_taylor(steps, data.y[rows], hessian, metric.matrix / unit, variances, noises), steps


def _with_whole_numbers(
    moves: Tensor, model: Taylor, centre: Tensor, metric: Metric, radius: float, lattice: Lattice
) -> Tensor:
    """Round the first move's integers, and let the other variables make the best of that."""
    rounded = (lattice.snap(centre + moves[0]) - centre) * lattice.integer
    there = model._replace(gradient=model.gradient + model.hessian @ rounded)
    rest = trust_steps(there, centre, metric, centre.new_full((1,), radius), lattice.integer)
    return torch.cat([rounded + rest * ~lattice.integer, moves[1:]])


def _reviewed(state: TriadState, archive: Archive) -> tuple[TriadState, int]:
    """Adapt the radius to the last step, once its value is in. Also gives 1 if it failed."""
    if not is_due(state, archive):
        return state, 0
    gain = float(archive.y[state.base] - archive.y[state.trial])
    ratio, radius = gain / state.promise if state.promise > 0 else 0.0, state.radius
    if ratio > 0.5:
        radius = max(0.8 * radius, 1.5 * state.length)
    elif ratio <= 0.05:
        # A model that rests on far points needs nearer ones before the radius may fall further.
        radius = max(radius * shrinking(archive), min(radius, state.support / 2.7))
    expected = max(gain, min(state.promise, state.pace), 0)
    pace = state.pace + (expected - state.pace) / (2 + archive.dim / 4)
    base = state.trial if gain > 0 else state.base
    return state._replace(radius=radius, base=base, pace=pace, trial=-1), int(ratio <= 0.1)


def _following_the_best(state: TriadState, metric: Metric, archive: Archive) -> TriadState:
    """Move to the best point whenever there is a new one, whoever found it."""
    leader = int(archive.best()[0])
    if not state.radius:
        return _after_smoothing(state, leader, archive)
    if leader == state.leader:
        return state
    if leader == state.base:
        return state._replace(leader=leader)
    jump = ((archive.x[leader] - archive.x[state.leader]) @ metric.matrix).norm()
    jump, gain = torch.stack([jump, archive.y[state.leader] - archive.y[leader]]).cpu().tolist()
    radius = max(state.radius if state.base == state.leader else 0, 0.2 * jump)
    return state._replace(radius=radius, base=leader, leader=leader, pace=max(state.pace, gain))


def _after_smoothing(state: TriadState, leader: int, archive: Archive) -> TriadState:
    """Start at the best recent sample, with half the radius of the Gaussian."""
    recent = (state.credit == SMOOTH).nonzero()[-2 * archive.dim :, 0]
    base = int(archive.best(among=recent)[0]) if len(recent) else leader
    sigma = float((state.covariance.logdet() / (2 * archive.dim)).exp())
    pace = float(archive.y.median().maximum(archive.y[base]) - archive.y[leader])
    return state._replace(radius=sigma * archive.dim**0.5 / 2, base=base, leader=leader, pace=pace)


def _is_spent(state: TriadState, archive: Archive) -> bool:
    """Whether it has converged, or at its pace has no hope of catching up with the best point."""
    if state.trial >= 0:
        return False
    if archive.has_failed(state.base):  # a restart fell where there are no values to model
        return True
    own, best = torch.stack([archive.y[state.base], archive.y[state.leader]]).cpu().tolist()
    hope = state.pace * 4 * archive.dim
    return state.radius < _LEAST_RADIUS or hope < own - best + 1e-12 * abs(best)


def _restart(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """Start again: at a random point, or after a kick of any size from the best one."""
    dim, start, size = archive.dim, rng.uniform(1, archive.dim), 0.2
    if rng.numpy.random() < 0.5:
        size = 10 ** rng.numpy.uniform(-3, -0.7)
        start = (archive.x[state.leader] + size * rng.normal(1, dim)).clamp(0, 1)
    base = int((yield "trust region", start)[0])
    pace = float(archive.y[base] - archive.y[state.leader])
    hessian = torch.zeros_like(state.hessian)
    return state._replace(base=base, radius=size * dim**0.5 / 2, pace=pace, hessian=hessian)
