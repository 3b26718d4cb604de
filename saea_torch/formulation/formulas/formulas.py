"""Outputs that are computed from the variables, the simulated outputs and each other."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief, number_array
from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.syntax import Node, has_the_constant_pi, parse
from saea_torch.formulation.outputs.output import Measured
from saea_torch.formulation.variables.space import Space

MAX_FORMULAS = 200

_ANY_OUTPUT = "the simulator's outputs"  # what a function reads that goes through all names
_LINEAR = "+", "-", "negative", "index", "list", "sum", "mean", "diff", "cumsum"


class Formula(NamedTuple):
    """Text or a function. Of a function, a run file keeps only the name and the values."""

    name: str
    text: str | None = None
    function: Callable[[Any], Any] | None = None

    @property
    def tree(self) -> Node:
        return parse(self.name, self.text or "0")

    def ambiguity(self, names: Container[str]) -> str:
        """What to say if its text has two meanings beside these names, or ""."""
        if "pi" not in names or not has_the_constant_pi(self.text or ""):
            return ""
        return (
            f"In the formula {self.name}, pi could be the number, or your own value of that name. "
            "Write `pi` in backticks for yours, and 3.141592653589793 for the number."
        )


class FormulaValues(NamedTuple):
    """By formula, for one design."""

    values: Measured  # NaN where one cannot be computed
    faults: dict[str, str]  # why not, unless an input is simply missing
    inputs: dict[str, list[str]]  # the names that it has read


class Formulas(NamedTuple):
    """In their order: each may name those before it."""

    each: tuple[Formula, ...] = ()
    space: Space | None = None
    cheap: tuple[str, ...] = ()  # the formulas of the variables alone

    def in_space(self, space: Space) -> "Formulas":
        """One trial, without a simulation, shows which need none."""
        if not self.each:
            return self
        _, faults, inputs = Formulas(self.each, space).evaluate({}, space.middle)
        if faults:
            raise ValueError(next(iter(faults.values())))
        cheap: list[str] = []
        for name, text, function in self.each:
            if (text or function) and all(n in space.columns or n in cheap for n in inputs[name]):
                cheap.append(name)
        return Formulas(self.each, space, tuple(cheap))

    @property
    def columns(self) -> Mapping[str, Any]:
        return self.space.columns if self.space else {}

    @property
    def names(self) -> list[str]:
        return [formula.name for formula in self.each]

    @property
    def functions(self) -> list[str]:
        return [formula.name for formula in self.each if formula.text is None]

    def as_data(self) -> list[tuple[str, str | None]]:
        return [formula[:2] for formula in self.each]

    def simulated_for(self, names: Iterable[str]) -> list[str]:
        """The outputs of the simulator that these rest on, as far as text shows it."""
        inputs = {formula.name: formula.tree.names for formula in self.each}
        return [n for n in with_inputs(names, inputs) if n not in self.columns and n not in inputs]

    def evaluate(
        self, measured: Measured, x: np.ndarray | None, only: Container[str] | None = None
    ) -> FormulaValues:
        """For the design x (D,), if that is known. A variable that does not exist counts as 0."""
        x = self.space.mask_absent(x) if self.space and x is not None else x
        return self.evaluate_as_given(measured, x, only)

    def evaluate_as_given(
        self, measured: Measured, x: np.ndarray | None, only: Container[str] | None
    ) -> FormulaValues:
        """Every variable counts, unless it is NaN."""
        found, scope = FormulaValues({}, {}, {}), _Scope(self, measured, x)
        for formula in self.each:
            if only is not None and formula.name not in only:
                continue
            with np.errstate(all="ignore"):
                if formula.text:
                    value, fault, inputs = _evaluate_text(formula, scope)
                elif formula.function:
                    value, fault, inputs = _call_function(formula, scope)
                else:  # a function of which only the stored value is left
                    value, fault, inputs = measured.get(formula.name, np.array(np.nan)), "", []
            found.values[formula.name] = scope.outputs[formula.name] = value
            found.inputs[formula.name] = inputs
            if fault:
                found.faults[formula.name] = fault
        return found

    def is_linear(self, name: str) -> bool:
        """In the variables."""
        degrees = dict.fromkeys(self.columns, 1)
        for formula in self.each:
            degrees[formula.name] = _degree(formula.tree, degrees) if formula.text else 2
        return degrees[name] <= 1


def read_formulas(stated: Any, space: Space) -> Formulas:
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
        raise TypeError(f"formulas must be a dict by name, got {brief(stated)}.")
    if len(stated) > MAX_FORMULAS:
        raise ValueError(f"There are {len(stated)} formulas, but the limit is {MAX_FORMULAS}.")
    each: dict[str, Formula] = {}
    for name, value in stated.items():
        if not (isinstance(value, str) or callable(value)):
            raise TypeError(f"The formula {name} must be text or a function, got {brief(value)}.")
        if name in space.columns:
            raise ValueError(f"{name} is the name of both a variable and a formula.")
        for read in [] if callable(value) else parse(name, value).names:
            if read in stated and read not in each:
                raise ValueError(
                    f"The formula {name} names {read}, but may name only the formulas before it. "
                    "If that is also a simulated output, give the formula another name."
                )
            if space.categorical[space.columns.get(read, [])].any():
                raise ValueError(f"The formula {name} names {read}, whose labels are no numbers.")
        each[name] = Formula(name, function=value) if callable(value) else Formula(name, value)
    return Formulas(tuple(each.values())).in_space(space)


def with_inputs(names: Iterable[str], inputs: Mapping[str, list[str]]) -> list[str]:
    """These names and all that they rest on, given what each formula reads, in their order."""
    found = dict.fromkeys(names)
    for formula, read in reversed(list(inputs.items())):
        if formula in found:
            found |= dict.fromkeys(read)
    return list(found)


class _Scope:
    """What a formula may name of one design: variables, simulated outputs and earlier formulas."""

    def __init__(self, formulas: Formulas, measured: Measured, x: np.ndarray | None) -> None:
        own = set(formulas.names)
        self.outputs = {n: v for n, v in measured.items() if n not in own and n[:1] != "#"}
        self.is_simulated = bool(self.outputs)
        self.columns, self._x = formulas.columns, x

    def __contains__(self, name: object) -> bool:
        return name in self.columns or name in self.outputs

    def __getitem__(self, name: str) -> np.ndarray:
        if (value := self.get(name)) is None:
            raise KeyError(name)
        return value

    def get(self, name: str) -> np.ndarray | None:
        """None if it is missing as a whole."""
        if name in self.columns:
            return None if self._x is None else np.nan_to_num(self._x[self.columns[name]])
        value = self.outputs.get(name)
        if value is None or (value.ndim == 0 and np.isnan(value)):
            return None
        return value.astype(float) if value.dtype.kind in "biu" else value


class _Argument(Mapping[str, Any]):
    """What a function is given: a scope's values as tensors. It notes which are asked for."""

    def __init__(self, scope: _Scope) -> None:
        self._scope = scope
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        import torch

        self.asked[name] = None
        return torch.tensor(self._scope[name], device="cpu")

    def __iter__(self) -> Iterator[str]:
        """An array of variables counts once, and not again by its entries."""
        if not self._scope.is_simulated:
            self.asked[_ANY_OUTPUT] = None
        columns = self._scope.columns
        entries = {j for own in columns.values() if isinstance(own, list) for j in own}
        variables = [n for n, own in columns.items() if isinstance(own, list) or own not in entries]
        return iter(dict.fromkeys([*variables, *self._scope.outputs]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _evaluate_text(formula: Formula, scope: _Scope) -> tuple[np.ndarray, str, list[str]]:
    """The value, the fault if there is one, and the names that it reads."""
    value, fault = np.array(np.nan), formula.ambiguity(scope)
    try:
        if not fault:
            value = np.asarray(Arithmetic(scope.__getitem__)(formula.tree))
    except KeyError:  # an input is missing, which is no fault of the formula
        pass
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        fault = f"The formula {formula.name} fails: {error}."
    return value, fault, formula.tree.names


def _call_function(formula: Formula, scope: _Scope) -> tuple[np.ndarray, str, list[str]]:
    """As `_evaluate_text`. The function may do without an output that the simulator does not name,
    as by `get`. It may not pass over a missing value, which could make the design look better."""
    assert formula.function is not None
    argument, missing = _Argument(scope), np.array(np.nan)
    try:
        value, fault = number_array(formula.function(argument), "its value"), ""
    except Exception as error:  # a function of the user's may raise anything
        value = missing
        fault = f"The formula {formula.name} fails: {type(error).__name__}: {error}."
    asked = [name for name in argument.asked if isinstance(name, str)]
    read = [name for name in asked if name in scope]
    needs_more = read != asked and (fault or not scope.is_simulated)
    if needs_more or any(scope.get(name) is None for name in read):
        return missing, "", asked
    has_a_gap = any(np.isnan(scope[name]).any() for name in read)
    return value * np.nan if has_a_gap else value, fault, read


def _degree(node: Node, of_names: Mapping[str, int]) -> int:
    """0 for a constant, 1 if it is linear in the variables, and else 2."""
    if node.kind == "name":
        return of_names.get(node.detail, 2)
    degrees = [_degree(part, of_names) for part in node.parts]
    if node.kind in _LINEAR:
        return max(degrees)
    if node.kind == "*" or (node.kind == "/" and degrees[1] == 0):
        return min(sum(degrees), 2)
    return 2 if any(degrees) else 0
