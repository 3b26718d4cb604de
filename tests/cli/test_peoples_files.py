"""Nothing that a person typed is lost, or taken for something else."""

import contextlib
import csv
import io
from pathlib import Path

import openpyxl
import pytest
from openpyxl.chart import BarChart

import saea_torch as st
from saea_torch import cli
from saea_torch.storage.text import saving


def lab(name="lab", top="seed = 0", variables="a = [0, 1]\nb = [0, 1]", rest=""):
    text = f'max_evals = 30\n{top}\n[variables]\n{variables}\n[outputs]\nf = "minimize"\n{rest}'
    Path(f"{name}.toml").write_text(text)


def command(text):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert cli.main(text.split()) == 0
    return out.getvalue()


def refusal(text):
    with contextlib.redirect_stderr(io.StringIO()) as err, pytest.raises(SystemExit):
        cli.main(text.split())
    return err.getvalue()


def read(path="next.csv", **options):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **options))


def write(rows, path="next.csv"):
    with open(path, "w", newline="") as file:
        table = csv.DictWriter(file, list(dict.fromkeys(k for row in rows for k in row)))
        table.writeheader()
        table.writerows(rows)


@pytest.fixture
def rows():
    lab(rest='colour = "track"')
    command("ask lab.toml -n 3")
    return read()


@pytest.mark.parametrize("typed", [{"notes": "vial 17"}, {"a": "0.0625"}])
def test_ask_adds_to_a_sheet_with_notes_or_edited_settings(rows, typed):
    write([rows[0] | typed, rows[1] | {"f": 4}, rows[2]])
    command("tell lab.toml next.csv")
    before = Path("next.csv").read_bytes()
    command("ask lab.toml -n 1")
    assert Path("next.csv").read_bytes().startswith(before)
    assert [row["id"] for row in read()] == ["0", "1", "2", "3"]


def test_new_rows_follow_the_sheets_own_conventions(rows):
    Path("next.csv").write_bytes("Platte 7, µl\nf;b;a;id\n1,5;;;0\n".encode("cp1252"))
    command("tell lab.toml next.csv")
    command("ask lab.toml -n 1")
    _, b, a, number = Path("next.csv").read_text("cp1252").splitlines()[-1].split(";")
    assert [float(v.replace(",", ".")) for v in (a, b)] == list(st.load("lab.db").pending[-1])
    assert number == "3" and "," in a


def test_no_command_overwrites_another_file(rows):
    write([rows[0] | {"f": 61.5}])
    Path("earlier.csv").write_text("a,b,f\n0.5,0.5,1\n")
    lab(top='seed = 0\nx0 = "earlier.csv"')
    before = {
        path: path.read_bytes() for path in map(Path, ("next.csv", "earlier.csv", "lab.toml"))
    }
    for path in before:
        for words in ("show lab.toml --csv", "show lab.toml --report", "ask lab.toml --sheet"):
            assert refusal(f"{words} {path}")
    assert {path: path.read_bytes() for path in before} == before


def test_designs_that_could_not_be_written_are_not_out(rows, monkeypatch):
    monkeypatch.setattr(saving.os, "fsync", lambda _: (_ for _ in ()).throw(OSError("full")))
    assert "as it was" in refusal("ask lab.toml -n 2")
    assert (read(), st.load("lab.db").pending_ids) == (rows, [0, 1, 2])


def test_an_output_that_is_left_out_stays_and_each_correction_is_listed(rows):
    write([{"id": 0, "f": 1, "colour": 5}], "monday.csv")
    write([{"id": 0, "f": 2}], "tuesday.csv")
    write([{"id": 0, "colour": 6}], "wednesday.csv")
    command("tell lab.toml monday.csv")
    assert "id 0: f 1 -> 2\n" in command("tell lab.toml tuesday.csv")
    assert "id 0: colour 5 -> 6\n" in command("tell lab.toml wednesday.csv")
    assert "old copy" in refusal("tell lab.toml monday.csv")
    assert st.load("lab.db").outputs == {"f": 2, "colour": 6}
    command("tell lab.toml monday.csv --anyway")
    assert st.load("lab.db").outputs == {"f": 1, "colour": 5}


@pytest.mark.parametrize("ours", ["a = [0, 1]", "a = { low = 0, high = 99, step = 1 }\nb = [0, 1]"])
@pytest.mark.parametrize("is_another_problem", [False, True])
def test_a_sheet_of_another_run_is_refused(ours, is_another_problem):
    lab(variables=ours)
    lab("other", "seed = 1", "rpm = [100, 900]" if is_another_problem else ours)
    for name in ("lab", "other"):
        command(f"ask {name}.toml -n 3 --sheet {name}.csv")
    write([row | {"f": 1} for row in read("other.csv")], "other.csv")
    assert "--anyway" in refusal("tell lab.toml other.csv")


def test_replicates_count_once_each():
    lab(top="noisy = true")
    Path("day.csv").write_text(text := "a,b,f\n" + "0.5,0.5,1\n" * 3 + "0.5,0.5,0\n")
    Path("copy.csv").write_text(text + "0.5,0.5,1\n")
    Path("other.csv").write_text("a,b,f\n0.5,0.5,1\n0.5,0.5,1\n")
    counts = []
    for words in ("day.csv", "day.csv", "copy.csv", "other.csv", "day.csv --anyway"):
        command(f"tell lab.toml {words}")
        counts.append(st.load("lab.db").nfev)
    assert counts == [4, 4, 5, 7, 11]


