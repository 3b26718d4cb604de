"""Triad's second search: a quadratic trust region, for smooth and ill-conditioned functions."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.archive import Archive
from saea_torch.algorithms.base import Step
from saea_torch.algorithms.lattice import Lattice
from saea_torch.algorithms.triad.state import TriadState, is_awaited, quadratic_points, shrinking
from saea_torch.search.quadratic import curvature_metric, least_covered, trust_steps
from saea_torch.surrogates.taylor import Taylor, fit_taylor

# Each pair (a, b) is the noise a · distance⁶ + b: a cubic remainder, and true noise.
_NOISES = np.array([[1e-8, 1e-12], [1e-3, 1e-8], [1e-1, 1e-6], [1e-1, 1]])
_LEAST_RADIUS = 1e-9


def refine(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    """Step to the model's minimum. After a failure, also probe where the model knows least."""
    state, failed = _reviewed(state, archive)
    dim, data, base = archive.dim, archive.training(), archive.best()
    centre, (metric, inverse) = archive.x[base][0], curvature_metric(state.hessian)
    jump = float(((centre - state.centre) @ metric).norm())  # by another search
    radius = max(state.radius, 0.2 * jump) if state.radius else state.spread * dim**0.5
    radius = min(max(radius, _LEAST_RADIUS), dim**0.5 / 2)

    lengths = ((data.x - centre) @ metric).norm(dim=1)
    lengths, rows = lengths.topk(min(quadratic_points(dim), len(lengths)), largest=False)
    unit = lengths[min(dim, len(rows) - 1)].clamp_min(1e-12)
    steps, y = data.x[rows.flip(0)] - centre, data.y[rows.flip(0)]
    remainder, noise = centre.new_tensor(_NOISES).split(1, 1)
    noises = remainder * (lengths.flip(0) / unit) ** 6 + noise
    model = fit_taylor(steps, y, state.hessian, metric / unit, noises)

    # Spare workers get probes, and steps of other lengths.
    leads = state.trial < 0
    spare = max(archive.wanted - leads, failed)
    probes = max(failed, int(rng.numpy.binomial(spare, 0.6)))
    factors = np.append(np.ones(1), 2 ** rng.numpy.uniform(-2, 1.5, spare - probes))
    moves = trust_steps(model, centre, inverse, rng.tensor(radius * factors))[int(not leads) :]
    if archive.lattice is not None and len(moves):
        moves = _with_whole_numbers(moves, model, centre, inverse, radius, archive.lattice)
    if probes:
        sideways = least_covered(steps @ metric / radius, rng.normal(probes, dim)) @ inverse
        downhill = torch.where(sideways @ model.gradient > 0, -radius / 2, radius / 2).unsqueeze(1)
        moves = torch.cat([moves, downhill * sideways])
    new = yield "trust region", (centre + moves).clamp(0, 1)

    state = state._replace(hessian=model.hessian, radius=radius, centre=centre)
    if not leads:
        return state
    facts = torch.stack([new[0], base[0], -model.change(moves[0]), (moves[0] @ metric).norm()])
    trial, base_row, promise, length = facts.cpu().tolist()
    return state._replace(trial=int(trial), base=int(base_row), promise=promise, length=length)


def _with_whole_numbers(
    moves: Tensor, model: Taylor, centre: Tensor, inverse: Tensor, radius: float, lattice: Lattice
) -> Tensor:
    """Round the first move's integers, and let the other variables make the best of that."""
    rounded = (lattice.snap(centre + moves[0]) - centre) * lattice.integer
    there = model._replace(gradient=model.gradient + model.hessian @ rounded)
    rest = trust_steps(there, centre, inverse, centre.new_full((1,), radius), lattice.integer)
    return torch.cat([rounded + rest * ~lattice.integer, moves[1:]])


def _reviewed(state: TriadState, archive: Archive) -> tuple[TriadState, int]:
    """Adapt the radius to the last step, once its value is in. Also gives 1 if it failed."""
    if state.trial < 0 or is_awaited(state, archive):
        return state, 0
    gain = float(archive.y[state.base] - archive.y[state.trial])
    ratio, radius = gain / state.promise if state.promise > 0 else 0.0, state.radius
    if ratio > 0.5:
        radius = max(0.8 * radius, 1.5 * state.length)
    elif ratio <= 0.05:
        radius *= shrinking(archive)
    return state._replace(radius=radius, trial=-1), int(ratio <= 0.1)
