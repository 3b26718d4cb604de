from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

import saea_torch as st
from saea_torch.evaluation.programs.reading import Reader
from saea_torch.evaluation.programs.sources import Source
from support.programs import PRINTED, script, solve


def read(log, *names, encoding="utf-8", **source):
    Path("stdout.txt").write_bytes(log.encode(encoding))
    return Reader(dict.fromkeys(names, Source(**source))).read(PRINTED)


@pytest.mark.parametrize(
    "log",
    [
        "F: 2\nf = 83.25\nf = 8.325e1",
        "f= 83.25  targ= 3.9n",
        "corner = slow, f = 83.25 dB (ok)",
        "f: 100*p_load/p_supply=83.25",
        "f: MAX(v(out))=83.25 FROM 0 TO 1e-3",
        "f =\n\n   83.25\n\ng =\n\n  1",
        " a = 2.0   f = 83.25\nb = 1 max f = 7",
        " a = 2 deg,  f = 83.25",
        "  8.325e+01 f\n  1 g",
        "50%\r100%\rf = 83.25\r",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_the_ways_to_state_a_figure(log, encoding):
    log = log.replace("f", "eff", 9)
    assert read(f"{log}\n20 °C", "eff", encoding=encoding)["eff"] == 83.25


@given(some.floats(allow_nan=False), some.text(), some.sampled_from("=:"))
def test_any_number_is_found_among_any_chatter(value, chatter, sign):
    log = f"start\n{chatter}\nGain = 1\r\n gain {sign} {value!r} dB\ngain2 = 5"
    assert read(log, "gain", encoding="utf-16")["gain"] == value


def test_only_the_name_as_it_is_spelt_counts():
    assert read("T = 300\nt = 5", "T", "t") == {"T": 300, "t": 5}
    assert read("CX = 1   Cltot = 0.5\nCLtot = 6", "Cltot")["Cltot"] == 0.5
    assert "T" not in (found := read("t = 5", "T")) and found.misspelt == {"T": "t"}


CORNERS = "m = 30\nlog\nm = 75\nm = 72"


@pytest.mark.parametrize("where", [{}, {"pattern": r"m = (\S+)"}])
def test_several_lines_need_a_take(where):
    assert 'take = "last"' in read(CORNERS, "m", **where).faults["m"]
    for take, value in (("first", 30), ("last", 72), ("all", [30, 75, 72])):
        assert np.array_equal(read(CORNERS, "m", take=take, **where)["m"], value)
    assert read(CORNERS, "m", size=3, **where)["m"].tolist() == [30, 75, 72]


def test_a_corner_that_prints_a_word_is_not_passed_over():
    assert read("m = failed\nm = 70", "m").unreadable == ["m"]
    assert np.isnan(read("m = 70\nm =\nm = 70", "m", take="all")["m"]).tolist() == [
        False,
        True,
        False,
    ]


def test_a_name_of_no_output_is_kept_only_if_its_lines_agree():
    assert read("f = 1\na = 2\na = 3\nb = 4\nb = 4\nc = 5 of 6", "f") == {"f": 1, "b": 4}


def test_a_refusal_shows_the_line_and_a_pattern_that_reads_it():
    fault = read(log := "\nsettle: v(n1)=2.7 AT 3.25e-006", "settle").faults["settle"]
    assert "line 2, 'settle: v(n1)=2.7 AT 3.25e-006'" in fault
    first, last = fault.split("'")[-4::2]
    assert [read(log, "settle", pattern=p)["settle"] for p in (first, last)] == [2.7, 3.25e-6]


def test_a_pattern_keeps_the_unit_after_its_number():
    assert read("band is 1.2 MHz wide", "band", pattern=r"is (\S+)").units == {"band": "MHz"}


def test_a_minus_sign_survives_in_a_short_file():
    assert read("y = \u22123\n", "y") == {"y": -3}


def test_a_pattern_does_not_cut_a_number_short():
    assert read("sag is 1.5e-03", "sag", pattern=r"is ([\d.]+)")["sag"] == 1.5e-3
    assert read("sag is 1,234.5", "sag", pattern=r"is (\d+)")["sag"] == 1234.5
    assert read("sag is 2.91+7", "sag", pattern=r"is ([\d.]+)")["sag"] == 2.91e7
    assert read("sag is 940p", "sag", pattern=r"is ([\d.]+)").unreadable == ["sag"]
    assert read("sag is 3/4", "sag", pattern=r"is (\d+)/")["sag"] == 3


def test_a_file_that_a_full_disk_cut_short():
    assert "disk is full" in read("\n" * 4090 + "f = 12", "f").faults["f"]


def test_a_long_log_is_streamed_and_adds_no_outputs():
    lines = "".join(f"step {k}: 0.5\nr{k} = 1\nmark {k}\n" for k in range(150_000))
    Path("stdout.txt").write_text(lines * 3 + "cells = 7\nf = 2\n")
    reader = Reader({"f": Source(), "m": Source(pattern=r"mark (\d+)0000$")}, arrays=["m"])
    found = reader.read(PRINTED)
    assert found.pop("m").tolist() == list(range(1, 15)) * 3 and found == {"f": 2, "cells": 7}
    assert found.origins["m"][-1] == "line 1320003: mark 140000"


def test_an_unreadable_figure_costs_no_other():
    program = script(
        "print('f =', a); print('cells = 3/4'); print('g =', '1' if a < 0.5 else '4k')"
    )
    outputs = {"f": "minimize", "g": st.Limit(max=9), "cells": "track"}
    with pytest.warns(UserWarning) as said:
        history = solve(program, outputs, x0=[[0.25], [0.75]]).history
    assert (history.outputs["f"].tolist(), list(history.status)) == ([0.25, 0.75], ["ok", "failed"])
    assert "suffixes" in history.error[1] and any("cells" in str(w.message) for w in said)


def test_what_a_setting_makes_readable_is_not_paid_for_twice():
    code = "open('../calls', 'a').write('.'); print(f'f = {a}p')"
    with pytest.raises(ValueError, match='suffixes="spice"'):
        solve(script(code), checkpoint="run.db", on_error="raise")
    history = solve(script(code, suffixes="spice"), checkpoint="run.db").history
    assert history.y == pytest.approx(history.x[:, 0] * 1e-12, rel=1e-12, abs=0)
    assert Path("run.runs/calls").read_text() == ".."


MIXED = "print('f = 940ps' if a < 0.5 else 'f = 1.2 ns')"


def test_si_prefixes_make_such_numbers_comparable():
    result = solve(script(MIXED, suffixes="si"), x0=[[0], [1]])
    assert result.success and result.history.y[:2].tolist() == [940e-12, 1.2e-9]


@pytest.mark.filterwarnings("ignore:An evaluation failed")
@pytest.mark.parametrize("otherwise", ["pass", "open('case/out.txt', 'a').write('diverged')"])
def test_a_result_that_was_copied_in_is_not_read(otherwise):
    Path("case").mkdir()
    Path("case/out.txt").write_text("f = 0.25\n")
    code = f"if a < 0.6: open('case/out.txt', 'w').write(f'f = {{a}}\\n')\nelse: {otherwise}"
    program = script(code, files=["case"], read={"f": {"file": "case/out.txt"}})
    history = solve(program, x0=[[0.25], [0.9], [0.5]], max_evals=3).history
    assert list(history.status) == ["ok", "failed", "ok"]


@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_a_short_series_is_one_failed_evaluation():
    program = script("print('y =', a, *([1, 2] if a > 0.3 else []))")
    result = solve(program, {"y": st.Fit([0.5, 1, 2])}, x0=[[0.1], [0.5]])
    assert list(result.history.status) == ["failed", "ok"]


@pytest.mark.parametrize(("name", "calls"), [("stopbnad", 2), ("ripple", 5)])
def test_an_output_that_is_never_found_stops_the_run_and_loses_nothing(name, calls):
    program, options = script("print('f = 1'); print('stopband = 1')"), {"checkpoint": "run.db"}
    with pytest.warns(UserWarning, match=f"none of {calls} evaluations gave {name}"):
        solve(program, {"f": "minimize", name: st.Limit(max=2)}, max_evals=30, **options)
    outputs = {"f": "minimize", "stopband": st.Limit(max=2)}
    assert (
        list(solve(program, outputs, max_evals=calls, **options).history.status) == ["ok"] * calls
    )


def test_a_tracked_output_that_is_never_found_gives_a_warning():
    with pytest.warns(UserWarning, match="given unconverged"):
        solve(
            script("print('f = 1\\n PROMPT> unconverged = 1')"),
            {"f": "minimize", "unconverged": "track"},
        )
