"""From a formula's text to its tree. The text is parsed, and never executed."""

import ast
import math
import re
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

from saea_torch import _checks

MAX_LENGTH, MAX_DEPTH = 4000, 100

REDUCTIONS = "sum", "mean", "std", "max", "min"
_ALONG_AN_AXIS = *REDUCTIONS, "diff", "cumsum"
_OF_EACH_ENTRY = "abs sqrt square exp log log10 sin cos tan tanh arctan real imag angle conj"
_ARGUMENTS = dict.fromkeys([*_OF_EACH_ENTRY.split(), *_ALONG_AN_AXIS], 1)  # how many each takes
_ARGUMENTS |= {"maximum": 2, "minimum": 2, "clip": 3}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TOO_DEEP = f"it is nested deeper than the limit of {MAX_DEPTH}."
_HINTS = {
    ast.BinOp: " Write a power as **, and a dot product as sum(a * b).",
    ast.Attribute: " Write a function alone, as in max(x).",
    ast.Compare: " State a limit in outputs.",
}


class Node(NamedTuple):
    kind: str  # "number", "name", "list", "index", an operator or a function
    parts: tuple["Node", ...] = ()
    detail: Any = None  # the number, the name, the indices or the axis

    @property
    def names_of_arrays(self) -> list[str]:
        """Those that it would make no sense of as single numbers."""
        found = [name for part in self.parts for name in part.names_of_arrays]
        takes_an_array = self.kind in (*_ALONG_AN_AXIS, "index") and len(self.names) == 1
        return found + self.names if takes_an_array else found

    @property
    def names(self) -> list[str]:
        """In the order of the text, each once."""
        if self.kind == "name":
            return [self.detail]
        return list({name: None for part in self.parts for name in part.names})


class _Refusal(Exception):
    """Its arguments are the part of Python's tree that is at fault, and the cause."""


@lru_cache(4096)
def parse(name: str, text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The formula {name} is longer than the limit of {MAX_LENGTH} characters.")
    source = re.sub(r"\s", " ", text).strip().encode(errors="replace")
    plain = re.sub(rb"`[^`]+`", lambda quoted: b"_" * len(quoted[0]), source)
    try:
        if stray := re.search(rb"[#\\\0]", plain):
            raise SyntaxError(f"{stray[0].decode()!r} is not arithmetic", ("", 1, stray.end(), ""))
        with warnings.catch_warnings(action="error"):
            return _Reader(source).node(ast.parse(plain.decode(), mode="eval").body, 0)
    except SyntaxError as error:
        place, cause = error.offset or len(text), f"{error.msg}. Put an odd name in `backticks`."
    except (RecursionError, MemoryError):
        place, cause = 1, _TOO_DEEP
    except _Refusal as refusal:
        part, cause = refusal.args
        place = len(source[: part.col_offset].decode(errors="ignore")) + 1
    raise ValueError(f"The formula {name} = {text[:200]!r}, at character {place}: {cause}")


def has_the_constant_pi(text: str) -> bool:
    return "pi" in re.findall(r"`[^`]+`|\w+", text)


class _Reader(NamedTuple):
    """Turns Python's tree of the source into ours, and refuses all that is not arithmetic."""

    source: bytes

    def node(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _Refusal(node, _TOO_DEEP)

        def parts(*nodes: ast.expr) -> tuple[Node, ...]:
            return tuple(self.node(part, depth + 1) for part in nodes)

        match node:
            case ast.Constant(int() | float() | complex() as value) if type(value) is not bool:
                if abs(value) > 1e308:
                    raise _Refusal(node, "this number is too large.")
                return Node("number", (), value + 0.0)
            case ast.Name() if self._text(node) == "pi":
                return Node("number", (), math.pi)
            case ast.Name():  # as it is written, since Python would turn µ into μ
                return Node("name", (), self._text(node).strip("`"))
            case ast.UnaryOp(ast.UAdd(), operand):
                return parts(operand)[0]
            case ast.UnaryOp(ast.USub(), operand):
                (inner,) = parts(operand)
                if inner.kind == "number":
                    return Node("number", (), -inner.detail)
                return Node("negative", (inner,))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return Node(_OPERATORS[type(operator)], parts(left, right))
            case ast.List(items) if items:
                return Node("list", parts(*items))
            case ast.Subscript(value, index):
                indices = index.elts if isinstance(index, ast.Tuple) else [index]
                if len(indices) > 1 and any(isinstance(item, ast.List) for item in indices):
                    raise _Refusal(index, "a list of indices must stand alone.")
                return Node("index", parts(value), tuple(map(self._index, indices)))
            case ast.Call(ast.Name(function), arguments):
                return Node(function, parts(*arguments), self._axis(function, node))
        refused = node.func if isinstance(node, ast.Call) else node
        hint = _HINTS.get(type(refused), "")
        raise _Refusal(node, f"{self._text(node)[:40]!r} is not arithmetic.{hint}")

    def _axis(self, function: str, call: ast.Call) -> int | None:
        if function not in _ARGUMENTS:
            raise _Refusal(call, _checks.unknown("function", function, _ARGUMENTS))
        if len(call.args) != (count := _ARGUMENTS[function]):
            takes = f"{function} takes {count} argument{'s' if count > 1 else ''}."
            hint = f" For the one of two, write {function}imum(a, b)."
            raise _Refusal(call, takes + hint if function in ("max", "min") else takes)
        match call.keywords:
            case []:
                return -1 if function == "diff" else None
            case [ast.keyword("axis", axis)] if function in _ALONG_AN_AXIS:
                return self._whole(axis)
        stray = min(call.keywords, key=lambda keyword: keyword.arg == "axis")
        raise _Refusal(stray, f"{function} does not take {self._text(stray)[:40]}.")

    def _index(self, node: ast.expr) -> Any:
        match node:
            case ast.Slice(lower, upper, step):
                found = slice(*(end and self._whole(end) for end in (lower, upper, step)))
                if found.step == 0:
                    raise _Refusal(node, "a slice's step cannot be 0.")
                return found
            case ast.List(items) if items:
                return list(map(self._whole, items))
            case ast.Constant(None):
                return None
        return self._whole(node)

    def _whole(self, node: ast.expr) -> int:
        if not re.fullmatch(r"[-+]? *[0-9]{1,9}", text := self._text(node)):
            raise _Refusal(node, f"an index or an axis must be a whole number, not {text[:40]!r}.")
        return int(text.replace(" ", ""))

    def _text(self, node: Any) -> str:
        return self.source[node.col_offset : node.end_col_offset].decode(errors="replace")
