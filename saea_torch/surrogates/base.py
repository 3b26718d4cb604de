"""What all surrogates share: checked inputs, batch shapes, scaling and saving."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from saea_torch._device import as_float64
from saea_torch.surrogates.queries import Predict, predict_in_chunks

_FORM = "form"  # the key in a state dict


class Fitted(nn.Module):
    """A module whose buffers come from a fit, and take their shapes from its data."""

    def _form(self) -> str:
        """What a saved state must agree on, as its tensors do not show it."""
        return ""

    def _take_form(self, form: str) -> None:
        if form != self._form():
            raise RuntimeError(f"The state is of {form}, but this is {self._form()}.")

    def _declare(self, *names: str) -> None:
        """Buffers that are empty until a fit."""
        empty = torch.empty(0, device="cpu", dtype=torch.float64)
        self._buffers.update(dict.fromkeys(names, empty))

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(state, prefix, *args)
        if form := self._form().encode():
            state[prefix + _FORM] = torch.tensor(list(form), device="cpu", dtype=torch.uint8)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if (saved := state.pop(prefix + _FORM, None)) is not None:
            self._take_form(bytes(saved.tolist()).decode())
        for name, old in self._buffers.items():
            if old is not None and (saved := state.get(prefix + name)) is not None:
                device = old.device if old.numel() else saved.device
                self._buffers[name] = torch.empty_like(saved, device=device)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """A fit's weights nearly cancel, so they stay in float64. Predictions follow the query."""
        is_ours = type(self).__module__.startswith("saea_torch.")
        if not (is_ours or isinstance(self, ScaledSurrogate)):
            return super()._apply(fn, recurse)
        held = {
            name: t
            for name, t in self._buffers.items()
            if t is not None and t.dtype == torch.float64
        }
        super()._apply(fn, recurse)
        for name, old in held.items():
            if (new := self.get_buffer(name)).dtype != old.dtype:
                self._buffers[name] = old if new.device.type == "mps" else old.to(new.device)
        return self


class Surrogate(Fitted):
    """A batch of regression models. Subclass it, or match `fit` and `forward`, to add your own."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that predicts in its own way must not inherit its parent's gradient."""
        super().__init_subclass__(**options)
        defined = vars(cls).keys()
        if defined & {"forward", "_predict_scaled"} and "value_and_gradient" not in defined:
            cls.value_and_gradient = Surrogate.value_and_gradient  # type: ignore[method-assign]

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        """Fit to x (..., n, d) and y (..., n).

        For training sets of unequal size, pad them, and let `mask` (..., n) mark the real points.
        """
        raise TypeError(f"{type(self).__name__} must define fit(x, y).")

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions (..., m) and their gradients (..., m, d)."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def fit_with_gradients(model: Any, *data: Any) -> Any:
    """A user's model may learn by gradients, which are off within a method."""
    with torch.enable_grad():
        return model.fit(*data) or model


