"""What the kernels take and return.

Shape letters: b models, k members of an ensemble, n training points, p particles, d variables.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

# Clerc and Kennedy (2002): χ for c₁ = c₂ = 2.05.
CONSTRICTION = 0.7298
ACCELERATION = 2.05


class Kind(IntEnum):
    """A radial function φ, written in terms of s = shape · r²."""

    CUBIC = 0  # s^1.5
    LINEAR = 1  # -√s
    THIN_PLATE = 2  # s log(s) / 2
    GAUSSIAN = 3  # exp(-s)
    INVERSE_MULTIQUADRIC = 4  # 1 / √(1 + s)
    QUADRATIC = 5  # s², where s is a dot product; for `factorise` only


class RadialModels(NamedTuple):
    """Models f(x) = max over members of Σⱼ weightⱼ φ(shape ‖x - centreⱼ‖²) + slope · x + offset.

    All tensors are float64. A batch of one model serves any number of searches.
    Padding has a weight of zero.
    """

    kinds: tuple[Kind, ...]  # (k,)
    centres: Tensor  # (b, n, d)
    weights: Tensor  # (b, k, n)
    shape: Tensor  # (b, k)
    slope: Tensor  # (b, k, d)
    offset: Tensor  # (b, k)

    def take(self, rows: Tensor) -> "RadialModels":
        """The models that belong to some of the searches."""
        if len(self.centres) == 1:
            return self
        return RadialModels(self.kinds, *(tensor[rows] for tensor in self[1:]))

    def centred(self, middle: Tensor, dtype: torch.dtype) -> "RadialModels":
        """One model per box, in `dtype`, with the box's middle (b, d) moved to the origin."""
        middle = middle.unsqueeze(1)
        offset = self.offset + (self.slope * middle).sum(-1)
        tensors = (self.centres - middle, self.weights, self.shape, self.slope, offset)
        return RadialModels(
            self.kinds, *(t.to(dtype).expand(len(middle), *t.shape[1:]) for t in tensors)
        )


class Covariance(NamedTuple):
    """The matrix Kᵢⱼ = φ(shape r²) - bend · r² + lift, with `ridge` added to its diagonal."""

    kind: Kind
    shape: Tensor  # (b,)
    ridge: Tensor  # (b,)
    bend: float = 0.0
    lift: float = 0.0
    spacing: float = 0.0  # a point closer than this to an earlier one is left out


class Factor(NamedTuple):
    """K = L Lᵀ. A point that is left out has an identity row in L and zeros in `whitened`."""

    lower: Tensor  # (b, n, n)
    whitened: Tensor  # (b, n, columns) = L⁻¹ rhs
    kept: Tensor  # (b, n), 1 or 0
    failed: Tensor  # (b,), true where K was not positive definite


class Swarm(NamedTuple):
    """Particle swarm with a constriction factor, started at rest and uniformly in the box."""

    size: int = 30
    iterations: int = 100


class Evolution(NamedTuple):
    """DE/rand/1/bin. It stops early after `patience` generations without a new best."""

    size: int = 50
    iterations: int = 100
    scale: float = 0.5
    crossover: float = 0.9
    patience: int = 20
