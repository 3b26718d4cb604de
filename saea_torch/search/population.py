"""Population searches. RBFs, Kriging and our Gaussian processes run on the fused kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import saea_kernels
from saea_kernels import reference
from saea_kernels.types import Evolution, RadialModels, Swarm
from saea_torch import _checks
from saea_torch._random import Random
from saea_torch.search.boxes import Guarded, Minima, checked
from saea_torch.search.kernel_forms import has_a_radial_form, needs_float64, radial_form, suits
from saea_torch.surrogates import RBF

Model = Callable[[Tensor], Tensor]  # (b, p, d) -> (b, p)
Seed = int | Tensor | None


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
    forms = [radial_form(member) for member in members]
    frame, parts = forms[0], [form.models for form in forms]
    models = RadialModels(
        tuple(part.kinds[0] for part in parts),
        frame.models.centres,
        weights=torch.cat([part.weights for part in parts], 1),
        shape=torch.cat([part.shape for part in parts], 1),
        slope=torch.cat([part.slope for part in parts], 1),
        offset=torch.cat([part.offset for part in parts], 1),
    )
    box = frame.scaled(torch.cat([low, high], 1))
    needs = [needs_float64(member, part, box) for member, part in zip(members, parts, strict=True)]
    dtype = torch.float64 if torch.stack(needs).any() else torch.float32
    z = frame.scaled(start)
    z = saea_kernels.social_swarm(models, box[:, 0], box[:, 1], seeds, z, iterations, dtype)
    return frame.unscaled(z).clamp(0, 1)


def seeds_for(low: Tensor, seed: Seed) -> Tensor:
    return seed if isinstance(seed, Tensor) else Random(seed, low.device).seeds(len(low))


def best_points(
    model: Model, low: Tensor, high: Tensor, settings: Swarm | Evolution, seeds: Tensor
) -> Tensor:
    """Where each search ends (b, d). In a small search, predicting there too is a third of it."""
    if has_a_radial_form(model):
        return _minimise_fused(model, low, high, seeds, settings)
    return _minimise(model, low, high, settings, seeds).x


@torch.no_grad()
def _minimise(
    model: Model, low: Tensor, high: Tensor, settings: Swarm | Evolution, seed: Seed
) -> Minima:
    guarded = Guarded(model, low)
    low, high = checked(low, high)
    seeds = seeds_for(low, seed)
    if has_a_radial_form(model):
        x = _minimise_fused(model, low, high, seeds, settings)
    else:
        model = guarded
        x = reference.minimise(model, low, high, seeds, settings)
    return Minima(x, model(x.unsqueeze(1)).squeeze(1))


def _minimise_fused(
    model: Any, low: Tensor, high: Tensor, seeds: Tensor, settings: Swarm | Evolution
) -> Tensor:
    corners = model._query(torch.stack([low, high], 1))
    if not suits(model, len(low)):
        raise ValueError(
            f"{len(low)} boxes need one {type(model).__name__} or a batch of {len(low)}, with one "
            f"output; for one point, this one predicts the shape {tuple(model.y_mean.shape)}."
        )
    form = radial_form(model)
    box = form.scaled(corners)
    in_float64 = needs_float64(model, form.models, box).expand(len(low))
    count = int(in_float64.sum())  # the one decision that crosses to the host

    def run(models: RadialModels, rows: Tensor | slice, dtype: torch.dtype) -> Tensor:
        bottom, top = box[rows].unbind(1)
        return saea_kernels.minimise(models, bottom, top, seeds[rows], settings, dtype)

    if count in (0, len(low)):
        z = run(form.models, slice(None), torch.float64 if count else torch.float32)
    else:
        order = in_float64.to(torch.int8).argsort(descending=True, stable=True)
        z = torch.empty_like(low)
        for rows, dtype in (order[:count], torch.float64), (order[count:], torch.float32):
            z[rows] = run(form.models.take(rows), rows, dtype)
    return form.unscaled(z.unsqueeze(1)).squeeze(1).clamp(low, high)
