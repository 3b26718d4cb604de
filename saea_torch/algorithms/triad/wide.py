"""What stands in for smoothing under constraints or choices: other minima of wide models."""

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.triad.outputs import Outputs
from saea_torch.algorithms.triad.trust_region import best_row
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive

SOURCE = "wide models"

_POINTS = 400
_OPTIMISM = 0.0, 2.0  # in standard deviations
_RADII = 0.05, 0.5  # per variable
_JITTER = 0.1
_FLIPS = 200  # that are compared
_COUNT = 2


def step(logarithmic: bool, archive: Archive, rng: Random) -> Step[None]:
    centre, draw = archive.x[best_row(archive)], rng.numpy
    models = Outputs(centre, Features(archive, logarithmic), _POINTS, 10 ** draw.uniform(-2, 0), wide=True)
    search = _other_labels if archive.has_choices else _other_start
    points = [search(models, centre, archive, rng) for _ in range(max(_COUNT, archive.wanted))]
    yield SOURCE, torch.stack(points)


def _radius(archive: Archive, rng: Random) -> float:
    return float(np.exp(rng.numpy.uniform(*np.log(_RADII))) * archive.dim**0.5)


def _other_start(models: Outputs, centre: Tensor, archive: Archive, rng: Random) -> Tensor:
    """The minimum from a random start, or with a few integers changed."""
    lattice, radius, dim = archive.lattice, _radius(archive, rng), archive.dim
    if lattice is None or rng.numpy.random() < 0.4:
        return models.solve((centre + radius / dim**0.5 * rng.normal(dim)).clamp(0, 1), radius)
    chances = rng.numpy.random(dim) * lattice.discrete
    changed = chances > 0.7 * chances.max()
    start = lattice.jump(centre, 1e-9 * rng.normal(dim) * rng.tensor(changed))
    return models.solve(start, radius, held=changed)


def _other_labels(models: Outputs, centre: Tensor, archive: Archive, rng: Random) -> Tensor:
    """Change the labels that may gain most, once the other variables have adapted to them."""
    lattice, draw, dim, problem = archive.lattice, rng.numpy, archive.dim, models.problem
    assert lattice is not None
    radius, optimism = _radius(archive, rng), draw.uniform(*_OPTIMISM)
    models.solve(centre, radius)
    multipliers = models.solution.multipliers.clip(max=np.abs(models.solution.weights))
    gradient, hessian, _, jacobian = problem.expansion(models.step_to(centre), multipliers)
    gradient, free = gradient + multipliers @ jacobian, np.flatnonzero(~lattice.categorical)
    bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
    error = np.linalg.norm(problem.models.errors * np.append(np.ones(len(problem.models.errors) - len(multipliers)), multipliers))
    corner = models.step_to(centre * 0)[free]

    point, (owners, places) = centre, lattice.labels
    for flip in range(draw.geometric(0.4)):
        tried = draw.permutation(len(owners))[:_FLIPS]
        starts = point.cpu().numpy()[None].repeat(len(tried), 0)
        starts[np.arange(len(tried)), owners[tried]] = places[tried]
        steps = models.step_to(rng.tensor(starts))
        unchanged = ~steps.any(1)
        slopes = (gradient + steps @ hessian)[:, free] @ axes
        damping = np.linalg.norm(slopes, axis=1, keepdims=True) / models.in_steps(radius)
        moves = -slopes / (np.maximum(bends, damping) + 1e-300) @ axes.T
        steps[:, free] = moves.clip(corner, corner + models.in_steps(1))
        scores = problem.outputs(steps) @ np.append(1, multipliers)
        scores -= optimism * error * models.doubt(steps) * draw.uniform(0.5, 1.5, len(steps))
        point = rng.tensor(starts[np.where(unchanged, np.inf, scores).argmin()])
    found = models.solve(point, radius)
    # Some scatter teaches the models how the other variables act under these labels.
    scatter = _JITTER * draw.random() * rng.normal(dim) * ~lattice.choice
    return (found + scatter * (not archive.simulates_constraints)).clamp(0, 1)
