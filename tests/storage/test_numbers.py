import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from saea_torch.storage.text.numbers import (
    Style,
    Unreadable,
    convert_unit,
    format_number,
    read_cell,
)
from saea_torch.storage.text.quantities import read_quantity

FINITE = some.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1.5D+03", 1500), (" -.5e-1 dB", -0.05), ("1.5+100", 1.5e100), ("2.91+7", 2.91e7)],
        *[("7.", 7), ("7.5.", 7.5), ("0.150E 02", 15), ("\u22123", -3), ("0:01:23", 83)],
        *[("12mm", 12), ("75dB", 75), ("940 p", 940), ("83%", 83), ("9.8m/s2", 9.8), ("5,", 5)],
        *[("5 +/- 1", 5), ("5±1", 5), ("1.52(3)", 1.52), ("1,234,567", 1234567), ("3 # of 4", 3)],
        *[
            ("1,234.5", 1234.5),
            (
                "2+3j",
                2 + 3j,
            ),
            ("(1.5 - 2e-3i)", 1.5 - 0.002j),
            ("3 1/s", 3),
        ],
        *[("****", math.nan), ("-nan(ind)", math.nan), ("NaN", math.nan), ("-1.#IND00", math.nan)],
        *[("-Infinity", -math.inf), ("1.#INF", math.inf)],
    ],
)
def test_numbers_as_simulators_print_them(text, value):
    assert read_quantity(text, Style()).value == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize("text", ["information", "nanometres", "", "no crossing"])
def test_words_are_missing_values(text):
    assert math.isnan(read_quantity(text, Style()).value)


@pytest.mark.parametrize(
    ("text", "unit"),
    [("1 ns (rising)", "ns"), ("1 [kPa]", "kPa"), ("1 kN m", "kN m"), ("1mm.", "mm"), ("1", "")],
)
def test_the_unit_is_read_too(text, unit):
    assert read_quantity(text, Style()) == (1, unit)


@pytest.mark.parametrize(
    ("unit", "wanted", "value"),
    [
        *[("kHz", "MHz", 0.002), ("m", "mm", 2000), ("kN/m", "N/m", 2000), ("µs", "us", 2)],
        *[("mm2", "m2", None), ("min", "in", None), ("%", "", None), ("ms", "m", None)],
    ],
)
def test_only_a_prefix_is_converted(unit, wanted, value):
    assert convert_unit(2, unit, wanted) == value


@pytest.mark.parametrize(
    "text",
    [
        *["10-200", "3 e5", "3/4", "1.2.3", "1:23", "2^10", "1.5 x 10^3", "1.5*10", "0x1F", "4k7"],
        *[
            "1m30s",
            "<0.1",
            "0.01 (invalid)",
            "2.7 AT 3e-6",
            "3.0e+01,-4.0e+01",
            "5 of 10",
            "(-26.5dB,-81.2°) at 120",
            "1.5e",
            "1.5e-",
            "2026-12-24",
            "1 234 567",
            "1_000",
            "100*a/b",
        ],
    ],
)
def test_the_first_digits_of_something_else_are_refused(text):
    with pytest.raises(Unreadable):
        read_quantity(text, Style())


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
        read_quantity(text, Style())
    assert read_quantity(text, style).value == value


@pytest.mark.parametrize(
    ("text", "values"),
    [
        *[("[1,2,3]", [1, 2, 3]), ("1, 2; 3", [1, 2, 3]), ("1.5,2.5,3.5", [1.5, 2.5, 3.5])],
        *[("1.5E+00-2.5E+00-.5 volts", [1.5, -2.5, -0.5]), ("1.5 nan 250", [1.5, math.nan, 250])],
        *[("950.5 1,234.5 800.0", [950.5, 1234.5, 800]), ("[1. +2.j 3.-4.5j]", [1 + 2j, 3 - 4.5j])],
        *[("900 kPa, 2 MPa", [0.9, 2]), ("[[1 2]\n [3 4]]", [[1, 2], [3, 4]]), ("[7]", [7])],
    ],
)
def test_an_array_is_read_whole(text, values):
    np.testing.assert_array_equal(
        read_quantity(text, Style()).value, np.array(values) * 1.0, strict=True
    )


def test_an_array_with_decimal_commas():
    assert read_quantity("1,5 2,5", Style(decimal=",")).value.tolist() == [1.5, 2.5]
    with pytest.raises(Unreadable, match="decimal"):
        read_quantity("1,5 2,5", Style())


@settings(max_examples=300)
@given(some.floats(-1e308, 1e308), some.integers(9, 24))
def test_what_is_written_fits_has_a_point_and_is_written_the_same_again(value, width):
    text = format_number(value, width)
    assert len(text) <= width and "." in text
    assert float(text) == pytest.approx(value, rel=10.0 ** (9 - width), abs=0)
    assert read_quantity(text, Style()).value == read_cell(text, Style()) == float(text)
    assert float(format_number(float(text), width)) == float(text)


@settings(max_examples=300)
@given(FINITE, some.sampled_from("EeDd"), some.sampled_from(["", " dB", "mm", ",", ")", " (ok)"]))
def test_any_number_is_read_whole(value, letter, rest):
    assert read_quantity(repr(value).replace("e", letter) + rest, Style()).value == value


@pytest.mark.parametrize(
    ("text", "value"),
    [("2.5MHz", 2.5e6), ("529 mV", 0.529), ("1e2kPa", 1e5), ("12mm", 0.012), ("3 min", 3)],
)
def test_si_prefixes_are_applied_with_or_without_a_space(text, value):
    assert read_quantity(text, Style("si")).value == value


def test_spice_does_not_take_megahertz_for_millihertz():
    with pytest.raises(Unreadable, match='suffixes="si"'):
        read_quantity("3.3MHz", Style("spice"))
    assert read_quantity("3.3MA", Style("spice"))[:2] == (3.3e-3, "A")
