"""Laying a batch of Matérn processes out for their Triton kernels."""

import math

import torch
from torch import Tensor

from saea_kernels.cuda import launch, matern
from saea_kernels.types import JITTER

MOST_POINTS = 64  # a larger matrix would spill out of the registers
_QUERIES = 32  # of one program


def plan_deviance(logs: Tensor, terms: Tensor, y: Tensor, mask: Tensor) -> launch.Launch:
    models, count, outputs = y.shape
    dim = logs.shape[1] - 4
    points = _scaled(logs, terms)
    prior_variance = 2 + points[:, dim:].square().sum(1)
    arguments = {
        "points": points,
        "y": y.mT.contiguous(),
        "mask": mask.contiguous(),
        "diagonals": (logs[:, -1:].exp() + JITTER * prior_variance) * mask + (1 - mask),
        "values": logs.new_empty(models),
        "sums": logs.new_empty(models, 4 * dim + 1),
    }
    sizes = {"count": count, "dim": dim, "outputs": outputs, "N": tile(count)}
    return launch.Launch(matern.deviance, (models, 1), arguments | sizes, [{}])


def deviance(logs: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
    dim = logs.shape[1] - 4
    done = launch.run(plan_deviance(logs, *data))
    by_lengths, by_curves, trace = done["sums"].split([dim, 3 * dim, 1], 1)
    by_curves = by_curves.unflatten(1, (3, dim))
    parts = 2 * by_curves.sum(1) - by_lengths / 3, by_curves.sum(2), trace * logs[:, -1:].exp()
    return done["values"], torch.cat(parts, 1).where(done["values"].isfinite().unsqueeze(1), 0)


def plan_posterior(
    logs: Tensor, terms: Tensor, mask: Tensor, root: Tensor, whitened: Tensor, queries: Tensor
) -> launch.Launch:
    (models, count, outputs), asked = whitened.shape, queries.shape[1]
    root = (root * mask.unsqueeze(1)).contiguous()
    arguments = {
        "points": _scaled(logs, terms),
        "queries": _scaled(logs, queries),
        "root": root,
        "dual": (whitened.mT @ root).contiguous(),
        "means": logs.new_empty(models, asked, outputs),
        "explained": logs.new_empty(models, asked),
    }
    sizes = {"count": count, "asked": asked, "dim": logs.shape[1] - 4, "outputs": outputs}
    sizes |= {"N": tile(count), "P": _QUERIES}
    tiles = -(-asked // _QUERIES)
    return launch.Launch(matern.posterior, (models * tiles, 1), arguments | sizes, [{}])


def posterior(*data: Tensor) -> tuple[Tensor, Tensor]:
    done = launch.run(plan_posterior(*data))
    prior = 2 + done["queries"][:, done["dim"] :].square().sum(1)
    return done["means"], (prior - done["explained"]).clamp_min(1e-14)


def _scaled(logs: Tensor, terms: Tensor) -> Tensor:
    dim = logs.shape[1] - 4
    weights = torch.nn.functional.pad(logs[:, dim:-1], (1, 0), value=math.log(5))
    scales = (logs[:, None, :dim] + weights.unsqueeze(2) / 2).exp().flatten(1)
    return (torch.cat([terms[..., :dim], terms], 2).mT * scales.unsqueeze(2)).contiguous()


def tile(count: int) -> int:
    return max(16, 1 << (count - 1).bit_length())