class ScaledSurrogate(Surrogate):
    """A surrogate that works on inputs in the unit ball and on standardised outputs.

    It fits in float64, on the device of the data, and predicts in the dtype of the query.
    """

    x_mean: Tensor  # (..., 1, d)
    x_scale: Tensor  # (..., 1, 1) or (..., 1, d)
    y_mean: Tensor  # (..., 1), or (..., 1, k) when y had an output dimension
    y_scale: Tensor
    _several_outputs = False

    def __init__(self, *fitted: str) -> None:
        super().__init__()
        self._fitted = fitted
        self._declare("x_mean", "x_scale", "y_mean", "y_scale", *fitted)

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        x, y, mask = training_data(x, y, mask, self._several_outputs)
        batch = x.shape[:-2]
        count, dim = x.shape[-2:]
        columns = y.reshape(*batch, count, -1)
        share = (mask / mask.sum(-1, keepdim=True)).unsqueeze(-2)  # (..., 1, n), sums to 1
        x_mean, y_mean = share @ x, share @ columns
        if not (x_mean.isfinite().all() & y_mean.isfinite().all()):
            raise ValueError("Each model needs at least one point, and finite x and y.")
        x = (x - x_mean).mul_(mask.unsqueeze(-1))
        columns = (columns - y_mean).mul_(mask.unsqueeze(-1))
        x_scale = one_for_zero(self._input_scale(x, share))
        y_scale = one_for_zero(columns.abs().amax(-2, keepdim=True))
        tensors = self._fit_scaled(
            x.div_(x_scale).reshape(-1, count, dim),
            (columns / y_scale).reshape(-1, *columns.shape[-2:]),
            mask.reshape(-1, count),
            x_scale.reshape(-1, x_scale.shape[-1]),
        )
        for name, tensor in zip(self._fitted, tensors, strict=True):
            setattr(self, name, tensor.reshape(batch + tensor.shape[1:]))
        self.x_mean, self.x_scale = x_mean, x_scale
        if y.ndim == mask.ndim:
            y_mean, y_scale = y_mean.squeeze(-1), y_scale.squeeze(-1)
        self.y_mean, self.y_scale = y_mean, y_scale
        return self

    def forward(self, x: Any) -> Tensor:
        """Predict at x (..., m, d). Returns (..., m), or (..., m, k) for several outputs."""
        x = self._query(x)
        (y,) = self._in_chunks(lambda scaled: [self._unscale(self._predict_scaled(scaled))], x)
        return y.to(x.dtype)

    def _in_chunks(self, predict: Predict, x: Tensor) -> Sequence[Tensor]:
        """`predict` of the scaled query."""
        batch, entries = self.x_mean.shape[:-2], self._entries_per_point()
        return predict_in_chunks(lambda chunk: predict(self._scale(chunk)), x, batch, entries)

    def _entries_per_point(self) -> int:
        """In the largest tensor that one model needs to predict one point."""
        return self.x_mean.shape[-1]

    def _input_scale(self, centred: Tensor, share: Tensor) -> Tensor:
        return torch.linalg.vector_norm(centred, dim=-1, keepdim=True).amax(-2, keepdim=True)

    def _fit_scaled(self, x: Tensor, y: Tensor, mask: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
        """The fitted tensors, from x (b, n, d), y (b, n, k), mask (b, n) and x's scale (b, 1)."""
        raise TypeError(f"{type(self).__name__} must define _fit_scaled.")

    def _predict_scaled(self, x: Tensor) -> Tensor:
        """(..., m, d) -> (..., m, k)."""
        raise TypeError(f"{type(self).__name__} must define _predict_scaled.")

    def _query(self, x: Any) -> Tensor:
        if self.x_mean.numel() == 0:
            raise RuntimeError(f"Call {type(self).__name__}.fit(x, y) before predicting.")
        if not isinstance(x, Tensor) or not x.is_floating_point() or x.is_mps:
            x = as_float64(x, self.x_mean.device)
        if x.ndim < 2 or x.shape[-1] != self.x_mean.shape[-1]:
            raise ValueError(
                f"Expected a query of shape (..., m, {self.x_mean.shape[-1]}), "
                f"got {tuple(x.shape)}."
            )
        return x

    def _scale(self, x: Tensor) -> Tensor:
        return (x.to(self.x_mean.dtype) - self.x_mean) / self.x_scale

    def _unscale(self, y: Tensor) -> Tensor:
        return torch.addcmul(self.y_mean, self.y_scale, self._as_columns(y))

    @property
    def _has_columns(self) -> bool:
        """Whether the training values had a last dimension of outputs."""
        return self.y_mean.ndim == self.x_mean.ndim

    def _as_columns(self, y: Tensor) -> Tensor:
        """(..., m, k), without the last dimension if the training values had none."""
        return y if self._has_columns else y.squeeze(-1)


def one_for_zero(scale: Tensor) -> Tensor:
    return scale.masked_fill(scale == 0, 1)


def training_data(
    x: Any, y: Any, mask: Any, several_outputs: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Checked float64 tensors. The mask is 1 or 0, and the padding is zero."""
    x = as_float64(x).detach()
    y = as_float64(y, x.device).detach()
    if x.ndim < 2 or x.numel() == 0:
        raise ValueError(f"Expected x of shape (..., n, d), none of them 0, got {tuple(x.shape)}.")
    rows = x.shape[:-1]
    if y.shape != rows and not (several_outputs and y.shape[:-1] == rows):
        outputs = ", with or without a last dimension of outputs" if several_outputs else ""
        raise ValueError(
            f"For x of shape {tuple(x.shape)}, y must have shape {tuple(rows)}{outputs}; "
            f"got {tuple(y.shape)}."
        )
    if mask is None:
        return x, y, x.new_ones(rows)
    mask = torch.as_tensor(mask, device=x.device, dtype=torch.bool)
    if mask.shape != rows:
        raise ValueError(f"mask must have shape {tuple(rows)}, got {tuple(mask.shape)}.")
    y = y.where(mask if y.shape == rows else mask.unsqueeze(-1), 0.0)
    return x.where(mask.unsqueeze(-1), 0.0), y, mask.to(torch.float64)
