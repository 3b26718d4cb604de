"""Cases and scatter: what varies between the simulations of one design.

A simulation is a point of a wider space. The design's variables come first, as they are built; then
the uncertain inputs; then the settings of its case. So the budget, the workers and the run file
treat it like any other point. That space allows only nominal designs, each in one of the cases.

Shapes: n points, D variables of the design, W of the wider space, k cases, s settings.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint

from saea_torch.formulation.cheap_constraints.region import Region
from saea_torch.formulation.variables.kinds import Choice, Real, Values, Variable, common_fields
from saea_torch.formulation.variables.labels import LabelIndex, is_number
from saea_torch.formulation.variables.space import Space

SCORES = np.arange(-200, 201) / 40  # standard normal; a distribution is kept as its values at these


class Deviation(NamedTuple):
    """Of a variable that scatters normally."""

    size: float
    is_relative: bool  # whether that is a share of its value

    def at(self, value: float) -> float:
        return self.size * abs(value) if self.is_relative else self.size


class Variation(Space):
    """The wider space. A fixed variable that scatters is like an uncertain input there.

    Attributes:
        design: The user's own space.
        cases: The settings of each, by its name. It is empty if there is only scatter.
        medians: Of each uncertain input.
        min_yield: Or None.
    """

    def __init__(
        self,
        design: Space,
        cases: Mapping[str, Mapping[str, Any]],
        deviations: Mapping[str, Deviation],
        quantiles: Mapping[str, list[float]],
        min_yield: float | None,
        takes_dicts: bool,
    ) -> None:
        """The quantiles of each uncertain input are at `SCORES`."""
        self.design, self.cases, self.min_yield = design, dict(cases), min_yield
        self.deviations, self.quantiles = dict(deviations), dict(quantiles)
        self.takes_dicts = takes_dicts  # whether the user's function does
        self.case_names = list(cases) or [""]
        self.settings = list(next(iter(cases.values()), ()))
        self.medians = {name: own[len(SCORES) // 2] for name, own in quantiles.items()}
        self.n_scattered = len(deviations) + len(quantiles)
        self.has_scatter = self.n_scattered > 0

        variables = dict(zip(design.names, design.variables, strict=True))
        fixed = [name for name in deviations if not design.free[design.columns[name]]]
        held = {name: float(design.low[design.columns[name]]) for name in fixed}
        for name, value in held.items():
            built = _range_of(value + deviations[name].at(value) * SCORES)
            variables[name] = replace(built, **common_fields(variables[name]))
        variables |= {name: _range_of(np.array(own)) for name, own in quantiles.items()}
        settings = {n: _setting([case[n] for case in cases.values()]) for n in self.settings}
        variables |= {name: variable for name, (variable, _) in settings.items()}
        super().__init__(variables)
        self.named = design.named

        self.first_setting = len(self.names) - len(self.settings)
        nominal = held | self.medians
        self.is_input = np.isin(self.names, list(nominal))  # (W,)
        self._nominal = np.array([nominal.get(name, 0.0) for name in self.names])
        self.is_scattered = np.isin(self.names, [*deviations, *quantiles])  # (W,)
        columns = [numbers for _, numbers in settings.values()]
        self._table = np.reshape(columns, (len(columns), len(self.case_names))).T  # (k, s)
        self._spans = np.ptp(self._table, axis=0) + 1e-300
        self.middle = self.nominal(design.middle[None])[0]

    @cached_property
    def case_distances(self) -> np.ndarray:
        """(k, k, s + 1), from 0 to 1: how two cases differ in each setting, squared, and at all."""
        gaps = ((self._table[:, None] - self._table) / self._spans) ** 2
        gaps = np.where(self.categorical[self.first_setting :], gaps > 0, gaps)
        return np.dstack([gaps, 1 - np.eye(len(gaps))])

    def case_of(self, x: np.ndarray) -> np.ndarray:
        """(n, W) -> (n,): -1 where the settings are those of no case."""
        is_in = (x[:, None, self.first_setting :] == self._table).all(2)
        return np.where(is_in.any(1), is_in.argmax(1), -1)

    def in_cases(self, x: np.ndarray, cases: Any) -> np.ndarray:
        """The point (W,) or each of the points (n, W), with the settings of these cases (n,)."""
        x = np.broadcast_to(x, (len(cases), len(self.names)))
        return np.hstack([x[:, : self.first_setting], self._table[cases]])

    def nominal(self, designs: np.ndarray, cases: Any = 0) -> np.ndarray:
        """(n, D) -> (n, W), in one case or in each of the cases (n,)."""
        x = np.tile(self._nominal, (len(designs), 1))
        x[:, : designs.shape[1]] = designs
        return self.in_cases(x, np.broadcast_to(cases, len(x)))

    def design_of(self, x: np.ndarray) -> np.ndarray:
        """(..., W) -> (..., D)."""
        return x[..., : len(self.design.names)]

    def as_built(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(n, W): what is built from the nominal point (W,), at standard normal scores (n, ·)."""
        built, count = np.tile(x, (len(scores), 1)), len(self.deviations)
        columns = [self.columns[name] for name in self.deviations]
        sizes = [own.at(x[j]) for own, j in zip(self.deviations.values(), columns, strict=True)]
        built[:, columns] += scores[:, :count] * sizes
        for k, (name, values) in enumerate(self.quantiles.items(), count):
            built[:, self.columns[name]] = np.interp(scores[:, k], SCORES, values)
        return self.canonical(built)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        x = np.where(self.is_input, self._nominal, super().nearest(x))
        gaps = abs(x[:, None, self.first_setting :] - self._table) / self._spans
        return self.canonical(self.in_cases(x, gaps.sum(2).argmin(1)))

    def difference(self, other: Space) -> str:
        if difference := super().difference(other):
            return difference
        is_the_same = isinstance(other, Variation) and self._stated == other._stated
        return "" if is_the_same else "it has other cases, or another scatter or min_yield"

    @property
    def _stated(self) -> tuple[Any, ...]:
        return self._table.tolist(), self.deviations, self.quantiles, self.min_yield


class VariationRegion(Region):
    """Cheap constraints hold for the nominal design, and see only its variables."""

    def __init__(self, space: Variation, of_designs: Region) -> None:
        self.of_designs, self._design_of = of_designs, space.design_of
        wider = NonlinearConstraint(self._of_the_design, of_designs.low, of_designs.high)
        super().__init__(space, [wider])

    def contains_as_rounded(self, x: np.ndarray) -> bool:
        return self.of_designs.contains_as_rounded(self._design_of(x))

    def _of_the_design(self, x: np.ndarray) -> np.ndarray:
        return self.of_designs.values(self.of_designs.space.canonical(self._design_of(x)))


def design_space(space: Space) -> Space:
    return space.design if isinstance(space, Variation) else space


def _range_of(quantiles: np.ndarray) -> Real:
    """Three deviations either way, on a log scale if that makes it more even."""
    low, median, high = np.interp([-3, 0, 3], SCORES, quantiles).tolist()
    is_skewed = low > 0 and abs(math.log(low * high / median**2)) * median < low + high - 2 * median
    return Real(low, high, log=is_skewed)


def _setting(values: list[Any]) -> tuple[Variable, list[float]]:
    """The variable that takes these values, and the number that stands for each."""
    if all(map(is_number, values)):
        return Values(list(dict.fromkeys(values))), list(map(float, values))
    first_of = LabelIndex(values).exact_index
    choice = Choice([value for k, value in enumerate(values) if first_of(value) == k])
    return choice, [float(choice._lookup.exact_index(value)) for value in values]
