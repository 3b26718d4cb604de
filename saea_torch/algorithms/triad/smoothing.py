"""Triad's first search. Regression on a wide sample averages out the ripples that trap others."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.archive import Archive
from saea_torch.algorithms.base import Step
from saea_torch.algorithms.triad.state import FIRST_SPREAD, TriadState, block_size, quadratic_points
from saea_torch.search.local import nearest
from saea_torch.search.quadratic import trust_steps
from saea_torch.surrogates.taylor import fit_taylor

_NOISES = np.array([[1e-8], [1e-2], [1e-1], [1], [10]])
_STRIDE = 0.55  # of the way to the model's minimum
_OPENING_SHRINK = 0.17  # over the whole opening, at least
_LAST_SPREAD = 1e-3


def smooth(
    state: TriadState, opening_length: float, archive: Archive, rng: Random
) -> Step[TriadState]:
    """Move the mean if enough new values are in, and sample mirrored pairs around it."""
    count, points = block_size(archive.dim), []
    if state.samples and archive.finished >= state.finished + count // 2:
        state, minimum = _moved(state, opening_length, archive)
        if not state.opening or rng.numpy.random() < 0.25:
            points.append(minimum)
    if state.spread < _LAST_SPREAD:  # start again, somewhere else
        mean = 0.1 + 0.8 * rng.uniform(archive.dim)
        state = state._replace(mean=mean, spread=FIRST_SPREAD, opening=False)
    normal = state.spread * rng.normal(max(count, archive.wanted) // 2, archive.dim)
    if archive.lattice is not None:  # keep the integers moving
        normal = normal * (
            1
            + archive.lattice.integer
            * (0.3 / state.spread / archive.lattice.width.abs() - 1).clamp(0, 100)
        )
    yield "smoothing", torch.cat([*points, state.mean + normal, state.mean - normal]).clamp(0, 1)
    return state._replace(samples=state.samples + 2 * len(normal))


def _moved(state: TriadState, opening_length: float, archive: Archive) -> tuple[TriadState, Tensor]:
    dim, data, mean = archive.dim, archive.training(), state.mean
    reach = state.spread * dim**0.5
    rows = nearest(mean[None], data.x, max(min(6 * dim, 800), quadratic_points(dim)))[0].flip(0)
    steps, y = data.x[rows] - mean, data.y[rows]
    sphere = torch.eye(dim, device=mean.device, dtype=mean.dtype)
    noises = mean.new_tensor(_NOISES) * (steps.norm(dim=1) / reach).clamp_min(1) ** 4
    model = fit_taylor(steps, y, 1e-9 * y.std() * sphere, sphere / reach, noises)
    step = trust_steps(model, mean, sphere, mean.new_full((1,), reach))

    # A sample rises above the minimum by σ² tr(H) / 2. Narrow it while that exceeds the error.
    rise = (state.spread**2 * model.hessian.trace() / 2).clamp_min(1e-300)
    blur, travel = torch.stack([model.error / rise, step.norm() / reach]).cpu().tolist()
    scheduled = max(0.8, _OPENING_SHRINK ** (state.samples / opening_length))
    state = state._replace(
        mean=mean + _STRIDE * step[0],
        spread=state.spread * min(scheduled, max(0.75, 1.5 * travel, 2.5 * blur)),
        samples=0,
        finished=archive.finished,
        opening=state.opening and blur > 1e-3,  # an exact quadratic needs no smoothing
        hessian=state.hessian if state.radius else model.hessian,
    )
    return state, mean + step
