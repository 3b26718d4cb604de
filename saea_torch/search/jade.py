"""JADE (Zhang and Sanderson 2009), without its optional archive."""

import math

import torch
from torch import Tensor

from saea_kernels.random import UNIT, bits, uniform
from saea_kernels.reference import fittest, pick, scatter, three_others
from saea_torch.search.boxes import Minima, Model

_ELITE = 0.1
_ADAPTATION = 0.1


def jade(
    model: Model, low: Tensor, high: Tensor, *, size: int, iterations: int, seed: Tensor
) -> Minima:
    """DE/current-to-pbest/1 whose scale F and crossover rate CR follow their successes."""
    low, high = low.unsqueeze(1), high.unsqueeze(1)
    x = scatter(low, high, size, seed)
    y = model(x)
    mean_scale = mean_rate = torch.full_like(low[..., :1], 0.5)
    variable = torch.arange(x.shape[-1], device=x.device, dtype=torch.int64)
    for step in range(iterations):
        choices = bits(~seed, step, size, 7)
        # CR is normal and F is Cauchy, each by the inverse of its distribution function.
        for_rate, for_scale = ((choices[..., 5:].to(x.dtype) + 0.5) * UNIT).split(1, -1)
        rate = (mean_rate + 0.1 * math.sqrt(2) * (2 * for_rate - 1).erfinv()).clamp(0, 1)
        scale = (mean_scale + 0.1 * (math.pi * (for_scale - 0.5)).tan()).abs().clamp_max(1)
        elite = y.argsort(1).gather(1, choices[..., 3] % math.ceil(_ELITE * size))
        plus, minus, _ = three_others(choices)
        mutant = x + scale * (pick(x, elite) - x + pick(x, plus) - pick(x, minus))
        mutant = mutant.where(mutant >= low, (x + low) / 2).where(mutant <= high, (x + high) / 2)
        forced = choices[..., 4:5] % len(variable) == variable
        crossed = (uniform(seed, step + 1, x) < rate) | forced
        trial = mutant.where(crossed, x)
        trial_y = model(trial)
        won = (trial_y < y).unsqueeze(-1)
        x, y = trial.where(won, x), torch.minimum(trial_y, y)
        mean_rate = _adapt(mean_rate, rate, won.to(x.dtype))
        mean_scale = _adapt(mean_scale, scale, won * scale)  # the Lehmer mean
    return Minima(fittest(x, y).squeeze(1), y.amin(1))


def _adapt(mean: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    total = weights.sum(1, keepdim=True)
    target = (weights * values).sum(1, keepdim=True) / total
    return mean.lerp(target.where(total > 0, mean), _ADAPTATION)
