from pathlib import Path

import pytest

import saea_torch as st
from saea_torch.cli import main


def tell(rows, variable="[1, 8]", outputs='y = "maximize"', header="x,y"):
    Path("lab.toml").write_text(f"[variables]\nx = {variable}\n[outputs]\n{outputs}\n")
    Path(name := f"{len(list(Path().glob('*.csv')))}.csv").write_text(f"{header}\n{rows}\n")
    return main(["tell", "lab.toml", name])


def test_a_variable_that_is_in_percent_keeps_its_number():
    tell("0.5%,61\n0.8%,74", '{ low = 0, high = 1, unit = "%" }')
    assert st.load("lab.db").params["x"] == 0.8


@pytest.mark.parametrize(("first", "later"), [("2,0.91", "6,42%"), ("2,42%", "6,0.91")])
def test_shares_and_percent_of_different_days_are_refused(first, later, capsys):
    tell(first)
    with pytest.raises(SystemExit):
        tell(later)
    assert "42%" in capsys.readouterr().err and len(st.load("lab.db").history) == 1


def test_percent_is_not_judged_by_a_limit_that_is_a_share(capsys):
    with pytest.raises(SystemExit):
        tell("2,42", outputs="y = { min = 0.8 }", header="x,y (%)")
    assert "shares such as 0.8" in capsys.readouterr().err


def test_the_sign_may_be_left_out_on_another_day():
    tell("2,42%\n3,0.5%")
    assert tell("6,61") == 0 and st.load("lab.db").fun == 61
