"""The maxima within a formula. A step's subproblem takes them as rows, and so sees each kink."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Kink(NamedTuple):
    """The largest of the rows if `is_maximum`, and otherwise the larger of each row and 0."""

    rows: Tensor  # (b, p, n)
    gradient_probe: Tensor  # (b, p, 1 or n): zeros added to its value, whose gradient is its weight
    is_maximum: bool


def call_on_the_host(
    function: Callable[[Any], Tensor], given: Mapping[str, Tensor], kinks: list[Kink]
) -> Tensor:
    """A user's formula of one design, for values (b, p, ...). Its kinks are added to the list.

    It runs on the host, as it does for the history, since any tensors of its own are there.
    """
    first = next(iter(given.values()))
    lead, device = first.shape[:2], first.device
    inputs = {name: values.flatten(0, 1).cpu() for name, values in given.items()}
    if not any(values.requires_grad for values in given.values()):
        return torch.func.vmap(function)(inputs).unflatten(0, lead).to(device)

    with torch.no_grad(), _Tracer(None) as trial:  # shows the size of each kink
        function({name: values[0].detach() for name, values in inputs.items()})
    sizes = [1 if is_maximum else len(rows) for rows, is_maximum in trial.found]
    probes = [first.real.new_zeros(*lead, size).requires_grad_() for size in sizes]

    def traced(design: Any, probes: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        with _Tracer(probes) as tracer:
            return function(design), [rows for rows, _ in tracer.found]

    value, found = torch.func.vmap(traced)(inputs, [own.flatten(0, 1).cpu() for own in probes])
    for rows, probe, (_, is_maximum) in zip(found, probes, trial.found, strict=True):
        kinks.append(Kink(rows.unflatten(0, lead).to(device), probe, is_maximum))
    return value.unflatten(0, lead).to(device)


class _Tracer(TorchFunctionMode):
    """Notes the rows of each abs, maximum, minimum, clamp, relu, and max or min of all entries."""

    def __init__(self, probes: list[Tensor] | None) -> None:
        super().__init__()
        self._probes = probes
        self.found: list[tuple[Tensor, bool]] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        value, name = function(*args, **kwargs), getattr(function, "__name__", "")
        if not (args and _is_real(args[0]) and _is_real(value)):
            return value
        x, others = args[0], [*args[1:], *kwargs.values()]
        sign = -1 if name in ("min", "amin", "minimum", "clamp_max") else 1
        if name in ("max", "min", "amax", "amin") and not others:
            return value + sign * self._probe(sign * x, True)
        if name in ("abs", "__abs__"):  # |x| = -x + max(2 x, 0)
            return value + self._probe(2 * x, False)
        if name == "relu":
            return value + self._probe(x, False)
        is_of_two = name in ("max", "min") and _is_real(others[0])
        if is_of_two or name in ("maximum", "minimum", "clamp_min", "clamp_max"):
            return value + sign * self._probe(sign * (x - others[0]), False)
        if name in ("clamp", "clip"):
            bounds = dict(zip(("min", "max"), args[1:], strict=False)) | kwargs
            for side, sign in (("min", 1), ("max", -1)):
                if bounds.get(side) is not None:
                    value = value + sign * self._probe(sign * (x - bounds[side]), False)
        return value

    def _probe(self, rows: Tensor, is_maximum: bool) -> Tensor | float:
        self.found.append((rows.flatten(), is_maximum))
        if self._probes is None:
            return 0.0
        return self._probes[len(self.found) - 1].view(() if is_maximum else rows.shape)


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()
