"""What stands in for smoothing under constraints or choices: other minima of wide models."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.portfolio.outputs import Outputs
from saea_torch.algorithms.portfolio.task import best_row, wanted
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.protocol.lattice import Lattice

POINTS = 400  # of a wide model: a label's effect on d variables takes about d points to learn

_RADII = 0.05, 0.5  # per variable
_OPTIMISM = 2.0  # at most, in standard deviations
_SCATTER = 0.1  # at most, per variable
_FLIPS = 200  # that are compared at once
_LAST_FLIP = 0.4  # the chance that no further label is changed


def step(logarithmic: bool, archive: Archive, rng: Random) -> Step[None]:
    centre, margin = archive.x[best_row(archive)], 10 ** rng.numpy.uniform(-2, 0)
    models = Outputs(centre, Features(archive, logarithmic), POINTS, margin, wide=True)
    search = _with_other_labels if archive.has_choices else _from_another_start
    points = [search(models, centre, archive, rng) for _ in range(max(2, wanted(archive)))]
    yield "wide models", torch.stack(points)


def other_labels(
    models: Outputs, centre: Tensor, optimism: float, lattice: Lattice, rng: Random
) -> Tensor:
    """The centre with the labels that may gain most, once the other variables have adapted to them.

    One Newton step on the Lagrangian estimates that for every label at once.
    """
    problem, draw, radius = models.problem, rng.numpy, _radius(len(centre), rng)
    models.solve(centre, radius)
    multipliers = models.solution.multipliers.clip(max=models.solution.weights)
    gradient, hessian, _, jacobian = problem.expansion(models.step_to(centre), multipliers)
    gradient, free = gradient + multipliers @ jacobian, np.flatnonzero(~lattice.categorical)
    bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    corner, point, (owners, places) = models.step_to(centre * 0)[free], centre, lattice.labels
    for _ in range(draw.geometric(_LAST_FLIP)):
        tried = draw.permutation(len(owners))[:_FLIPS]
        starts = np.tile(point.cpu().numpy(), (len(tried), 1))
        starts[np.arange(len(tried)), owners[tried]] = places[tried]
        steps = models.step_to(rng.tensor(starts))
        unchanged = ~steps.any(1) & (optimism > 0)
        slopes = (gradient + steps @ hessian)[:, free] @ axes
        damping = np.linalg.norm(slopes, axis=1, keepdims=True) * models.unit / radius
        moves = -slopes / (np.maximum(bends, damping) + 1e-300) @ axes.T
        steps[:, free] = moves.clip(corner, corner + 1 / models.unit)
        hope = (
            optimism
            * np.linalg.norm(models.doubt(steps) * np.append(1, multipliers), axis=1)
            * draw.uniform(0.5, 1.5, len(steps))
        )
        scores = problem.outputs(steps) @ np.append(1, multipliers) - hope
        point = rng.tensor(starts[np.where(unchanged, np.inf, scores).argmin()])
    return point


def _with_other_labels(models: Outputs, centre: Tensor, archive: Archive, rng: Random) -> Tensor:
    assert archive.lattice is not None
    start = other_labels(models, centre, _OPTIMISM * rng.numpy.random(), archive.lattice, rng)
    found = models.solve(start, _radius(archive.dim, rng))
    if archive.simulates_constraints:
        return found
    # Some scatter teaches the models how the other variables act under these labels.
    scatter = _SCATTER * rng.numpy.random() * rng.normal(archive.dim) * ~archive.lattice.choice
    return (found + scatter).clamp(0, 1)


def _from_another_start(models: Outputs, centre: Tensor, archive: Archive, rng: Random) -> Tensor:
    """The minimum from a random start, or with a few discrete variables changed."""
    lattice, dim, radius = archive.lattice, archive.dim, _radius(archive.dim, rng)
    if lattice is None or rng.numpy.random() < 0.4:
        return models.solve((centre + radius / dim**0.5 * rng.normal(dim)).clamp(0, 1), radius)
    chances = rng.numpy.random(dim) * lattice.discrete
    changed = chances > 0.7 * chances.max()
    start = lattice.jump(centre, 1e-9 * rng.normal(dim) * rng.tensor(changed))
    return models.solve(start, radius, held=changed)


def _radius(dim: int, rng: Random) -> float:
    return float(np.exp(rng.numpy.uniform(*np.log(_RADII))) * dim**0.5)
