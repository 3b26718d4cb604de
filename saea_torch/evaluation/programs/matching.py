"""The lines of a solver's file that state a name, or match a pattern. Files are streamed."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from saea_torch.storage.text.numbers import PREFIXED

_OVERLAP = 2**18  # characters: in a long file, a pattern's match can be no longer
_MOST_NAMES = 256  # that are kept though no output names them
_MOST_LINES = 200_000  # of an array whose bracket never closes
_LOOK_BACK = 120  # characters before a name

_VALUE = r"[-+]?(?:[0-9.*][^\s=:]*|(?i:nan|inf))"
_STATEMENT = re.compile(r"(?m)^[ \t]*+([^\s=:][^=:\n]{0,80}?)[ \t]*+[=:](.*)$")
_AFTER_ANOTHER = re.compile(  # the end of a statement, before a second on its line
    rf"[=:]\s*+(?:{_VALUE}(?:\s++(?:[^\w\s]+|[^\s=:]+[,;\s]))?|[^\s=:]+[,;\s])[\s,;]+$"
)
_NEXT = re.compile(r"[,;|]\s*+[^\W\d][^=:,;]*+[=:]|\s[^\W\d][^\s=:]*+\s*+[=:]")
_FORMULA = re.compile(r"[^=]*=(?P<value>[^=]*?)(?: FROM \S+ TO \S+)?")  # LTspice's .meas
_STARTS_AN_ARRAY = re.compile(rf"\s*$|\s*\[|\s*{_VALUE}(?:[\s,;]+{_VALUE}[^=:]*|(?<=,)\s*)$")
_GAP = re.compile(r"\s*+(?:|Columns? [0-9].*|\W*+(?i:warning|note)\b[^=]*)")
_RUNS_ON = re.compile(r"[\s\[(]*+(?:[-+]?\.?[0-9]|-?(?i:nan|inf)\b|\*\*+\s+[-0-9]|\])[^=:]*$")
_DIGITS = r"[0-9]*(?:,[0-9]+)*(?:\.[0-9]+)?"
_POWER = r"[eEdD][-+]?[0-9]+"
_REST_OF_A_WHOLE_PART = re.compile(rf"{_DIGITS}(?:{_POWER})?[A-Za-zµ%]*")
_REST_OF_A_FRACTION = re.compile(rf"[0-9]*(?:{_POWER}|[-+][0-9]++(?!\.))?[A-Za-zµ%]*")
_NEXT_WORD = re.compile(r"[ \t]*([^\s,;()]+)(?![^\s,;()]|[ \t]*[=:])")


class Match(NamedTuple):
    number: int  # of its line
    line: str
    said: str  # what stands for the value


def statements(lines: Iterable[tuple[int, str]], name: str) -> Iterator[Match]:
    """`name = ...` or `name: ...`, first on a line or after another; and Dakota's `1.5 name`."""
    own = re.compile(rf"(?<![^\s,;]){re.escape(name)}[ \t]*([=:])")
    value_first = re.compile(rf"\s*({_VALUE})\s+{re.escape(name)}\s*")
    array, below = None, list[str]()  # a statement that may run on, and the lines that it has
    depth = 0
    for number, line in lines:
        if array and "[" in array.said:  # until its brackets close
            runs_on = depth > 0 and len(below) < _MOST_LINES
        else:
            runs_on = bool(array and (_GAP.fullmatch(line) or _RUNS_ON.match(line)))
        if runs_on:
            below.append(line)
            depth += line.count("[") - line.count("]")
            continue
        if array:
            yield from _joined(array, below)
            array, below = None, []
        if name not in line:
            continue
        if found := value_first.fullmatch(line):
            yield Match(number, line, found[1])
        places = list(own.finditer(line))
        for place, end in zip(places, [*(p.start() for p in places[1:]), None], strict=False):
            before, said = (
                line[max(0, place.start() - _LOOK_BACK) : place.start()],
                line[place.end() : end],
            )
            if before.strip() and not _AFTER_ANOTHER.search(before):
                continue
            if end is None and _STARTS_AN_ARRAY.match(said):
                array, depth = Match(number, line, said), said.count("[") - said.count("]")
            else:
                yield Match(number, line, _own_part(said))
    if array:
        yield from _joined(array, below)


def captures(blocks: Iterable[str], pattern: str) -> Iterator[Match]:
    """A group that stops within a number takes the rest of it, and an SI unit after it."""
    for number, match in _matches(blocks, re.compile(pattern, re.MULTILINE)):
        text, group = match.string, min(1, match.re.groups)
        said, end = match[group] or "", match.end(group)
        if said[-1:].isdigit() and end == match.end():
            form = _REST_OF_A_FRACTION if "." in said else _REST_OF_A_WHOLE_PART
            rest = form.match(text, end)[0]  # type: ignore[index]
            said, end = said + rest, end + len(rest)
        if said[-1:].isdigit() and (word := _NEXT_WORD.match(text, end)):
            said += f" {word[1]}" if word[1] == "%" or PREFIXED.fullmatch(word[1]) else ""
        before = text[max(0, match.start() - _LOOK_BACK) : match.start()].rpartition("\n")[2]
        after = text[match.end() : match.end() + _LOOK_BACK].partition("\n")[0]
        yield Match(number, before + match[0] + after, said)


def other_names(blocks: Iterable[str]) -> dict[str, str]:
    """What follows each name that starts a line. It is "" if its lines differ."""
    found: dict[str, str] = {}
    counter = re.compile(r"(?<![\w\[(])[0-9]")  # as in `step 12`, which is no output's name
    for block in blocks:
        for name, rest in _STATEMENT.findall(block):
            if counter.search(name):
                continue
            said = _own_part(rest[:200]).strip() if len(rest) < 200 else ""
            found[name] = said if found.get(name, said) == said else ""
            if len(found) > _MOST_NAMES:  # a log, whose names count its steps
                counter = re.compile("[0-9]")
                found = {name: said for name, said in found.items() if not counter.search(name)}
            if len(found) > _MOST_NAMES:
                return {}
    return found


def _own_part(said: str) -> str:
    """Less a formula before the value, and any further statement after it."""
    if "=" not in said and ":" not in said:
        return said
    head = said.partition("=")[0].strip()
    is_a_formula = " " not in head and re.search(r"[*/^(]", head) and re.search(r"[^\W\d]", head)
    if is_a_formula and (formula := _FORMULA.fullmatch(said.rstrip())):
        return formula["value"]
    further = _NEXT.search(said := said.lstrip())
    return said[: further.start()] if further else said


def _joined(array: Match, below: list[str]) -> Iterator[Match]:
    """A bare `name:` is a heading. A bare `name =` is a value that is missing."""
    while below and _GAP.fullmatch(below[-1]):
        below.pop()
    said = "\n".join([array.said, *below])
    if said.strip() or array.line.rstrip().endswith("="):
        yield array._replace(said=said)


def _matches(
    blocks: Iterable[str], pattern: re.Pattern[str]
) -> Iterator[tuple[int, re.Match[str]]]:
    """Each with the number of its line."""
    window, start, number = "", 0, 1  # `number` is that of the line at `start`
    for block in itertools.chain(blocks, [""]):
        limit = window.rfind("\n", 0, max(0, len(window) - _OVERLAP)) + 1 if block else len(window)
        for match in pattern.finditer(window, start) if limit else ():
            if match.start() >= limit:
                break
            yield number + window.count("\n", start, match.start()), match
            number, start = number + window.count("\n", start, match.end()), match.end()
        number += window.count("\n", start, limit)
        window, start = window[limit:] + block, max(0, start - limit)
