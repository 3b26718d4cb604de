"""OpenMDAO's own models, with its SLSQP driver as the truth."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar_feature import SellarMDA
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

import saea_torch as st

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(model, driver):
    problem = om.Problem(model, driver=driver, reports=False)
    problem.setup()
    problem.set_solver_print(-1)
    return problem, problem.run_driver()


def sellar():
    model = SellarMDA()
    model.add_design_var("x", lower=0, upper=10, ref=7)
    model.add_design_var("z", lower=np.array([-10, 0]), upper=10, adder=3)
    model.add_objective("obj", ref=30)
    model.add_constraint("con1", upper=0, scaler=-2)
    model.add_constraint("con2", upper=0)
    return model


def test_sellar_with_scaling_and_a_recorder(tmp_path):
    driver = st.integrations.OpenMDAODriver(max_evals=150, seed=0)
    driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem, outcome = solved(sellar(), driver)
    problem.cleanup()
    assert outcome.success and problem["con1"] <= 1e-6
    assert problem["obj"][0] == pytest.approx(3.18339, rel=0.01)
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    assert (len(cases), cases[-1]["obj"]) == (150, problem["obj"])


def test_the_beam_with_its_own_wide_bounds():
    def beam():
        return BeamGroup(E=1, L=1, b=0.1, volume=0.01, num_elements=20)

    slsqp = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
    truth = solved(beam(), slsqp)[0]["compliance_comp.compliance"][0]
    found = []
    for seed in range(5):
        problem, outcome = solved(beam(), st.integrations.OpenMDAODriver(max_evals=300, seed=seed))
        assert outcome.success and problem["volume_comp.volume"][0] == pytest.approx(0.01, 1e-2)
        found.append(problem["compliance_comp.compliance"][0])
    assert np.median(found) < 1.1 * truth


def test_a_log_scale_spreads_the_points_over_the_decades():
    driver = st.integrations.OpenMDAODriver(method="de", max_evals=20, seed=0, log_scale=["h"])
    solved(BeamGroup(E=1, L=1, b=0.1, volume=0.01, num_elements=5), driver)
    assert 0.1 < np.median(driver.outcome.history.x) < 1  # the bounds are 0.01 and 10
    with pytest.raises(ValueError, match="design variable 'height'"):
        solved(sellar(), st.integrations.OpenMDAODriver(log_scale=["height"]))


class Fragile(om.ExplicitComponent):
    def setup(self):
        self.add_input("length", np.ones(3), units="m")
        self.add_discrete_input("count", 1)
        self.add_output("gain")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        if inputs["length"][0] > 1.5:
            raise om.AnalysisError("no mesh")
        outputs["gain"] = (
            -np.sum((inputs["length"] - 0.3) ** 2) - (discrete_inputs["count"] - 3) ** 2
        )


def fragile(**bounds):
    model = om.Group()
    model.add_subsystem("part", Fragile(), promotes=["*"])
    model.add_design_var("length", units="cm", indices=[0, 2], **bounds)
    model.add_design_var("count", lower=0, upper=6)
    model.add_objective("gain", scaler=-1)
    return model


def test_failures_units_indices_integers_and_a_maximum():
    driver = st.integrations.OpenMDAODriver(max_evals=80, seed=0)
    problem, _ = solved(fragile(lower=0, upper=300), driver)
    assert (driver.outcome.history.status == "failed").any()
    assert (problem["length"], problem["count"]) == (pytest.approx([0.3, 1, 0.3], abs=0.02), 3)


def test_what_it_cannot_do_is_refused_by_name():
    with pytest.raises(ValueError, match="length needs a lower and an upper"):
        solved(fragile(lower=0), st.integrations.OpenMDAODriver())
    with pytest.raises(TypeError, match="max_evals"):
        st.integrations.OpenMDAODriver(max_eval=5)
