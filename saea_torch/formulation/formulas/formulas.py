"""Outputs that are computed from the variables, the simulated outputs and each other."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief, number_array
from saea_torch.formulation.formulas.arithmetic import Arithmetic
from saea_torch.formulation.formulas.syntax import Node, has_the_constant_pi, parse
from saea_torch.formulation.variables.space import Space

MAX_FORMULAS = 200

Values = dict[str, np.ndarray]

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


class Lacking(KeyError):
    """A value that a formula names is missing as a whole."""


class Asked(dict[str, Any]):
    """Values by name, each of which is computed when it is first asked for."""

    def __init__(self, named: Callable[[str], Any]) -> None:
        super().__init__()
        self._named = named

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._named(name))


class _Design(Mapping[str, np.ndarray]):
    """What a formula may name of one design: variables, simulated outputs and earlier formulas."""

    def __init__(self, formulas: "Formulas", measured: Values, x: np.ndarray | None) -> None:
        own = set(formulas.names)
        self.outputs = {n: v for n, v in measured.items() if n not in own and n[:1] != "#"}
        self.is_simulated = bool(self.outputs)
        self._formulas, self._x = formulas, x

    def __getitem__(self, name: str) -> np.ndarray:
        columns = self._formulas.columns
        if name in columns and self._x is not None:
            return np.nan_to_num(np.asarray(self._x)[columns[name]])
        value = self.outputs.get(name)
        if value is None or name in columns or (value.ndim == 0 and np.isnan(value)):
            raise Lacking(name)
        return value.astype(float) if value.dtype.kind in "biu" else value

    def __contains__(self, name: object) -> bool:
        return name in self._formulas.columns or name in self.outputs

    def __iter__(self) -> Iterator[str]:
        """An array of variables counts once, and not again by its entries."""
        columns = self._formulas.columns
        entries = {j for own in columns.values() if not isinstance(own, int) for j in own}
        variables = [
            n for n, own in columns.items() if not (isinstance(own, int) and own in entries)
        ]
        return iter(dict.fromkeys([*variables, *self.outputs]))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _Argument(Mapping[str, Any]):
    """What a function is given: a design's values as tensors. It notes which are asked for."""

    def __init__(self, design: _Design) -> None:
        self._design = design
        self.asked: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        import torch

        self.asked[name] = None
        return torch.tensor(self._design[name], device="cpu")

    def __iter__(self) -> Iterator[str]:
        if not self._design.is_simulated:
            self.asked[_ANY_OUTPUT] = None
        return iter(self._design)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Computed(NamedTuple):
    values: Values  # NaN where one cannot be computed
    faults: dict[str, str]  # why not, unless an input is simply missing
    inputs: dict[str, list[str]]  # the names that each has read


class Formulas(NamedTuple):
    """In their order: each may name those before it."""

    each: tuple[Formula, ...] = ()
    columns: Mapping[str, Any] = {}  # of each variable in x: one, or those of an array
    cheap: tuple[str, ...] = ()  # the formulas of the variables alone
    space: Space | None = None
    reads: Mapping[str, list[str]] = {}  # the names that each asks for, once a run has shown them

    def in_space(self, space: Space) -> "Formulas":
        """One trial, without a simulation, shows which need none."""
        if not self.each:
            return self
        own = self._replace(
            columns={n: j for j, n in enumerate(space.names)} | space.arrays, space=space
        )
        _, faults, inputs = own.evaluate({}, space.mask_absent(space.middle))
        for fault in faults.values():
            raise ValueError(fault)
        cheap: list[str] = []
        for name, text, function in self.each:
            if (text or function) and all(n in own.columns or n in cheap for n in inputs[name]):
                cheap.append(name)
        return own._replace(cheap=tuple(cheap))

    @property
    def names(self) -> list[str]:
        return [formula.name for formula in self.each]

    @property
    def functions(self) -> list[str]:
        return [formula.name for formula in self.each if formula.text is None]

    def shown(self, x: np.ndarray) -> np.ndarray:
        return x if self.space is None else self.space.mask_absent(x)

    def as_data(self) -> list[tuple[str, str | None]]:
        return [formula[:2] for formula in self.each]

    def simulated_for(self, names: Iterable[str]) -> list[str]:
        """The outputs of the simulator that these rest on, as far as text shows it."""
        wanted, own = dict.fromkeys(names), set(self.names)
        for formula in reversed(self.each):
            wanted |= dict.fromkeys(formula.tree.names if formula.name in wanted else ())
        return [name for name in wanted if name not in self.columns and name not in own]

    def check_outputs(self, names: Container[str]) -> None:
        """Refuses a formula in which a name of these outputs could mean something else."""
        for formula in self.each:
            if fault := _pi_is_unclear(formula, names):
                raise ValueError(fault)

    def evaluate(
        self, measured: Values, x: np.ndarray | None, only: Iterable[str] | None = None
    ) -> Computed:
        """For the design x (D,), if that is known. A variable that does not exist counts as 0."""
        found, design = Computed({}, {}, {}), _Design(self, measured, x)
        wanted = set(self.names if only is None else only)
        for formula in (f for f in self.each if f.name in wanted):
            inputs: list[str] = []
            with np.errstate(all="ignore"):
                if formula.text:
                    value, fault, inputs = _of_text(formula, design)
                elif formula.function:
                    value, fault, inputs = _of_a_function(formula, design)
                else:
                    value, fault = measured.get(formula.name, np.array(np.nan)), ""
            found.values[formula.name] = design.outputs[formula.name] = value
            found.inputs[formula.name] = inputs
            if fault:
                found.faults[formula.name] = fault
        return found

    def is_linear(self, name: str) -> bool:
        """In the variables."""
        degrees = dict.fromkeys(self.columns, 1)
        for formula in self.each:
            degrees[formula.name] = _degree(formula.tree, degrees) if formula.text else 2
            if formula.name == name:
                break
        return degrees.get(name, 2) <= 1


