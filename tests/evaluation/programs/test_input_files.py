"""What a program is given, and what a resumed run makes of a change to it."""

import os
import shutil
import time
from pathlib import Path

import pytest
from scipy.optimize import LinearConstraint

import saea_torch as st
from saea_torch.storage import run_file
from support.processes import posix
from support.programs import PYTHON, script, solve


def echo(deck, code, **options):
    Path("deck.txt").write_text(deck)
    command = [*PYTHON, "-c", f"deck = open('deck.txt').read(); print('f =', {code})"]
    return st.Program(command, templates=["deck.txt"], **options)


def test_the_run_records_what_a_reader_of_twenty_characters_gets():
    history = solve(
        echo("{{a}}", "float(deck[:20])"), bounds=(-7.9e-9, -2.7e-9), max_evals=6
    ).history
    assert (history.y == history.x[:, 0]).all()


def test_a_padded_placeholder_keeps_its_columns_and_the_constraints():
    program = echo("{{a    }}{{ b }}|", "-float(deck[:9]) - float(deck[9:16]) * (deck[16] == '|')")
    rule, bounds = LinearConstraint([1, 1], ub=1.00003), {"a": (0, 0.71234567), "b": (0, 1)}
    options = {"constraints": rule, "max_evals": 15, "seed": 0, "x0": [0.71234567, 0.1]}
    history = st.minimize(program, bounds, outputs={"f": "minimize"}, **options).history
    assert (history.y == -history.x.sum(1)).all() and history.allowed.all()
    assert history.y.min() >= -1.00003 and history.x[:, 0].max() <= 0.71234567
    with pytest.raises(ValueError, match="does not fit the 7 columns"):
        solve(echo("{{a  }}", 1), bounds=st.Choice(["aluminium", "tin"]))


def test_templates_are_filled_in_where_they_lie():
    for name in ("case/0/U", "fluid/T", "solid/T", "decks/main"):
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text("{{a}}")
    places = ["case/0/U", "fluid/T", "solid/T", "main"]
    code = f"print('f =', sum(float(open(n).read()) for n in {places}))"
    templates = ["case/0/U", "fluid/T", "solid/T", "decks/main"]
    result = solve(st.Program([*PYTHON, "-c", code], templates=templates, files=["case"]))
    assert result.fun == pytest.approx(4 * result.x[0])


@pytest.mark.parametrize("workers", [{}, {"timeout": 60}])
def test_nothing_is_copied_into_itself_and_an_edit_in_mid_run_changes_nothing(workers):
    Path("load.txt").write_text("3")
    program = script(
        "import os; print('f =', len(os.listdir()) + int(open('load.txt').read()))", files=["."]
    )
    edit = lambda _: Path("load.txt").write_text("9")
    result = solve(program, checkpoint="run.db", callback=edit, max_evals=4, **workers)
    assert result.history.y.tolist() == [7] * 4 and not list(Path("run.runs").glob(".inputs*"))


def test_standard_output_that_was_copied_in_adds_no_output():
    Path("stdout.txt").write_text("old = 5\n")
    assert script("print('f = 1')", files=["."])({"a": 1}) == {"f": 1}


@posix("PWD")
def test_a_program_finds_its_own_folder_in_pwd():
    assert script("import os; print('f =', int(os.path.samefile(os.environ['PWD'], '.')))")(
        {"a": 1}
    ) == {"f": 1}


@posix("signals")
@pytest.mark.filterwarnings("ignore:An evaluation failed")
def test_a_timeout_lets_a_wrapper_cancel_its_job(tmp_path):
    Path("job.sh").write_text(
        f"# {{{{a}}}}\ntrap 'sleep 1; touch {tmp_path}/cancelled' TERM\nsleep 20 & wait"
    )
    solve(st.Program(["sh", "job.sh"], templates=["job.sh"]), max_evals=1, timeout=1)
    assert Path("cancelled").exists()


