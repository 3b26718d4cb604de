"""Numbers, as simulators print them."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.sheets.files import decoded

_NUMBER = re.compile(
    r"""\s*(?:
        (?P<lost>[-+]?(?:\*{2,}|1\.\#(?:IND|QNAN|SNAN)\d*|nanq?(?:\(\w*\))?(?![a-z])))
      | (?P<infinite>[-+]?)(?:1\.\#INF\d*|inf(?:inity)?(?![a-z]))
      | (?P<digits>[-+]?(?:\d+\.?\d*|\.\d+))
        (?:[edq](?P<power>[-+]?\d+) | (?P<bare>[-+]\d{3})(?![\d.]))?  # Fortran has 1.5+100
    )""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_STATEMENT = re.compile(r"(?m)^[ \t]*([^\s=:][^=:\n]{0,80}?)[ \t]*[=:](.*)$")


class Source(NamedTuple):
    """Where one output is. With nothing set, it is a line `name = number` of standard output."""

    file: str | None = None
    pattern: str | None = None
    key: str | None = None  # in a JSON file, with dots between levels

    @classmethod
    def of(cls, name: str, fields: Any) -> "Source":
        if not isinstance(fields, Mapping) or not all(isinstance(v, str) for v in fields.values()):
            raise TypeError(f"To read {name}, give a dict of texts; got {brief(fields)}.")
        _checks.known_options(fields, cls._fields)
        source = cls(**fields)
        if source.pattern is not None and source.key is not None:
            raise ValueError(f"To read {name}, give a pattern or a key, not both.")
        try:
            groups = re.compile(source.pattern or "").groups
        except re.error as error:
            raise ValueError(f"The pattern of {name} is not valid: {error}.") from None
        if groups > 1:
            raise ValueError(f"The pattern of {name} must have one group, around the number.")
        return source


def leading_number(text: str) -> tuple[float, str] | None:
    """The number that the text starts with, and the rest. Fortran's `****` is NaN."""
    if not (match := _NUMBER.match(text)):
        return None
    rest = text[match.end() :]
    if not match["digits"]:
        return math.nan if match["lost"] else float(f"{match['infinite']}inf"), rest
    power = match["power"] or match["bare"]
    if not match["power"] and power and "." not in match["digits"]:  # a range, as in 10-200
        return float(match["digits"]), power + rest
    return float(f"{match['digits']}e{power or 0}"), rest


def read_outputs(
    stdout: str, folder: Path, sources: Mapping[str, Source], series: Mapping[str, bool]
) -> dict[str, Any]:
    """Every figure of standard output, and each in `series` from its source. It may be absent."""
    lines = _statements(stdout)
    found: dict[str, Any] = {
        name: value
        for name, text in lines.items()
        if name not in series and (value := _values(text, False, strict=False)) is not None
    }
    for name in {**sources, **series}:
        source, is_series = sources.get(name, Source()), series.get(name, False)
        text = stdout
        if source.file is not None:
            if not (folder / source.file).is_file():
                continue
            text = decoded((folder / source.file).read_bytes())
        value = _from(text, name, source, is_series, lines if text is stdout else None)
        if value is not None:
            found[name] = value
    return found


def _from(
    text: str, name: str, source: Source, is_series: bool, lines: dict[str, str] | None
) -> Any:
    if source.pattern is not None:
        matches = re.findall(source.pattern, text.replace("\r\n", "\n"), re.MULTILINE)
        return _values(" ".join(matches if is_series else matches[-1:]), is_series)
    if source.key is not None or (source.file or "").lower().endswith(".json"):
        value = json.loads(text)
        for part in [name] if source.key is None else source.key.split("."):
            if isinstance(value, list):
                value = dict(zip(map(str, range(len(value))), value, strict=True))
            value = value.get(part) if isinstance(value, dict) else None
        return _values(value, is_series) if isinstance(value, str) else value
    lines = _statements(text) if lines is None else lines
    in_any_case = {key.lower(): rest for key, rest in lines.items()}  # SPICE prints in lower case
    return _values(lines.get(name, in_any_case.get(name.lower(), "")), is_series)


def _statements(text: str) -> dict[str, str]:
    """By name, the rest of the last line that gives it a value."""
    return dict(_STATEMENT.findall(text.replace("\r", "\n")))


def _values(text: str, is_series: bool, strict: bool = True) -> Any:
    if is_series:
        values, text = [], text.lstrip(" \t[(")
        while found := leading_number(text):
            values.append(found[0])
            text = found[1].lstrip(" \t,;")
        return values or None
    if (found := leading_number(text)) and re.match(r"[,.]\d", found[1]):
        if strict:
            raise ValueError(f"The program printed {brief(text.strip())}, which is not one number.")
        return None
    return found and found[0]
