"""The kernel of `BatchedGP`: Matérn-5/2 with a length scale for each variable, plus cubics.

With r = ‖(x - x') / ℓ‖, it is

    Matérn-5/2(r) + Σₜ aₜ Σⱼ Pₜ(xⱼ) Pₜ(x'ⱼ) / ℓⱼ² + 1,    for degrees t = 1, 2, 3.

The sum is a curve in each variable alone, which takes about d points to learn and not d². The
polynomials suit x of about -0.5 to 0.5. Beside the names in `likelihood`:

    logs   (b, d + 4)    the logarithms of the d inverse lengths, a₁, a₂, a₃ and the noise
    terms  (b, n, 3 d)   the `polynomials` of some points, of which the first d are the points
"""

from typing import NamedTuple

import torch
from torch import Tensor

from saea_torch.surrogates.likelihood import weighted_squared_gaps
from saea_torch.surrogates.queries import is_differentiated

DEGREES = 3


class Scales(NamedTuple):
    metric: Tensor  # (b, 1, d): 1 / ℓ²
    term_variances: Tensor  # (b, 1, 3 d): aₜ / ℓ²


def scales(logs: Tensor) -> Scales:
    metric = (2 * logs[:, None, : -DEGREES - 1]).exp()
    amplitudes = logs[:, -DEGREES - 1 : -1, None].exp()
    return Scales(metric, (amplitudes * metric).flatten(1).unsqueeze(1))


def polynomials(x: Tensor) -> Tensor:
    """(..., d) -> (..., 3 d): Legendre's of degrees 1 to 3, on -0.5 to 0.5."""
    squares = x * x
    return torch.cat([x, 2 * squares - 1 / 6, x * (4 * squares - 0.6)], -1)


def in_powers(coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those of 1, x, x² and x³ (..., d), from the coefficients (..., 3 d) of the `polynomials`."""
    first, second, third = coefficients.chunk(DEGREES, -1)
    return -second / 6, first - 0.6 * third, 2 * second, 4 * third


def gradient_in_x(x: Tensor, by_terms: Tensor) -> Tensor:
    """The chain rule, from a gradient (..., 3 d) in the `polynomials` of x."""
    first, second, third = by_terms.chunk(DEGREES, -1)
    return first - 0.6 * third + 4 * x * (second + 3 * x * third)


def prior_variance(scales: Scales, terms: Tensor) -> Tensor:
    """(b, p): the covariance of each point with itself."""
    return 2 + (terms.square() * scales.term_variances).sum(2)


def covariance(scales: Scales, ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
    """(b, p, n) between two sets of terms, and `slope`, with ∂Matérn/∂x = -5/3 slope (x - x') / ℓ².

    In terms of r = √5 ‖(x - x') / ℓ‖, slope = (1 + r) exp(-r) and Matérn = slope + r² exp(-r) / 3.
    """
    metric, term_variances = scales
    x, other = ours[..., : metric.shape[2]], theirs[..., : metric.shape[2]]
    stretched = -10 * metric * x
    squares = (stretched @ other.mT).add_(5 * metric @ other.square().mT)
    squares = squares.sub_((stretched * x).sum(2, keepdim=True) / 2).clamp_min_(1e-30)
    r = squares.sqrt()
    trend = (ours * term_variances @ theirs.mT).add_(1)
    if is_differentiated(r):
        decay = (-r).exp()
        return trend + (1 + r + squares / 3) * decay, (1 + r) * decay
    decay = r.neg().exp_()  # in place from here on, as fresh memory costs more than the sums
    slope = r.add_(1).mul_(decay)
    return trend.add_(slope).addcmul_(squares, decay, value=1 / 3), slope


def gradient_in_logs(scales: Scales, terms: Tensor, slope: Tensor, by_covariance: Tensor) -> Tensor:
    """(b, d + 3): the chain rule, to all logs but the noise's. It overwrites `by_covariance`."""
    by_terms = (by_covariance @ terms).mul_(terms).sum(1) * scales.term_variances[:, 0]
    by_terms = by_terms.unflatten(1, (DEGREES, -1))
    gaps = weighted_squared_gaps(by_covariance.mul_(slope), terms.chunk(DEGREES, 2)[0])
    by_lengths = -5 / 3 * (gaps * scales.metric[:, 0]) + 2 * by_terms.sum(1)
    return torch.cat([by_lengths, by_terms.sum(2)], 1)
