"""Population searches. RBF models run on the fused kernels, and any other model in torch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import saea_kernels
from saea_kernels import reference
from saea_kernels.types import Evolution, Kind, RadialModels, Swarm
from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.search.boxes import Guarded, Minima, checked
from saea_torch.surrogates import RBF

Model = Callable[[Tensor], Tensor]  # (b, p, d) -> (b, p)
Seed = int | Tensor | None

_FLOAT32_NOISE = 2e-7  # of one term of a model, for weights of size 1 in the unit ball
_TOLERATED_NOISE = 1e-2  # as a share of the spread of the model's best values


def swarm(
    model: Model,
    low: Tensor,
    high: Tensor,
    *,
    size: int = 30,
    iterations: int = 100,
    per_particle: bool = False,
    seed: Seed = None,
) -> Minima:
    """Minimise each model in its box (b, d) with a constriction swarm.

    `model` is a batch of b models, or one model for all the boxes. `seed` is an integer, or a
    tensor with one for each box. Returns the best points (b, d) and their predicted values (b,).
    With `per_particle`, each pull on a particle has one random number for all its variables.
    """
    settings = Swarm(
        _checks.count("size", size),
        _checks.count("iterations", iterations, 0),
        _checks.flag("per_particle", per_particle),
    )
    return _minimise(model, low, high, settings, seed)


def differential_evolution(
    model: Model,
    low: Tensor,
    high: Tensor,
    *,
    size: int = 50,
    iterations: int = 100,
    scale: float = 0.5,
    crossover: float = 0.9,
    patience: int = 20,
    seed: Seed = None,
) -> Minima:
    """As `swarm`, with DE/rand/1/bin. A search ends after `patience` steps without a new best."""
    settings = Evolution(
        _checks.count("size", size, 4),
        _checks.count("iterations", iterations, 0),
        _checks.positive("scale", scale),
        _checks.number("crossover", crossover, 0, 1),
        _checks.count("patience", patience),
    )
    return _minimise(model, low, high, settings, seed)


def social_swarm(members: Sequence[Any], start: Tensor, iterations: int, seeds: Tensor) -> Tensor:
    """SL-PSO in the unit cube on the largest prediction of models that share their training data.

    Takes the first populations (b, p, d) and returns the last.
    """
    low, high = torch.zeros_like(start[:, :1]), torch.ones_like(start[:, :1])
    if any(type(member) is not RBF for member in members):
        guarded = [Guarded(member, low) for member in members]

        def largest(x: Tensor) -> Tensor:
            return torch.stack([member(x) for member in guarded]).amax(0)

        return reference.social_swarm(largest, low[:, 0], high[:, 0], seeds, start, iterations)
    lead, parts = members[0], [member._radial_models() for member in members]
    models = RadialModels(
        tuple(part.kinds[0] for part in parts),
        parts[0].centres,
        *(torch.cat(tensors, 1) for tensors in zip(*(part[2:] for part in parts), strict=True)),
    )
    exact = torch.stack([_needs_float64(member) for member in members]).any()
    box = lead._scale(low)[:, 0], lead._scale(high)[:, 0]
    dtype = torch.float64 if exact else torch.float32
    x = saea_kernels.social_swarm(models, *box, seeds, lead._scale(start), iterations, dtype)
    return torch.addcmul(lead.x_mean, lead.x_scale, x).clamp(0, 1)


def seeds_for(low: Tensor, seed: Seed) -> Tensor:
    return seed if isinstance(seed, Tensor) else Random(seed, low.device).seeds(len(low))


@torch.no_grad()
def _minimise(
    model: Model, low: Tensor, high: Tensor, settings: Swarm | Evolution, seed: Seed
) -> Minima:
    guarded, (low, high) = Guarded(model, low), checked(low, high)
    seeds = seeds_for(low, seed)
    if type(model) is RBF and model.weights.dtype == torch.float64:
        x = _minimise_fused(model, low, high, seeds, settings)
    else:
        model = guarded
        x = reference.minimise(model, low, high, seeds, settings)
    return Minima(x, model(x.unsqueeze(1)).squeeze(1))


def _minimise_fused(
    model: RBF, low: Tensor, high: Tensor, seeds: Tensor, settings: Swarm | Evolution
) -> Tensor:
    if model.y_mean.shape not in ((1,), (1, 1), (len(low), 1)) or model.weights.shape[-1] != 1:
        raise ValueError(
            f"{len(low)} boxes need one RBF or a batch of {len(low)}, with one output; "
            f"got weights of shape {tuple(model.weights.shape)}."
        )
    models = model._radial_models()
    bottom, top = model._scale(model._query(torch.stack([low, high], 1))).unbind(1)
    exact = _needs_float64(model).expand(len(low))
    exact_count = int(exact.sum())  # the one decision that crosses to the host

    def run(models: RadialModels, rows: Tensor | slice, dtype: torch.dtype) -> Tensor:
        return saea_kernels.minimise(models, bottom[rows], top[rows], seeds[rows], settings, dtype)

    if exact_count in (0, len(low)):
        x = run(models, slice(None), torch.float64 if exact_count else torch.float32)
    else:
        order = exact.to(torch.int8).argsort(descending=True, stable=True)
        x = torch.empty_like(low)
        for rows, dtype in zip(
            order.tensor_split([exact_count]), (torch.float64, torch.float32), strict=True
        ):
            x[rows] = run(models.take(rows), rows, dtype)
    return torch.addcmul(model.x_mean, model.x_scale, x.unsqueeze(1)).squeeze(1).clamp(low, high)


def _needs_float64(model: RBF) -> Tensor:
    """Which models have weights so large that float32 would hide their detail."""
    noise = _FLOAT32_NOISE * torch.linalg.vector_norm(model.weights, dim=(-2, -1))
    if model._kind in (Kind.GAUSSIAN, Kind.INVERSE_MULTIQUADRIC):
        noise = noise * model.shape[..., 0, 0].clamp_min(1)
    elif model._kind is Kind.CUBIC:  # `fit_rows` leaves some of the ball empty
        noise = noise * model.squares.amax(-1) ** 1.5
    return (noise > _TOLERATED_NOISE * model.detail).reshape(-1)
