"""The value of a formula's tree, by NumPy's rules, on arrays or on tensors."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from saea_torch.formulation.formulas.syntax import REDUCTIONS, Node

MAX_ENTRIES = 10_000_000  # of a value on the way, for one design

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Arithmetic:
    """Called with a tree, it gives the value. `named` gives the value of a name.

    With `like`, a tensor (..., n) of many designs, every value is a tensor that starts with the
    same `lead` dimensions, which a formula does not see.
    """

    def __init__(self, named: Callable[[str], Any], like: Any = None) -> None:
        self.named, self._like = named, like
        self.xp: Any = np
        self.lead = 0
        if like is not None:
            import torch

            self.xp, self.lead = torch, like.ndim - 1

    def __call__(self, node: Node) -> Any:
        match node:
            case Node("number", _, number):
                return self.number(number)
            case Node("name", _, name):
                return self.named(name)
            case Node("list", items):
                return self._stack([self(item) for item in items])
            case Node("**", (base, Node("number", _, exponent))) if exponent != 0:
                return self(base) ** exponent
            case Node("max" | "min" as kind, (Node("list", items),), None):
                # The largest of all entries has one meaning, whatever the shapes of the items.
                extremes = [self(Node(kind, (item,))) for item in items]
                return self._reduce(kind, self._stack(extremes), self.lead)
        return self._apply(node.kind, node.detail, *self._align(*map(self, node.parts)))

    def number(self, value: Any) -> Any:
        if self._like is None:
            return np.asarray(value)
        if isinstance(value, complex):
            return self.xp.complex(self.number(value.real), self.number(value.imag))
        return self._like.new_full((1,) * self.lead, value)

    def is_complex(self, x: Any) -> bool:
        return np.iscomplexobj(x) if self._like is None else x.is_complex()

    def maximum(self, a: Any, b: Any) -> Any:
        return self.xp.maximum(a, b)

    def flat(self, x: Any) -> Any:
        return x.reshape(*x.shape[: self.lead], math.prod(x.shape[self.lead :]))

    def _apply(self, kind: str, detail: Any, x: Any, y: Any = None, z: Any = None) -> Any:
        xp = self.xp
        match kind:
            case "+" | "-" | "*" | "/":
                return _OPERATORS[kind](x, y)
            case "**":  # 1 ** NaN is 1, which would pass over a missing value
                return xp.where(xp.isnan(x) | xp.isnan(y), x + y, x**y)
            case "maximum":
                return self.maximum(self._real(x), self._real(y))
            case "minimum":
                return -self._apply("maximum", None, -x, -y)
            case "clip":
                return self._apply("minimum", None, self._apply("maximum", None, x, y), z)
            case "negative":
                return -x
            case "abs" if not self.is_complex(x):
                return self.maximum(x, -x) + 0.0  # -0.0 + 0.0 is 0.0
            case "imag" if not self.is_complex(x):
                return xp.where(xp.isnan(x), x, 0.0)
            case "diff":
                before = (slice(None),) * self._along(x, detail)[1]
                return x[(*before, slice(1, None))] - x[(*before, slice(-1))]
            case "cumsum":
                return xp.cumsum(*self._along(x, detail))
            case "index":
                return self._index(x, detail)
        if kind in REDUCTIONS:
            return self._reduce(kind, *self._along(x, detail))
        return getattr(xp, kind)(x)

    def _align(self, *values: Any) -> list[Any]:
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

    def _reduce(self, kind: str, x: Any, axis: int) -> Any:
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

    def _stack(self, items: list[Any]) -> Any:
        if len(shapes := list(dict.fromkeys(tuple(x.shape[self.lead :]) for x in items))) > 1:
            raise ValueError(
                f"the items of a list must have one shape, but have {shapes[0]} and {shapes[1]}. "
                "Reduce each array first, as in [a, sum(b)]"
            )
        shape = np.broadcast_shapes(*(x.shape for x in self._align(*items)))
        return self.xp.stack([self.xp.broadcast_to(x, shape) for x in items], self.lead)

    def _index(self, x: Any, indices: tuple[Any, ...]) -> Any:
        axis = self.lead
        for index in indices:
            if index is not None and axis == x.ndim:
                raise ValueError("it has more indices than its value has dimensions")
            if isinstance(index, slice) and (index.step or 1) < 0:  # torch has no such slices
                index = list(range(x.shape[axis])[index])
            x = x[(slice(None),) * axis + (index,)]
            axis += 0 if isinstance(index, int) else 1
        return x
