"""Triad's third search: jumps in a few variables, screened by an RBF, as in DYCORS."""

import torch

from saea_torch._random import Random
from saea_torch.algorithms.archive import Archive
from saea_torch.algorithms.base import Step
from saea_torch.algorithms.triad.state import TriadState
from saea_torch.search.local import nearest
from saea_torch.surrogates import RBF

_CANDIDATES = 30  # for each point; they move equally many variables by about as much


def perturb(state: TriadState, archive: Archive, rng: Random) -> Step[TriadState]:
    base, tried = state.perturbed[:1], state.perturbed[1:]
    helped = (archive.y[tried] < archive.y[base]).unsqueeze(1)
    if helped.sum() > 1:  # jumps in different variables often add up
        together = archive.x[base] + ((archive.x[tried] - archive.x[base]) * helped).sum(0)
        yield "perturbation", together.clamp(0, 1)

    dim, data, base = archive.dim, archive.training(), archive.best()
    rows = nearest(archive.x[base], data.x, min(max(5 * dim, 150), 500))[0]
    shape, draw = (max(2, dim // 5, archive.wanted), _CANDIDATES, dim), rng.numpy
    moves = draw.random(shape).argsort(-1) < draw.choice([1, 1, 2, 3, 5], (shape[0], 1, 1))
    scales = 10 ** draw.uniform(-1.7, -0.6, (shape[0], 1, 1))
    jumps = moves * scales * draw.uniform(0.5, 1.5, shape) * draw.choice([-1, 1], shape)
    x = 1 - (1 - (archive.x[base] + rng.tensor(jumps)).abs()).abs()  # reflected at the bounds
    best = RBF().fit(data.x[rows], data.y[rows])(x).argmin(1)
    tried = yield "perturbation", x.take_along_dim(best.view(-1, 1, 1), 1)[:, 0]
    return state._replace(perturbed=torch.cat([base, tried]))
