"""The value of a formula's tree, by NumPy's rules, on arrays or on tensors."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from saea_torch.formulation.formulas.syntax import ELEMENTWISE, REDUCTIONS, Node

MAX_ENTRIES = 10_000_000  # of a value on the way, for one design

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Arithmetic:
    """Every value starts with `lead` dimensions of designs, which a formula does not see."""

    xp: Any = np
    lead = 0

    def __init__(self, named: Callable[[str], Any]) -> None:
        self.named = named

    def __call__(self, node: Node) -> Any:
        kind, parts, detail = node
        if kind in ("number", "name"):
            return self.number(detail) if kind == "number" else self.named(detail)
        if kind == "**" and parts[1].kind == "number" and parts[1].detail != 0:
            return self(parts[0]) ** parts[1].detail
        if kind in ("max", "min") and parts[0].kind == "list" and detail is None:
            # The largest of all entries has one meaning, whatever the shapes of the items.
            extremes = [self(Node(kind, (item,))) for item in parts[0].parts]
            return self._reduced(kind, self._list(extremes), self.lead)
        if kind == "list":
            return self._list([self(part) for part in parts])
        values = self.aligned(*map(self, parts))
        if kind in _OPERATORS:
            return _OPERATORS[kind](*values)
        if kind in ELEMENTWISE and kind not in ("abs", "imag"):
            return getattr(self.xp, kind)(*values)
        if kind in REDUCTIONS:
            return self._reduced(kind, *self._along(values[0], detail))
        method = getattr(self, "_" + {"**": "power"}.get(kind, kind))
        return method(*values) if detail is None else method(*values, detail)

    def number(self, value: Any) -> Any:
        return np.asarray(value)

    def is_complex(self, x: Any) -> bool:
        return bool(np.iscomplexobj(x))

    def maximum(self, a: Any, b: Any) -> Any:
        return self.xp.maximum(a, b)

    def flat(self, x: Any) -> Any:
        return x.reshape(*x.shape[: self.lead], math.prod(x.shape[self.lead :]))

    def aligned(self, *values: Any) -> list[Any]:
        """With as many dimensions each, so that they broadcast as one design's would."""
        lead, most = self.lead, max(x.ndim for x in values)
        values = tuple(x[(slice(None),) * lead + (None,) * (most - x.ndim)] for x in values)
        shapes = [tuple(x.shape[lead:]) for x in values]
        try:
            size = math.prod(np.broadcast_shapes(*shapes))
        except ValueError:
            raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not match") from None
        if size * len(values) > MAX_ENTRIES:
            raise ValueError(f"a value in it would have over {MAX_ENTRIES:,} entries")
        return list(values)

    def _along(self, x: Any, axis: int | None) -> tuple[Any, int]:
        if axis is None:
            return self.flat(x), -1
        if not -(own := x.ndim - self.lead) <= axis < own:
            raise ValueError(f"a value of shape {tuple(x.shape[self.lead :])} has no axis {axis}")
        return x, self.lead + axis % own

    def _reduced(self, kind: str, x: Any, axis: int) -> Any:
        if x.shape[axis] == 0:
            raise ValueError(f"it takes the {kind} of no entries")
        if kind == "std":
            gaps = self.xp.abs(x - x.mean(axis, keepdims=True))
            return self.xp.sqrt((gaps * gaps).mean(axis))
        if kind in ("max", "min"):
            return getattr(self.xp, "a" + kind)(self._real(x), axis)
        return getattr(x, kind)(axis)

    def _real(self, x: Any) -> Any:
        if self.is_complex(x):
            raise ValueError("complex numbers have no order. Take their abs, real or imag first")
        return x

    def _abs(self, x: Any) -> Any:
        if self.is_complex(x):
            return self.xp.abs(x)
        return self.maximum(x, -x) + 0.0  # -0.0 + 0.0 is 0.0

    def _imag(self, x: Any) -> Any:
        return x.imag if self.is_complex(x) else self.xp.where(self.xp.isnan(x), x, 0.0)

    def _negative(self, x: Any) -> Any:
        return -x

    def _power(self, a: Any, b: Any) -> Any:
        return self.xp.where(self.xp.isnan(a) | self.xp.isnan(b), a + b, a**b)  # 1 ** NaN is 1

    def _maximum(self, a: Any, b: Any) -> Any:
        return self.maximum(self._real(a), self._real(b))

    def _minimum(self, a: Any, b: Any) -> Any:
        return -self._maximum(-a, -b)

    def _clip(self, x: Any, low: Any, high: Any) -> Any:
        return self._minimum(self._maximum(x, low), high)

    def _list(self, items: list[Any]) -> Any:
        if len(shapes := list(dict.fromkeys(tuple(x.shape[self.lead :]) for x in items))) > 1:
            raise ValueError(
                f"the items of a list must have one shape, but have {shapes[0]} and {shapes[1]}. "
                "Reduce each array first, as in [a, sum(b)]"
            )
        shape = np.broadcast_shapes(*(x.shape for x in self.aligned(*items)))
        return self.xp.stack([self.xp.broadcast_to(x, shape) for x in items], self.lead)

    def _diff(self, x: Any, axis: int) -> Any:
        before = (slice(None),) * self._along(x, axis)[1]
        return x[(*before, slice(1, None))] - x[(*before, slice(-1))]

    def _cumsum(self, x: Any, axis: int | None = None) -> Any:
        return self.xp.cumsum(*self._along(x, axis))

    def _index(self, x: Any, indices: tuple[Any, ...]) -> Any:
        axis = self.lead
        for index in indices:
            if index is not None and axis == x.ndim:
                raise ValueError("it has more indices than its value has dimensions")
            if isinstance(index, slice) and (index.step or 1) < 0:  # torch has no such slices
                index = list(range(x.shape[axis])[index])
            x, axis = x[(*(slice(None),) * axis, index)], axis + (not isinstance(index, int))
        return x
