"""The surrogate, the importance, the plots and the report of a run with cases and scatter."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import saea_torch as st
from saea_torch import cli
from saea_torch.plots import report
from saea_torch.plots.report.tables import Review, percent
from support.plates import CASES, plate, solve
from support.reviews import rows_of, shaded


def windy(p):
    """Its cost rests on a in the light case, and on b in the heavy one."""
    extra = {2: 4 * p["a"], 3: 0, 4: 4 * p["b"] + 1}[p["load"]]
    found = plate(p)
    return found | {"cost": found["cost"] + extra, "lift": found["lift"] - p["wind"]}


@pytest.fixture(scope="module")
def result():
    scatter = {"a": 0.1, "wind": stats.norm(0.2, 0.05)}
    return solve(windy, scatter=scatter, min_yield=0.95, max_evals=120)


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_surrogate_answers_for_each_case_and_any_uncertain_input(result, tmp_path):
    result.surrogate("all").save(tmp_path / "model.pt")
    model = st.load_surrogate(tmp_path / "model.pt")
    assert model.cases == list(CASES)
    for case, settings in CASES.items():
        assert model.predict({}, case=case) == pytest.approx(result.cases[case], abs=0.01)
        question = {"a": 1.6, "b": 1.3, "wind": 0.3}
        truth = windy(question | settings)
        assert model.predict(question | settings, case=case) == pytest.approx(truth, abs=0.05)
    values = result.surrogate()(result.x, case="heavy")
    np.testing.assert_allclose(values, [*result.cases["heavy"].values()], atol=0.01)


@pytest.mark.parametrize(
    ("question", "case", "cause"),
    [
        ({}, None, "Say which case"),
        ({}, "heavvy", "Did you mean 'heavy'"),
        ({"a": 1, "b": 1, "load": 9}, "heavy", "in the case heavy it is 4"),
        ({"a": 1, "b": 1, "case": "light"}, "heavy", "choose one by case="),
    ],
)
def test_a_question_must_be_of_one_of_the_cases(result, question, case, cause):
    for model in (result.surrogate("all").predict, result.surrogate()):
        with pytest.raises(ValueError, match=cause):
            model(question, case=case)


def test_the_command_line_answers_for_one_case_or_all(result, tmp_path, capsys):
    result.surrogate(["grip"]).save(path := str(tmp_path / "model.pt"))
    for words, grips in (([], [0, 1, 2]), (["--case", "usual"], [1]), (["case=heavy"], [2])):
        assert cli.main(["predict", path, "a=1.25", "b=1.5", *words]) == 0
        lines = capsys.readouterr().out.splitlines()
        found = [float(line.split()[2]) for line in lines if line.startswith("grip")]
        assert found == pytest.approx(grips, abs=0.01)


def test_importance_is_of_the_worst_case_or_of_the_one_that_is_named(result):
    worst = max(CASES, key=lambda case: result.cases[case]["cost"])
    assert f"the case {worst}." in result.importance().message
    assert "the case light." in result.importance("grip").message
    assert result.importance(case="light").near_best["a"] == pytest.approx(25 / 26, abs=0.03)
    assert result.importance(case="heavy").near_best["b"] == pytest.approx(25 / 26, abs=0.03)


def test_slices_draw_the_worst_case_and_shade_what_fails_in_any(result):
    (ax,), b = st.plots.slices(result, "a"), result.params["b"]
    a, drawn = ax.lines[0].get_data()
    is_near = abs(a - result.params["a"]) < 0.5
    worst = a + b + np.maximum(4 * a, 4 * b + 1)
    np.testing.assert_allclose(drawn[is_near], worst[is_near], rtol=0.02)
    least = max(4.2 - 2 * b, (4 - b) / 2)
    assert shaded(ax, [0.1, least - 0.05, least + 0.05, 4.9]) == [True, True, False, False]


def test_the_report_has_each_case_and_what_costs_the_yield(result):
    rows = rows_of(page := report.page(result, ""))
    for case, settings in CASES.items():
        values = [f"{value:.5g}" for value in result.cases[case].values()]
        assert [case, *values, str(settings["load"])] in rows
    assert [row[-1] for row in rows if row[0] in ("lift >= 0", "grip >= 0")][:2] == [
        "heavy",
        "light",
    ]
    (limit, case), share = next(iter(result.yield_losses.items()))
    assert [limit, case, percent(share), ""] in rows and percent(result.yield_) in page


def test_a_design_that_passes_only_some_cases_is_not_drawn_as_feasible():
    outputs = {"cost": "minimize", "lift": st.Limit(min=12)}  # the heavy case reaches 11
    result = solve(outputs=outputs, max_evals=40)
    assert st.plots.convergence(result).lines[0].get_ydata()[-1] == pytest.approx(result.maxcv)
    assert [value for value, _, style in Review(result).headlines() if style] == ["0 of 1"]


@pytest.mark.parametrize("count", [0, 2, 9])
def test_the_report_of_a_run_with_cases_that_has_hardly_begun(count):
    options = {"outputs": {"cost": "minimize", "lift": st.Limit(min=0)}, "scatter": {"a": 0.1}}
    optimizer = st.Optimizer({"a": (0, 5), "b": (0, 5)}, named=True, cases=CASES, **options)
    for _ in range(count):
        optimizer.tell(points := optimizer.ask(1), list(map(plate, points)))
    assert f"{count} of 1000 evaluations" in report.page(optimizer.result(), "")
