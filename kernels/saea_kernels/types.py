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

TAIL_RIDGE = 1e-11  # sets to zero the slopes that points in fewer than d dimensions leave open
RETRIES = 8  # of a singular model, each with a hundred times the ridge
JITTER = 1e-12  # of the diagonal of a Gaussian process's covariance
OUTERMOST_POINTS = 64  # from which the data's diameter is measured
ZERO_DISTANCE = 1e-15  # a smaller s is at the linear kernel's kink, and gives no gradient


class Kind(IntEnum):
    """A radial function φ, written in terms of s = shape · r²."""

    CUBIC = 0  # s^1.5
    LINEAR = 1  # -√s
    THIN_PLATE = 2  # s log(s) / 2
    GAUSSIAN = 3  # exp(-s)
    INVERSE_MULTIQUADRIC = 4  # 1 / √(1 + s)
    QUADRATIC = 5  # s², where s is a dot product; for `factorise` only
    MATERN = 6  # (1 + √s + s / 3) exp(-√s); for the population searches, and not in Triton


class RadialModels(NamedTuple):
    """Models f(x) = max over members of Σⱼ weightⱼ φ(shape ‖x - centreⱼ‖²) + slope · x + offset.

    All tensors are float64. A batch of one model serves any number of searches.
    Padding has a weight of zero. With `curves`, Σᵢ aᵢ xᵢ² + bᵢ xᵢ³ is added.
    """

    kinds: tuple[Kind, ...]  # (k,)
    centres: Tensor  # (b, n, d)
    weights: Tensor  # (b, k, n)
    shape: Tensor  # (b, k)
    slope: Tensor  # (b, k, d)
    offset: Tensor  # (b, k)
    curves: Tensor | None = None  # (b, 2, d): a and b

    def take(self, rows: Tensor) -> "RadialModels":
        """The models that belong to some of the searches."""
        if len(self.centres) == 1:
            return self
        taken = (tensor.index_select(0, rows) for tensor in self[1:] if tensor is not None)
        return RadialModels(self.kinds, *taken)

    def centred(self, middle: Tensor, dtype: torch.dtype) -> "RadialModels":
        """One model per box, in `dtype`, with the box's middle (b, d) moved to the origin."""
        middle = middle.unsqueeze(1)
        offset = self.offset + (self.slope * middle).sum(-1)
        slope, curves = self.slope, []
        if self.curves is not None:  # Taylor's series about the middle
            a, b = self.curves.split(1, 1)
            offset = offset + (middle.square() * (a + b * middle)).sum(-1)
            slope = slope + middle * (2 * a + 3 * b * middle)
            curves = [torch.cat([a + 3 * b * middle, b.expand_as(middle)], 1)]
        tensors = self.centres - middle, self.weights, self.shape, slope, offset, *curves
        return RadialModels(
            self.kinds, *(t.to(dtype).expand(len(middle), *t.shape[1:]) for t in tensors)
        )


class SmoothModels(NamedTuple):
    """Models for a gradient search, in z = x - origin. All tensors are float64.

    f = Σₖ Σⱼ weightₖⱼ φₖ(Σ metricₖ (z - centreⱼ)²) + zᵀ curvature z + slope · z + offset.
    """

    kinds: tuple[Kind, ...]  # (k,)
    origin: Tensor  # (b, d)
    centres: Tensor  # (b, n, d)
    metric: Tensor  # (b, k, d)
    weights: Tensor  # (b, k, n)
    curvature: Tensor  # (b, d, d) and symmetric, or (b, 0, d) for none
    slope: Tensor  # (b, d)
    offset: Tensor  # (b,)


class RBFSettings(NamedTuple):
    """The settings of an RBF. Its shape is 1, unless it has an `epsilon` or a `width`."""

    kind: Kind
    degree: int
    epsilon: float
    width: float
    ridge: float
    free_constant: bool
    square_weight: float
    constant: float
    spacing: float

    def ridge_for(self, count: int) -> float:
        """At least just above the rounding error."""
        return max(self.ridge, 1e-15 * count**0.5 * max(self.constant, 1))


class Covariance(NamedTuple):
    """Kᵢⱼ = φ(shape r²) - square_weight · r² + constant, with `ridge` on its diagonal."""

    kind: Kind
    shape: Tensor  # (b,)
    ridge: Tensor  # (b,)
    square_weight: float = 0.0
    constant: float = 0.0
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
    per_particle: bool = False  # whether a pull has one random number, or one for each variable


class SocialSwarm(NamedTuple):
    """SL-PSO, from a given population."""

    size: int = 50
    iterations: int = 100


class GradientDescent(NamedTuple):
    """Projected gradient descent from several starts, with Barzilai and Borwein's steps."""

    starts: int = 10
    iterations: int = 30


class Evolution(NamedTuple):
    """DE/rand/1/bin. It stops early after `patience` generations without a new best."""

    size: int = 50
    iterations: int = 100
    scale: float = 0.5
    crossover: float = 0.9
    patience: int = 20


class Programmes(NamedTuple):
    """For `quadratic_programme`. The box holds 0 and is not flat. M's diagonal is about 1."""

    c: Tensor  # (r, d + levels)
    hessian: Tensor  # (r, d, d)
    a: Tensor  # (r, n, d + levels)
    b: Tensor  # (r, n)
    penalties: Tensor  # (r, n)
    low: Tensor  # (r, d)
    high: Tensor  # (r, d)
    metric: Tensor  # (r, d, d)


# The interior-point method of `quadratic_programme`.
ITERATIONS = 30
GAP = 1e-10  # the mean of slack · multiplier at which a programme is solved
TO_BOUNDARY = 0.995
CENTRING = 0.01, 0.3  # the least and the most of the gap that a step aims to leave
