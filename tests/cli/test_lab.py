"""Problem files and sheets."""

import csv
import sys

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as some

import saea_torch as st
from saea_torch import cli
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.storage.sheets import files
from saea_torch.storage.sheets.results import SheetLayout
from support.processes import python

LAB = """
max_evals = 20
seed = 0

[variables]
heat = { low = 20, high = 90 }
pH = { low = 4, high = 9, step = 0.1 }
solvent = { labels = ["water", "=oil", "007"] }
salt = { values = [1, 2.5], when = { solvent = ["water"] } }

[outputs]
yield = "maximize"
purity = { min = 90 }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "lab.toml").write_text(LAB)
    return tmp_path


def command(text):
    return cli.main(text.split())


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.reader(file))


def save(rows, path="next.csv", encoding="utf-8", **options):
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file, **options).writerows(rows)


def test_five_days_of_which_one_is_in_separate_processes(capsys):
    def in_a_new_process(text):
        python("-m", "saea_torch", *text.split())

    def here(text):
        assert command(text) == 0

    def day(*cells, count=4, call=here):
        call(f"ask lab.toml -n {count} --sheet next.csv")
        header, *rows = rows_of("next.csv")
        save([header, *([*row[:-2], *own] for row, own in zip(rows, cells, strict=True))])
        call("tell lab.toml next.csv")
        return rows_of("next.csv")

    day((50, 95), (51, 96), ("", ""), (52, 80))
    second = day((53, 95), (750, 95), (54, 95), (55, 95), (56, 95))  # the blank one is still there
    assert (second[1][0], st.load("lab.db").fun) == ("2", 750)
    second[2][-2] = "75"
    save(second, "tuesday.csv")
    here("tell lab.toml tuesday.csv")
    assert "1 corrections" in capsys.readouterr().out
    save(second)
    day(("failed", ""), (57, 95), (58, 95), (59, 95), call=in_a_new_process)
    day(*[(60, 95)] * 4)
    day(*[(61, 95)] * 4, count=9)
    result = st.load("lab.db")
    assert (result.nfev, result.fun, result.success, len(result.pending)) == (20, 75, True, 0)
    assert (result.history.status == "failed").sum() == len(result.history.earlier) == 1


@pytest.fixture
def sheet():
    command("ask lab.toml -n 3")
    header, *rows = rows_of("next.csv")
    return [header, *([*row[:-2], f"{k}1.25", "95"] for k, row in enumerate(rows, 1))]


def commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (commas, {"delimiter": ";", "encoding": "cp1252"}),
        (commas, {"encoding": "utf-8-sig"}),
        (list, {"delimiter": "\t", "encoding": "utf-16"}),
        (
            lambda rows: [["Plate 7, µl"], [], *rows[:2], [""] * 7, *rows[2:]],
            {"encoding": "cp1252"},
        ),
        (lambda rows: [["note", *map(str.upper, row[::-1])] for row in rows], {}),
    ],
)
def test_a_sheet_as_people_save_it_and_told_twice(sheet, change, options, capsys):
    asked = st.load("lab.db").pending
    save(change(sheet), **options)
    for _ in range(2):
        command("tell lab.toml next.csv")
    assert "0 new results and 0 corrections" in capsys.readouterr().out
    np.testing.assert_equal(st.load("lab.db").history.x, asked)
    assert st.load("lab.db").history.y.tolist() == [11.25, 21.25, 31.25]


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        *[(5, text, "row 4, column yield") for text in ("1,234", "75%", "7O", "n/a", "<0.1")],
        (3, "ether", "row 4, column solvent"),
        (0, "99", "row 4, column id"),
    ],
)
def test_an_unclear_cell_is_named_and_nothing_is_told(sheet, column, cell, cause, capsys):
    sheet[3][column] = cell
    save(sheet)
    with pytest.raises(SystemExit):
        command("tell lab.toml next.csv")
    assert (cause in capsys.readouterr().err, st.load("lab.db").nfev) == (True, 0)


def test_results_that_are_not_told_are_not_overwritten(sheet):
    save(rows := [sheet[0], [*sheet[1][:-1], "95"]])
    with pytest.raises(SystemExit):
        command("ask lab.toml -n 2")
    assert (rows_of("next.csv"), len(st.load("lab.db").pending)) == (rows, 3)


def test_a_workbook_keeps_labels_as_text():
    command("ask lab.toml -n 12 --sheet next.xlsx")
    page = (book := openpyxl.load_workbook("next.xlsx")).active
    assert {(c.value, c.data_type) for c in page["D"][1:]} >= {("=oil", "s"), ("007", "s")}
    page["F2"], page["G2"], page["B2"] = 7.5, "91,5", round(page["B2"].value)
    book.save("next.xlsx")
    command("tell lab.toml next.xlsx")
    result = st.load("lab.db")
    assert (result.outputs, result.x[0] % 1) == ({"yield": 7.5, "purity": 91.5}, 0)


def test_earlier_data_from_a_path(folder):
    (folder / "old.csv").write_text("B;A;y\n0,5;1;7\n0,25;0;\n")
    result = st.minimize(np.sum, {"a": (0, 1), "b": (0, 1)}, x0="old.csv", max_evals=2)
    assert (result.history.x[:2].tolist(), result.history.y[:2].tolist()) == (
        [[1, 0.5], [0, 0.25]],
        [7, 0.25],
    )


def test_too_many_rows_are_refused(folder):
    (folder / "old.csv").write_text("a\n" + "1\n" * files.MAX_ROWS)
    with pytest.raises(ValueError, match="limit of 200,000"):
        st.Optimizer({"a": (0, 1)}, x0="old.csv")


@given(
    some.lists(some.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    some.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", ".")]),
    some.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_are_read_back_exactly(tmp_path_factory, values, marks, encoding):
    path, (delimiter, mark) = tmp_path_factory.getbasetemp() / "any.csv", marks
    rows = [[text.replace(".", mark) for text in ("0.5", repr(value))] for value in values]
    save([["é", "y"], *rows], path, encoding, delimiter=delimiter)
    layout = SheetLayout(*ProblemOptions({"é": (0, 1)}).formulate()[:2])
    assert [row.values["y"] for row in layout.read(path)[1]] == values


def test_a_function_cheap_constraints_and_a_start(folder):
    (folder / "mix_model.py").write_text("def cost(p):\n    return {'cost': p['a'] + 2 * p['b']}")
    (folder / "mix.toml").write_text(
        "max_evals = 25\nx0 = { a = 0.5, b = 2 }\n[variables]\na = [0, 1]\n"
        "b = { low = 0, high = 4, integer = true }\n[outputs]\ncost = 'minimize'\n"
        "[[constraints]]\nterms = { a = 1, b = 1 }\nmin = 1.5\n"
        "[program]\nfunction = 'mix_model:cost'"
    )
    assert command("run mix.toml") == command("show mix.toml --csv all.csv") == 0
    assert rows_of("all.csv")[1][:3] == ["0.5", "2.0", "4.5"]
    assert st.load("mix.db").fun == pytest.approx(2.5, 1e-2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("max_evals", "max_eval", "Did you mean 'max_evals'"),
        ("high = 90", "hihg = 90", "Did you mean 'high'"),
        ("min = 90", "minimum = 90", "Did you mean 'min'"),
        ("high = 90", "high = 90, log = 'no'", "true or false"),
        ('["water"] }', '["wine"] }', "when of salt"),
        ("seed = 0", "seed = ", "line 3"),
        ("", "", "function in [program]"),
    ],
)
def test_mistakes_in_a_problem_file(old, new, cause, folder, capsys):
    (folder / "lab.toml").write_text(LAB.replace(old, new))
    with pytest.raises(SystemExit):
        command("ask lab.toml" if old else "run lab.toml")
    assert cause in capsys.readouterr().err


def test_a_row_that_is_filled_in_part_is_named_and_stays_when_more_are_asked(capsys):
    command("ask lab.toml -n 2 --sheet s.csv")
    header, first, second = rows_of("s.csv")
    first[header.index("yield")] = "74"
    with open("s.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, first, second])
    command("tell lab.toml s.csv")
    assert "kept only in the sheet: row 2" in capsys.readouterr().out
    command("ask lab.toml -n 1 --sheet s.csv")
    assert rows_of("s.csv")[:3] == [header, first, second] and len(rows_of("s.csv")) == 4
