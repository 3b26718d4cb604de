"""Multi-start gradient search."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from saea_kernels.reference import fittest, scatter
from saea_torch import _checks
from saea_torch.search.boxes import Minima, checked
from saea_torch.search.population import Model, Seed, seeds_for
from saea_torch.surrogates import Surrogate


@torch.no_grad()
def descend(
    model: Model,
    low: Tensor,
    high: Tensor,
    *,
    start: Tensor | None = None,
    starts: int = 10,
    iterations: int = 30,
    seed: Seed = None,
) -> Minima:
    """Minimise each differentiable model in its box (b, d), by projected gradient descent.

    The first of the `starts` is `start` (b, d), if given; the others are random. The step length
    is Barzilai and Borwein's. A step that does not descend is taken back and shortened, so all
    searches advance together and none waits for the host.
    """
    low, high = checked(low, high)
    seeds, low, high = seeds_for(low, seed), low.unsqueeze(1), high.unsqueeze(1)
    x = scatter(low, high, _checks.count("starts", starts), seeds)
    if start is not None:
        x[:, :1] = start.unsqueeze(1).clamp(low, high)
    probe: Any = getattr(model, "value_and_gradient", None)
    probe = probe or partial(Surrogate.value_and_gradient, model)  # type: ignore[arg-type]
    value, gradient = probe(x)
    steepest = gradient.abs().amax(-1, keepdim=True).clamp_min(1e-200)
    length = 0.1 * (high - low).amax(-1, keepdim=True) / steepest
    for _ in range(_checks.count("iterations", iterations, 0)):
        trial = torch.addcmul(x, length, gradient, value=-1).clamp_(low, high)
        trial_value, trial_gradient = probe(trial)
        step = trial - x
        bending = (step * (trial_gradient - gradient)).sum(-1, keepdim=True)
        secant = torch.where(bending > 0, step.square().sum(-1, keepdim=True) / bending, 4 * length)
        better = (trial_value < value).unsqueeze(-1)
        length = torch.where(better, secant, torch.minimum(secant, length / 2))
        x, gradient = torch.where(better, trial, x), torch.where(better, trial_gradient, gradient)
        value = torch.fmin(trial_value, value)
    return Minima(fittest(x, value).squeeze(1), value.amin(1))
