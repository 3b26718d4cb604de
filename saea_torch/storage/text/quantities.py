"""What follows a name in a solver's output: one number with its unit, or an array, and no more."""

import json
import math
import re
from contextlib import suppress

import numpy as np

from saea_torch._arrays import brief
from saea_torch.storage.text import numbers
from saea_torch.storage.text.numbers import Quantity, Style, Unreadable

TOUCHING = re.compile(r"(?<=[0-9])(?=[-+][0-9]*\.[0-9]++(?![-+0-9eE]*[ij]))")  # 1.5E+00-2.5E+00

_ASIDES = re.compile(
    r"\s[#!].*|Columns? [0-9].*"  # a comment; MATLAB's heading
    r"|(?:±|\+/-|\+-) *[0-9.]+(?:[eE][-+]?[0-9]+)?%?|(?<=[0-9])\([0-9]+\)(?![edqEDQ])"  # an error
    r"|(?<=nan)\(\w*\)"
)
_REMARK = re.compile(r"(?<=[^\s(\[])\s*+[(\[]([^\W\d][^0-9()\[\]]*|%)[)\]]$")
_BAD_REMARK = re.compile(r"(?i)\b(?:not?\b|invalid|fail|error|unconverged|unstable)")
_BRACKETS = str.maketrans('[](){}"|', " " * 8)
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(?: [0-9]{3})+(?:[.,][0-9]+)?(?: \D*)?")
_PAIR = re.compile(r"\(?[-+0-9eE]*\.[-+0-9eE]*,[-+0-9eE]*\.[-+0-9eE]*\)?")
_MISSING = "n/a", "none", "null", "failed"
_SHORT_UNIT = 4  # letters: a longer word is no part of a unit, unless it is the whole of it


def read_quantity(text: str, style: Style, is_array: bool = False) -> Quantity:
    """Words without a digit are a missing value. With `is_array`, `1 200` is two numbers."""
    text = _ASIDES.sub("", numbers.join_split_numbers(text)).strip().rstrip(",;")
    remark = ""
    if found := _REMARK.search(text):  # as in `1.0 ns (rising)`, `3 [mm]` or `0.01 (invalid)`
        text, remark = text[: found.start()], found[1]
    if not re.search(r"[0-9]|(?i:\binf(?:inity)?\b)", text):
        return Quantity(math.nan)
    if "..." in text or text.count("[") != text.count("]"):
        raise Unreadable("it is an array that was cut short.")
    if _BAD_REMARK.search(remark) or re.search(r"[0-9]\s+\(\s*[0-9]|\n.*[^\W\d]{5}", text):
        raise Unreadable("more than a number and its unit follow the name.")
    if not is_array and _SPACED_THOUSANDS.fullmatch(text):
        raise Unreadable("it may be one number or several. If several, state their size.")
    if _PAIR.fullmatch(text):
        raise Unreadable("it may be one complex number or two real ones.")
    parts = _quantities(_words(text, style, is_array or "[" in text), style)
    unit = parts[-1].unit or (remark if len(remark) <= _SHORT_UNIT or "/" in remark else "")
    values = [part.value for part in parts]
    if any(part.unit for part in parts[:-1]):  # then each has its own
        values = [numbers.convert_unit(*p, unit) if p.value == p.value else p.value for p in parts]
    if None in values:
        raise Unreadable("it is neither one number with its unit nor a plain list of numbers.")
    value = values[0] if len(values) == 1 and "[" not in text else _as_array(values, text)
    return numbers.in_base_units(value, unit) if style.suffixes == "si" else Quantity(value, unit)


def _words(text: str, style: Style, is_array: bool) -> list[str]:
    """Where spaces part the numbers, a comma within a word belongs to its number."""
    words: list[str] = []
    for line in TOUCHING.sub(" ", text.translate(_BRACKETS)).split("\n"):
        own = [word.strip(",") for word in line.replace(";", " ").split()]
        with_digits = [word for word in own if re.match(r"[-+]?\.?[0-9]|nan|-?inf", word)]
        if len(with_digits) == 1 and style.decimal != ",":
            is_grouped = re.fullmatch(r"[-+]?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?\D*", own[0])
            is_a_pair = re.fullmatch(r"[-+]?[0-9.]+,[0-9]+(?:[eE][-+]?[0-9]+)?\D*", own[0])
            if is_array or not (is_grouped or is_a_pair):
                own = ",".join(own).split(",")
        words += filter(None, own)
    return words


def _quantities(words: list[str], style: Style) -> list[Quantity]:
    """Each number, with the words of its unit."""
    parts: list[Quantity] = []
    for word in words:
        is_unit = numbers.is_a_unit(word)
        if word.lower() in _MISSING:
            parts.append(Quantity(math.nan))
        elif not (is_unit and word[0] == "1") and (found := numbers.read_word(word, style)):
            parts.append(found)
        elif parts and is_unit and (not parts[-1].unit or len(word) <= _SHORT_UNIT or "/" in word):
            parts[-1] = Quantity(parts[-1].value, f"{parts[-1].unit} {word}".strip(" ."))
        else:
            raise Unreadable(f"{brief(word)} is neither a number nor its unit.")
    if not parts:
        raise Unreadable("it holds no number.")
    return parts


def _as_array(values: list[complex], text: str) -> np.ndarray:
    """Nested brackets, as NumPy prints them, give the shape."""
    if not re.match(r"\[\s*\[", text):
        return np.array(values)
    zeros = re.sub(r"[^\s\[\],;]+", "0", text[: text.rindex("]") + 1])
    with suppress(ValueError, RecursionError):
        nested = json.loads(re.sub(r"(?<=[\]0])[\s,;]+(?=[\[0])", ",", zeros))
        return np.reshape(values, np.shape(nested))
    raise Unreadable("the rows of its array differ in length.")
