"""A simulator's outputs, from what it wrote: by exact names, whole lines and one match."""

import difflib
import json
import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from saea_torch._arrays import brief
from saea_torch.evaluation.programs import lines, tables
from saea_torch.evaluation.programs.folders import STDOUT
from saea_torch.evaluation.programs.lines import Match
from saea_torch.evaluation.programs.sources import VARIES, Source
from saea_torch.evaluation.programs.tables import SET_A_TAKE, SeveralMatches
from saea_torch.formulation.outputs.scoring import Returned
from saea_torch.storage.text.decoding import TextFile
from saea_torch.storage.text.numbers import Quantity, Style, Unreadable, convert_unit
from saea_torch.storage.text.quantities import read_quantity

TAKEN = "taken"  # an outcome's note: by output, the `take` that it was read with
SEVERAL = "several"  # another: by output that lacks a `take`, the refusal
_MOST_SHOWN = 200  # lines that match one output
# A row is at a wanted place within the least of these shares: of the gap to the next wanted place,
# of the gap to the next row, and of the place itself, unless that is 0.
_NEAR = 0.01, 0.1, 0.002


class Reading(Returned):
    """The outputs of one evaluation of a program."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        super().__init__()
        self.taken = {name: source.take for name, source in sources.items() if source.take}
        self.several: dict[str, str] = {}
        self.has_failed = False  # by the solver's own words

    def notes(self, needed: Iterable[str]) -> dict[str, Any]:
        several = {SEVERAL: self.several} if self.several else {}
        return super().notes(needed) | {TAKEN: self.taken} | several

    def add(self, name: str, quantity: Quantity) -> None:
        self[name] = quantity.value
        if quantity.unit:
            self.units[name] = quantity.unit

    def refuse(self, name: str, cause: str) -> None:
        self[name] = None
        self.faults[name] = cause
        self.unreadable.append(name)


class Reader(NamedTuple):
    """How a program's outputs are found."""

    sources: Mapping[str, Source]  # of every output
    style: Style = Style()
    variables: Collection[str] = ()
    arrays: Collection[str] = ()  # the outputs that are stated to have several numbers
    reduced: Collection[str] = ()  # those that a formula takes for arrays, as in max(stress)

    def read(self, files: Mapping[str, TextFile]) -> Reading:
        """`files` has, by name, what this evaluation wrote."""
        found = Reading(self.sources)
        printed = lines.all_names(files[STDOUT]) if STDOUT in files else {}
        for name, source in self.sources.items():
            if (file_name := source.file or STDOUT) not in files:
                found.faults[name] = f"{file_name} was not written."
                continue
            try:
                if quantity := self._read_output(name, files[file_name], found):
                    found.add(name, quantity)
                elif name not in found.faults:
                    names = lines.all_names(files[file_name]) if source.file else printed
                    self._suggest_a_name(name, names, found)
            except Unreadable as error:
                found.refuse(name, f"In {file_name}, {error}")
                if isinstance(error, SeveralMatches):
                    found.several[name] = found.faults[name]
        for name in (name for name in printed if name not in self.sources):
            with suppress(Unreadable):
                other = read_quantity(printed[name], self.style)
                if np.ndim(other.value) == 0 and not np.isnan(other.value):
                    found.add(name, other)
        return found

    def _read_output(self, name: str, file: TextFile, found: Reading) -> Quantity | None:
        """It notes in `found` which lines match, and why the value is missing if it knows."""
        source = self.sources[name]
        if source.column is not None:
            return self._from_tables(name, file, found)
        if source.pattern is not None:
            matches = lines.captured_values(file, source.pattern)
        elif source.key is not None or file.path.suffix.lower() == ".json":
            return self._from_json(file, [name] if source.key is None else source.key.split("."))
        else:
            matches = lines.named_values(file, name)
        found.origins[name] = []
        quantity = self._from_matches(name, _recording(matches, found.origins[name], file))
        if quantity is None and source.pattern is not None:
            found.faults[name] = f"Nothing in {file.path.name} matches its pattern."
        return quantity

    def _from_matches(self, name: str, matches: Iterator[Match]) -> Quantity | None:
        """Without a `take` they must agree, unless they are the entries of a stated array."""
        take = self.sources[name].take
        if take in ("first", "last"):
            ends = [*islice(matches, 1), *deque(matches, maxlen=1)]
            return self._parse(name, ends[0 if take == "first" else -1]) if ends else None
        parts: list[Quantity] = []
        for match in matches:
            part = self._parse(name, match)
            is_an_entry = self._has_a_length(name) and np.size(part.value) == 1
            if not parts or take == "all" or is_an_entry:
                parts.append(part)
            elif name in self.reduced or not _agree(parts[0], part):
                deque(matches, maxlen=0)  # so that `check` can show them all
                place = _describe(match)
                raise SeveralMatches(f"several lines give {name}, such as {place}. {SET_A_TAKE}")
        if not parts:
            return None
        return _stack(parts, name) if take == "all" or len(parts) > 1 else parts[0]

    def _has_a_length(self, name: str) -> bool:
        return name in self.arrays or self.sources[name].size not in (None, 1, VARIES)

    def _parse(self, name: str, match: Match) -> Quantity:
        source = self.sources[name]
        is_array = self._has_a_length(name) or name in self.reduced or source.size == VARIES
        try:
            return read_quantity(match.text, self.style, is_array)
        except Unreadable as error:
            has_advice = source.pattern or re.search(r"set \w+=|array", str(error), re.I)
            advice = "" if has_advice else _suggest_patterns(name, match.line)
            raise Unreadable(f"{_describe(match)}: {error}{advice}") from None

    def _from_tables(self, name: str, file: TextFile, found: Reading) -> Quantity | None:
        source, file_name = self.sources[name], file.path.name
        if not (each := tables.find_tables(file, source, self.style)):
            after = "" if source.after is None else f" after {source.after!r}"
            found.faults[name] = f"{file_name} has no table with {source.columns}{after}."
            for similar in tables.similar_headers(file.first_block(), source.columns).values():
                found.faults[name] += f" Did you mean {similar!r}?"
                found.misspelt[name] = similar
            return None
        rows = f"the rows with {dict(source.where)}" if source.where else ""
        found.origins[name] = [
            f"lines {table.first_line} to {table.last_line}: {rows or table.first_row}"
            for table in each
        ]
        _refuse_if_cut(file, each[-1].last_row)
        if source.take in ("first", "last") and (source.at is None or source.after):
            each = each[:1] if source.take == "first" else each[-1:]
        if len(units := {table.unit for table in each}) > 1:
            raise Unreadable(f"its tables have different units: {sorted(units)}.")
        parts = [table.values for table in each]
        if source.at is not None:
            parts = parts if source.after or source.take == "all" else [np.vstack(parts)]
            parts = [_rows_at(part, source, each[0].has_dates) for part in parts]
            if lacking := np.compress(np.isnan(parts).any((0, 2)), source.at).tolist():
                found.faults[name] = f"No row has a value at {source.along} = {brief(lacking)}."
        if not len(values := np.vstack(parts)):
            found.faults[name] = f"No row of {file_name} has {dict(source.where)}."
            return None
        return Quantity(values if isinstance(source.column, tuple) else values[:, 0], units.pop())

    def _from_json(self, file: TextFile, keys: list[str]) -> Quantity | None:
        try:
            value = json.loads("".join(file.blocks()))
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

    def _suggest_a_name(self, name: str, printed: Collection[str], found: Reading) -> None:
        """A near miss is never used."""
        unknown = {n.lower(): n for n in printed if n not in (*self.sources, *self.variables)}
        if close := difflib.get_close_matches(name.lower(), unknown, 1, 0.8):
            found.misspelt[name] = unknown[close[0]]


