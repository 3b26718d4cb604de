"""A simulator's outputs, from what it wrote: by exact names, whole lines and one match."""

import copy
import difflib
import json
import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.evaluation.programs import matching
from saea_torch.evaluation.programs.matching import Match
from saea_torch.evaluation.programs.sources import Source
from saea_torch.evaluation.programs.tables import TAKE, Several, matched, near_misses, tables_in
from saea_torch.storage.records import Returned
from saea_torch.storage.text.decoding import blocks, numbered_lines
from saea_torch.storage.text.numbers import Quantity, Style, Unreadable, converted
from saea_torch.storage.text.quantities import read_quantity

STDOUT, STDERR = "stdout.txt", "stderr.txt"
TAKEN = "taken"  # an outcome's note: by output, the `take` that it was read with
SEVERAL = "several"  # another: by output that lacks a `take`, the refusal
_A_NUMBER = r"[-+]?\.?\d[-+.\deE]*"
_MOST_SHOWN = 200  # lines that match one output


class Read(Returned):
    """`origins` has, by output, the lines that match it."""

    def __init__(self, sources: Mapping[str, Source] | None = None) -> None:
        super().__init__()
        self.taken = {name: source.take for name, source in (sources or {}).items() if source.take}
        self.several: dict[str, str] = {}
        self.has_failed = False  # by the solver's own words

    def __or__(self, other: Any) -> Any:  # a subclass of `Program` may add outputs
        joined = copy.copy(self)
        joined.update(other)
        return joined

    def notes(self, needed: Iterable[str]) -> dict[str, Any]:
        several = {SEVERAL: self.several} if self.several else {}
        return super().notes(needed) | {TAKEN: self.taken} | several

    def refuse(self, name: str, cause: str) -> None:
        self[name], self.faults[name] = None, cause
        self.unreadable.append(name)


class Reader(NamedTuple):
    """How a program's outputs are found."""

    sources: Mapping[str, Source]  # of every output
    series: Collection[str] = ()  # the outputs that are stated to have several numbers
    style: Style = Style()
    variables: Collection[str] = ()
    arrays: Collection[str] = ()  # those that a formula names, and that may have several
    reduced: Collection[str] = ()  # those of them that it takes for arrays, as in max(stress)

    def read(self, folder: Path, fresh_from: Callable[[Path], int | None]) -> Read:
        """`fresh_from` gives the first byte of a file that this evaluation wrote, if any."""
        found = Read(self.sources)
        printed = (folder / STDOUT).is_file()
        others = matching.other_names(blocks(folder / STDOUT)) if printed else {}
        for name, source in self.sources.items():
            file = source.file or STDOUT
            if (start := fresh_from(folder / file)) is None:
                found.faults[name] = f"{file} was not written."
                continue
            try:
                self._read_one(name, folder / file, start, found)
            except Unreadable as error:
                found.refuse(name, f"In {file}, {error}")
                found.several |= {name: found.faults[name]} if isinstance(error, Several) else {}
            if name not in found and name not in found.faults:
                names = (
                    matching.other_names(blocks(folder / file, start)) if source.file else others
                )
                self._offer_a_name(name, names, found)
        for name in others.keys() - self.sources.keys():
            with suppress(Unreadable):
                if np.ndim((other := read_quantity(others[name], self.style)).value) == 0:
                    _keep(found, name, other if other.value == other.value else None)
        return found

    def _read_one(self, name: str, path: Path, start: int, found: Read) -> None:
        source = self.sources[name]
        shown = found.origins[name] = []
        if source.column is not None:
            return self._read_tables(name, path, start, found)
        if source.pattern is not None:
            matches = matching.captures(blocks(path, start), source.pattern)
        elif source.key is not None or path.suffix.lower() == ".json":
            keys = [name] if source.key is None else source.key.split(".")
            return _keep(found, name, self._from_json("".join(blocks(path, start)), keys))
        else:
            matches = matching.statements(numbered_lines(path, start), name)
        _keep(found, name, self._taken(name, _watched(matches, shown, path)))
        if name not in found and source.pattern is not None:
            found.faults[name] = f"Nothing in {path.name} matches its pattern."

    def _taken(self, name: str, matches: Iterator[Match]) -> Quantity | None:
        """Without a `take` they must agree, unless they are the entries of a stated array."""
        take, is_stated = self.sources[name].take, self._is_an_array(name)
        if take in ("first", "last"):
            first = list(islice(matches, 1))
            chosen = deque(matches, maxlen=1) or first
            return next((self._read(name, m) for m in (first if take == "first" else chosen)), None)
        parts: list[Quantity] = []
        for match in matches:
            part = self._read(name, match)
            if not parts or take == "all" or (is_stated and np.size(part.value) == 1):
                parts.append(part)
            elif name in self.reduced or not _agree(parts[0], part):
                deque(matches, maxlen=0)  # so that `check` can show them all
                raise Several(f"several lines give {name}, such as {_place(match)}. {TAKE}")
        return _stacked(parts, name) if take == "all" or len(parts) > 1 else next(iter(parts), None)

    def _is_an_array(self, name: str) -> bool:
        size = self.sources[name].size
        return name in self.series or (isinstance(size, int) and size > 1)

    def _read(self, name: str, match: Match) -> Quantity:
        source = self.sources[name]
        is_array = self._is_an_array(name) or name in self.reduced or source.size == "varies"
        try:
            return read_quantity(match.said, self.style, is_array)
        except Unreadable as error:
            start = r"^\s*" if match.line.lstrip().startswith(name) else r"\s"
            head = rf"{start}{re.escape(name)}\s*[=:]"
            first, last = (rf"{head}.*{lazy}(?<![-+\w.])({_A_NUMBER})" for lazy in ("?", ""))
            advice = f" For its first number, set pattern = '{first}', and for its last '{last}'."
            is_settled = source.pattern or re.search(r"set \w+=|array", str(error), re.I)
            raise Unreadable(f"{_place(match)}: {error}{'' if is_settled else advice}") from None

    def _read_tables(self, name: str, path: Path, start: int, found: Read) -> None:
        source = self.sources[name]
        if not (tables := tables_in(path, start, source, self.style)):
            where = f" after {source.after!r}" * (source.after is not None)
            found.faults[name] = f"{path.name} has no table with {source.columns}{where}."
            for nearest in near_misses(path, start, source.columns).values():
                found.faults[name] += f" Did you mean {nearest!r}?"
                found.misspelt[name] = nearest
            return
        rows = f"the rows with {dict(source.where)}" * bool(source.where)
        found.origins[name] = [
            f"lines {t.lines[0]} to {t.lines[1]}: {rows or t.first}" for t in tables
        ]
        _refuse_if_cut(path, tables[-1].last)
        if source.take in ("first", "last") and (source.at is None or source.after):
            tables = tables[:1] if source.take == "first" else tables[-1:]
        if len(units := {table.unit for table in tables}) > 1:
            raise Unreadable(f"its tables have different units: {sorted(units)}.")
        parts = [table.values for table in tables]
        if source.at is not None:
            parts = parts if source.after or source.take == "all" else [np.vstack(parts)]
            parts = [matched(part, source, tables[0].has_dates) for part in parts]
            if len(lacking := np.compress(np.isnan(parts).any((0, 2)), source.at)):
                found.faults[name] = (
                    f"No row has a value at {source.along} = {brief(lacking.tolist())}."
                )
        if len(values := np.vstack(parts)):
            values = values if isinstance(source.column, tuple) else values[:, 0]
            _keep(found, name, Quantity(values, units.pop()))
        else:
            found.faults[name] = f"No row of {path.name} has {dict(source.where)}."

    def _from_json(self, text: str, keys: list[str]) -> Quantity | None:
        try:
            value = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise Unreadable(f"the JSON is not valid: {error}.") from None
        for key in keys:
            if isinstance(value, list):
                value = {str(k): entry for k, entry in enumerate(value)}
            value = value.get(key) if isinstance(value, dict) else None
        if isinstance(value, dict):
            raise Unreadable(f"{'.'.join(keys)} has the keys {brief([*value])}. Name one as key.")
        if isinstance(value, str):
            return read_quantity(value, self.style)
        try:
            return None if value is None else Quantity(np.array(value, float)[()])
        except (ValueError, TypeError, OverflowError):
            raise Unreadable(f"{brief(value)} is neither a number nor an array.") from None

    def _offer_a_name(self, name: str, printed: Collection[str], found: Read) -> None:
        """A near miss is never used."""
        strangers = {n.lower(): n for n in printed if n not in (*self.sources, *self.variables)}
        for nearest in difflib.get_close_matches(name.lower(), strangers, 1, 0.8):
            found.misspelt[name] = strangers[nearest]


