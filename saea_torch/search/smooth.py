"""Our own surrogates, in the form that the fused gradient search takes."""

import torch

from saea_kernels.types import SmoothModels
from saea_torch.surrogates import RBF, Ensemble, GaussianProcess, Kriging, Quadratic

_RADIAL = (RBF, Kriging, GaussianProcess)


def smooth_models(model: object, boxes: tuple[int, ...]) -> SmoothModels | None:
    """None for any other model, or if it does not suit the boxes (b, d)."""
    if type(model) is Ensemble:
        members = [smooth_models(member, boxes) for member in model.members]
        known = [member for member in members if member is not None]
        return (
            _weighted(known, model.weights.reshape(len(members), -1))
            if len(known) == len(members)
            else None
        )
    if type(model) not in (*_RADIAL, Quadratic):  # a subclass may predict in its own way
        return None
    assert isinstance(model, (*_RADIAL, Quadratic))
    x_mean, y_mean, dim = model.x_mean, model.y_mean, boxes[1]
    suits = y_mean.shape in ((1,), (1, 1), (boxes[0], 1)) and x_mean.shape == (*y_mean.shape, dim)
    if not suits or x_mean.dtype != torch.float64:
        return None
    origin, y_scale = x_mean.view(-1, dim), model.y_scale.view(-1, 1, 1)
    x_scale, tail = (
        model.x_scale.view(len(origin), 1, -1),
        model.tail.reshape(-1, 1, 1 + dim) * y_scale,
    )
    slope, offset = (tail[..., 1:] / x_scale)[:, 0], tail[:, 0, 0] + y_mean.view(-1)
    nothing = origin.new_empty(len(origin), 0, dim)
    if isinstance(model, Quadratic):
        curvature = model.curvature * (y_scale / x_scale.square())
        return SmoothModels(
            (), origin, nothing, nothing, nothing[..., :0], curvature, slope, offset
        )
    metric = (model.shape / x_scale.square()).expand(-1, 1, dim)
    centres, weights = model.centres * x_scale, model.weights.mT * y_scale
    return SmoothModels((model._kind,), origin, centres, metric, weights, nothing, slope, offset)


def _weighted(members: list[SmoothModels], shares: torch.Tensor) -> SmoothModels:
    """The sum, with shares (members, b), of models that were fitted to the same points."""
    pairs = list(zip(members, shares[..., None, None], strict=True))
    radial = [(member, share) for member, share in pairs if member.kinds] or pairs[:1]
    bends = [member.curvature * share for member, share in pairs if member.curvature.numel()]
    return radial[0][0]._replace(
        kinds=tuple(kind for member in members for kind in member.kinds),
        metric=torch.cat([member.metric for member, _ in radial], 1),
        weights=torch.cat([member.weights * share for member, share in radial], 1),
        curvature=torch.stack(bends).sum(0) if bends else members[0].curvature,
        slope=sum(member.slope * share[:, 0] for member, share in pairs),  # type: ignore[arg-type]
        offset=sum(member.offset * share[:, 0, 0] for member, share in pairs),  # type: ignore[arg-type]
    )
