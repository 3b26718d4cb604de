import numpy as np
import pandas as pd
import pytest
import torch

import saea_torch as st


def table_of(values):
    """{(problem, method): samples} as `compare` gives them."""
    return pd.DataFrame(
        dict(method=m, problem=p, dim=30, max_evals=1000, seed=s, value=v)
        for (p, m), sample in values.items()
        for s, v in enumerate(sample)
    )


def test_compare_does_not_score_a_noisy_problem_by_its_luckiest_draw():
    from botorch.test_functions import Branin

    torch.manual_seed(0)
    runs = st.compare(["de"], [Branin(noise_std=20.0)], seeds=3, max_evals=100)
    # The true minimum is 0.398. An honest estimate from 10 repeats in 3 runs has an error of 3.7.
    assert runs["value"].mean() > 0.398 - 3 * 3.7


def test_a_study_file_does_not_answer_for_another_instance(tmp_path):
    def study(shift, **options):
        problem = st.problems.get("rastrigin", 5, shift=shift)
        return list(st.compare(["de"], [problem], seeds=2, max_evals=30, **options)["value"])

    study(1, path=tmp_path / "study.jsonl")
    second = study(2, path=tmp_path / "study.jsonl")
    assert second == study(2)


def test_rank_table_prints_different_means_differently():
    spread = 0.01 * np.arange(8)  # cec05-f10 has its optimum at -330
    table = st.rank_table(table_of({("f10", "a"): spread - 329.9, ("f10", "b"): spread - 329.55}))
    first, second = (cell.split()[0] for cell in table.iloc[0])
    assert first != second


def test_compare_takes_the_ioh_problem_that_minimize_takes():
    problem = pytest.importorskip("ioh").get_problem(1, 1, 3)
    st.minimize(problem, method="de", max_evals=10, seed=0)
    assert len(st.compare(["de"], {"f1": problem}, seeds=2, max_evals=10)) == 2


def test_a_missing_cell_is_no_tie():
    sample = np.arange(8.0)
    table = st.rank_table(
        table_of({("p", "a"): sample, ("p", "b"): sample + 9, ("q", "a"): sample})
    )
    assert table["b"].tolist()[1:] == ["not run", "2.00"]


@pytest.mark.parametrize(("seeds", "mark"), [(3, []), (4, ["−"])])
def test_too_few_seeds_for_the_test_are_no_tie(seeds, mark):
    sample = np.arange(seeds, dtype=float)
    table = st.rank_table(table_of({("p", "a"): sample, ("p", "b"): sample + 9}))
    assert table["b"].iloc[0].split()[3:] == mark


def test_a_run_is_told_the_tolerance_by_which_its_equalities_are_scored():
    def on_a_sphere(x):  # by its size alone, a miss of 0.1 would pass
        return np.array([x.sum(), 1e6 * (x @ x - 1)])

    box = np.tile([-2.0, 3.0], (4, 1))
    problem = st.problems.Problem("sphere", on_a_sphere, box, n_constraints=1, n_equalities=1)
    runs = st.compare(["auto"], [problem], seeds=3, max_evals=100)
    assert runs["value"].tolist() == pytest.approx([-2] * 3, abs=0.01)
