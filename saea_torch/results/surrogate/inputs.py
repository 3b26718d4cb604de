"""What a model of a run is asked about: a design, its uncertain inputs, and a case."""

import difflib
import math
import numbers
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch import _checks, _notices
from saea_torch._arrays import brief
from saea_torch.formulation.variables.kinds import Choice, index_of, value_of
from saea_torch.formulation.variables.points import is_a_batch, read_points
from saea_torch.formulation.variables.space import Space
from saea_torch.results.history import History
from saea_torch.storage import codec

_WIDE = 10  # a positive setting that varies by this factor goes on a log scale
_NAMED = 3  # variables in a warning


class ModelInputs(NamedTuple):
    space: Space  # the design's variables, and then the uncertain inputs
    answer: list[float] | None = None  # the design; a front has none
    medians: Mapping[str, float] = {}  # of the uncertain inputs
    cases: Mapping[str, list[float]] = {}  # the features of each
    other_names: tuple[str, ...] = ()  # of the run's table, which a point may bring along
    settings: Mapping[str, Mapping[str, float | str]] = {}  # of each case

    @classmethod
    def of(cls, history: History, best: np.ndarray) -> "ModelInputs":
        variation, space = history.variation, history._space()
        if variation is not None:
            variables = zip(variation.names, variation.variables, strict=True)
            space = Space(dict(list(variables)[: variation.first_setting]))
        cases = variation.cases if variation else {}
        has_an_answer = best.ndim == 1 and not np.isnan(best).all()
        return cls(
            space,
            best.tolist() if has_an_answer else None,
            variation.medians if variation else {},
            _case_features(cases),
            (*history._columns(with_ids=True), *(history.outputs or ())),
            {name: {k: _plain(v) for k, v in own.items()} for name, own in cases.items()},
        )

    def as_data(self, literals: bool = True) -> dict[str, Any]:
        """For JSON. The keys are in users' files, and must never change."""
        return {
            "space": codec.space_data(self.space, literals),
            "answer": self.answer,
            "medians": self.medians,
            "cases": self.cases,
            "other_names": self.other_names,
            "settings": self.settings,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any], literals: bool = True) -> "ModelInputs":
        return cls(
            codec.space_from(data["space"], literals),
            data.get("answer"),
            data.get("medians", {}),
            data.get("cases", {}),
            tuple(data.get("other_names", ())),
            data.get("settings", {}),
        )

    @property
    def wide_ratios(self) -> Tensor:
        """(f,): high / low - 1 of each feature that may be better on a log scale, or else 0."""
        space = self.space
        ratios = space.wide_ratios()[~(space.categorical | space.periodic)[space.free]]
        count = self.features(tensor(space.middle[None]), next(iter(self.cases), None)).shape[1]
        return tensor(np.pad(ratios, (0, count - len(ratios))))

    def features(self, x: Tensor, case: str | None) -> Tensor:
        """(p, f), of the points x (p, D) in one case."""
        z = _features(self.space, x)
        if (name := self._case_named(case)) is None:
            return z
        return torch.cat([z, z.new_tensor(self.cases[name]).expand(len(z), -1)], 1)

    def of_rows(self, history: History) -> tuple[np.ndarray, Tensor]:
        """The points (n, D) and features (n, f) of a history. NaN where they are not known."""
        space = self.space
        x = space.canonical(history._widened().x[:, : len(space.names)])
        x = np.where(space.categorical & (x < 0), np.nan, x)
        z = _features(space, tensor(x))
        if self.cases:
            unknown = [np.nan] * len(next(iter(self.cases.values())))
            settings = [self.cases.get(name, unknown) for name in history.case]
            z = torch.cat([z, tensor(settings).reshape(len(z), len(unknown))], 1)
        return x, z.masked_fill_(torch.from_numpy(np.isnan(x).any(1, keepdims=True)), np.nan)

    def with_medians(self, x: Tensor) -> Tensor:
        """Points (..., D). Those that are only designs get the uncertain inputs' medians."""
        size = len(self.space.names)
        if self.medians and x.shape[-1:] == (self._size,):
            medians = x.new_tensor([*self.medians.values()])
            return torch.cat([x, medians.expand(*x.shape[:-1], -1)], -1)
        if x.shape[-1:] != (size,):
            raise ValueError(f"x must have shape (..., {self._size}), got {tuple(x.shape)}.")
        return x

    def read(self, x: Any, case: str | None, from_the_answer: bool = False) -> np.ndarray:
        """Points (p, D), from dicts, a table or lists.

        Args:
            from_the_answer: Whether a dict may leave out variables, which are then the answer's.
        """
        space = self.space
        if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
            x = [self._completed(self._in_case(point, case), from_the_answer) for point in x]
        elif isinstance(x, Mapping):
            x = self._completed(self._in_case(x, case), from_the_answer)
        elif hasattr(x, "keys"):
            x = self._completed(x, from_the_answer)
        elif self.medians:
            design = Space(dict(list(zip(space.names, space.variables, strict=True))[: self._size]))
            x = self.with_medians(tensor(read_points(x, design, "x"))).numpy()
        return self.checked(x)

    def checked(self, x: Any) -> np.ndarray:
        """Points (p, D) that state every input."""
        space = self.space
        points = read_points(x, space, "x")
        for j in np.flatnonzero(space.categorical & (points < 0).any(0)).tolist():
            raise ValueError(f"x has a label that {space.names[j]} lacks: {space.describe(j)}.")
        return points

    def is_one_point(self, x: Any) -> bool:
        if isinstance(x, Mapping):
            return not any(self._count_in(str(name), value) for name, value in x.items())
        return not is_a_batch(x)

    def check_the_box(self, x: np.ndarray, given: Container[str] = ()) -> None:
        """Warns of points (p, D) that no design of the run could have been.

        Args:
            given: The names that the user has set.
        """
        space = self.space
        for j in np.flatnonzero(space.absent(x).all(0)).tolist():
            if space.names[j] in given:
                text = f"{space.names[j]} changes nothing here: it is {space.describe(j)}."
                _notices.warn(text, stacklevel=4)
        for point, j in np.argwhere(space.logarithmic & (x <= 0))[:1]:
            raise ValueError(
                f"{space.names[j]} = {x[point, j]:g} is outside the box, and has no place on its "
                f"log scale {space.describe(j)}."
            )
        for point, j in np.argwhere(~space.free & (x != space.low))[:1]:
            raise ValueError(
                f"{space.names[j]} = {x[point, j]:g} is outside the box. It was fixed at "
                f"{space.low[j]:g} in the run, so the model cannot tell what it does."
            )
        is_outside = (x < space.low) | (x > space.high)
        is_between = ~is_outside & (space.nearest(x) != x if space.discrete.any() else False)
        for is_odd, fault in (
            (is_outside, "is outside the box, so the prediction is an extrapolation"),
            (is_between, "is between the values that can be chosen"),
        ):
            found = [
                f"{space.names[j]} = {x[is_odd[:, j].argmax(), j]:g} is not in {space.describe(j)}"
                for j in np.flatnonzero(is_odd.any(0)).tolist()
            ]
            if found:
                more = f", and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
                text = f"The question {fault}: {'; '.join(found[:_NAMED])}{more}."
                _notices.warn(text, stacklevel=4)

    @property
    def defaults(self) -> dict[str, Any]:
        """The answer and the medians, by name. An entry of an array has a name of its own."""
        each = zip(self.space.names, self.space.variables, self.answer or [], strict=False)
        answer = {name: value_of(variable, x) for name, variable, x in each if not math.isnan(x)}
        return answer | {**self.medians}

    @property
    def _size(self) -> int:
        """Of a design."""
        return len(self.space.names) - len(self.medians)

    def _in_case(self, point: Mapping[Any, Any], case: str | None) -> Mapping[Any, Any]:
        """Without the case's settings. Another value would change nothing, so it is refused."""
        if (name := self._case_named(case)) is None:
            return point
        settings = {"case": name} | {**self.settings[name]}
        given = (point.keys() & settings.keys()) - {*self.space.names}
        for key in given:
            if _plain(point[key]) != settings[key]:
                raise ValueError(
                    f"x has {key} = {brief(point[key])}, but in the case {name} it is "
                    f"{settings[key]!r}. The model knows only the run's cases; choose one by case=."
                )
        return {key: value for key, value in point.items() if key not in given}

    def _case_named(self, case: str | None) -> str | None:
        if not self.cases:
            if case is not None:
                raise ValueError(f"The run has no cases, so it has none named {case!r}.")
            return None
        if case is None and len(self.cases) > 1:
            raise ValueError(f"Say which case, by case=. They are: {', '.join(self.cases)}.")
        name = next(iter(self.cases)) if case is None else case
        if not isinstance(name, str) or name not in self.cases:
            raise ValueError(_checks.unknown("case", name, self.cases))
        return name

    def _completed(self, point: Any, from_the_answer: bool) -> Any:
        """A name that the model does not know would change nothing, so it is refused. A table may
        have other columns, unless one looks like a variable's, and so must have every variable."""
        space, is_a_dict = self.space, isinstance(point, Mapping)
        given = {str(key).removeprefix("'"): point[key] for key in point.keys()}  # noqa: SIM118
        entries = {space.names[j] for name in given for j in space.arrays.get(name, ())}
        if twice := sorted(entries & given.keys()):
            raise ValueError(f"x has both {twice[0]} and its whole array.")
        defaults = self.defaults if from_the_answer and is_a_dict else self.medians
        defaults = {n: v for n, v in defaults.items() if n not in given and n not in entries}
        is_partial = bool(defaults.keys() - self.medians.keys())
        variables = dict.fromkeys([*space.arrays, *space.names])
        for name in given.keys() - variables.keys():
            if is_a_dict:
                is_wrong = is_partial or name not in self.other_names
            else:
                is_wrong = name not in self.other_names and _looks_like(name, [*variables])
            if is_wrong:
                raise ValueError(_checks.unknown("variable", name, variables))
        if not (is_a_dict or defaults):
            return point
        given = {name: value for name, value in given.items() if name in variables} | defaults
        counts = {name: self._count_in(name, value) for name, value in given.items()}
        if len(sizes := set(counts.values()) - {0}) > 1:
            raise ValueError(
                f"The variables in x have different numbers of values: {sorted(sizes)}."
            )
        return {n: [v] * max(sizes) if sizes and not counts[n] else v for n, v in given.items()}

    def _count_in(self, name: str, value: Any) -> int:
        """How many values a variable is given, as in a sweep; 0 for a single one."""
        space = self.space
        if name in space.arrays:
            is_sweep = is_a_batch(value)
        elif isinstance(value, int | float | str) or name not in space.names:
            is_sweep = False
        elif isinstance(choice := space.variables[space.names.index(name)], Choice):
            is_list = isinstance(value, list) and index_of(choice, value) < 0
            is_sweep = is_list or getattr(value, "ndim", 0) > 0
        else:
            is_sweep = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        return len(value) if is_sweep else 0


def tensor(array: Any) -> Tensor:
    return torch.tensor(array, device="cpu", dtype=torch.float64)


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
    if space._by_order:
        columns = list(x.unbind(1))
        for j in space._by_order:
            values, ranks = map(x.new_tensor, space._order_of(j))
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


def _plain(setting: Any) -> float | str:
    return float(setting) if isinstance(setting, numbers.Real) else str(setting)


def _looks_like(name: str, variables: list[str]) -> bool:
    return bool(difflib.get_close_matches(name, variables, 1, 0.8))
