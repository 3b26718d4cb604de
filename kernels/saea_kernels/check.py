"""Comparing a fused kernel with the reference, on small inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_kernels import radial, reference
from saea_kernels.types import Evolution, Kind, RadialModels, Swarm

Search = Callable[..., Tensor]  # (models, middle, half, seeds, settings, dtype) -> (b, d)

_CASES: tuple[tuple[Any, ...], ...] = (  # settings, kind, dtype, (b, n, d)
    (Swarm(30, 3), Kind.CUBIC, torch.float32, (3, 41, 19)),
    (Swarm(30, 2), Kind.CUBIC, torch.float64, (1, 610, 33)),  # large enough to be split
    (Swarm(30, 2), Kind.CUBIC, torch.float32, (1, 610, 33)),
    (Swarm(30, 2), Kind.CUBIC, torch.float64, (3, 41, 19)),
    *(
        (Evolution(50, 2), kind, dtype, (2, 41, 19))  # DESO's and BiS-SAHA's
        for kind in (Kind.GAUSSIAN, Kind.CUBIC)
        for dtype in (torch.float32, torch.float64)
    ),
)


def random_searches(
    kind: Kind, sizes: tuple[int, int, int], device: torch.device
) -> tuple[RadialModels, Tensor, Tensor, Tensor]:
    """Models, the middles and half widths of their boxes, and seeds."""
    (b, n, d), rng = sizes, np.random.default_rng(sizes)

    def draw(low: float, high: float, *shape: int) -> Tensor:
        return torch.as_tensor(rng.uniform(low, high, shape), device=device, dtype=torch.float64)

    reach = d**-0.5
    centres, weights = draw(-reach, reach, b, n, d), draw(-1, 1, b, 1, n)
    models = RadialModels(
        (kind,), centres, weights, draw(1, 2, b, 1), draw(-1, 1, b, 1, d), draw(-1, 1, b, 1)
    )
    return models, draw(-reach, reach, b, d), draw(0, reach, b, d), draw(0, 2**31, b).long()


def distance_from_reference(
    search: Search,
    searches: tuple[RadialModels, Tensor, Tensor, Tensor],
    settings: Swarm | Evolution,
    dtype: torch.dtype,
) -> float:
    """Both draw the same random numbers, so a short search must end on the same points."""
    models, middle, half, seeds = searches
    f = partial(radial.values, models.centred(middle, torch.float64))
    expected = reference.minimise(f, -half, half, seeds, settings)
    return float((search(*searches, settings, dtype) - expected).abs().max())


def disagreement(search: Search, device: torch.device) -> str:
    """How the kernel differs from the reference, or ""."""
    for settings, kind, dtype, sizes in _CASES:
        error = distance_from_reference(
            search, random_searches(kind, sizes, device), settings, dtype
        )
        if not error < 1e-4:
            return f"it differs from the reference by {error:.1e} on {settings} in {dtype}"
    return ""
