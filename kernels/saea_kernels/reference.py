"""The population searches in plain torch. They take any objective and never wait for the host.

The fused kernels follow these step for step, with the same random numbers.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from saea_kernels.random import bits, uniform
from saea_kernels.types import ACCELERATION, CONSTRICTION, Evolution, GradientDescent, Swarm

Objective = Callable[[Tensor], Tensor]  # (b, p, d) -> (b, p)
Smooth = Callable[[Tensor], tuple[Tensor, Tensor]]  # the same, and the gradients (b, p, d)


def pick(x: Tensor, rows: Tensor) -> Tensor:
    """(b, p, d), (b, m) -> (b, m, d)."""
    if len(x) == 1:  # copying whole rows is several times quicker
        return x.index_select(1, rows[0])
    return x.gather(1, rows.unsqueeze(-1).expand(-1, -1, x.shape[-1]))


def fittest(x: Tensor, y: Tensor) -> Tensor:
    """(b, p, d), (b, p) -> (b, 1, d)."""
    return pick(x, y.argmin(1, keepdim=True))


def scatter(low: Tensor, high: Tensor, size: int, seeds: Tensor, draw: int = 0) -> Tensor:
    """Uniform points (b, size, d) in the boxes (b, 1, d)."""
    return low + (high - low) * uniform(seeds, draw, low.expand(-1, size, -1))


def swarm(f: Objective, low: Tensor, high: Tensor, seeds: Tensor, settings: Swarm) -> Tensor:
    """The best point (b, d) that a swarm finds in each box."""
    low, high = low.unsqueeze(1), high.unsqueeze(1)
    x = scatter(low, high, settings.size, seeds)
    velocity = torch.zeros_like(x)
    draws = 1 if settings.per_particle else None  # of each pull on a particle
    best_x, best_y = x, f(x)
    for step in range(settings.iterations):
        pull = uniform(seeds, 2 * step + 1, x)[..., :draws] * (best_x - x)
        pull += uniform(seeds, 2 * step + 2, x)[..., :draws] * (fittest(best_x, best_y) - x)
        velocity = (CONSTRICTION * (velocity + ACCELERATION * pull)).clamp(low - high, high - low)
        x = (x + velocity).clamp(low, high)
        y = f(x)
        best_x = torch.where((y < best_y).unsqueeze(-1), x, best_x)
        best_y = torch.minimum(y, best_y)
    return fittest(best_x, best_y).squeeze(1)


def three_others(random: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each individual, three distinct other ones, from random integers (..., p, 3 or more)."""
    size = random.shape[-2]
    a = random[..., 0] % (size - 1)
    b = random[..., 1] % (size - 2)
    c = random[..., 2] % (size - 3)
    b = b + (b >= a)
    c = c + (c >= torch.minimum(a, b))
    c = c + (c >= torch.maximum(a, b))
    after = torch.arange(1, size + 1, device=random.device, dtype=torch.int64)
    return (after + a) % size, (after + b) % size, (after + c) % size


def trial_vectors(
    x: Tensor, low: Tensor, high: Tensor, seeds: Tensor, step: int, settings: Evolution
) -> Tensor:
    """DE offspring of x (b, p, d). What leaves a box is redrawn."""
    size, dim = x.shape[1:]
    choices = bits(~seeds, step, size, 4)
    a, b, c = three_others(choices)
    mutant = pick(x, a) + settings.scale * (pick(x, b) - pick(x, c))
    redrawn = scatter(low, high, size, seeds, 2 * step + 1)
    mutant = torch.where((mutant < low) | (mutant > high), redrawn, mutant)
    forced = choices[..., 3:] % dim == torch.arange(dim, device=x.device, dtype=torch.int64)
    return torch.where((uniform(seeds, 2 * step + 2, x) < settings.crossover) | forced, mutant, x)


def evolve(f: Objective, low: Tensor, high: Tensor, seeds: Tensor, settings: Evolution) -> Tensor:
    """The best point (b, d) that differential evolution finds in each box."""
    low, high = low.unsqueeze(1), high.unsqueeze(1)
    x = scatter(low, high, settings.size, seeds)
    y = f(x)
    stalled = torch.zeros_like(seeds).unsqueeze(1)
    for step in range(settings.iterations):
        trial = trial_vectors(x, low, high, seeds, step, settings)
        trial_y = f(trial)
        better = (trial_y < y) & (stalled < settings.patience)  # a stalled search stands still
        record = y.amin(1, keepdim=True)
        x, y = torch.where(better.unsqueeze(-1), trial, x), torch.where(better, trial_y, y)
        stalled = (stalled + 1) * (y.amin(1, keepdim=True) >= record)
    return fittest(x, y).squeeze(1)


def minimise(
    f: Objective, low: Tensor, high: Tensor, seeds: Tensor, settings: Swarm | Evolution
) -> Tensor:
    """Run the search that `settings` describes."""
    if isinstance(settings, Swarm):
        return swarm(f, low, high, seeds, settings)
    return evolve(f, low, high, seeds, settings)


def social_swarm(
    f: Objective, low: Tensor, high: Tensor, seeds: Tensor, x: Tensor, iterations: int
) -> Tensor:
    """SL-PSO (Cheng and Jin 2015) from x (b, p, d); returns the last population.

    In each variable, every particle but the best learns from a random better one.
    """
    low, high = low.unsqueeze(1), high.unsqueeze(1)
    velocity = torch.zeros_like(x)
    rank = torch.arange(x.shape[1], device=x.device, dtype=x.dtype).unsqueeze(1)
    for step in range(iterations):
        order = f(x).argsort(dim=1, stable=True)
        x, velocity = pick(x, order), pick(velocity, order)
        teacher = x.gather(1, (uniform(seeds, 3 * step, x) * rank).long())
        velocity = uniform(seeds, 3 * step + 1, x) * velocity
        velocity = (velocity + uniform(seeds, 3 * step + 2, x) * (teacher - x)) * (rank > 0)
        x = (x + velocity).clamp(low, high)
    return x


def descend(
    f: Smooth,
    low: Tensor,
    high: Tensor,
    seeds: Tensor,
    start: Tensor | None,
    settings: GradientDescent,
) -> tuple[Tensor, Tensor]:
    """Where each start ends (b, p, d), and its value (b, p). The first is `start`, if given.

    A step that does not descend is taken back and shortened, so all searches advance together.
    """
    low, high = low.unsqueeze(1), high.unsqueeze(1)
    x = scatter(low, high, settings.starts, seeds)
    if start is not None:
        x[:, :1] = start.unsqueeze(1).clamp(low, high)
    value, gradient = f(x)
    steepest = gradient.abs().amax(-1, keepdim=True).clamp_min(1e-200)
    length = 0.1 * (high - low).amax(-1, keepdim=True) / steepest
    for _ in range(settings.iterations):
        trial = torch.addcmul(x, length, gradient, value=-1).clamp_(low, high)
        trial_value, trial_gradient = f(trial)
        step = trial - x
        curvature = (step * (trial_gradient - gradient)).sum(-1, keepdim=True)
        secant = (step.square().sum(-1, keepdim=True) / curvature).where(curvature > 0, 4 * length)
        better = (trial_value < value).unsqueeze(-1)
        length = torch.where(better, secant, torch.minimum(secant, length / 2))
        x, gradient = torch.where(better, trial, x), torch.where(better, trial_gradient, gradient)
        value = torch.fmin(trial_value, value)
    return x, value
