"""From what users write, in `outputs` or as counts, to a tuple of `Output`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief, number_array, real_array
from saea_torch.formulation.outputs.alignment import Mismatch, align, labelled, labels_of
from saea_torch.formulation.outputs.output import (
    FIT,
    LIMIT,
    MAXIMIZE,
    MINIMIZE,
    TRACK,
    Output,
    as_tuples,
)

_SPELLINGS = {"minimise": MINIMIZE, "maximise": MAXIMIZE, "min": MINIMIZE, "max": MAXIMIZE}


@dataclass(frozen=True)
class Limit:
    """An output must be at least `min` and at most `max`, or else equal to `equals`.

    On an array it holds for each entry. Its ends may then be arrays too, which are infinite where
    there is no limit.

    Args:
        tolerance: How near to `equals`, in the output's own units. By default it follows the
            output's size, as `equality_tolerance` does.
    """

    _: KW_ONLY
    min: Any = None
    max: Any = None
    equals: Any = None
    tolerance: float | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """An output is a series of values, which should match `measured` by least squares.

    If the output has the shape of the data, or either is flat, they are paired entry by entry. An
    output with the same axes in another order is transposed first. Two pandas objects are paired by
    label, and the output may have labels that the data lack; use `.to_numpy()` to pair them by
    position. Anything else stops the run at its first evaluation, which is kept.

    Args:
        measured: The data, which may be a matrix. Of complex data, both parts are fitted. A NaN in
            them is left out.
        sigma: Their standard deviation, as a number or an array. Without it, the standard errors
            of the fit are scaled by its residuals.
    """

    measured: Any
    sigma: Any = None


class OutputSpec(NamedTuple):
    """A spec, with what a problem file says besides."""

    spec: Any
    size: int | None = None
    unit: str = ""


def read_outputs(stated: Any) -> tuple[Output, ...]:
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
        raise TypeError(f"outputs must be a dict by name, got {brief(stated)}.")
    outputs = tuple(_output(name, spec) for name, spec in stated.items())
    roles = {output.role for output in outputs}
    if not roles - {TRACK}:
        raise ValueError("outputs needs one to minimize or maximize, a Limit or a Fit.")
    if FIT in roles and roles & {MINIMIZE, MAXIMIZE}:
        raise ValueError(
            "A Fit is the objective, so no other output can be minimized or maximized."
        )
    if len({bool(output.sigma) for output in outputs if output.role == FIT}) > 1:
        raise ValueError(
            "Give sigma to every Fit or to none, as it weighs them against each other."
        )
    return outputs


def numbered_outputs(
    maximised: Sequence[bool] = (False,),
    constraints: int = 0,
    equalities: int = 0,
    tolerance: float | None = None,
    residuals: int = 0,
) -> tuple[Output, ...]:
    """Those of a function that returns numbers: its objectives or residuals, then constraints."""
    names = ["y"] if len(maximised) == 1 else [f"y{k}" for k in range(len(maximised))]
    roles = [MAXIMIZE if is_maximised else MINIMIZE for is_maximised in maximised]
    first = [Output("residual", FIT, size=residuals)] if residuals else map(Output, names, roles)
    at_most_zero = Output("", LIMIT, max=0.0)
    zero = Output("", LIMIT, equals=0.0, tolerance=tolerance)
    limits = [at_most_zero] * (constraints - equalities) + [zero] * equalities
    return *first, *(limit._replace(name=f"g{k}") for k, limit in enumerate(limits))


def _output(name: str, spec: Any) -> Output:
    if isinstance(spec, OutputSpec):
        size = None if spec.size is None else _checks.count(f"The size of {name}", spec.size)
        return _output(name, spec.spec)._replace(size=size, unit=str(spec.unit))
    if isinstance(spec, Limit):
        return _limit(name, spec)
    if isinstance(spec, Fit):
        return _fit(name, spec)
    if not isinstance(spec, str):
        raise TypeError(
            f"The output {name} must be 'minimize', 'maximize', 'track', a Limit or a Fit; "
            f"got {brief(spec)}."
        )
    spec = _SPELLINGS.get(spec.lower(), spec)
    return Output(name, _checks.choice(f"goal of {name}", spec, [MINIMIZE, MAXIMIZE, TRACK]))


def _limit(name: str, limit: Limit) -> Output:
    ends = {}
    for key, no_limit in ("min", -math.inf), ("max", math.inf), ("equals", math.nan):
        if (end := getattr(limit, key)) is None:
            continue
        if np.ndim(end) == 0:
            _checks.number(f"The {key} of {name}", end, -math.inf, math.inf)
        end = real_array(end, f"The {key} of {name}")
        if not (np.isfinite(end) | (end == no_limit)).all():
            hint = " For no limit, write an infinity." if end.ndim else ""
            raise ValueError(
                f"The Limit of {name} can never be met: {key} = {brief(end.tolist())}.{hint}"
            )
        if (end != no_limit).any():
            ends[key] = end
    if set(ends) not in ({"min"}, {"max"}, {"min", "max"}, {"equals"}):
        raise ValueError(f"The Limit of {name} needs min, max or both, or else equals.")
    if len(shapes := {end.shape for end in ends.values()} - {()}) > 1:
        raise ValueError(f"The min and max of {name} have different shapes: {shapes}.")
    if len(ends) == 2 and (ends["min"] >= ends["max"]).any():
        raise ValueError(f"The min of {name} must be below its max. For one value, use equals.")
    if (tolerance := limit.tolerance) is not None:
        if "equals" not in ends:
            raise ValueError(f"The tolerance of {name} needs equals.")
        if (tolerance := _checks.positive(f"The tolerance of {name}", tolerance)) == math.inf:
            raise ValueError(f"The tolerance of {name} must be finite.")
    as_fields = {key: as_tuples(end.tolist()) for key, end in ends.items()}
    return Output(name, LIMIT, tolerance=tolerance, **as_fields)


def _fit(name: str, fit: Fit) -> Output:
    data = number_array(fit.measured, f"The measured values of {name}")
    is_left_out = np.isnan(data)
    if is_left_out.all() or np.isinf(data).any():
        raise ValueError(f"The measured values of {name} must be finite or NaN, and not all NaN.")
    output = Output(
        name,
        FIT,
        data=tuple(np.where(is_left_out, None, data.real).ravel().tolist()),  # type: ignore[call-overload]
        data_shape=data.shape if data.squeeze().ndim > 1 else (),
        labels=labels_of(fit.measured),
        imaginary=tuple(np.nan_to_num(data.imag).ravel().tolist()) if np.iscomplexobj(data) else (),
    )
    if fit.sigma is None:
        return output
    sigma = real_array(fit.sigma, f"The sigma of {name}")
    if output.labels and labels_of(fit.sigma):
        try:
            sigma = align(labelled(sigma, labels_of(fit.sigma)), data, output.labels)
        except Mismatch as cause:
            raise ValueError(f"The sigma of {name} {cause}") from None
    if sigma.shape not in ((), data.shape):
        raise ValueError(f"The sigma of {name} has shape {sigma.shape}, and its data {data.shape}.")
    sigma = np.where(is_left_out, 1, sigma)
    if not ((sigma > 0) & np.isfinite(sigma)).all():
        raise ValueError(f"The sigma of {name} must be finite and above 0.")
    return output._replace(sigma=tuple(sigma.ravel().tolist()))
