"""Our own surrogates, in the forms that the fused searches take.

A subclass may predict in its own way, so only the classes themselves have a form.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import saea_kernels
from saea_kernels.types import Kind, RadialModels, SmoothModels
from saea_torch.surrogates import (
    RBF,
    Ensemble,
    GaussianProcess,
    Kriging,
    MaternProcess,
    Quadratic,
    SharedProcess,
)
from saea_torch.surrogates.covariance import in_powers, scales
from saea_torch.surrogates.rbf import detail_of

_RADIAL = RBF, Kriging, GaussianProcess
_MATERN = MaternProcess, SharedProcess

_FLOAT32_NOISE = 2e-7  # of one term of a model, for weights of size 1 in the unit ball
_TOLERATED_NOISE = 1e-2  # as a share of the spread of the model's best values


class RadialForm(NamedTuple):
    """Standardised predictions, as radial sums in z = (x - origin) / unit.

    A population search moves each variable in proportion to its box, so it may as well run in z.
    """

    models: RadialModels
    origin: Tensor  # (b, 1, d)
    unit: Tensor  # (b, 1, d) or (b, 1, 1)

    def scaled(self, x: Tensor) -> Tensor:
        return (x - self.origin) / self.unit

    def unscaled(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.origin, self.unit, z)


def has_a_radial_form(model: Any) -> bool:
    return type(model) in (*_RADIAL, *_MATERN) and model.x_mean.dtype == torch.float64


def matches_boxes(model: Any, boxes: int) -> bool:
    """Whether it has one output, and is one model or one for each box."""
    return model.y_mean.shape in ((1,), (1, 1), (boxes, 1))


def radial_form(model: Any) -> RadialForm:
    """Of a model that `has_a_radial_form`, with one output."""
    dim = model.x_mean.shape[-1]
    origin = model.x_mean.reshape(-1, 1, dim)
    unit = model.x_scale.reshape(len(origin), 1, -1)
    if type(model) in _MATERN:
        return _matern_form(model, origin, unit)
    tail = model.tail.reshape(-1, 1, 1 + dim)
    models = RadialModels(
        (model._kind,),
        model.centres.reshape(len(origin), -1, dim),
        model.weights.reshape(len(origin), 1, -1),
        model.shape.reshape(-1, 1),
        tail[..., 1:],
        tail[..., 0],
    )
    return RadialForm(models, origin, unit)


def _matern_form(model: MaternProcess, origin: Tensor, unit: Tensor) -> RadialForm:
    """In units of the lengths. The kernel's polynomials add up to one cubic in each variable."""
    logs, terms, dual = model._gp().means
    metric, term_variances = scales(logs)
    lengths, weights = metric.rsqrt(), dual.mT
    constant, linear, square, cube = in_powers(weights @ terms * term_variances)
    models = RadialModels(
        (Kind.MATERN,),
        terms[..., : origin.shape[2]] / lengths,
        weights,
        shape=torch.full_like(logs[:, :1], 5),
        slope=linear * lengths,
        offset=weights.sum(2) + constant.sum(2),
        curves=torch.cat([square * lengths**2, cube * lengths**3], 1),
    )
    return RadialForm(models, origin, unit * lengths)


def needs_float64(model: Any, models: RadialModels, box: Tensor) -> Tensor:
    """Which models have weights so large that float32 would hide their detail.

    `models` and the boxes' two corners (b, 2, d) are those of the model's `radial_form`.
    """
    noise = _FLOAT32_NOISE * torch.linalg.vector_norm(models.weights, dim=(1, 2))
    if type(model) is RBF:
        detail = model.detail.reshape(-1)
        if model._kind in (Kind.GAUSSIAN, Kind.INVERSE_MULTIQUADRIC):
            noise = noise * models.shape[:, 0].clamp_min(1)
        elif model._kind is Kind.CUBIC:  # `fit_rows` leaves some of the ball empty
            noise = noise * model.squares.amax(-1) ** 1.5
    else:  # it keeps no values, and its points may be many lengths from the middle of a box
        detail = detail_of(saea_kernels.values(models, models.centres), models.weights[:, 0] != 0)
        reach = models.centres.norm(dim=2).amax(1) + box.mean(1).norm(dim=1)
        noise = noise * (models.shape[:, 0] * reach.square()).clamp_min(1)
    return noise > _TOLERATED_NOISE * detail


def smooth_models(model: Any, boxes: tuple[int, ...]) -> SmoothModels | None:
    """For the gradient search. None for other models, or one that does not suit boxes (b, d)."""
    if type(model) is Ensemble:
        members = [form for member in model.members if (form := smooth_models(member, boxes))]
        if len(members) < len(model.members):
            return None
        return _weighted_sum(members, model.weights.reshape(len(members), -1))
    if type(model) not in (*_RADIAL, Quadratic) or not matches_boxes(model, boxes[0]):
        return None
    dim = boxes[1]
    if model.x_mean.shape != (*model.y_mean.shape, dim) or model.x_mean.dtype != torch.float64:
        return None
    origin = model.x_mean.view(-1, dim)
    x_scale = model.x_scale.view(len(origin), 1, -1)
    y_scale = model.y_scale.view(-1, 1, 1)
    tail = model.tail.reshape(-1, 1, 1 + dim) * y_scale
    slope = (tail[..., 1:] / x_scale)[:, 0]
    offset = tail[:, 0, 0] + model.y_mean.view(-1)
    empty = origin.new_empty(len(origin), 0, dim)
    if isinstance(model, Quadratic):
        curvature = model.curvature * (y_scale / x_scale.square())
        return SmoothModels((), origin, empty, empty, empty[..., :0], curvature, slope, offset)
    metric = (model.shape / x_scale.square()).expand(-1, 1, dim)
    centres, weights = model.centres * x_scale, model.weights.mT * y_scale
    return SmoothModels((model._kind,), origin, centres, metric, weights, empty, slope, offset)


def _weighted_sum(members: list[SmoothModels], shares: Tensor) -> SmoothModels:
    """With shares (members, b), of models that were fitted to the same points."""
    pairs = list(zip(members, shares[..., None, None], strict=True))
    radial = [(member, share) for member, share in pairs if member.kinds] or pairs[:1]
    curvatures = [member.curvature * share for member, share in pairs if member.curvature.numel()]
    return radial[0][0]._replace(
        kinds=tuple(kind for member in members for kind in member.kinds),
        metric=torch.cat([member.metric for member, _ in radial], 1),
        weights=torch.cat([member.weights * share for member, share in radial], 1),
        curvature=torch.stack(curvatures).sum(0) if curvatures else members[0].curvature,
        slope=sum(member.slope * share[:, 0] for member, share in pairs),  # type: ignore[arg-type]
        offset=sum(member.offset * share[:, 0, 0] for member, share in pairs),  # type: ignore[arg-type]
    )