def read_formulas(stated: Any, space: Space) -> Formulas:
    if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
        raise TypeError(f"formulas must be a dict by name, got {brief(stated)}.")
    if len(stated) > MAX_FORMULAS:
        raise ValueError(f"There are {len(stated)} formulas, but the limit is {MAX_FORMULAS}.")
    each = tuple(_formula(name, value) for name, value in stated.items())
    for k, formula in enumerate(each):
        _check_names(formula, [later.name for later in each[k:]], space)
    return Formulas(each).in_space(space)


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


def _of_text(formula: Formula, design: _Design) -> tuple[np.ndarray, str, list[str]]:
    """The value, the fault if there is one, and the names that it reads."""
    value, fault = np.array(np.nan), _pi_is_unclear(formula, design)
    try:
        if not fault:
            value = np.asarray(Arithmetic(design.__getitem__)(formula.tree))
    except Lacking:
        pass
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        fault = f"The formula {formula.name} fails: {error}."
    return value, fault, formula.tree.names


def _of_a_function(formula: Formula, design: _Design) -> tuple[np.ndarray, str, list[str]]:
    """As `_of_text`. The function may do without an output that the simulator does not name, as
    by `get`. It may not pass over a missing value, which could make the design look better."""
    assert formula.function is not None
    argument, missing, fault = _Argument(design), np.array(np.nan), ""
    try:
        value = number_array(formula.function(argument), "its value")
    except Exception as error:  # a function of the user's may raise anything
        value = missing
        fault = f"The formula {formula.name} fails: {type(error).__name__}: {error}."
    asked = [name for name in argument.asked if isinstance(name, str)]
    read = [name for name in asked if name in design]
    values = [design.get(name) for name in read]
    if any(v is None for v in values) or (read != asked and (fault or not design.is_simulated)):
        return missing, "", asked
    has_a_gap = any(np.isnan(v).any() for v in values if v is not None)
    return value * np.nan if has_a_gap else value, fault, read


def _pi_is_unclear(formula: Formula, names: Container[str]) -> str:
    if "pi" not in names or not has_the_constant_pi(formula.text or ""):
        return ""
    return (
        f"In the formula {formula.name}, pi could be the number, or your own value of that name. "
        "Write `pi` in backticks for yours, and 3.141592653589793 for the number."
    )


def _formula(name: str, value: Any) -> Formula:
    if isinstance(value, str):
        parse(name, value)
        return Formula(name, value)
    if not callable(value):
        raise TypeError(f"The formula {name} must be text or a function, got {brief(value)}.")
    return Formula(name, None, value)


def _check_names(formula: Formula, from_here_on: list[str], space: Space) -> None:
    if formula.name in space.names or formula.name in space.arrays:
        raise ValueError(f"{formula.name} is the name of both a variable and a formula.")
    for name in formula.tree.names:
        if name in from_here_on:
            raise ValueError(
                f"The formula {formula.name} names {name}, but may name only the formulas before "
                "it. If that is also a simulated output, give the formula another name."
            )
        columns = space.arrays.get(name, [space.names.index(name)] if name in space.names else [])
        if space.categorical[columns].any():
            raise ValueError(
                f"The formula {formula.name} names {name}, whose labels are no numbers."
            )
