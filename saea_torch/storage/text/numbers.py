"""The one reader and the one writer of numbers. A word is understood whole, or refused."""

import math
import re
from typing import Any, NamedTuple

from saea_torch import _checks
from saea_torch._arrays import brief

WIDTH = 20  # characters: CalculiX reads no more of a field
_SUFFIXES = "spice", "si", "none"
_UNIT = re.compile(r"(?:[^\W\d_]|[%°‰]|1?/[^\W\d_])[^\s,;\"']*")

_SPICE = {"meg": "e6", "t": "e12", "g": "e9", "k": "e3", "m": "e-3", "u": "e-6", "µ": "e-6"}
_SPICE |= {"μ": "e-6", "n": "e-9", "p": "e-12", "f": "e-15"}
_SI = {k: v for k, v in _SPICE.items() if k in "fpnuµμmk"} | {"c": "e-2", "M": "e6", "G": "e9"}
_SI_UNIT = re.compile(rf"([{''.join(_SI)}])(Hz|Pa|[Oo]hms?|[VAWFHSNJΩsm])\.?")
# A prefix scales the first factor of a unit, unless that has a power: kN/m, but not mm².
PREFIXED = re.compile(
    rf"([{''.join(_SI)}]??)((?:Hz|Pa|[Oo]hms?|bar|rad|mol|sec|eV|Nm|[WA]h|VA|[VAWFHSNJΩ\u2126TKBLsmg])"
    r"(?:[/*· ].*)?)"
)
_MIL = 25.4e-6
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ")