def _agree(a: Quantity, b: Quantity) -> bool:
    value = convert_unit(b.value, b.unit or a.unit, a.unit or b.unit)
    return value is not None and np.array_equal(a.value, value, equal_nan=True)


def _stack(parts: list[Quantity], name: str) -> Quantity:
    """Numbers become an array, and arrays the rows of a matrix. 0 and NaN need no unit."""
    unit = next((part.unit for part in parts if part.unit), "")
    values = [convert_unit(v, own, unit) if np.any(np.abs(v) > 0) else v for v, own in parts]
    if any(value is None for value in values) or len(set(map(np.shape, values))) > 1:
        raise Unreadable(f"the lines that give {name} differ in their unit or their length.")
    return Quantity(np.array(values), unit)


def _suggest_patterns(name: str, line: str) -> str:
    start = r"^\s*" if line.lstrip().startswith(name) else r"\s"
    head, tail = rf"{start}{re.escape(name)}\s*[=:].*", r"(?<![-+\w.])([-+]?\.?\d[-+.\deE]*)"
    return f" For its first number, set pattern = '{head}?{tail}', and for its last '{head}{tail}'."


def _describe(match: Match) -> str:
    return f"line {match.number}, {brief(match.line[:200].strip())}"


def _recording(matches: Iterable[Match], shown: list[str], file: TextFile) -> Iterator[Match]:
    """Passes them on, and notes the first lines and the last in `shown`."""
    match = None
    for match in matches:
        line = f"line {match.number}: {match.line[:200].strip()}"
        shown[_MOST_SHOWN:] = [line if len(shown) <= _MOST_SHOWN else f"and on to {line}"]
        yield match
    _refuse_if_cut(file, match.text if match else "")


