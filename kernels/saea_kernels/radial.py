"""Radial functions, their models and their factorisation in plain torch, for any device."""

import torch
from torch import Tensor

from saea_kernels.types import ZERO_DISTANCE, Covariance, Factor, Kind, RadialModels, SmoothModels

_TINY = 1e-30


def squared_distances(a: Tensor, b: Tensor, b_squares: Tensor | None = None) -> Tensor:
    """(..., m, d), (..., n, d) -> (..., m, n) by matrix product. Centre the points first."""
    b_squares = b.square().sum(-1) if b_squares is None else b_squares
    norms = a.square().sum(-1, keepdim=True) + b_squares.unsqueeze(-2)
    return torch.add(norms, a @ b.mT, alpha=-2).clamp_min(_TINY)


def radial(kind: Kind, s: Tensor) -> Tensor:
    """φ(s), for s > 0."""
    match kind:
        case Kind.CUBIC:
            return s * s.sqrt()
        case Kind.LINEAR:
            return -s.sqrt()
        case Kind.THIN_PLATE:
            return 0.5 * s * s.log()
        case Kind.GAUSSIAN:
            return (-s).exp()
        case Kind.INVERSE_MULTIQUADRIC:
            return (1 + s).rsqrt()
        case Kind.QUADRATIC:
            return s.square()
        case Kind.MATERN:
            r = s.sqrt()
            return (1 + r + s / 3) * (-r).exp()


def radial_slope(kind: Kind, s: Tensor, value: Tensor) -> Tensor:
    """dφ/ds, given value = φ(s)."""
    match kind:
        case Kind.CUBIC:
            return 1.5 * value / s
        case Kind.LINEAR:
            return 0.5 / value
        case Kind.THIN_PLATE:
            return value / s + 0.5
        case Kind.GAUSSIAN:
            return -value
        case Kind.INVERSE_MULTIQUADRIC:
            return -0.5 * value**3
    raise ValueError(f"No gradient search takes a {kind.name} model.")


def member_values(models: RadialModels, x: Tensor) -> Tensor:
    """(b, p, d) -> (b, k, p)."""
    distances = squared_distances(x, models.centres)
    sums = [
        radial(kind, models.shape[:, k, None, None] * distances) @ models.weights[:, k, :, None]
        for k, kind in enumerate(models.kinds)
    ]
    return torch.cat(sums, -1).mT + models.slope @ x.mT + models.offset.unsqueeze(-1)


def values(models: RadialModels, x: Tensor) -> Tensor:
    """(b, p, d) -> (b, p)."""
    largest = member_values(models, x).amax(1)
    if models.curves is None:
        return largest
    a, b = models.curves.split(1, 1)
    return largest + (x.square() * (a + b * x)).sum(-1)


def values_and_gradients(models: SmoothModels, x: Tensor) -> tuple[Tensor, Tensor]:
    """(b, p, d) -> (b, p), (b, p, d). It holds all the differences, so it is for small checks."""
    z, slope = x - models.origin.unsqueeze(1), models.slope.unsqueeze(1)
    curved = z @ models.curvature if models.curvature.numel() else torch.zeros_like(z)
    value = ((slope + curved) * z).sum(-1) + models.offset.unsqueeze(1)
    gradient = slope + 2 * curved
    gaps = z.unsqueeze(2) - models.centres.unsqueeze(1)
    for k, kind in enumerate(models.kinds):
        weights = models.weights[:, k, None]
        stretched = gaps * models.metric[:, k, None, None]
        s = (stretched * gaps).sum(-1).clamp_min(_TINY)
        phi = radial(kind, s)
        slopes = radial_slope(kind, s, phi) * (s > ZERO_DISTANCE)
        value = value + (weights * phi).sum(-1)
        gradient = gradient + 2 * ((weights * slopes).unsqueeze(-1) * stretched).sum(2)
    return value, gradient


def factorise(x: Tensor, mask: Tensor, rhs: Tensor, covariance: Covariance) -> Factor:
    """Factor the covariance of x (b, n, d), and whiten rhs (b, n, columns). mask is 1 or 0."""
    if covariance.kind is Kind.QUADRATIC:
        distances, kept = x @ x.mT, mask
    else:
        distances = squared_distances(x, x)
        distances.diagonal(dim1=1, dim2=2).fill_(_TINY)
        close = (distances < covariance.spacing**2) & (mask > 0).unsqueeze(1)
        kept = mask * ~close.tril(-1).any(-1)
    matrix = radial(covariance.kind, covariance.shape.view(-1, 1, 1) * distances)
    matrix.sub_(distances, alpha=covariance.square_weight).add_(covariance.constant)
    matrix.mul_(kept.unsqueeze(1)).mul_(kept.unsqueeze(2))
    matrix.diagonal(dim1=1, dim2=2).add_(kept * covariance.ridge.unsqueeze(1) + (1 - kept))
    lower, info = torch.linalg.cholesky_ex(matrix)
    whitened = torch.linalg.solve_triangular(lower, rhs * kept.unsqueeze(2), upper=False)
    # On CUDA a failed pivot can leave NaN with info == 0.
    failed = (info != 0) | ~lower.diagonal(dim1=1, dim2=2).isfinite().all(1)
    return Factor(lower, whitened, kept, failed)