def test_the_answers_folder_bears_its_id_also_after_a_limit_changes_and_a_move(tmp_path):
    program = script("print('f =', a); print('g =', a)")
    for least in (0.1, 0.5):
        outputs = {"f": "minimize", "g": st.Limit(min=least)}
        result = solve(program, outputs, max_evals=8, checkpoint="run.db")
        assert int(Path(result.folder).name) == result.history.id[result.history.y == result.fun]
        assert f"a = {result.x[0]}" in Path(result.folder, "sim.py").read_text()
    shutil.copytree(tmp_path, moved := tmp_path.with_name(f"{tmp_path.name}-moved"))
    assert Path(st.load(moved / "run.db").folder).parent == moved / "run.runs"


def test_a_subclass_can_add_figures():
    class Doubled(st.Program):
        def __call__(self, params):
            found = super().__call__(params)
            return found | {"g": 2 * found["f"]}

    program = Doubled([*PYTHON, "-c", "print('f = {{a}}')"])
    result = solve(program, {"f": "minimize", "g": "track"})
    assert (result.outputs["g"], Path(result.folder).is_dir()) == (2 * result.fun, True)


def loaded(load="3", factor=1, pattern="f = (.*)"):
    Path("load.txt").write_text(load)
    code = f"print('f =', {factor} * a * int(open('load.txt').read())); print('g = 1')"
    return script(code, files=["load.txt"], read={"f": {"pattern": pattern}})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"load": "4"}, "the file load.txt"),
        ({"factor": 2}, "the template sim.py"),
        ({"pattern": "g = (.*)"}, "how f is read"),
    ],
)
def test_a_change_is_named_and_old_values_count_only_if_the_user_says_so(change, named):
    first = solve(loaded(), checkpoint="run.db")
    shutil.copy("run.db", "copy.db")
    with pytest.raises(st.RunFileError, match=named):
        solve(loaded(**change), checkpoint="run.db", max_evals=3)
    assert Path("run.db").read_bytes() == Path("copy.db").read_bytes()
    with pytest.warns(UserWarning, match=named):
        kept = solve(loaded(**change), checkpoint="copy.db", on_change="keep")
    with pytest.warns(UserWarning, match=named):
        solve(loaded(**change), checkpoint="run.db", on_change="set_aside", max_evals=3)
    again = solve(loaded(**change), checkpoint="run.db", max_evals=3)
    assert (kept.fun, list(again.history.allowed)) == (first.fun, [False, False, True])
    assert again.x == first.x and again.fun > first.fun


def test_a_new_output_or_limit_is_no_change():
    solve(loaded(), checkpoint="run.db")
    result = solve(loaded(), {"f": "minimize", "g": st.Limit(max=2)}, checkpoint="run.db")
    assert result.success and result.nfev == 2


def test_a_folder_in_which_somebody_saved_a_file_stays():
    first = solve(script("print('f =', a)"), checkpoint="run.db", x0=[0.9], max_evals=1)
    (notes := Path(first.folder, "notes.txt")).write_text("looks odd")
    os.utime(notes, (time.time() + 60,) * 2)
    assert solve(script("print('f =', a)"), checkpoint="run.db", max_evals=4).fun < 0.9
    assert notes.exists()


def test_the_fingerprint_is_the_one_that_released_run_files_hold():
    Path("load.txt").write_text("3")
    settings = {"env": {"A": 1}, "fail_if": ["bad"], "read": {"f": {"pattern": "f = (.*)"}}}
    program = script("print('f = {{area}}')", files=["load.txt"], **settings)
    formulas = {"w": "2 * a", "area": "maximum(w, 1) ** 2"}
    solve(program, formulas=formulas, max_evals=1, checkpoint="run.db")
    released = {
        "the command": "147542ab506d3dcf",
        "the env": "7fd9c9369bc5056d",
        "the fail_if": "4c2bcf5c7c58f7b1",
        "the file load.txt": "4e07408562bedb8b",
        "the template sim.py": "0e5f4c5155c7bb1f",
        "the formula area": "980c40e2cc2163d4",
        "the formula w": "3ac71d01df8f8050",
        "how f is read": "8748eff182d9f154",
    }
    assert released.items() <= run_file.read("run.db").settings.fingerprint["fine"].items()
