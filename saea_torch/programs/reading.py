"""Finding a simulator's figures in what it wrote. Files are streamed, so a log may be any size."""

import difflib
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.programs.sources import Source
from saea_torch.programs.tables import matched, tables_in
from saea_torch.runtime.records import Returned
from saea_torch.text.decoding import blocks
from saea_torch.text.numbers import Number, Style, Unreadable, read_number, read_series

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_MOST_UNSTATED = 256  # figures that are kept though no output names them
_OVERLAP = 2**18  # characters: in a long file, a pattern's match can be no longer

_STATEMENT = re.compile(r"(?m)^[ \t]*([^\s=:][^=:\n]{0,80}?)[ \t]*[=:](.*)$")
_FORMULA = re.compile(r"[^=]*[^\W\d][^=]*=([^=]*)")  # as in `gain: max(v(out))=4.2 from 0 to 1`
_REST_OF_A_NUMBER = re.compile(r"[0-9]*(?:\.[0-9]+)?(?:[eEdD][-+]?[0-9]+)?[A-Za-zµ]*")
_COUNTER = re.compile(r"(?<![\w\[(])[0-9]")  # a number that stands alone in a name: `step 12`
_VALUE = r"[-+]?(?:[0-9.*][^\s=:]*|(?i:nan|inf))"
# A statement, and the lines of bare numbers that it runs on into.
_ARRAY = (
    r"^[ \t]*NAME[ \t]*[=:](.*(?:\n(?:[ \t]*\n)?(?:[ \t]*Columns? [0-9].*"
    r"|[ \t\[(]*(?:[-+]?[0-9.]|-?nan|-?inf)[-+.,;*0-9eEdDnaif \t\[\]()]*$))*)"
)
_MORE_NUMBERS = re.compile(r"\s*[^\s,;]+(?: [^\W\d]\S*[,;])?[\s,;]+[-+]?\.?[0-9][^=:]*")
# Other ways to state a figure, if no line starts with its name.
_OTHER_FORMS = (
    rf"^[ \t]*NAME[ \t]*=[ \t]*\n(?:[ \t]*\n)?((?:[ \t]+{_VALUE})+)[ \t]*$",  # MATLAB's
    rf"[=:][ \t]*{_VALUE}(?:[ \t]+(?:\W+|[^\s=:]+[,; \t]))?[ \t,;]+NAME[ \t]*[=:](.*)$",  # a second
    rf"^[ \t]*({_VALUE})[ \t]+NAME[ \t]*$",  # Dakota's
)


def line_with(phrases: Iterable[str], path: Path, start: int = 0) -> tuple[int, str] | None:
    """The number and the text of the first line that has one, in any letter case and spacing."""
    each = (r"[ \t]+".join(map(re.escape, phrase.lower().split())) for phrase in phrases)
    pattern, before = re.compile("|".join(each)), 0
    for block in blocks(path, start):
        if match := pattern.search(lowered := block.lower()):
            line = lowered.count("\n", 0, match.start())
            return before + line + 1, block.split("\n", line + 1)[line].strip()
        before += block.count("\n")
    return None