def _refuse_if_cut(file: TextFile, text: str) -> None:
    """If the file stops in this very text, at a size where a write may have failed."""
    size, end = file.path.stat().st_size, text.strip()[-20:].encode()
    if end and (size % 4096 == 0 or size in (512, 1024, 2048)):
        with file.path.open("rb") as data:
            data.seek(max(0, size - len(end)))
            if data.read() == end:
                raise Unreadable(f"the text ends at {brief(text.strip())}, as when a disk is full.")


def _rows_at(table: np.ndarray, source: Source, is_exact: bool) -> np.ndarray:
    """The other columns, where the first has each value of `at`. NaN where no row does."""
    wanted = np.array(source.at, float)
    rows = table[np.isfinite(table[:, 0])][:: -1 if source.take == "last" else 1]
    along, first, group = np.unique(rows[:, 0].real, return_index=True, return_inverse=True)
    values = rows[first, 1:]
    if len(along) == 0:
        return np.full((len(wanted), values.shape[1]), np.nan)
    nearest = ((along[1:] + along[:-1]) / 2).searchsorted(wanted)
    distinct, place = np.unique(wanted, return_inverse=True)
    size = np.where(wanted == 0, _NEAR[2] * abs(along).max(), abs(wanted))
    scales = np.column_stack([_gaps(distinct)[place], _gaps(along)[nearest], size])
    is_there = abs(along[nearest] - wanted) <= (0 if is_exact else (scales * _NEAR).min(1))
    ambiguous = group[~np.isclose(rows[:, 1:], values[group], 0, 0, equal_nan=True).all(1)]
    if not source.interpolate:
        ambiguous = np.intersect1d(ambiguous, nearest[is_there])
    if len(ambiguous) and source.take not in ("first", "last"):
        raise SeveralMatches(
            f"several rows have {source.along} = {along[ambiguous[0]]:g}. Pick one series, as in "
            'where = { species = "feed" }, or one row with take = "last" or take = "first".'
        )
    found = np.where(is_there[:, None], values[nearest], np.nan)
    if not source.interpolate:
        return found
    between = np.column_stack([np.interp(wanted, along, column) for column in values.T])
    return np.where(((along[0] <= wanted) & (wanted <= along[-1]))[:, None], between, found)


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """From each to its nearer neighbour."""
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])
