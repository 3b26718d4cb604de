"""One shape and one unit for each output, and refusals that a setting settles at no cost."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import saea_torch as st
from support.processes import posix
from support.programs import script, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COUNTED = "open('../calls', 'a').write('.')\n"
ROWS = COUNTED + "print('f =', a); print('g =', *[1.5, 2.5, 3.5][: 2 if a < 0.5 else 3])"
CORNERS = COUNTED + "print('f =', -a)\nfor g in (9 * a, 1, 2): print('g =', g)"
LIMITED = {"f": "minimize", "g": st.Limit(max=5)}


def run(code, x0, outputs=LIMITED, max_evals=None, workers=None, **options):
    designs = [[a] for a in x0]
    settings = {"max_evals": max_evals or len(x0), "checkpoint": "run.db", "workers": workers}
    return solve(script(code, **options), outputs, x0=designs, **settings)


def calls():
    return len(Path("run.runs/calls").read_text())


def test_a_design_that_lacks_a_row_fails_also_on_resuming_until_the_size_varies():
    run(ROWS, [0.9])
    result = run(ROWS, [0.9, 0.1])
    assert (result.fun, list(result.history.status)) == (0.9, ["ok", "failed"])
    assert 'size = "varies"' in result.history.error[1] and st.load("run.db").fun == 0.9
    shutil.rmtree("run.runs/000001")
    result = run(ROWS, [0.9, 0.1], read={"g": {"size": "varies"}})
    assert (result.fun, result.success, calls()) == (0.1, True, 2)


def test_more_rows_than_at_first_stop_the_run_until_the_size_is_stated():
    result = run(ROWS, [0.1, 0.9], max_evals=9)
    assert (result.nfev, result.success, st.load("run.db").success) == (2, False, False)
    assert "size = 3" in result.message
    result = run(ROWS, [0.1, 0.9], read={"g": {"size": 3}})
    assert (result.fun, result.success, calls()) == (0.9, True, 2)


def test_workers_share_the_layout():
    code = "print('f =', *(('940', 'ps') if a < 0.5 else ('1.2', 'ns')))"
    y = run(code, [0.9, 0.1, 0.8, 0.2], {"f": "minimize"}, workers=2).history.y
    assert sorted(y) in ([0.94, 0.94, 1.2, 1.2], [940, 940, 1200, 1200])


def test_a_prefix_is_converted_and_another_unit_is_a_failure():
    code = "print('f =', '1.2 ns (rising)' if a < 0.2 else '940ps' if a < 0.5 else '0.1 min')"
    result = run(code, [0.1, 0.3, 0.9], {"f": "minimize"})
    np.testing.assert_array_equal(result.history.y, [1.2, 0.94, np.nan])
    assert result.success and "is in min, and was in ns" in result.history.error[2]


def test_corners_stop_the_run_at_once_and_are_read_again():
    result = run(CORNERS, [0.9], max_evals=9)
    assert (result.nfev, result.success, 'take = "all"' in result.message) == (1, False, True)
    result = run(CORNERS, [0.9, 0.5], read={"g": {"take": "all"}})
    assert (result.fun, result.success, calls()) == (-0.5, True, 2)


def test_values_of_another_take_never_pass_for_new_ones():
    assert run(CORNERS, [0.8, 0.9, 0.1], read={"g": {"take": "last"}}).fun == -0.9
    result = run(CORNERS, [0.8, 0.9, 0.1], read={"g": {"take": "all"}})
    assert not result.success and result.outputs["g"].tolist() == [8.1, 1, 2]
    assert (run(CORNERS, [0.8, 0.9, 0.1], read={"g": {"take": "last"}}).fun, calls()) == (-0.9, 3)


def test_a_name_in_another_case_is_refused_and_kept():
    program = script(COUNTED + "print('gain =', a)")
    with pytest.raises(ValueError, match="Did you mean 'gain'"):
        solve(program, {"Gain": "minimize"}, checkpoint="run.db", on_error="raise")
    assert solve(program, {"gain": "minimize"}, checkpoint="run.db", max_evals=1).success
    assert calls() == 1


@pytest.mark.parametrize("words", ["*ERROR in e_c3d", "The solution did  NOT converge."])
def test_a_failure_in_the_solvers_own_words_counts_unless_it_is_harmless(words):
    code = (
        COUNTED + f"print('f =', a, '\\ndiverged = 0\\n2*error: 3')\nif a < 0.5: print({words!r})"
    )
    result = run(code, [0.9, 0.1], {"f": "minimize"})
    assert result.fun == 0.9 and words in result.history.error[1]
    assert (run(code, [0.9, 0.1], {"f": "minimize"}, harmless=[words]).fun, calls()) == (0.1, 2)


def test_a_folder_of_another_template_is_not_read_again():
    run("print('f = 10p')", [0.5], {"f": "minimize"})
    result = run("print('f = 90p')", [0.5, 0.6], {"f": "minimize"}, suffixes="none")
    np.testing.assert_array_equal(result.history.y, [np.nan, 90])


def test_a_file_that_was_moved_into_a_folder_keeps_it():
    Path("notes.txt").write_text("the only copy")
    os.utime("notes.txt", (1e9, 1e9))
    kept = shutil.move("notes.txt", run("print('f =', a)", [0.9], {"f": "minimize"}).folder)
    run("print('f =', a)", [0.9, 0.5, 0.1], {"f": "minimize"})
    assert Path(kept).exists() and not Path("run.runs/000001").exists()


@posix("modes")
def test_the_copy_of_a_private_folder_is_private():
    Path("case").mkdir(0o700)
    folder = run("print('f =', a)", [0.5], {"f": "minimize"}, files=["case"]).folder
    assert Path(folder, "case").stat().st_mode & 0o077 == 0


@posix("shell scripts")
def test_another_version_of_the_solver_is_a_change(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    for name in ("fem_2.20", "fem_2.21"):
        Path(name).write_text('#!/bin/sh\necho "f = $1"\n')
        Path(name).chmod(0o755)
    solve(st.Program(["fem_2.20", "{{a}}"]), checkpoint="run.db")
    with pytest.raises(st.RunFileError, match="version of the program"):
        solve(st.Program(["fem_2.21", "{{a}}"]), checkpoint="run.db")


DELAY = COUNTED + "print('f =', -a); print('d =', f'{2000 * a} ps' if a < 0.5 else f'{2 * a} ns')"
FAST = {"f": "minimize", "d": st.Limit(max=500)}
IN_PS = {"d": {"unit": "ps"}}


@pytest.mark.parametrize("x0", [[0.9, 0.2, 0.4], [0.4, 0.9, 0.2]])
def test_a_limit_on_a_changing_prefix_stops_the_run_until_its_unit_is_stated(x0):
    for _ in range(2):  # a second call does not get past it
        result = run(DELAY, x0, FAST, max_evals=9)
        assert (result.success, calls(), "unit = " in result.message) == (False, 2, True)
    assert not st.load("run.db").success
    result = run(DELAY, x0, FAST, read=IN_PS)
    assert (result.success, result.fun, calls()) == (True, -0.2, 3)
    np.testing.assert_allclose(result.history.outputs["d"], 2000 * np.array(x0))


@pytest.mark.parametrize(
    ("outputs", "options", "use"),
    [
        ({"d": "minimize"}, {"target": 0.1}, "the target"),
        ({"d": st.Fit([500])}, {}, "its measurements"),
        ({"e": "minimize"}, {"formulas": {"c": "d - 500", "e": "abs(c)"}}, "the formula c"),
        ({"e": "minimize"}, {"formulas": {"e": lambda v: (v["d"] - 500) ** 2}}, "the formula e"),
        ({"f": "minimize"}, {"formulas": {"e": "d - 500"}}, ""),
        ({"d": "maximize"}, {}, ""),
    ],
)
def test_a_changing_prefix_stops_whatever_depends_on_the_unit(outputs, options, use):
    result = solve(script(DELAY), outputs, x0=[[0.9], [0.2], [0.4]], max_evals=3, **options)
    assert (result.success, result.nfev) == ((False, 2) if use else (True, 3))
    assert use in result.message


def test_a_later_limit_on_values_that_were_converted_needs_the_unit_too():
    assert run(DELAY, [0.9, 0.2], {"d": "minimize"}).success
    assert "unit = " in run(DELAY, [0.9, 0.2], FAST, max_evals=9).message and calls() == 2


def test_a_result_as_x0_keeps_its_units():
    first = solve(script(DELAY), FAST, x0=[[0.9], [0.2]])
    result = solve(script(DELAY, read=IN_PS), FAST, x0=first, max_evals=1)
    np.testing.assert_allclose(result.history.outputs["d"], [1800, 400, 400])
    assert (result.success, result.fun) == (True, -0.2)
    result = solve(script(DELAY), {"d": "minimize"}, x0=first, max_evals=1)
    np.testing.assert_allclose(result.history.outputs["d"], [1.8, 0.4, 0.4])


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_doubt_is_said_once_and_not_that_the_run_goes_on():
    with pytest.warns(UserWarning, match="The run stopped") as caught:
        result = run(CORNERS, [0.9], max_evals=9)
    assert (len(caught), result.message.count("Say which counts")) == (1, 1)
