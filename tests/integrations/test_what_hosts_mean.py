import numpy as np
import pytest

import saea_torch as st


def model_of(compute, count=None, outputs=("f",), evals=3):
    om = pytest.importorskip("openmdao.api")

    class Part(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", 7.0)
            if count is not None:
                self.add_discrete_input("count", count)
            for name in outputs:
                self.add_output(name)

        def compute(self, inputs, found, *discrete):
            for name, value in compute(inputs["x"][0]).items():
                found[name] = value

    driver = st.integrations.OpenMDAODriver(max_evals=evals, seed=0)
    problem = om.Problem(driver=driver, reports=False)
    problem.model.add_subsystem("part", Part(), promotes=["*"])
    problem.model.add_objective("f")
    return problem


def generator_of(**fields):
    vocs = pytest.importorskip("gest_api.vocs")
    stated = {"variables": {"x": [0, 4]}, "objectives": {"f": "MINIMIZE"}} | fields
    return st.integrations.GestGenerator(vocs.VOCS(**stated), max_evals=9, seed=0)


def test_openmdao_is_left_at_the_best_design_though_a_side_output_is_infinite():
    problem = model_of(lambda x: {"f": (x - 3) ** 2 + 5, "life": np.inf}, outputs=("f", "life"))
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.setup()
    assert problem.run_driver().success
    assert problem["f"][0] == pytest.approx((problem["x"][0] - 3) ** 2 + 5)


def test_openmdao_starts_from_the_model_when_a_discrete_variable_comes_first():
    problem = model_of(lambda x: {"f": x}, count=2)
    problem.model.add_design_var("count", lower=0, upper=9)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.setup()
    problem.run_driver()
    history = problem.driver.outcome.history
    assert dict(zip(history.names, history.x[0], strict=True)) == {"count": 2, "x": 7}


def test_openmdao_keeps_an_integer_within_bounds_that_are_not_whole():
    problem = model_of(lambda x: {"f": x}, count=2, evals=9)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("count", lower=1.5, upper=3.5)
    problem.setup()
    problem.run_driver()
    assert problem.driver.outcome.history.x[:, 1].min() >= 1.5


def test_a_gap_in_xopts_error_column_is_not_an_error():
    """Xopt's table has such gaps after `add_data` and a step, and `Xopt(data=...)` passes it on."""
    pd = pytest.importorskip("pandas")
    earlier = pd.DataFrame({"x": [1.0], "f": [0.0]})
    stepped = pd.DataFrame({"x": [3.0], "f": [4.0], "xopt_error": [False]})
    generator = generator_of()
    generator.add_data(pd.concat([earlier, stepped], ignore_index=True))
    assert list(generator.result().history.status) == ["ok", "ok"]


def test_less_than_is_strict_as_in_gest():
    generator = generator_of(constraints={"faults": ["LESS_THAN", 3]})
    generator.ingest([{"x": 1, "f": 0, "faults": 3}, {"x": 2, "f": 1, "faults": 2}])
    assert generator.vocs.constraints["faults"].check(generator.result().outputs["faults"])


def test_gest_refuses_a_misspelt_name_and_another_constant():
    generator = generator_of(constants={"load": 3})
    for row, cause in (({"F": 1}, "no 'f'"), ({"f": 1, "load": 4}, "load = 4")):
        with pytest.raises(ValueError, match=cause):
            generator.ingest([{"x": 1} | row])


def test_xopts_errors_keep_their_cause_and_its_removed_rows_are_withdrawn():
    generator = generator_of()
    rows = [
        {"x": 1, "f": 0},
        {"x": 2, "f": 1},
        {"x": 3, "xopt_error": True, "xopt_error_str": "a\nno licence"},
    ]
    generator.ingest(rows)
    generator.data = pytest.importorskip("pandas").DataFrame(rows[1:])
    assert (generator.result().fun, generator.result().history.error[2]) == (1, "no licence")


def test_openmdao_keeps_the_cause_of_an_analysis_error():
    def fails(_):
        raise pytest.importorskip("openmdao.api").AnalysisError("no licence")

    problem = model_of(fails)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.setup()
    with pytest.warns(UserWarning, match="no licence"):
        assert not problem.run_driver().success


def test_openmdao_takes_an_array_of_whole_numbers():
    problem = model_of(lambda x: {"f": x}, count=np.array([2, 3]))
    problem.model.add_design_var("count", lower=0, upper=9)
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.setup()
    problem.run_driver()
    assert problem.driver.outcome.history.x[0].tolist() == [2, 3, 7]
    assert problem["count"].tolist() == problem.driver.outcome.x[:2].tolist()


def test_openmdao_names_a_change_of_scaling():
    def drive(**scaling):
        om = pytest.importorskip("openmdao.api")
        driver = st.integrations.OpenMDAODriver(max_evals=4, checkpoint="run.db")
        problem = om.Problem(driver=driver, reports=False)
        problem.model.add_subsystem("part", om.ExecComp("f = x"), promotes=["*"])
        problem.model.add_design_var("x", lower=0, upper=5)
        problem.model.add_objective("f", **scaling)
        problem.setup()
        return problem.run_driver().success

    assert drive() and drive()
    with pytest.raises(st.RunFileError, match="how f is read"):
        drive(scaler=-1)