class Reader(NamedTuple):
    """How a program's figures are found."""

    sources: Mapping[str, Source]  # of every output
    series: Collection[str] = ()  # the outputs that have several numbers
    style: Style = Style()
    variables: Collection[str] = ()
    arrays: Collection[str] = ()  # those that a formula names, and that may have several
    reduced: Collection[str] = ()  # those of them that it takes for arrays, as in max(stress)

    def read(self, folder: Path, fresh_from: Callable[[Path], int | None]) -> Returned:
        """`fresh_from` gives the first byte of a file that this evaluation wrote, if any."""
        found = Returned()
        files = {STDOUT} | {source.file for source in self.sources.values() if source.file}
        starts = {name: fresh_from(folder / name) for name in files}
        texts = {n: _Text(folder / n, k, self.sources) for n, k in starts.items() if k is not None}
        for name, source in self.sources.items():
            try:
                if (text := texts.get(source.file or STDOUT)) is None:
                    found.faults[name] = f"{source.file} was not written."
                else:
                    self._read_one(name, source, text, found)
            except Unreadable as error:
                found[name], found.faults[name] = None, f"In {source.file or STDOUT}, {error}"
                found.unreadable.append(name)
        for name, rest in texts[STDOUT].unstated.items() if STDOUT in texts else ():
            with suppress(Unreadable):
                if name not in self.sources and (number := read_number(rest, self.style)):
                    found[name] = number.value
        return found

    def _read_one(self, name: str, source: Source, text: "_Text", found: Returned) -> None:
        if source.column is not None:
            return self._read_tables(name, source, text, found)
        if source.pattern is not None:
            said: Any = text.captured(source.pattern, every=name in (*self.series, *self.reduced))
        elif source.key is not None or text.path.suffix.lower() == ".json":
            said = text.json_value([name] if source.key is None else source.key.split("."))
        else:
            said = self._stated(name, text, found)
            said = self._whole(name, said, text) if name in self.arrays else said
        found.origins[name] = said if isinstance(said, str) else None
        if said is None and source.pattern is None and not text.mentions(name):
            nearest = difflib.get_close_matches(name, text.unstated.keys() - self.sources, 1, 0.8)
            found.misspelt |= {name: nearest[0]} if nearest else {}
        elif said is None and source.pattern is not None:
            found.faults[name] = f"Nothing in {text.path.name} matches its pattern."
        elif not isinstance(said, str):
            found[name] = said
        elif name in self.series:
            found[name] = read_series(said, self.style) or None
        elif name in self.arrays and (_MORE_NUMBERS.fullmatch(said) or said.lstrip()[:1] == "["):
            found[name] = self._all_numbers(said)
        else:
            number = self._number(said) or Number(math.nan)
            found[name] = number.value
            found.units |= {name: number.unit} if number.unit else {}
        if isinstance(said, str) and text.ends_within(said):
            raise Unreadable(f"the text ends at {brief(said.strip())}, as when a disk is full.")

    def _read_tables(self, name: str, source: Source, text: "_Text", found: Returned) -> None:
        tables = tables_in(text.blocks(), source.columns, source.after, self.style, source.width)
        if not tables:
            where = f" after {source.after!r}" * (source.after is not None)
            found.faults[name] = f"{text.path.name} has no table with {source.columns}{where}."
            return
        if text.ends_within(tables[-1].last):
            raise Unreadable("the text ends within a row, as when a disk is full.")
        parts = [table.values for table in tables]
        if source.at is not None:
            parts = parts if source.after else [np.vstack(parts)]
            parts = [matched(part, source.at, source.interpolate) for part in parts]
            if len(
                lacking := np.resize(source.at, (len(parts), len(source.at)))[
                    np.isnan(parts).any(2)
                ]
            ):
                found.faults[name] = (
                    f"No row has a value at {source.along} = {brief(lacking.tolist())}."
                )
        values = np.vstack(parts)
        found[name] = values if isinstance(source.column, tuple) else values[:, 0]
        found.origins[name] = [(table.lines, table.first) for table in tables]

    def _whole(self, name: str, said: str | None, text: "_Text") -> str | None:
        """With the lines that an array runs on into."""
        pattern = _ARRAY.replace("NAME", re.escape(name))
        is_one_line = said is not None and not _MORE_NUMBERS.fullmatch(said) and "[" not in said
        if (whole := text.captured(pattern)) is None:
            return said
        is_below = not whole.partition("\n")[0].strip()
        if name in self.reduced and is_one_line and text.captured(pattern, every=True) != whole:
            raise Unreadable(
                f"several lines state {name}, and a formula takes it for an array. To read them "
                f"all, give it a pattern such as '{name} = (\\S+)'."
            )
        return said if is_one_line and not is_below else whole

    def _all_numbers(self, said: str) -> list[float]:
        if "..." in said or said.count("[") != said.count("]"):
            raise Unreadable(f"{brief(said.strip())} is an array that was cut short.")
        plain = " ".join(re.sub(r"[][(){}]", " ", said).split())
        values = read_series(plain, self.style)
        words = re.findall(r"[^\s;]+" if self.style.decimal == "," else r"[^\s,;]+", plain)
        if re.search(r"[0-9]|\*", " ".join(words[len(values) :])):
            raise Unreadable(f"{brief(plain)} is not a plain list of numbers. Give it a pattern.")
        return values

    def _number(self, said: str) -> Number | None:
        formula = _FORMULA.fullmatch(said)
        try:
            number = read_number(said, self.style)
        except Unreadable:
            if not (formula and re.search(r"[*/^(]", said.partition("=")[0])):
                raise
            number = None
        return read_number(formula[1], self.style) if number is None and formula else number

    def _stated(self, name: str, text: "_Text", found: Returned) -> str | None:
        """Another letter case serves only if its own is absent, since SPICE prints in lower."""
        lines = text.statements.get(name.lower(), {})
        others = [s for s in lines if s != name and s not in {*self.sources, *self.variables}]
        if lines.get(name, "").strip():
            if (last := list(lines)[-1]) in others and lines[last].split() != lines[name].split():
                found.warnings.append(
                    f"The program prints {name} and later {last}. The first counts; to read the "
                    "other, spell the output as it is, or give it a pattern."
                )
            return lines[name]
        if len(others) > 1:
            raise Unreadable(f"there are {' and '.join(others)}, but no {name}. Spell it as one.")
        if others and len(name) == 1:
            found.warnings.append(
                f"The program prints no {name}, so {others[0]} is taken for it. If that is another "
                f"figure, give {name} a pattern."
            )
        if others:
            return lines[others[0]]
        forms = (form.replace("NAME", re.escape(name)) for form in _OTHER_FORMS)
        captured = (text.captured(form) for form in forms if text.mentions(name))
        return next(filter(None, captured), None)


