"""The one reader and the one writer of numbers. A token is understood whole, or refused."""

import math
import re
from typing import NamedTuple

from saea_torch._arrays import brief

WIDTH = 20  # characters: CalculiX reads no more of a field
SUFFIXES, DECIMALS = ("spice", "si", "none"), (".", ",")

_SPICE = {"meg": "e6", "t": "e12", "g": "e9", "k": "e3", "m": "e-3", "u": "e-6", "µ": "e-6"}
_SPICE |= {"μ": "e-6", "n": "e-9", "p": "e-12", "f": "e-15"}
_SI = {k: v for k, v in _SPICE.items() if k in "fpnuµμmk"} | {"c": "e-2", "M": "e6", "G": "e9"}
_SI_UNIT = re.compile(rf"([{''.join(_SI)}])(Hz|Pa|[Oo]hms?|[VAWFHSNJΩsm])\.?")
_MIL = 25.4e-6
_MINUSES, _SPACES = "\u2212\u2013", "\u00a0\u202f\u2009"
_PLAIN_SIGNS = str.maketrans(dict.fromkeys(_MINUSES, "-") | dict.fromkeys(_SPACES, " "))

_LOST = re.compile(r"[-+]?(?:\*{2,}|1\.#(?:IND|QNAN|SNAN)\d*|nanq?(?:\(\w*\))?(?![a-z]))", re.I)
_INFINITE = re.compile(r"([-+]?)(?:1\.#INF\d*|inf(?:inity)?(?![a-z]))", re.I)
_CLOCK = re.compile(r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_DIGITS = re.compile(r"[-+]?(?:[0-9]+(?:[.,'’][0-9]+)*\.?(?<![.,][0-9]\.)|[.,][0-9]+)")
_UNMARKED = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}([ '’.,])[0-9]{3}(?:\2[0-9]{3})*)(?!\2)([.,][0-9]+)?")
# Old Fortran writes a blank for the plus. Nastran, and Fortran beyond 1e99, leave out the letter.
_POWER = re.compile(r"[edq]([-+]?[0-9]+)|(?<=[0-9]{3})[ED] ([0-9]{2})\b", re.I)
_BARE_POWER = re.compile(r"[-+][0-9]{1,3}(?![0-9]|[.,][0-9]|[edq][-+]?[0-9])", re.I)
_UNIT = re.compile(r"(?:[^\W\d_]|[%°‰]|/[^\W\d_])[^\s,;)\]}\"']*")
_NO_UNIT = re.compile(
    r"[eij]|[ed][-+].*|[x×][0-9].*|[^\W\d]+[0-9]+[^\W\d].*|[kmunpr][0-9]{1,3}", re.I
)
_ENDS = re.compile(
    r"$|[\s,;)\]}\"|!#±]|['.](?![0-9])|\+/?-|\([0-9]+\)(?![edq])|\([^0-9]|\[|\x1b", re.I
)
_GOES_ON = re.compile(r"\s+(?:[*^]\s*[\w(]|[/x×]\s*[0-9]|[-+]\s+[0-9]|[eE][-+]?[0-9]+\b)")
_MORE_THOUSANDS = re.compile(r" [0-9]{3}(?![0-9])")


class Unreadable(ValueError):
    """It starts as a number does, but is not one, or could be two."""


class Style(NamedTuple):
    """What the user has said about the numbers of a text."""

    suffixes: str | None = None  # "spice" and "si" apply their own, and "none" takes them for units
    decimal: str | None = None


class Number(NamedTuple):
    value: float
    unit: str = ""  # what stands right after it, or after one space
    rest: str = ""


def tidied(text: str) -> str:
    """With plain minus signs and spaces."""
    return (text if text.isascii() else text.translate(_PLAIN_SIGNS)).strip()


def read_number(text: str, style: Style) -> Number | None:
    """The one number that the text starts with, if it does. Fortran's `****` is NaN."""
    text = tidied(text)
    if (found := _token(text, style, _DIGITS)) is None:
        return None
    head = text[: len(text) - len(found.rest)]
    is_grouped = re.fullmatch(r"[-+]?[1-9][0-9]{0,2}", head) and _MORE_THOUSANDS.match(found.rest)
    if is_grouped or _GOES_ON.match(found.rest):
        raise Unreadable(f"{brief(text)} is not one number. A pattern can say which part is.")
    if not found.unit and (spaced := _UNIT.fullmatch(found.rest.strip())):
        if style.suffixes == "si" and (prefixed := _SI_UNIT.fullmatch(spaced[0])):
            return Number(_times(repr(found.value), _SI[prefixed[1]]), prefixed[2], found.rest)
        return found._replace(unit=spaced[0])
    return found


def read_series(text: str, style: Style) -> list[float]:
    """The numbers that the text starts with, between spaces, commas or semicolons."""
    text, values = tidied(text).lstrip("[({ \t"), list[float]()
    if style.decimal is None and re.match(r"[-+]?[0-9]+,[0-9]+\S*[ \t;]+[-+]?[0-9]+,[0-9]", text):
        raise Unreadable(f'{brief(text)} may have decimal commas. If so, set decimal=",".')
    digits = _DIGITS if style.decimal == "," else _UNMARKED
    # Full fields of Fortran run together, as in 1.5E+00-2.5E+00.
    for word in re.finditer(r"[^\s;]+" if style.decimal == "," else r"[^\s,;]+", text):
        for part in re.split(r"(?<=[0-9])(?=[-+][0-9]*\.[0-9])", word[0]):
            if (found := _token(part, style, digits)) is None:
                return values
            values.append(found.value)
            if found.rest.startswith(("]", ")", "}")):
                return values
    return values


def read_cell(text: str, style: Style) -> float:
    """A number and nothing else, as in a table. Spaces may part its thousands."""
    text = tidied(text)
    if " " in text and (grouped := _GROUPED.fullmatch(text)):
        return float(grouped[1].replace(" ", "") + (grouped[3] or "").replace(",", "."))
    found = _token(text, style, _DIGITS)
    if found is None or found.rest or (found.unit and style.suffixes in (None, "none")):
        raise Unreadable(f"{brief(text)} is not a number.")
    return found.value


def written(value: float, width: int = WIDTH) -> str:
    """With a decimal point, and as many digits as fit. It is longer if not even one does."""
    mantissa, letter, power = repr(value).partition("e")
    text = f"{mantissa}{'.0' * ('.' not in mantissa)}{letter}{power}"
    if len(text) <= width:
        return text
    forms = [f"{value:#.{places}f}" for places in range(width, -1, -1)]
    forms += [re.sub(r"(e[-+])0", r"\1", f"{value:#.{places}e}") for places in range(width, -1, -1)]
    fitting = [form for form in forms if len(form) <= width and math.isfinite(float(form))]
    return min(fitting, key=lambda form: abs(float(form) - value), default=text)


def _token(text: str, style: Style, digits: re.Pattern[str]) -> Number | None:
    if found := _LOST.match(text):
        return Number(math.nan, "", text[found.end() :])
    if found := _INFINITE.match(text):
        return Number(float(f"{found[1]}inf"), "", text[found.end() :])
    if found := _CLOCK.match(text):
        hours, minutes, seconds = map(float, found.groups())
        plain, end = repr(3600 * hours + 60 * minutes + seconds), found.end()
    elif found := digits.match(text):
        plain, end = _with_a_point(found[0], style.decimal), found.end()
        if power := _POWER.match(text, end):
            plain, end = f"{plain}e{power[1] or power[2]}", power.end()
        elif "." in plain and (power := _BARE_POWER.match(text, end)):
            plain, end = f"{plain}e{power[0]}", power.end()
    else:
        return None
    unit = glued[0] if (glued := _UNIT.match(text, end)) else ""
    is_unit = unit in ("J", "m2", "m3") or not _NO_UNIT.fullmatch(unit)
    if not (is_unit and _ENDS.match(text, end + len(unit))):
        raise Unreadable(
            f"{brief(text.split()[0])} is not one number. A pattern can say which part is."
        )
    return Number(*_scaled(plain, unit, style), text[end + len(unit) :])


def _with_a_point(digits: str, decimal: str | None) -> str:
    """As Python writes it. A lone point is a decimal mark, unless the comma is said to be."""
    if _UNMARKED.fullmatch(digits) and (decimal != "," or not _GROUPED.fullmatch(digits)):
        return digits
    if decimal == "," and "," in digits and _UNMARKED.fullmatch(digits.replace(",", ".")):
        return digits.replace(",", ".")
    if grouped := _GROUPED.fullmatch(digits):
        whole, mark, fraction = grouped.groups("")
        is_clear = mark != "," or decimal == "." or fraction or whole.count(mark) > 1
        if is_clear and mark != decimal:
            return whole.replace(mark, "") + fraction.replace(",", ".")
    hint = ' If its comma is a decimal mark, set decimal=",", and for thousands decimal=".".'
    raise Unreadable(
        f"{brief(digits)} is not one number.{hint * (decimal is None and ',' in digits)}"
    )


def _scaled(plain: str, unit: str, style: Style) -> tuple[float, str]:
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
