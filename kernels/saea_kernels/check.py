"""Comparing fused kernels with the reference, on small inputs."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels import radial, reference
from saea_kernels.types import (
    Evolution,
    GradientDescent,
    Kind,
    RadialModels,
    SmoothModels,
    SocialSwarm,
    Swarm,
)

SMALL, LARGE = (3, 41, 19), (1, 610, 33)  # (b, n, d); a GPU splits the large model


class Form(NamedTuple):
    """A use of a kernel."""

    settings: Swarm | Evolution | SocialSwarm | GradientDescent
    kinds: tuple[Kind, ...]
    dtype: torch.dtype = torch.float64
    sizes: tuple[int, int, int] = SMALL


FORMS = (  # those that the methods launch
    *(
        Form(settings, kinds, dtype, sizes)
        for settings, kinds, sizes in (
            (Swarm(30, 2), (Kind.CUBIC,), SMALL),
            (Swarm(30, 2, per_particle=True), (Kind.CUBIC,), LARGE),
            (Evolution(50, 2), (Kind.GAUSSIAN,), SMALL),
            (Evolution(50, 2), (Kind.CUBIC,), LARGE),
            (SocialSwarm(50, 2), (Kind.CUBIC, Kind.INVERSE_MULTIQUADRIC), LARGE),
        )
        for dtype in (torch.float32, torch.float64)
    ),
    Form(GradientDescent(2, 2), (Kind.CUBIC,)),
    Form(GradientDescent(1, 2), (Kind.GAUSSIAN, Kind.LINEAR)),
)
CPU_FORMS = tuple(  # those that Triton lacks
    Form(settings, (Kind.MATERN,), dtype)
    for settings in (Swarm(30, 2), Evolution(50, 2))
    for dtype in (torch.float32, torch.float64)
)


def random_searches(
    kinds: Kind | tuple[Kind, ...], sizes: tuple[int, int, int], device: torch.device
) -> tuple[RadialModels, Tensor, Tensor, Tensor]:
    """Models, the middles and half widths of their boxes, and seeds. One model has padding."""
    b, n, d = sizes
    rng = np.random.default_rng(sizes)
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)

    def draw(low: float, high: float, *shape: int) -> Tensor:
        return torch.as_tensor(rng.uniform(low, high, shape), device=device, dtype=torch.float64)

    reach, k = d**-0.5, len(kinds)
    centres, weights = draw(-reach, reach, b, n, d), draw(-1, 1, b, k, n)
    weights[1:2, :, n // 2 :] = 0
    models = RadialModels(
        kinds, centres, weights, draw(1, 2, b, k), draw(-1, 1, b, k, d), draw(-1, 1, b, k)
    )
    if Kind.MATERN in kinds:
        models = models._replace(curves=draw(-1, 1, b, 2, d))
    if k > 1:  # level, so that each member is the largest somewhere
        at_zero = radial.member_values(models, centres.new_zeros(b, 1, d))[..., 0]
        models = models._replace(offset=models.offset - at_zero)
    return models, draw(-reach, reach, b, d) / k**3, draw(0, reach, b, d), draw(0, 2**31, b).long()


def arguments(form: Form, device: torch.device) -> tuple[str, tuple[Any, ...]]:
    """The name of a form's kernel, and random arguments for it."""
    settings, kinds, dtype, sizes = form
    models, middle, half, seeds = random_searches(kinds or Kind.CUBIC, sizes, device)
    if isinstance(settings, SocialSwarm):
        x = reference.scatter(-half.unsqueeze(1), half.unsqueeze(1), settings.size, seeds)
        return "social_swarm", (models, middle, half, seeds, x.to(dtype), settings.iterations)
    if not isinstance(settings, GradientDescent):
        return "search", (models, middle, half, seeds, settings, dtype)
    metric = (1 + models.slope.square())[:, : len(kinds)]
    weights = models.weights[:, : len(kinds)]
    outer = middle.unsqueeze(1) * half.unsqueeze(2)
    zero = torch.zeros_like(middle)
    smooth = SmoothModels(
        kinds, zero, models.centres, metric, weights, outer + outer.mT, middle, zero[:, 0]
    )
    return "descend", (smooth, -half, half, seeds, half / 2, settings)


def process_arguments(name: str, count: int, device: torch.device) -> tuple[Tensor, ...]:
    """Random arguments of `deviance` or `posterior`, for processes with plenty of noise."""
    models, dim, outputs, asked = 2, 3, 2, 37
    rng = np.random.default_rng(count)

    def draw(*shape: int) -> Tensor:
        values = rng.uniform(-0.5, 0.5, (models, *shape))
        return torch.as_tensor(values, device=device, dtype=torch.float64)

    logs, terms, y = draw(dim + 4), draw(count, 3 * dim), draw(count, outputs)
    mask = torch.ones_like(y[..., 0])
    mask[0, 1::3] = 0
    if name == "deviance":
        return logs, terms, y, mask
    return logs, terms, mask, draw(count, count).tril() / count, y, draw(asked, 3 * dim)


def distance(found: Iterable[Tensor], expected: Iterable[Tensor]) -> float:
    """The largest difference in each pair of tensors, summed. A NaN makes it NaN."""
    pairs = zip(found, expected, strict=True)
    return sum(float((ours.cpu() - theirs.cpu()).abs().max()) for ours, theirs in pairs)


def verdict(error: float, case: str, tolerance: float = 1e-4) -> str:
    """How a kernel differs from the reference, or "" if it is near enough."""
    return "" if error < tolerance else f"it differs from the reference by {error:.1e} on {case}"


def distance_from_reference(kernels: Any, form: Form, device: torch.device) -> float:
    """Both draw the same random numbers, so a short search must end on the same points."""
    name, args = arguments(form, device)
    found = getattr(kernels, name)(*args)
    if name == "descend":
        expected = reference.descend(partial(radial.values_and_gradients, args[0]), *args[1:])
        return distance(found, expected)
    models, middle, half, seeds, *rest = args
    search = (partial(radial.values, models.centred(middle, torch.float64)), -half, half, seeds)
    if name == "search":
        return float((found - reference.minimise(*search, rest[0])).abs().max())
    return float((found - reference.social_swarm(*search, rest[0].double(), rest[1])).abs().max())


def disagreement(kernels: Any, device: torch.device, forms: Iterable[Form] = FORMS) -> str:
    """How a module of kernels differs from the reference, or ""."""
    for form in forms:
        error = distance_from_reference(kernels, form, device)
        if fault := verdict(error, f"{form.settings} in {form.dtype}"):
            return fault
    return ""
