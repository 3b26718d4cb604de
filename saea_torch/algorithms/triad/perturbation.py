"""Triad's third search: jumps in a few variables, screened by an RBF, as in DYCORS."""

import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._random import Random
from saea_torch.algorithms.triad.state import TriadState
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

_CANDIDATES = 30  # for each point; they move equally many variables by about as much


def perturb(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    base, tried = state.perturbed[:1], state.perturbed[1:]
    helped = (archive.y[tried] < archive.y[base]).unsqueeze(1)
    if helped.sum() > 1:  # jumps in different variables often add up
        together = archive.x[base] + ((archive.x[tried] - archive.x[base]) * helped).sum(0)
        yield "perturbation", together.clamp(0, 1)

    dim, base = archive.dim, archive.best()
    shape, draw = (max(2, dim // 5, archive.wanted), _CANDIDATES, dim), rng.numpy
    moves = draw.random(shape).argsort(-1) < draw.choice([1, 1, 2, 3, 5], (shape[0], 1, 1))
    scales = 10 ** draw.uniform(-1.7, -0.6, (shape[0], 1, 1))
    jumps = moves * scales * draw.uniform(0.5, 1.5, shape) * draw.choice([-1, 1], shape)
    x = 1 - (1 - (archive.x[base] + rng.tensor(jumps)).abs()).abs()  # reflected at the bounds
    if archive.lattice is not None:
        x = archive.lattice.jump(archive.x[base], (x - archive.x[base]) * rng.tensor(moves))
    best = _scores(x, base, archive).argmin(1)
    tried = yield "perturbation", x.take_along_dim(best.view(-1, 1, 1), 1)[:, 0]
    return state._replace(perturbed=torch.cat([base, tried]))


def _scores(x: Tensor, base: Tensor, archive: Archive) -> Tensor:
    """Predicted values, after all of which come violations, and last the points that are known."""
    data = archive.outputs() if archive.simulates_constraints else archive.training()
    rows = nearest(archive.x[base], data.x, min(max(5 * archive.dim, 150), 500))[0]
    scores = RBF().fit(data.x[rows], data.y[rows])(x)
    if archive.simulates_constraints:
        value, violation = scores[..., 0], scores[..., 1:].clamp_min(0).sum(-1)
        scores = value.where(violation == 0, value.max() + (value.abs().max() + 1) * violation)
    if archive.lattice is not None:
        scores = scores.where(squared_distances(x, data.x[rows]).amin(-1) > 1e-12, torch.inf)
    return scores