def test_a_variable_that_a_new_label_needs_is_asked_for():
    flow = 'flow = { low = 1, high = 9, when = { c = ["water"] } }'
    lab(variables=f'c = {{ labels = ["air", "water"] }}\nt = [0, 1]\nu = [0, 1]\n{flow}')
    command("ask lab.toml -n 6")
    write([next(row for row in read() if row["c"] == "air") | {"c": "water", "f": 1}])
    assert "column flow" in refusal("tell lab.toml next.csv")


def test_designs_that_a_new_constraint_rules_out_can_still_be_told(rows):
    write([row | {"f": 1} for row in rows])
    lab(
        rest=f"[[constraints]]\nterms = {{ a = 1 }}\nmax = {sorted(float(r['a']) for r in rows)[1]}"
    )
    command("tell lab.toml next.csv")
    assert sorted(st.load("lab.db").history.allowed) == [False, True, True]


def test_the_run_follows_a_mended_x0_sheet():
    lab(top='x0 = "earlier.csv"')
    Path("earlier.csv").write_text("a,b,f\n0.5,0.5,-615\n0.2,0.2,-70\n0.9,0.9,-99\n")
    command("ask lab.toml -n 1")
    Path("earlier.csv").write_text("a,b,f\n0.5,0.5,-61.5\n0.2,0.2,-70\n")
    with pytest.warns(UserWarning, match="f -615 -> -61.5.*withdrawn"):
        command("ask lab.toml -n 1")
    command("ask lab.toml -n 1")
    assert (st.load("lab.db").fun, len(st.load("lab.db").history)) == (-70, 3)


@pytest.fixture
def book():
    lab()
    command("ask lab.toml -n 2 --sheet next.xlsx")
    return openpyxl.load_workbook("next.xlsx")


def test_a_workbook_is_read_as_it_is_shown_and_keeps_its_tabs(book):
    book.active["D2"] = 0.031
    book.active["D2"].number_format = "0.0%"
    for row in (["ID", "F"], [1, 7]):
        (book["results"] if "results" in book else book.create_sheet("results")).append(row)
    book.create_sheet("weighings").append(["flask 7", "=2*6"])
    book.save("next.xlsm")
    command("tell lab.toml next.xlsm")
    command("ask lab.toml -n 1 --sheet next.xlsm")
    saved = openpyxl.load_workbook("next.xlsm")
    assert st.load("lab.db").history.y.tolist() == [3.1, 7]
    assert (saved["weighings"]["B1"].value, saved.active["A4"].value) == ("=2*6", 2)


def test_a_formula_without_its_value_and_a_chart_are_refused(book):
    book.active["D2"] = "=(61+62)/2"
    book.save("formula.xlsx")
    assert "row 2, column f" in refusal("tell lab.toml formula.xlsx")
    book.active["D2"] = None
    book.active.add_chart(BarChart(), "G2")
    book.save("chart.xlsx")
    assert "charts" in refusal("ask lab.toml -n 1 --sheet chart.xlsx")


def test_a_problem_file_expands_the_home_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(home))
    lab(top="checkpoint = '~/lab.db'")
    command("ask lab.toml -n 1")
    assert (home / "lab.db").exists()


@pytest.mark.parametrize(("top", "edited"), [("", "0.54,0.3,88"), ("noisy = true", "0.45,0.3,68")])
def test_an_edited_row_without_an_id_is_not_taken_for_a_new_one(top, edited):
    lab(top=top)
    Path("day.csv").write_text("a,b,f\n0.45,0.3,88\n")
    command("tell lab.toml day.csv")
    Path("day.csv").write_text(f"a,b,f\n{edited}\n")
    assert "give it the id 0" in refusal("tell lab.toml day.csv")


def test_a_replicate_of_ones_own_leaves_the_waiting_row_its_id():
    lab(top="noisy = true")
    command("ask lab.toml -n 1")
    write([row := read()[0], row | {"id": "", "f": 1}])
    command("tell lab.toml next.csv")
    assert (st.load("lab.db").nfev, st.load("lab.db").pending_ids) == (1, [0])


def test_an_old_copy_does_not_undo_a_corrected_setting(rows):
    write([rows[0] | {"f": 1}], "copy.csv")
    write([rows[0] | {"f": 1, "a": round(float(rows[0]["a"]), 1)}])
    for name in ("copy.csv", "next.csv"):
        command(f"tell lab.toml {name}")
    assert "old copy" in refusal("tell lab.toml copy.csv")


def test_a_few_noisy_results_name_the_best_that_is_probably_feasible():
    lab(top="noisy = true", rest="g = { max = 2 }")
    Path("day.csv").write_text("a,b,f,g\n0,0,-55,1.1\n0.5,0,-69,1.5\n1,0,-72,2.5\n0,1,-41,0.7\n")
    command("tell lab.toml day.csv")
    assert st.load("lab.db").fun == -69
