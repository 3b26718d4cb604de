"""Population searches. RBFs, Kriging and our Gaussian processes run on the fused kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import saea_kernels
from saea_kernels import reference
from saea_kernels.types import Evolution, RadialModels, Swarm
from saea_torch import _checks
from saea_torch.search.boxes import Minima, Model, Seed, UserModel, check_search
from saea_torch.search.kernel_forms import (
    has_a_radial_form,
    matches_boxes,
    needs_float64,
    radial_form,
)
from saea_torch.surrogates import RBF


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
        users = [UserModel(member, low) for member in members]

        def largest(x: Tensor) -> Tensor:
            return torch.stack([member(x) for member in users]).amax(0)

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


def best_points(
    model: Model, low: Tensor, high: Tensor, settings: Swarm | Evolution, seeds: Tensor
) -> Tensor:
    """Where each search ends (b, d). Predicting there too would add half to a small search."""
    if has_a_radial_form(model):
        return _minimise_fused(model, low, high, seeds, settings)
    return _minimise(model, low, high, settings, seeds).x


@torch.no_grad()
def _minimise(
    model: Model, low: Tensor, high: Tensor, settings: Swarm | Evolution, seed: Seed
) -> Minima:
    search = check_search(low, high, seed)
    if has_a_radial_form(model):
        x = _minimise_fused(model, *search, settings)
    else:
        model = UserModel(model, low)
        x = reference.minimise(model, *search, settings)
    return Minima(x, model(x.unsqueeze(1)).squeeze(1))


def _minimise_fused(
    model: Any, low: Tensor, high: Tensor, seeds: Tensor, settings: Swarm | Evolution
) -> Tensor:
    corners = model._query(torch.stack([low, high], 1))
    if not matches_boxes(model, len(low)):
        raise ValueError(
            f"{len(low)} boxes need one {type(model).__name__} or a batch of {len(low)}, with one "
            f"output; for one point, this one predicts the shape {tuple(model.y_mean.shape)}."
        )
    form = radial_form(model)
    box = form.scaled(corners)
    in_float64 = needs_float64(model, form.models, box)
    count = int(in_float64.count_nonzero())  # the one decision that crosses to the host
    bottom, top = box.unbind(1)
    if count in (0, len(in_float64)):
        dtype = torch.float64 if count else torch.float32
        z = saea_kernels.minimise(form.models, bottom, top, seeds, settings, dtype)
    else:
        order = in_float64.to(torch.int8).argsort(descending=True, stable=True)
        z = torch.empty_like(low)
        for rows, dtype in (order[:count], torch.float64), (order[count:], torch.float32):
            some = form.models.take(rows), bottom[rows], top[rows], seeds[rows]
            z[rows] = saea_kernels.minimise(*some, settings, dtype)
    return form.unscaled(z.unsqueeze(1)).squeeze(1).clamp(low, high)
