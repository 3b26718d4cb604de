import contextlib

import matplotlib
import pytest

import saea_torch as st

matplotlib.use("Agg")


LAB = {"temp": (20, 90), "pH": st.Real(4, 9, step=0.1), "solvent": st.Choice(["water", "oil"])}


def lab(path):
    return contextlib.closing(
        st.Optimizer(LAB, named=True, maximize=True, max_evals=40, seed=0, checkpoint=path)
    )


def test_pending_survives_a_new_process(tmp_path):
    with lab(tmp_path / "lab.db") as monday:
        designs = monday.ask(8)
    with lab(tmp_path / "lab.db") as tuesday:
        assert tuesday.pending == designs


def test_a_sheet_told_twice_is_not_charged_twice_in_silence(tmp_path):
    with lab(tmp_path / "lab.db") as optimizer:
        designs = optimizer.ask(8)
        optimizer.tell(designs, list(range(8)))
    with lab(tmp_path / "lab.db") as optimizer:
        with pytest.warns(UserWarning, match="8 of these results were told before"):
            optimizer.tell(designs, list(range(8)))
        assert optimizer.result().nfev == 8


def test_a_corrected_typo_is_not_the_answer(tmp_path):
    with lab(tmp_path / "lab.db") as optimizer:
        designs = optimizer.ask(3)
        optimizer.tell(designs, [750.0, 60.0, 80.0])
        with pytest.warns(UserWarning, match="takes its place"):
            optimizer.tell(designs[:1], [75.0])
        assert optimizer.result().fun == 80
