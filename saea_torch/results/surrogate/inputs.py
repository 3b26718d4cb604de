"""A surrogate's inputs, which are a design, its uncertain inputs and a case, as features."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch import _checks
from saea_torch._device import as_float64
from saea_torch.formulation.variables.kinds import value_of
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History
from saea_torch.results.table import columns_of

_WIDE = 10  # a positive setting that varies by this factor goes on a log scale


class ModelInputs(NamedTuple):
    space: Space  # the design's variables, and then the uncertain inputs
    answer: list[float] | None  # the design; a front has none
    medians: Mapping[str, float]  # of the uncertain inputs
    cases: Mapping[str, list[float]]  # the features of each
    other_names: tuple[str, ...]  # of the run's table, which a point may bring along
    settings: Mapping[str, Mapping[str, float | str]]  # of each case

    @classmethod
    def of(cls, history: History, best: np.ndarray) -> "ModelInputs":
        answer = best.tolist() if best.ndim == 1 and not np.isnan(best).all() else None
        other_names = (*columns_of(history, with_ids=True), *(history.outputs or ()))
        if (variation := history.variation) is None:
            return cls(history._space(), answer, {}, {}, other_names, {})
        space = first_variables(variation, variation.first_setting)
        cases = variation.cases
        settings = {
            case: {name: plain_setting(value) for name, value in own.items()}
            for case, own in cases.items()
        }
        return cls(space, answer, variation.medians, _case_features(cases), other_names, settings)

    @property
    def design_size(self) -> int:
        return len(self.space.names) - len(self.medians)

    @property
    def defaults(self) -> dict[str, Any]:
        """The answer and the medians, by name. An entry of an array has a name of its own."""
        each = zip(self.space.names, self.space.variables, self.answer or [], strict=False)
        answer = {name: value_of(variable, x) for name, variable, x in each if not math.isnan(x)}
        return {**answer, **self.medians}

    @property
    def wide_ratios(self) -> Tensor:
        """(f,): high / low - 1 of each feature that may be better on a log scale, or else 0."""
        space = self.space
        ratios = space.wide_ratios()[~(space.categorical | space.periodic)[space.free]]
        any_case = next(iter(self.cases), None)
        count = self.features(as_float64(space.middle[None]), any_case).shape[1]
        return as_float64(np.pad(ratios, (0, count - len(ratios))))

    def features(self, x: Tensor, case: str | None) -> Tensor:
        """(p, f), of the points x (p, D) in one case."""
        z = _features(self.space, x)
        if (name := self.case_named(case)) is None:
            return z
        return torch.cat([z, z.new_tensor(self.cases[name]).expand(len(z), -1)], 1)

    def design_features(self, designs: np.ndarray, case: str | None) -> Tensor:
        """(p, f), with the uncertain inputs at their medians."""
        return self.features(self.with_medians(as_float64(designs)), case)

    def points_and_features(self, history: History) -> tuple[np.ndarray, Tensor]:
        """(n, D) and (n, f). They are NaN where a label or a case is no longer the problem's."""
        space = self.space
        x = space.canonical(history._widened().x[:, : len(space.names)])
        x = np.where(space.categorical & (x < 0), np.nan, x)
        z = _features(space, as_float64(x))
        if self.cases:
            unknown = [np.nan] * len(next(iter(self.cases.values())))
            settings = [self.cases.get(name, unknown) for name in history.case]
            z = torch.cat([z, as_float64(settings).reshape(len(z), len(unknown))], 1)
        return x, z.masked_fill_(torch.from_numpy(np.isnan(x).any(1, keepdims=True)), np.nan)

    def with_medians(self, x: Tensor) -> Tensor:
        """Points (..., D). Those that are only designs get the uncertain inputs' medians."""
        if x.shape[-1:] == (len(self.space.names),):
            return x
        if x.shape[-1:] != (self.design_size,):
            raise ValueError(f"x must have shape (..., {self.design_size}), got {tuple(x.shape)}.")
        medians = x.new_tensor([*self.medians.values()])
        return torch.cat([x, medians.expand(*x.shape[:-1], -1)], -1)

    def case_named(self, case: str | None) -> str | None:
        """The case that is meant, or None if the run has no cases."""
        if case is None:
            if len(self.cases) > 1:
                raise ValueError(f"Say which case, by case=. They are: {', '.join(self.cases)}.")
            return next(iter(self.cases), None)
        if not self.cases:
            raise ValueError(f"The run has no cases, so it has none named {case!r}.")
        if not isinstance(case, str) or case not in self.cases:
            raise ValueError(_checks.unknown("case", case, self.cases))
        return case


def first_variables(space: Space, count: int) -> Space:
    return Space(dict(zip(space.names[:count], space.variables, strict=False)))


def plain_setting(value: Any) -> float | str:
    return float(value) if isinstance(value, numbers.Real) else str(value)


def absent(space: Space, x: Tensor) -> Tensor:
    """`Space.absent`, for a tensor (p, D) that may be differentiated."""
    columns = [torch.zeros_like(x[:, 0], dtype=torch.bool)] * x.shape[1]
    for j, choice, labels in space.conditions:
        is_chosen = (x[:, choice, None].round() == x.new_tensor(labels)).any(1)
        columns[j] = columns[j] | columns[choice] | ~is_chosen
    return torch.stack(columns, 1)


def _features(space: Space, x: Tensor) -> Tensor:
    """(p, D) -> (p, f): the cube around 0, with two columns for an angle and one for each label."""
    if space.conditions:
        x = x.where(~absent(space, x), x.new_tensor(space.middle))
    scaled = x
    if space.ranked:
        columns = list(x.unbind(1))
        for j, knots in space.ranked.items():
            values, ranks = map(x.new_tensor, knots)
            shares = ((x[:, j, None] - values[:-1]) / values.diff()).clamp(0, 1)
            columns[j] = ranks[0] + shares @ ranks.diff()
        scaled = torch.stack(columns, 1)
    if space.logarithmic.any():
        scaled = scaled.clamp_min(1e-300).log().where(x.new_tensor(space.logarithmic) > 0, scaled)
    free = scaled if space.free.all() else scaled[:, space.free]
    unit = (free - x.new_tensor(space.origin)) / x.new_tensor(space.width) - 0.5
    if not (is_special := (space.categorical | space.periodic)[space.free]).any():
        return unit
    choices = np.flatnonzero(space.categorical & space.free)
    one_hot = [(x[:, j, None] == x.new_tensor(np.arange(space.levels[j]))) / 2 for j in choices]
    angles = 4 * torch.pi * unit[:, space.periodic[space.free]]  # the cube has two turns
    return torch.cat([unit[:, ~is_special], angles.cos() / 4, angles.sin() / 4, *one_hot], 1)


def _case_features(cases: Mapping[str, Mapping[str, Any]]) -> dict[str, list[float]]:
    """A case enters by its settings, so one that was seldom simulated learns from its like."""
    columns = [np.zeros((len(cases), 0))]
    for name in dict.fromkeys(name for settings in cases.values() for name in settings):
        values = [settings.get(name) for settings in cases.values()]
        labels = list(map(repr, values))
        if len(set(labels)) == 1:
            continue
        if all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
            column = np.array(values, dtype=float)
            column = np.log(column) if 0 < _WIDE * column.min() < column.max() else column
            columns.append((column - column.min()) / (np.ptp(column) or 1) - 0.5)
        else:
            columns.append((np.array(labels)[:, None] == np.unique(labels)) / 2)
    return dict(zip(cases, np.column_stack(columns).tolist(), strict=True))
