"""Triad under constraints: quadratics of the objective and of every constraint, solved by SQP."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.triad.state import TriadState, is_due, quadratic_points, shrinking
from saea_torch.operators.design import latin_hypercube
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive, Data
from saea_torch.search.boxes import around
from saea_torch.search.quadratic import least_covered
from saea_torch.search.sqp import constrained_step
from saea_torch.surrogates.taylor import Taylors, far_to_near, fit_taylors

_REMAINDERS = np.array([[1e-9], [1e-4], [1e-1]])  # the noise, over distance⁶
_FIRST_RADIUS, _LEAST_RADIUS = 0.25, 1e-8


def refine(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """A trust-region step that keeps a margin from the predicted constraints."""
    if (missing := archive.dim + 2 - len(archive)) > 0:
        yield "design", latin_hypercube(missing, archive.dim, rng)
        state = state._replace(block_end=state.block_end + missing)
    state, failed = _reviewed(state, archive)
    base, leads = archive.best(), state.trial < 0
    centre, radius = archive.x[base][0], _radius(state, int(base[0]), archive)
    models, steps, unit = _models(centre, archive.outputs())
    margin = state.margin * (1 if leads else 4 ** rng.numpy.uniform(-1, 1))
    moves = [_solve(models, unit, centre, centre, radius, margin, archive)]
    if probes := max(failed, archive.wanted - 1):
        reach = radius * rng.tensor(rng.numpy.uniform(0.25, 1, (probes, 1)))
        moves.append(
            centre + reach * least_covered(steps / radius, rng.normal(probes, archive.dim))
        )
    new = yield "trust region", torch.cat(moves).clamp(0, 1)
    if not leads:
        return state._replace(radius=radius)
    facts = torch.stack([new[0], base[0], (moves[0] - centre).abs().max()])
    trial, base_row, length = facts.cpu().tolist()
    return state._replace(radius=radius, trial=int(trial), base=int(base_row), length=length)


def explore(archive: Archive, rng: Random) -> Step[None]:
    """Another minimum of the models: from a random start, or with one integer changed."""
    centre, lattice = archive.x[archive.best()][0], archive.lattice
    data = archive.outputs()
    if rng.numpy.random() < 0.5:  # the early points show the whole box, and the centre anchors them
        early = min(len(data.x), _points(archive.dim) - 1)
        rows = (data.x - centre).norm(dim=1).argmin(0, keepdim=True)
        data = Data(*(torch.cat([t[:early], t[rows]]) for t in data))
    models, _, unit = _models(centre, data)
    radius, margin = 10 ** rng.numpy.uniform(-1, 0.7), 10 ** rng.numpy.uniform(-2, 0)
    start = torch.lerp(*around(centre, radius), rng.uniform(archive.dim))
    if lattice is None or rng.numpy.random() < 0.4:
        found = _solve(models, unit, centre, start, radius, margin, archive)
    else:
        chances = rng.uniform(archive.dim) * lattice.integer
        start = lattice.jump(
            centre, 1e-9 * rng.normal(archive.dim) * (chances > 0.7 * chances.max())
        )
        found = _solve(models, unit, centre, start, radius, margin, archive, lattice.integer)
    yield "exploration", found


def _radius(state: TriadState, base: int, archive: Archive) -> float:
    """The radius starts again once it is spent, and grows when the best point has jumped."""
    # An infeasible centre can have no better point nearby, so short steps there are wasted.
    if state.radius <= (_LEAST_RADIUS if archive.is_feasible(base) else 0.02):
        return _FIRST_RADIUS
    return max(state.radius, 0.2 * float((archive.x[base] - archive.x[state.base]).abs().max()))


def _points(dim: int) -> int:
    return quadratic_points(dim, per_variable=4, cheap=300)


def _models(centre: Tensor, data: Data) -> tuple[Taylors, Tensor, float]:
    """Models of the step from the centre over `unit`, with the steps that they were fitted to."""
    dim = len(centre)
    lengths, rows = far_to_near((data.x - centre).norm(dim=1), _points(dim))
    steps, unit = data.x[rows] - centre, max(float(lengths[-min(dim + 1, len(rows))]), 1e-12)
    noises = centre.new_tensor(_REMAINDERS) * (lengths / unit) ** 6 + 1e-12
    # Each output is also fitted on a log scale that keeps its sign, and the better fit is used.
    y = data.y[rows]
    y[:, 0] = (y[:, 0] - y[-1, 0]) / (y[:, 0] - y[-1, 0]).abs().median().clamp_min(1e-300)
    y = torch.cat([y, y.sign() * y.abs().log1p()], 1)
    both = fit_taylors(steps / unit, y, noises)
    spreads = (y[-dim - 1 :] - y[-1]).abs().mean(0).cpu().numpy()
    plain, logarithmic = (both.errors / (spreads + 1e-300)).reshape(2, -1)
    return both.take(np.arange(len(plain)) + len(plain) * (logarithmic < 0.9 * plain)), steps, unit


def _solve(
    models: Taylors,
    unit: float,
    centre: Tensor,
    start: Tensor,
    radius: float,
    margin: float,
    archive: Archive,
    fixed: Tensor | None = None,
) -> Tensor:
    """The constrained minimum (1, d). Integers are rounded, and the rest is then solved again."""
    low, high = around(centre, radius)
    if fixed is not None:
        low, high = start.where(fixed, low), start.where(fixed, high)
    box = ((torch.stack([low, high, start]) - centre) / unit).cpu().numpy()
    found = centre + unit * centre.new_tensor(
        constrained_step(models, box[0], box[1], box[2], margin)
    )
    if archive.lattice is None or fixed is not None:
        return found.unsqueeze(0)
    start, fixed = archive.lattice.snap(found), archive.lattice.integer
    return _solve(models, unit, centre, start, radius, margin, archive, fixed)


def _reviewed(state: TriadState, archive: Archive) -> tuple[TriadState, int]:
    """Adapt the radius and the margin to the last step. Also gives 1 if it failed."""
    if not is_due(state, archive):
        return state, 0
    better = bool(archive.y[state.trial] < archive.y[state.base])
    radius = (
        max(0.8 * state.radius, 1.5 * state.length) if better else state.radius * shrinking(archive)
    )
    margin = state.margin / 2 if archive.is_feasible(state.trial) else state.margin * 3
    margin = min(max(margin, 1e-3), 2)
    return state._replace(radius=min(radius, 0.5), margin=margin, trial=-1), int(not better)
