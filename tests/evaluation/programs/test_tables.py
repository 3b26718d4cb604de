"""Tables as solvers and spreadsheets write them, and arrays as programs print them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as some

from saea_torch.evaluation.programs.reading import Reader
from saea_torch.evaluation.programs.sources import Source
from saea_torch.storage.text.numbers import Style
from support.programs import PRINTED

NAN = np.nan


def read(text, style=Style(), reduced=(), **where):  # noqa: B008
    Path("stdout.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    reader = Reader({"y": Source.of("y", where)}, style=style, reduced=reduced)
    found = reader.read(PRINTED)
    if found.unreadable:
        raise ValueError(found.faults["y"])
    return found.get("y")


CALCULIX = (
    "\n stresses (elem, integ.pnt.,sxx) for set A and time  0.1E+01\n\n   1   1  1.5E+00\n"
    "   1   2 -2.5E+00\n\n displacements (vx,vy) for set B and time  0.1E+01\n\n   2  9.0  9.0\n"
    "\n stresses (elem, integ.pnt.,sxx) for set A and time  0.2E+01\n\n   1   1  3.0E+00\n"
)
XFOIL = (
    " 1 1 Reynolds number fixed   Mach number fixed\n xtrf =  1.000 (top)  1.000 (bottom)\n\n"
    "  alpha   CL    CD\n ------ ----- -----\n  0.000  0.24  0.005\n  4.000  0.71  0.007\n"
)
LONG = "kind,t,y\nfeed,1,9\nfeed,2,8\nproduct,1,1\nproduct,2,2\n"
BANNER = "1      OCTOBER  21, 2019  PAGE  9\n   BRACKET\n"
NASTRAN = "   D I S P L A C E M E N T\n \n ID.  TYPE  T1  T2  T3  R1\n  {} G  0.0  {}  0.0  0.0\n"
XVG = "@ view 0.2, 0.25, 0.7, 0.9\n@ legend 0.6, 0.75\n 0.0  991.5\n 2.0  998.25\n"
PAGE = "\f\nIndex   frequency   vdb(out)\n----------\n"


@pytest.mark.parametrize(
    ("text", "where", "expected"),
    [
        (CALCULIX, dict(after="^ stresses", column=3), [1.5, -2.5, 3]),
        (XFOIL, dict(column=["CL", 3]), [[0.24, 0.005], [0.71, 0.007]]),
        (XFOIL, dict(column=2), [0.24, 0.71]),
        (XFOIL, dict(column="CL", along="alpha", at=[4, 2, 0]), [0.71, NAN, 0.24]),
        (XFOIL, dict(column="CD", along=1, at=[2, 5], interpolate=True), [0.006, NAN]),
        (
            f"Rows: 2\n{PAGE}0\t1e3\t-1\t\n{PAGE}1\t2e3\t-2\t\n\nTime 3 s\n",
            dict(column="vdb(out)"),
            [-1, -2],
        ),
        (
            '"Iter",   "rms[Rho]",  "CD"\n 0, -1.5, 0.3\n 1, -2.5, 0.2\n',
            dict(column="CD"),
            [0.3, 0.2],
        ),
        (
            "%eval_id interface  x1  obj\n1  NO_ID  0.5  7\n2  NO_ID  0.6  8\n",
            dict(column="obj"),
            [7, 8],
        ),
        ("# Forces\n# Time\tforce\n1\t(1 2 3)\n2\t(4 5 6)\n", dict(column=3), [2, 5]),
        ("# Time  \tCd  \tCl\n1\t0.5\t2\n# restarted\n2\t0.4\t3\n", dict(column="Cd"), [0.5, 0.4]),
        (
            "t [s]   tip sag [mm]\n0  1.5D+00\n1  2.91+1\n2  *****\n",
            dict(column="tip sag"),
            [1.5, 29.1, NAN],
        ),
        (" 1.0E+00-2.5E+00\n 2.0E+00 3.5E+00\n", dict(column=2), [-2.5, 3.5]),
        (
            "GRID    1.234567.6543217\nGRID    2.91+7  -1.5-3  \n",
            dict(column=3, width=8),
            [0.6543217, -1.5e-3],
        ),
        ("Test 4\n\nt;y\ns;mm\n0;1,5\n1;\n;\n2;-2,25\n", dict(column="y"), [1.5, NAN, -2.25]),
        ("part,kind,note,y\na,b,,1\nc,d,e,2\n", dict(column="y"), [1, 2]),
        ("| n | y |\n|---|---|\n| 1 | 2 |\n", dict(column="y"), [2]),
        ("n y\n1 5\n2 6\nTotal 11\n", dict(column="y"), [5, 6]),
        ("t y\n0 1\n# restart\n2 900\n", dict(column="y"), [1, 900]),
        ("# t y\n0 1\n1 2\n# t z\n0 900\n", dict(column="y"), [1, 2]),
        ("f y\n1e3 1\n1e6 2\n", dict(column="y", along="f", at=[100, 1e6]), [NAN, 2]),
        ("time,y\n2024-01-01 10:00:00,1.5\n2024-01-01 10:00:01,2\n", dict(column="y"), [1.5, 2]),
        ("t\ty\n0\t1,5\n", dict(column="y"), [1.5]),
        ("1.5\n2.5\n", dict(column=1), [1.5, 2.5]),
        ("y\nn/a\n2\nn/a\n", dict(column="y"), [NAN, 2, NAN]),
        ("case y\nT=20 5\nT=30 6\nElapsed: 3\n", dict(column="y"), [5, 6]),
        ("t y unit\n0 900 kHz\n1 1.2 MHz\n", dict(column="y"), [900, 1200]),
        ("part y\nwing 20\nTotal 25\n", dict(column="y", where={"part": "Total"}), [25]),
        (XVG, dict(column=2), [991.5, 998.25]),
        (
            f"{BANNER}{NASTRAN.format(1, 4.0)}{BANNER}{NASTRAN.format(2, 5.0)}{BANNER}",
            dict(after="D I S P", column="T2", take="last"),
            [4, 5],
        ),
        (
            "custom step temp\nrun 20\nStep Temp\n0 300\nLoop time of 0.5\n",
            dict(column="Temp"),
            [300],
        ),
        ("n y\n1 5\n\n WARNING: element 3 is distorted\n\n2 900\n", dict(column="y"), [5, 900]),
        ("n y\n1 5\nslow step\n2 6\n", dict(column="y", skip="^slow"), [5, 6]),
        ("n y\n1 5\nslow step\n2 6\n", dict(column="y", until="^slow"), [5]),
        ("SAG\n1 5\n2 6\n\nFORCE\n1 900\n2 800\n", dict(after="SAG", column=2), [5, 6]),
        ("n y\n1 5\n2 6\n\nn force\n1 900\n", dict(column="y"), [5, 6]),
        ("A\nn y\n1 5\n2 6\n\nB\nn y\n1 7\n", dict(column="y", take="last"), [7]),
        ("A\nn y\n1 5\n2 6\n\nB\nn y\n1 7\n", dict(column="y", take="Last"), [7]),
        ("12345678\n", dict(column=2, width=4.0), [5678]),
        ("part y\nwing 20\ntail 5\nTotal 25\n", dict(column="y"), [20, 5]),
        ("corner y\nslow n/a\nfast 5\n", dict(column="y"), [NAN, 5]),
        ("n,y\n1,NA\n2,6\n#N/A,7\n", dict(column="y"), [NAN, 6, 7]),
        ("n,y,remark\n1,8,T=20\n,,\nsecond day,,\n2,6\n", dict(column="y"), [8, 6]),
        ("t;y\n0,5;600\n1,0;1.200\n", dict(column="y"), [600, 1200]),
        ("t,y\n1,(1+2j)\n2,3.5-1e-3j\n", dict(column="y"), [1 + 2j, 3.5 - 0.001j]),
        (LONG, dict(column="y", along="t", at=[2, 1], where={"kind": "feed"}), [8, 9]),
        (LONG, dict(column="y", along="t", at=[1], take="last"), [1]),
        (
            "day,y\n2021-03-01,4\n2021-03-02,5\n",
            dict(column="y", along="day", at=["02.03.2021", "2021-03-02 00:10"]),
            [5, NAN],
        ),
    ],
)
def test_it_is_read(text, where, expected):
    for data in (text.encode(), text.replace("\n", "\r\n").encode("utf-16")):
        np.testing.assert_allclose(read(data, **where), expected)


@pytest.mark.parametrize(
    ("text", "where", "cause"),
    [
        ("n y\n1 5\n2 6.1.2\n", dict(column="y"), "line 3"),
        ("n y z\n1 5 7\n2 6\n", dict(column="y"), "line 3.*2 cells"),
        ("n,y\n1,#DIV/0!\n2,6\n", dict(column=2), "line 2"),
        ("n y\n1 5\nslow step\n2 6\n", dict(column="y"), "interrupts"),
        ("n,y\n9,5\nca. 2,6\n3,7\n", dict(column="y"), "line 3"),
        ("n y\n1 5\n2 error\n", dict(column=2), "line 3"),
        ("go\n1 5\n2 6\n\nslow step\n3 7\n", dict(after="go", column=2), "interrupts"),
        ("n y z\n1 5 7\n\nnode is distorted\n2 6 8\n", dict(column="y"), "interrupts"),
        ("n y\n1 5\n2 250 * over limit\n", dict(column="y"), "line 3"),
        ("n y\n1 5\n\nsaved\n2 250 * over limit\n", dict(column="y"), "line 5"),
        ("1\t-12\t170\n\t-70\t20\n", dict(column=2), "line 2.*skip"),
        ("dt 0.1\n0 1\n1 2\n", dict(column=2), "line above is none"),
        ("n y z\n1 5 1\n2 6 1\n\nsaved\n3 250\n", dict(column="y"), "line 6"),
        ("part,y\nwing,5\nTotal mass,5\n", dict(column="y"), "sum up"),
        ("1 -12 170\n -70 20\n2 -15 170\n", dict(column=2), "line 2"),
        ("part y\nwing 20\nleft tail 5\n", dict(column="y"), "line 3"),
        ("part y\nwing 20\ntail 5\nMean 12.5\n", dict(column="y"), "sum up"),
        ("SAG\nn y\n1 5\n2 6\n\nFORCE\nn y\n1 900\n", dict(column="y"), "take"),
        (LONG, dict(column="y", along="t", at=[1, 2]), "where"),
        ("t y\n01/02/2024 1\n", dict(column="y", along="t", at=[1]), "day or the month"),
        (CALCULIX, dict(column=3), "second table"),
        ("t y\n0,5 1,5\n", dict(column="y"), "decimal"),
        ("y\n1,5\n2,5\n", dict(column=1), "decimal"),
        ("t;y\n0;1,234\n", dict(column="y"), "decimal"),
        ("t y\n0 4.7k\n", dict(column="y"), "suffixes"),
        ("y y\n0 1\n", dict(column="y"), "two columns"),
        ("node tip sag y\n1 2 3\n", dict(column="y"), "column numbers"),
        (XFOIL, dict(column=4), "no column 4"),
        (" stresses\n1 2\n stresses\n", dict(after="stresses", column=2), "no table"),
    ],
)
def test_it_is_refused_by_its_line(text, where, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, **where)


@given(
    some.lists(some.tuples(*[some.floats(-1e9, 1e9)] * 3), min_size=1, max_size=5),
    some.sampled_from([" ", "   ", "\t", ",", ", ", ";", " | "]),
    some.sampled_from(["{!r}", "{:.17e}", "{:+26.17E}"]),
    some.sampled_from(["", "A title, of 2026\n\n", "# made by 3 steps\n"]),
    some.sampled_from(["b", 2]),
)
def test_any_table_comes_back_as_it_was_written(rows, mark, form, title, column):
    lines = [mark.join("abc"), *(mark.join(map(form.format, row)) for row in rows)]
    assert read(title + "\n".join(lines), column=column).tolist() == [row[1] for row in rows]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"y = {np.arange(40.0)}\nz = 1\n", range(40)),
        ("y = [[1 2]\n [3 900]]\n", [[1, 2], [3, 900]]),
        ("y = 1.0 2.0 3.0\n 4.0 900.0\n", [1, 2, 3, 4, 900]),
        ("y =\n\n  1\n  2\n  900\n", [1, 2, 900]),
        ("y = 1.5,\n 250, 3\n\nWARNING: slow\n", [1.5, 250, 3]),
        ("y = [\n [1, 2],\n [3, 4]\n]\n5 6\n", [[1, 2], [3, 4]]),
        ("y = 1 2 3 MPa\n", [1, 2, 3]),
        ("y = 3.2 at= 1e3\n 7 8\n", 3.2),
    ],
)
def test_a_printed_array_is_read_whole(text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        f"y = {np.arange(2000.0)}\n",
        "y = 1 2\n 3 4.5.6\n",
        "y = 1 2 4.7k\n",
        "y = 1 2\nWARNING: slow\n 250 4\n",
        "y = 1 2 3 (3 values)\n",
        "y = 1.5 2.5\n3 warnings\n",
        "y =\n\n  1.0e+03 *\n\n  0.0010  0.9000\n",
        "y = 900\ny = 2\n",
    ],
)
def test_an_array_is_never_cut_short(text):
    with pytest.raises(ValueError, match=r"stdout\.txt"):
        read(text, reduced=["y"])


def test_the_setting_in_a_refusal_reads_every_row():
    text = "n y\n1 5\n\n--- Saving ---\n3 rows aren't lost\nIt is stored.\n\n3 6\n30 7\n"
    with pytest.raises(ValueError, match="skip") as refusal:
        read(text, column="y")
    skip = str(refusal.value).split("skip = '")[1].partition("'")[0]
    assert read(text, column="y", skip=skip).tolist() == [5, 6, 7]


def test_equal_lines_of_what_a_formula_reduces_need_a_take():
    with pytest.raises(ValueError, match="take"):
        read("y = 2\ny = 2\n", reduced=["y"], pattern=r"y = (\S+)")