class _Text:
    """A file, from the first byte that this evaluation wrote."""

    def __init__(self, path: Path, start: int, outputs: Collection[str]) -> None:
        self.path, self._start = path, start
        self._wanted = {name.lower() for name in outputs}
        self._scanned: tuple[dict[str, dict[str, str]], dict[str, str], set[str]] | None = None

    @property
    def statements(self) -> dict[str, dict[str, str]]:
        """By an output's name in lower case, each spelling's last line, in the order of those."""
        return self._scan()[0]

    @property
    def unstated(self) -> dict[str, str]:
        """The rest of each last line that states a figure, as opposed to a step of a log."""
        return self._scan()[1]

    def blocks(self) -> Iterator[str]:
        return blocks(self.path, self._start)

    def mentions(self, name: str) -> bool:
        return name.lower() in self._scan()[2]

    def captured(self, pattern: str, every: bool = False) -> str | None:
        """The last match's group, or all. A group that stops within a number takes the rest."""
        parts: list[str] = []
        for match in self._matches(re.compile(pattern, re.MULTILINE)):
            group = min(1, match.re.groups)
            rest = _REST_OF_A_NUMBER.match(match.string, match.end())
            is_cut = match.end(group) == match.end() and (match[group] or "")[-1:].isdigit()
            parts[len(parts) if every else 0 :] = [(match[group] or "") + rest[0] * is_cut]  # type: ignore[index]
        return " ".join(parts) if parts else None

    def json_value(self, keys: list[str]) -> Any:
        try:
            value = json.loads("".join(blocks(self.path, self._start)))
        except ValueError as error:
            raise Unreadable(f"the JSON is not valid: {error}.") from None
        for key in keys:
            if isinstance(value, list):
                value = dict(zip(map(str, range(len(value))), value, strict=True))
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, dict):
            raise Unreadable(f"{'.'.join(keys)} has the keys {brief([*value])}. Name one as key.")
        return value

    def ends_within(self, said: str) -> bool:
        """Whether the file stops in this very text, at a size where a write may have failed."""
        size, tail = self.path.stat().st_size, said.strip()[-20:].encode()
        if not tail or (size % 4096 and size not in (512, 1024, 2048)):
            return False
        with self.path.open("rb") as file:
            file.seek(max(0, size - len(tail)))
            return file.read() == tail

    def _matches(self, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
        window, start = "", 0
        for block in blocks(self.path, self._start):
            limit = window.rfind("\n", 0, max(0, len(window) - _OVERLAP)) + 1
            for match in pattern.finditer(window, start) if limit else ():
                if match.start() >= limit:
                    break
                start = match.end()
                yield match
            window, start = window[limit:] + block, max(0, start - limit)
        yield from pattern.finditer(window, start)

    def _scan(self) -> tuple[dict[str, dict[str, str]], dict[str, str], set[str]]:
        if self._scanned is None:
            statements: dict[str, dict[str, str]] = {}
            unstated, mentioned, is_a_log = dict[str, str](), set[str](), False
            for block in blocks(self.path, self._start):
                lowered = block.lower()
                mentioned |= {name for name in self._wanted - mentioned if name in lowered}
                for name, rest in _STATEMENT.findall(block):
                    if name.lower() in self._wanted:
                        spellings = statements.setdefault(name.lower(), {})
                        spellings.pop(name, None)
                        spellings[name] = rest
                    if not (re.search("[0-9]", name) if is_a_log else _COUNTER.search(name)):
                        if name in unstated or len(unstated) <= _MOST_UNSTATED:
                            unstated[name] = rest[:200]
                        if len(unstated) > _MOST_UNSTATED and not is_a_log:
                            unstated = {
                                n: r for n, r in unstated.items() if not re.search("[0-9]", n)
                            }
                            is_a_log = True
            self._scanned = (
                statements,
                unstated if len(unstated) <= _MOST_UNSTATED else {},
                mentioned,
            )
        return self._scanned