def _keep(found: Read, name: str, quantity: Quantity | None) -> None:
    if quantity is not None:
        found[name] = quantity.value
        found.units |= {name: quantity.unit} if quantity.unit else {}


def _agree(a: Quantity, b: Quantity) -> bool:
    value = converted(b.value, b.unit or a.unit, a.unit or b.unit)
    return value is not None and np.array_equal(a.value, value, equal_nan=True)


def _stacked(parts: list[Quantity], name: str) -> Quantity | None:
    """Numbers become an array, and arrays the rows of a matrix."""
    unit = next((part.unit for part in parts if part.unit), "")
    values = [converted(*p, unit) if np.any(np.abs(p.value) > 0) else p.value for p in parts]
    if any(value is None for value in values) or len(set(map(np.shape, values))) > 1:
        raise Unreadable(f"the lines that give {name} differ in their unit or their length.")
    return Quantity(np.array(values), unit) if values else None


def _place(match: Match) -> str:
    return f"line {match.number}, {brief(match.line[:200].strip())}"


def _watched(matches: Iterable[Match], shown: list[str], path: Path) -> Iterator[Match]:
    """Notes the first lines and the last in `shown`."""
    match = None
    for match in matches:
        line = f"line {match.number}: {match.line[:200].strip()}"
        shown[_MOST_SHOWN:] = [line if len(shown) <= _MOST_SHOWN else f"and on to {line}"]
        yield match
    _refuse_if_cut(path, match.said if match else "")


def _refuse_if_cut(path: Path, said: str) -> None:
    """If the file stops in this very text, at a size where a write may have failed."""
    size, tail = path.stat().st_size, said.strip()[-20:].encode()
    if tail and (size % 4096 == 0 or size in (512, 1024, 2048)):
        with path.open("rb") as file:
            file.seek(max(0, size - len(tail)))
            if file.read() == tail:
                raise Unreadable(f"the text ends at {brief(said.strip())}, as when a disk is full.")
