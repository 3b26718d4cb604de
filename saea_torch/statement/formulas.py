"""Outputs that are computed from the variables, the simulated figures and each other."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief, number_array
from saea_torch.statement.arithmetic import Arithmetic
from saea_torch.statement.space import Space
from saea_torch.statement.syntax import Node, parse

MAX_FORMULAS = 200

Values = dict[str, np.ndarray]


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
    """What a function is given. It holds the values that have been asked for."""

    def __init__(self, named: Callable[[str], Any]) -> None:
        super().__init__()
        self._named = named

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._named(name))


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

    @classmethod
    def of(cls, stated: Any, space: Space) -> "Formulas":
        if not isinstance(stated, Mapping) or not all(isinstance(name, str) for name in stated):
            raise TypeError(f"formulas must be a dict by name, got {brief(stated)}.")
        if len(stated) > MAX_FORMULAS:
            raise ValueError(f"There are {len(stated)} formulas, but the limit is {MAX_FORMULAS}.")
        each = tuple(_formula(name, value) for name, value in stated.items())
        for k, formula in enumerate(each):
            _check_names(formula, [later.name for later in each[k:]], space)
        return cls(each).in_space(space)

    def in_space(self, space: Space) -> "Formulas":
        """One trial, without a simulation, shows which need none."""
        if not self.each:
            return self
        own = self._replace(
            columns={n: j for j, n in enumerate(space.names)} | space.arrays, space=space
        )
        _, faults, inputs = own.computed({}, space.shown(space.middle))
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
        return x if self.space is None else self.space.shown(x)

    def as_data(self) -> list[tuple[str, str | None]]:
        return [formula[:2] for formula in self.each]

    def simulated_for(self, names: Iterable[str]) -> list[str]:
        """The figures of the simulator that these rest on, as far as text shows it."""
        wanted = dict.fromkeys(names)
        for formula in reversed(self.each):
            wanted |= dict.fromkeys(formula.tree.names if formula.name in wanted else ())
        return [name for name in wanted if name not in self.columns and name not in self.names]

    def computed(
        self, measured: Values, x: np.ndarray | None, only: Iterable[str] | None = None
    ) -> Computed:
        """For the design x (D,), if that is known. A variable that does not exist counts as 0."""
        found = Computed({}, {}, {})

        def named(name: str) -> np.ndarray:
            if name in self.columns and x is not None:
                return np.nan_to_num(np.asarray(x)[self.columns[name]])
            value = found.values.get(name, measured.get(name))
            if value is None or name in self.columns or (value.ndim == 0 and np.isnan(value)):
                raise Lacking(name)
            return value

        for formula in (f for f in self.each if only is None or f.name in only):
            value, asked = np.array(np.nan), Asked(named)
            found.inputs[formula.name] = formula.tree.names
            try:
                with np.errstate(all="ignore"):
                    value = _value(formula, asked, measured)
            except Lacking as lacking:
                asked[lacking.args[0]] = None
            except Exception as error:  # a function of the user's may raise anything
                cause = error if formula.text else f"{type(error).__name__}: {error}"
                found.faults[formula.name] = f"The formula {formula.name} fails: {cause}."
            found.values[formula.name] = value
            found.inputs[formula.name] = formula.tree.names if formula.text else list(asked)
        return found

    def is_linear(self, name: str) -> bool:
        """In the variables."""
        trees = {formula.name: formula.tree for formula in self.each if formula.text}

        def degree(node: Node) -> int:
            if node.kind == "name":
                is_text = node.detail in trees
                return degree(trees[node.detail]) if is_text else 2 - (node.detail in self.columns)
            degrees = [degree(part) for part in node.parts]
            if node.kind in (
                "+",
                "-",
                "negative",
                "index",
                "list",
                "sum",
                "mean",
                "diff",
                "cumsum",
            ):
                return max(degrees)
            if node.kind == "*" or (node.kind == "/" and degrees[1] == 0):
                return sum(degrees)
            return 2 * any(degrees)

        return degree(Node("name", (), name)) <= 1


def _value(formula: Formula, asked: Asked, measured: Values) -> np.ndarray:
    if formula.text:
        return np.asarray(Arithmetic(asked.__getitem__)(formula.tree))
    if formula.function is None:
        return measured.get(formula.name, np.array(np.nan))
    import torch

    tensors = Asked(lambda name: torch.tensor(asked[name], device="cpu"))
    value = number_array(formula.function(tensors), "its value")
    # A function could pass over a missing entry, and so make the design look better.
    return value * np.nan if any(np.isnan(v).any() for v in asked.values()) else value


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
    if "pi" in space.names and any(word == "pi" for word in _words(formula.text or "")):
        raise ValueError(f"In the formula {formula.name}, write the variable as `pi`.")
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


def _words(text: str) -> list[str]:
    return "".join(c if c.isalnum() or c in "_`" else " " for c in text).split()
