"""How the lines of a solver's table are cut into cells, and what a cell says."""

import csv
import math
import re
from collections.abc import Callable, Iterator

from saea_torch.text.numbers import Style, Unreadable, read_cell

Cutter = Callable[[str], list[str]]

_TOUCHING = re.compile(r"(?<=[0-9])(?=[-+][0-9]*\.[0-9])")  # full fields: 1.5E+00-2.5E+00
_TWO_NUMBERS = re.compile(r"[0-9.)][ \t]+[-+(]?[0-9.]")
_CLOCK = re.compile(r" [0-9]+:[0-9:.]+")  # after a date
_BRACKETS = str.maketrans("()[]", "    ")
_COMMENT = re.compile(r"^\s*(?:[#%!]+|//)")


def cutter_for(line: str, style: Style, width: int | None) -> Cutter:
    """From a table's first row."""
    if width:
        return lambda row: [row[k : k + width].strip() for k in range(0, len(row.rstrip()), width)]
    for mark in ";|\t" + "," * (style.decimal != ","):
        cut = _by(mark)
        if mark in line.strip() and not any(map(_TWO_NUMBERS.search, cut(_CLOCK.sub("", line)))):
            return cut
    return by_spaces


def by_spaces(line: str) -> list[str]:
    """A vector in brackets has a cell for each entry."""
    return (line.translate(_BRACKETS) if "(" in line or "[" in line else line).split()


def pulled_apart(line: str) -> list[str]:
    return by_spaces(_TOUCHING.sub(" ", line))


def _by(mark: str) -> Cutter:
    def cut(line: str) -> list[str]:
        line = line.strip().strip("|") if mark == "|" else line
        if '"' in line:
            return next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        return line.split(mark)

    cut.mark = mark  # type: ignore[attr-defined]
    return cut


def names_in(line: str, cut: Cutter) -> Iterator[list[str]]:
    """The ways to read a header, whose names may hold spaces."""
    for text in dict.fromkeys([_COMMENT.sub("", line, 1), line]):
        quoted = re.findall(r'"[^"]*"|\S+', text)
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", text)
        wide = re.split(r"\s{2,}|\t", text.strip())
        for names in ([] if cut is by_spaces else cut(text), quoted, with_units, wide):
            yield [name.strip().strip('"').strip() for name in names]


def place_of(name: str, names: list[str]) -> int | None:
    """By its very spelling, or else in any letter case, or without its unit."""
    bare = [re.sub(r"\s*\[.*\]$|\s+\(.*\)$", "", other) for other in names]
    for wanted, among in ((name, names), (name, bare), (name.lower(), [n.lower() for n in bare])):
        if among.count(wanted) > 1:
            raise Unreadable(f"two columns are called {name}. Give the number of one.")
        if wanted in among:
            return among.index(wanted)
    return None


def value_of(cell: str, style: Style, cut: Cutter) -> float:
    """An empty cell is missing. Where a mark parts the cells, a comma within one may be decimal."""
    if not (cell := cell.strip().removesuffix(",")):
        return math.nan
    try:
        return read_cell(cell, style)
    except Unreadable:
        may_be_thousands = re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", cell)
        if not hasattr(cut, "mark") or style.decimal or may_be_thousands:
            raise
        return read_cell(cell, style._replace(decimal=","))


def is_a_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not re.match(r"#(?:N/A|[A-Z/0]+[!?])", line)  # #DIV/0!


def looks_like_a_number(cell: str) -> bool:
    return bool(re.match(r"\s*[-+\u2212]?(?:[.,]?[0-9]|\*\*|(?i:nan|inf|infinity)\s*$)", cell))