_NAN = re.compile(r"[-+]?(?:\*{2,}|1\.#(?:IND|QNAN|SNAN)\d*|nanq?(?:\(\w*\))?)", re.I)
_INFINITE = re.compile(r"([-+]?)(?:1\.#INF\d*|inf(?:inity)?)", re.I)
_CLOCK = re.compile(r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_DIGITS = re.compile(r"[-+]?(?:[0-9]+(?:[.,'’][0-9]+)*+\.?(?<![.,][0-9]\.)|[.,][0-9]+)")
_PLAIN = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*|\.[0-9]+)")
_REAL = rf"{_PLAIN.pattern}(?:[eE][-+]?[0-9]+)?"
_PLAIN_REAL = re.compile(_REAL)
_COMPLEX = re.compile(rf"(?:{_REAL}(?=[-+]))?{_REAL}[ij]")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([ '’.,])[0-9]{3}(?:\2[0-9]{3})*)(?!\2)([.,][0-9]+)?")
_POWER = re.compile(r"[edq]([-+]?[0-9]+)", re.I)
_BARE_POWER = re.compile(r"([-+][0-9]{1,3})(?![0-9])")  # Nastran's, and Fortran's beyond 1e99
_NO_UNIT = re.compile(
    r"[eij]|[ed][-+0-9].*|[x×][0-9].*|[^\W\d]+[0-9]+[^\W\d].*|[kmunpr][0-9]{1,3}", re.I
)
_BLANK_PLUS = re.compile(r"(?<=[0-9]{3}[ED]) (?=[0-9]{2}\b)")  # old Fortran's 0.150E 02
_IMAGINARY = re.compile(rf"(?<=[0-9.])\s*+([-+])\s*+(?={_REAL}[ij]\b)")


class Unreadable(ValueError):
    """It starts as a number does, but is not one, or could be two."""


class Style(NamedTuple):
    """What the user has said about the numbers of a text."""

    suffixes: str | None = None  # "spice" and "si" apply their own, and "none" takes them for units
    decimal: str | None = None

    @classmethod
    def of(cls, suffixes: Any = None, decimal: Any = None) -> "Style":
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {brief(decimal)}.")
        return cls(suffixes and _checks.choice("suffixes", suffixes, _SUFFIXES), decimal)


class Quantity(NamedTuple):
    value: Any  # a real or complex number, or an array of them
    unit: str = ""


def plain_text(text: str) -> str:
    """With plain minus signs and spaces."""
    return (text if text.isascii() else text.translate(_PLAIN_SIGNS)).strip()


def join_split_numbers(text: str) -> str:
    """Without the spaces that programs print within a number, as in `1. + 2.j`."""
    return _IMAGINARY.sub(r"\1", _BLANK_PLUS.sub("+", plain_text(text)))


def is_a_unit(word: str) -> bool:
    return word in ("J", "m2", "m3") or bool(_UNIT.fullmatch(word) and not _NO_UNIT.fullmatch(word))


def read_word(word: str, style: Style) -> Quantity | None:
    """A number, with any unit that touches it. None if it does not start as one. `****` is NaN."""
    if _NAN.fullmatch(word):
        return Quantity(math.nan)
    if found := _INFINITE.fullmatch(word):
        return Quantity(float(f"{found[1]}inf"))
    if _COMPLEX.fullmatch(word):
        return Quantity(complex(f"{word[:-1]}j"))
    if found := _CLOCK.fullmatch(word):
        hours, minutes, seconds = map(float, found.groups())
        return Quantity(3600 * hours + 60 * minutes + seconds)
    if not (found := _DIGITS.match(word)):
        return None
    plain = _plain_digits(found[0], style.decimal)
    power = _POWER.match(word, found.end())
    if not power and "." in plain:
        power = _BARE_POWER.match(word, found.end())
    if power:
        plain += f"e{power[1]}"
    unit = word[(power or found).end() :].removesuffix(".")
    if unit and not is_a_unit(unit):
        raise Unreadable(f"{brief(word)} is not one number.")
    return Quantity(*_apply_suffix(plain, unit, style))


def read_cell(text: str, style: Style) -> Any:
    """A real or complex number and nothing else, as in a table. Spaces may part its thousands."""
    if style.decimal != "," and _PLAIN_REAL.fullmatch(text):  # the usual case, and far quicker
        return float(text)
    text = join_split_numbers(text)
    if " " in text and (grouped := _GROUPED.fullmatch(text)):
        return float(grouped[1].replace(" ", "") + (grouped[3] or "").replace(",", "."))
    found = read_word(text[1:-1] if text[-2:] == "j)" else text, style)
    if found is None or (found.unit and style.suffixes in (None, "none")):
        raise Unreadable(f"{brief(text)} is not a number.")
    return found.value


def convert_unit(value: Any, unit: str, wanted: str) -> Any:
    """The value in another unit. None unless the two differ only by their SI prefixes."""
    if unit == wanted:
        return value
    old, new = PREFIXED.fullmatch(unit), PREFIXED.fullmatch(wanted)
    if not (old and new and old[2] == new[2]):
        return None
    power = int(_SI.get(old[1], "e0")[1:]) - int(_SI.get(new[1], "e0")[1:])
    return value * 10.0**power if power > 0 else value / 10.0**-power


def in_base_units(value: Any, unit: str) -> Quantity:
    base = prefixed[2] if (prefixed := _SI_UNIT.fullmatch(unit)) else unit
    return Quantity(convert_unit(value, unit, base), base)


def format_number(value: float, width: int = WIDTH) -> str:
    """With a decimal point, and as many digits as fit. It is longer if not even one does."""
    text = re.sub(r"^([^.e]*)(?=e|$)", r"\1.0", repr(value))
    if len(text) <= width:
        return text
    forms = [f"{value:#.{places}f}" for places in range(width, -1, -1)]
    forms += [re.sub(r"(e[-+])0", r"\1", f"{value:#.{places}e}") for places in range(width, -1, -1)]
    fitting = [form for form in forms if len(form) <= width and math.isfinite(float(form))]
    return min(fitting, key=lambda form: abs(float(form) - value), default=text)


def _plain_digits(digits: str, decimal: str | None) -> str:
    """As Python writes it. A lone point is a decimal mark, unless the comma is said to be."""
    if _PLAIN.fullmatch(digits) and (decimal != "," or not _GROUPED.fullmatch(digits)):
        return digits
    if decimal == "," and "," in digits and _PLAIN.fullmatch(digits.replace(",", ".")):
        return digits.replace(",", ".")
    if grouped := _GROUPED.fullmatch(digits):
        whole, mark, fraction = grouped.groups("")
        is_clear = mark != "," or decimal == "." or fraction or whole.count(mark) > 1
        if is_clear and mark != decimal:
            return whole.replace(mark, "") + fraction.replace(",", ".")
    hint = ""
    if decimal is None and "," in digits:
        hint = ' If its comma is a decimal mark, set decimal=",", and for thousands decimal=".".'
    raise Unreadable(f"{brief(digits)} is not one number.{hint}")


def _apply_suffix(plain: str, unit: str, style: Style) -> tuple[float, str]:
    """The value, and what is left of the unit."""
    letters = unit.lower().rstrip(".")
    if style.suffixes in (None, "si") and letters in _SPICE:
        raise Unreadable(
            f'{plain}{unit} ends in a SPICE suffix, or in a unit. Set suffixes="spice" to apply '
            'such letters, or suffixes="none" to ignore them.'
        )
    prefixed = _SI_UNIT.fullmatch(unit)
    if style.suffixes == "si" and prefixed:
        return _times(plain, _SI[prefixed[1]]), prefixed[2]
    if style.suffixes != "spice":
        return float(plain), unit
    if prefixed and prefixed[1] == "M" and not unit.isupper():
        raise Unreadable(
            f'SPICE reads the M of {plain}{unit} as milli. For mega, set suffixes="si".'
        )
    if letters.startswith("mil"):
        return float(plain) * _MIL, unit[len("mil") :]
    suffix = next((suffix for suffix in _SPICE if letters.startswith(suffix)), "")
    return _times(plain, _SPICE.get(suffix, "")), unit[len(suffix) :]


def _times(plain: str, power: str) -> float:
    """Rounded only once, if it has no exponent of its own."""
    return float(plain) * float(f"1{power}") if set("en") & set(plain) else float(plain + power)
