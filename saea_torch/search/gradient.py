"""Multi-start gradient search."""

from functools import partial
from inspect import isfunction
from typing import Any

import torch
from torch import Tensor

import saea_kernels
from saea_kernels import reference
from saea_kernels.types import GradientDescent
from saea_torch import _checks
from saea_torch._device import as_float64
from saea_torch.search.boxes import Minima, Model, Seed, UserModel, check_search
from saea_torch.search.kernel_forms import smooth_models
from saea_torch.surrogates import Surrogate


@torch.no_grad()
def descend(
    model: Model,
    low: Tensor,
    high: Tensor,
    *,
    start: Tensor | None = None,
    starts: int = 10,
    iterations: int = 30,
    seed: Seed = None,
) -> Minima:
    """Minimise each differentiable model in its box (b, d), by projected gradient descent.

    The first of the `starts` is `start` (b, d), if given; the others are random. The step length
    is Barzilai and Borwein's. A step that does not descend is taken back and shortened, so all
    searches advance together and none waits for the host.
    """
    users: Any = UserModel(model, low)
    low, high, seeds = check_search(low, high, seed)
    start = None if start is None else as_float64(start)
    starts = _checks.count("starts", starts)
    settings = GradientDescent(starts, _checks.count("iterations", iterations, 0))
    models = smooth_models(model, low.shape)
    if models and (found := saea_kernels.descend(models, low, high, seeds, start, settings)):
        return Minima(*found)
    own: Any = getattr(model, "value_and_gradient", None)
    is_overridden = getattr(own, "__func__", None) not in (None, Surrogate.value_and_gradient)
    value_and_gradient = partial(Surrogate.value_and_gradient, users)  # by autograd
    if is_overridden or isfunction(own):
        value_and_gradient = own

    def without_nan(x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = value_and_gradient(x)
        return value.where(~value.isnan(), torch.inf), gradient.nan_to_num(0, 0, 0)

    x, value = reference.descend(without_nan, low, high, seeds, start, settings)
    return Minima(reference.fittest(x, value).squeeze(1), value.amin(1))
