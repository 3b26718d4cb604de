"""A weighted average of surrogates."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from saea_torch.surrogates.base import Surrogate, fit_with_gradients, training_data


class Ensemble(Surrogate):
    """Surrogates averaged with weights in proportion to 1 / (held-out error)².

    The members are fitted without every 17th point, and their errors are measured on those.
    That is Lim et al.'s share at 30 variables. Small training sets hold out two points, and with
    nothing to hold out the weights are equal.
    """

    weights: Tensor  # (members, ..., 1)

    def __init__(self, members: Iterable[Surrogate]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)
        if len(self.members) < 2:
            raise ValueError(f"An ensemble needs at least 2 members, got {len(self.members)}.")
        self._declare("weights")

    def fit(self, x: Any, y: Any, mask: Any = None) -> Self:
        x, y, mask = training_data(x, y, mask)
        stride = min(17, max(2, x.shape[-2] // 2))
        held_out = (mask.cumsum(-1) % stride == 0) & (mask > 0)
        rows = held_out.to(x.dtype).topk(x.shape[-2] // stride).indices
        test_x, test_y = x.take_along_dim(rows.unsqueeze(-1), -2), y.gather(-1, rows)
        members = [
            fit_with_gradients(member, x, y, (mask > 0) & ~held_out) for member in self.members
        ]
        residuals = torch.stack([member(test_x).detach() - test_y for member in members])
        errors = (residuals * held_out.gather(-1, rows)).norm(dim=-1, keepdim=True)
        self.weights = (-2 * (errors + torch.finfo(x.dtype).tiny).log()).softmax(0)
        return self

    def forward(self, x: Any) -> Tensor:
        """Predict at x (..., m, d). Returns (..., m)."""
        values = torch.stack([member(x) for member in self.members], -1)
        return (values * self.weights.movedim(0, -1)).sum(-1).to(values.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(m.value_and_gradient(x) for m in self.members), strict=True)
        weights = self.weights.movedim(0, -1)
        value = (torch.stack(values, -1) * weights).sum(-1)
        return value, (torch.stack(gradients, -1) * weights.unsqueeze(-2)).sum(-1)
