import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from saea_torch.text.numbers import Style, Unreadable, read_cell, read_number, read_series, written

FINITE = some.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1.5D+03", 1500), (" -.5e-1 dB", -0.05), ("1.5+100", 1.5e100), ("2.91+7", 2.91e7)],
        *[
            ("7.", 7),
            ("7.5.", 7.5),
            ("0.150E 02", 15),
            ("\u22123", -3),
            ("0:01:23", 83),
            ("5, y", 5),
        ],
        *[("12mm", 12), ("75dB", 75), ("940 p", 940), ("83%", 83), ("9.8m/s2", 9.8), ("3 4", 3)],
        *[
            ("5 +/- 1", 5),
            ("5±1", 5),
            ("1.52(3)", 1.52),
            ("1,234,567", 1234567),
            ("1,234.5", 1234.5),
        ],
        *[("****", math.nan), ("-nan(ind)", math.nan), ("NaN", math.nan), ("-1.#IND00", math.nan)],
        *[("-Infinity", -math.inf), ("1.#INF", math.inf)],
    ],
)
def test_numbers_as_simulators_print_them(text, value):
    assert read_number(text, Style()).value == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("text", ["information", "nanometres", "", "<0.1"])
def test_words_are_no_numbers(text):
    assert read_number(text, Style()) is None


@pytest.mark.parametrize(
    "text",
    [
        *["10-200", "3 e5", "3/4", "1.2.3", "1:23", "2^10", "1.5 x 10^3", "1.5*10", "0x1F", "4k7"],
        *["1m30s", "2+3j", "1.5e", "1.5e-", "2026-12-24", "1 234 567", "1_000", "100*a/b"],
    ],
)
def test_the_first_digits_of_something_else_are_refused(text):
    with pytest.raises(Unreadable, match="not one number"):
        read_number(text, Style())


@pytest.mark.parametrize(
    ("text", "setting", "style", "value"),
    [
        ("940.0p", "suffixes", Style("spice"), 940e-12),
        ("4.7K", "suffixes", Style("spice"), 4700),
        ("2meg", "suffixes", Style("spice"), 2e6),
        ("12m", "suffixes", Style("none"), 12),
        ("75,2", "decimal", Style(decimal=","), 75.2),
        ("1,234", "decimal", Style(decimal=","), 1.234),
        ("1,234", "decimal", Style(decimal="."), 1234),
    ],
)
def test_a_refusal_names_the_setting_that_settles_it(text, setting, style, value):
    with pytest.raises(Unreadable, match=setting):
        read_number(text, Style())
    assert read_number(text, style).value == value


def test_series():
    assert read_series("[1,2, 3;4] 5", Style()) == [1, 2, 3, 4]
    assert read_series("1.5E+00-2.5E+00-.5 volts", Style()) == [1.5, -2.5, -0.5]
    assert read_series("1,5 2,5", Style(decimal=",")) == [1.5, 2.5]
    for text in ("1,5 2,5", "1 2k 3"):
        with pytest.raises(Unreadable):
            read_series(text, Style())


@settings(max_examples=300)
@given(some.floats(-1e308, 1e308), some.integers(9, 24))
def test_what_is_written_fits_has_a_point_and_is_written_the_same_again(value, width):
    text = written(value, width)
    assert len(text) <= width and "." in text
    assert float(text) == pytest.approx(value, rel=10.0 ** (9 - width), abs=0)
    assert read_number(text, Style()).value == read_cell(text, Style()) == float(text)
    assert float(written(float(text), width)) == float(text)


@settings(max_examples=300)
@given(
    FINITE, some.sampled_from("EeDd"), some.sampled_from(["", " dB", "mm", ", next", ")", " (ok)"])
)
def test_any_number_is_read_whole(value, letter, rest):
    assert read_number(repr(value).replace("e", letter) + rest, Style()).value == value


@settings(max_examples=500)
@given(some.text("0123456789.,+-eEdk:/* x", max_size=9))
def test_no_digit_is_left_glued_to_a_value(text):
    try:
        found = read_number(text, Style())
    except Unreadable:
        return
    assert (
        found is None
        or found.unit
        or math.isnan(found.value)
        or not re.match(r"[-+.:*/]?[0-9]", found.rest)
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [("2.5MHz", 2.5e6), ("529 mV", 0.529), ("1e2kPa", 1e5), ("12mm", 0.012), ("3 min", 3)],
)
def test_si_prefixes_are_applied_with_or_without_a_space(text, value):
    assert read_number(text, Style("si")).value == value


def test_spice_does_not_take_megahertz_for_millihertz():
    with pytest.raises(Unreadable, match='suffixes="si"'):
        read_number("3.3MHz", Style("spice"))
    assert read_number("3.3MA", Style("spice"))[:2] == (3.3e-3, "A")
