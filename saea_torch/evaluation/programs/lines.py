"""The lines of a solver's file that state a name, or match a pattern."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from saea_torch.storage.text.decoding import TextFile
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
    text: str  # what stands for the value


def named_values(file: TextFile, name: str) -> Iterator[Match]:
    """`name = ...` or `name: ...`, first on a line or after another; and Dakota's `1.5 name`."""
    name_first = re.compile(rf"(?<![^\s,;]){re.escape(name)}[ \t]*[=:]")
    value_first = re.compile(rf"\s*({_VALUE})\s+{re.escape(name)}\s*")
    array = None
    for number, line in file.numbered_lines():
        if array:
            if array.extend(line):
                continue
            yield from array.close()
            array = None
        if name not in line:
            continue
        if found := value_first.fullmatch(line):
            yield Match(number, line, found[1])
        for found, following in itertools.pairwise([*name_first.finditer(line), None]):
            assert found is not None
            before = line[max(0, found.start() - _LOOK_BACK) : found.start()]
            if before.strip() and not _AFTER_ANOTHER.search(before):
                continue
            text = line[found.end() : following.start() if following else None]
            if not following and _STARTS_AN_ARRAY.match(text):
                array = _OpenArray(Match(number, line, text))
            else:
                yield Match(number, line, _value_part(text))
    if array:
        yield from array.close()


class _OpenArray:
    """A value that may run on over the next lines."""

    def __init__(self, start: Match) -> None:
        self._start = start
        self._lines: list[str] = []
        self._depth = start.text.count("[") - start.text.count("]")

    def extend(self, line: str) -> bool:
        """Add the line, if it belongs. In brackets, every line does until they close."""
        if "[" in self._start.text:
            belongs = self._depth > 0 and len(self._lines) < _MOST_LINES
        else:
            belongs = bool(_GAP.fullmatch(line) or _RUNS_ON.match(line))
        if belongs:
            self._lines.append(line)
            self._depth += line.count("[") - line.count("]")
        return belongs

    def close(self) -> Iterator[Match]:
        """A bare `name:` is a heading. A bare `name =` is a value that is missing."""
        while self._lines and _GAP.fullmatch(self._lines[-1]):
            self._lines.pop()
        text = "\n".join([self._start.text, *self._lines])
        if text.strip() or self._start.line.rstrip().endswith("="):
            yield self._start._replace(text=text)


def captured_values(file: TextFile, pattern: str) -> Iterator[Match]:
    """A group that stops within a number takes the rest of it, and an SI unit after it."""
    for number, match in _search(file, re.compile(pattern, re.MULTILINE)):
        window, group = match.string, min(1, match.re.groups)
        text, end = match[group] or "", match.end(group)
        if text[-1:].isdigit() and end == match.end():
            form = _REST_OF_A_FRACTION if "." in text else _REST_OF_A_WHOLE_PART
            if rest := form.match(window, end):
                text, end = text + rest[0], rest.end()
        word = _NEXT_WORD.match(window, end) if text[-1:].isdigit() else None
        if word and (word[1] == "%" or PREFIXED.fullmatch(word[1])):
            text += f" {word[1]}"
        before = window[max(0, match.start() - _LOOK_BACK) : match.start()].rpartition("\n")[2]
        after = window[match.end() : match.end() + _LOOK_BACK].partition("\n")[0]
        yield Match(number, before + match[0] + after, text)


def _search(file: TextFile, pattern: re.Pattern[str]) -> Iterator[tuple[int, re.Match[str]]]:
    """Each match with the number of its line, from a window that slides over the file."""
    window, start, number = "", 0, 1  # `number` is that of the line at `start`
    for block in itertools.chain(file.blocks(), [""]):
        limit = window.rfind("\n", 0, max(0, len(window) - _OVERLAP)) + 1 if block else len(window)
        for match in pattern.finditer(window, start) if limit else ():
            if match.start() >= limit:
                break
            yield number + window.count("\n", start, match.start()), match
            number += window.count("\n", start, match.end())
            start = match.end()
        number += window.count("\n", start, limit)
        window = window[limit:] + block
        start = max(0, start - limit)


def all_names(file: TextFile) -> dict[str, str]:
    """What follows each name that starts a line. It is "" if its lines differ."""
    found: dict[str, str] = {}
    counter = re.compile(r"(?<![\w\[(])[0-9]")  # as in `step 12`, which is no output's name
    for block in file.blocks():
        for name, rest in _STATEMENT.findall(block):
            if counter.search(name):
                continue
            text = _value_part(rest).strip() if len(rest) < 200 else ""
            found[name] = text if found.get(name, text) == text else ""
            if len(found) > _MOST_NAMES:  # a log, whose names count its steps
                counter = re.compile("[0-9]")
                found = {name: text for name, text in found.items() if not counter.search(name)}
            if len(found) > _MOST_NAMES:
                return {}
    return found


def _value_part(text: str) -> str:
    """Without a formula before the value, or any further statement after it."""
    if "=" not in text and ":" not in text:
        return text
    head = text.partition("=")[0].strip()
    is_a_formula = " " not in head and re.search(r"[*/^(]", head) and re.search(r"[^\W\d]", head)
    if is_a_formula and (formula := _FORMULA.fullmatch(text.rstrip())):
        return formula["value"]
    return _NEXT.split(text.lstrip(), maxsplit=1)[0]
