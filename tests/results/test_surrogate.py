"""A surrogate of every output by name: its answers, its refusals and its file."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import saea_torch as st
from saea_torch import cli
from saea_torch.results.surrogate import training
from saea_torch.results.surrogate.outputs import output_names
from support.processes import TESTS

BOUNDS = {
    "width": st.Real(1, 20, log=True),
    "h": st.Real(0, 1, size=2),
    "metal": st.Choice(["al", "ti"]),
}
QUESTION = {"width": 12.0, "h": np.array([0.3, 0.6]), "metal": "ti"}


def simulate(p):
    width, (a, b) = p["width"], p["h"]
    return {
        "cost": width * (1 + a) * (2 if p["metal"] == "ti" else 1),
        "stress": np.outer([1, 2], [1 + a, 2 - b, 1 + a * b]) / width,
        "wave": np.exp(1j * np.array([a, 2 * b])),
        "sometimes": 3 + b if a < 0.7 else None,
        "ragged": np.ones(2 + (a > 0.5)),
        "note": "fine",
    }


@pytest.fixture(scope="module")
def result():
    outputs = {"cost": "minimize", "stress": st.Limit(max=1), "peak": "track", "volume": "track"}
    formulas = {"volume": "width * sum(h)", "peak": "max(stress) * volume"}
    rng = np.random.default_rng(0)
    points = [
        {"width": 20 ** rng.random(), "h": rng.random(2), "metal": ["al", "ti"][k % 2]}
        for k in range(70)
    ]
    optimizer = st.Optimizer(BOUNDS, outputs=outputs, formulas=formulas, named=True)
    optimizer.tell(points, list(map(simulate, points)))
    return optimizer.result()


@pytest.fixture(scope="module")
def model(result):
    with pytest.warns(UserWarning, match="ragged has a shape that varies"):
        return result.surrogate("all")


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "model.pt")
    return tmp_path / "model.pt"


def test_every_output_comes_by_name_in_its_own_shape(model):
    found, truth = model.predict(QUESTION), simulate(QUESTION)
    low, high = model.predict_interval(QUESTION)
    assert set(found) == {"cost", "stress", "wave", "sometimes", "peak", "volume"}
    assert isinstance(found["cost"], float) and model.r2.min() > 0.99
    for name in ("cost", "stress", "wave", "sometimes"):
        assert np.shape(found[name]) == np.shape(truth[name])
        np.testing.assert_allclose(found[name], truth[name], rtol=0.01)
        assert np.all((low[name].real <= truth[name].real) & (truth[name].real <= high[name].real))


def test_a_formula_is_computed_from_the_predictions(result, model):
    found, (low, high) = model.predict(QUESTION), model.predict_interval(QUESTION)
    assert low["volume"] == found["volume"] == high["volume"] == pytest.approx(10.8, 1e-12)
    assert found["peak"] == pytest.approx(found["stress"].max() * 10.8, 1e-12)
    assert low["peak"] < 2.8 * 0.9 < high["peak"]
    assert result.surrogate(["peak"]).predict(QUESTION) == {"peak": pytest.approx(2.52, 0.01)}
    assert result.surrogate("volume").predict(QUESTION) == {"volume": pytest.approx(10.8)}


def test_the_gradient_reaches_through_a_formula(result):
    x = torch.tensor([12, 0.3, 0.6, 1], dtype=torch.float64)
    slope = torch.func.grad(result.surrogate(["peak"]))(x)  # of 2 (2 - b) (a + b)
    np.testing.assert_allclose(slope, [0, 2.8, 1, 0], atol=0.03)


def test_what_is_left_out_is_as_in_the_answer(result, model):
    assert model.predict({})["cost"] == pytest.approx(result.fun, 0.01)
    truth = simulate(result.params | {"h": np.array([result.params["h"][0], 0.2]), "width": 3})
    np.testing.assert_allclose(
        model.predict({"h[1]": 0.2, "width": 3})["stress"], truth["stress"], rtol=0.01
    )


def test_several_points_get_a_row_each(result, model):
    each = [QUESTION | {"width": width} for width in (2, 5, 12)]
    expected = np.array([model.predict(point)["stress"] for point in each])
    array = np.array([[point["width"], 0.3, 0.6, 1] for point in each])
    for x in (each, QUESTION | {"width": [2, 5, 12]}, array, torch.tensor(array)):
        np.testing.assert_allclose(model.predict(x)["stress"], expected, rtol=1e-6)
    assert model.predict([QUESTION])["cost"].shape == (1,)
    assert model.predict(result.history.to_dataframe())["stress"].shape == (70, 2, 3)
    assert model(array).shape == (3, 1 + 6 + 4 + 3)


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({"widht": 3}, "Did you mean 'width'"),
        ({"cost": 3}, "Unknown variable 'cost'"),
        ({"metal": "steel"}, "label that metal lacks"),
        ({"h": [0.1, 0.2, 0.3]}, "must have 2 entries"),
        ({"h": [0.1, 0.2], "h[0]": 0.3}, "both h.0. and its whole array"),
        ({"width": [2, 3], "metal": ["al", "ti", "al"]}, "different numbers of values"),
        ({"width": -1}, "outside the box"),
        ({"width": np.nan}, "width = nan"),
    ],
)
def test_a_question_with_a_slip_is_refused(model, question, cause):
    with pytest.raises(ValueError, match=cause):
        model.predict(question)


def test_a_table_must_have_every_variable_and_a_case_needs_cases(result, model):
    with pytest.raises(ValueError, match="lacks the variable 'width'"):
        model.predict(result.history.to_dataframe().rename(columns={"width": "W"}))
    with pytest.raises(ValueError, match="no cases"):
        model.predict(QUESTION, case="hot")


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [(["stres"], "Did you mean 'stress'"), (["ragged"], "varies"), ([], "list of names")],
)
def test_an_output_that_cannot_be_modelled_is_refused(result, outputs, cause):
    with pytest.raises(ValueError, match=cause):
        result.surrogate(outputs)


def test_it_says_when_a_question_is_outside_the_box(model):
    with pytest.warns(UserWarning, match=r"outside the box.*width = 25 is not in \(1.0, 20.0\)"):
        assert model.predict(QUESTION | {"width": 25})["cost"] == pytest.approx(65, 0.05)


def test_a_variable_that_was_fixed_cannot_be_asked_about():
    x = np.column_stack([np.linspace(0, 1, 9), np.full(9, 2)])
    model = st.Optimizer({"a": (0, 1), "b": (2, 2)}, x0=x, y0=x.sum(1)).result().surrogate("all")
    assert model.predict({"a": 0.3, "b": 2}) == {"y": pytest.approx(2.3, 1e-3)}
    with pytest.raises(ValueError, match="was fixed at 2"):
        model.predict({"b": 3})


def test_a_variable_that_does_not_exist_is_said_to_change_nothing():
    bounds = {"fan": st.Choice(["off", "on"]), "speed": st.Real(0, 1, when={"fan": ["on"]})}
    x = [{"fan": "off"}] + [{"fan": "on", "speed": speed} for speed in np.linspace(0, 1, 8)]
    model = st.Optimizer(bounds, x0=x, y0=[0, *np.linspace(1, 2, 8)]).result().surrogate()
    assert model.predict({"fan": "on", "speed": 0.5})["y"] == pytest.approx(1.5, 0.01)
    with pytest.warns(UserWarning, match="speed changes nothing"):
        assert model.predict({"speed": 0.5})["y"] == pytest.approx(0, abs=0.01)


def test_the_quick_predictions_are_those_of_the_gaussian_process(result):
    (part,), rng = result.surrogate(["cost"])._parts, np.random.default_rng(0)
    z, other = torch.tensor(rng.uniform(-0.5, 0.5, (2, 700, 5)))
    changed = [z.where(torch.tensor(mask), other) for mask in np.tri(5, dtype=bool)]
    for points, found in zip(changed, part.predict_perturbed(z, changed), strict=True):
        expected = part(points.clone().requires_grad_()).detach()
        torch.testing.assert_close(
            (found, part(points)), (expected, expected), rtol=1e-6, atol=1e-6
        )


def test_all_leaves_out_a_number_in_a_programs_banner(result):
    outputs = {name: result.history.outputs[name] for name in ("cost", "stress", "peak", "volume")}
    outputs |= {"version": np.full(70, 42.0), "time": np.arange(70.0)}
    history = replace(result.history, outputs=outputs, folder=np.full(70, "", object))
    assert output_names(history, "all") == ["cost", "stress", "peak", "volume", "time"]


def test_a_run_without_names_has_its_residuals_modelled():
    fun = lambda x: (np.array([x[0] - 0.2, x[1] ** 2, x[0] * x[1]]), [x[0] - x[1]])
    result = st.minimize(
        fun, [(0, 1)] * 2, "de", n_residuals=3, n_constraints=1, max_evals=40, seed=0
    )
    found = result.surrogate("all").predict([0.5, 0.7])
    np.testing.assert_allclose([*found["residuals"], found["g0"]], [0.3, 0.49, 0.35, -0.2], 0.02)


def test_the_file_is_plain_data_and_holds_the_whole_model(model, path):
    assert torch.load(path, weights_only=True)["version"] == 1
    pickled = pickle.loads(pickle.dumps(model))
    torch.save(model, whole := path.with_name("whole.pt"))
    for other in (*map(st.load_surrogate, (path, whole)), pickled, copy.deepcopy(model).float()):
        np.testing.assert_equal(other.predict({"width": 3}), model.predict({"width": 3}))
        np.testing.assert_equal(other.predict_interval({}), model.predict_interval({}))
        np.testing.assert_equal(other.error, model.error)


def test_saving_loses_no_other_file(model, path):
    model.save(path)
    (notes := path.with_name("notes.txt")).write_text("mine")
    with pytest.warns(UserWarning, match="notes.old1.txt"):
        model.save(notes)
    assert {file.name for file in path.parent.iterdir()} == {
        "model.pt",
        "notes.txt",
        "notes.old1.txt",
    }


def test_another_file_is_refused_with_the_cause(path):
    saved, whole = torch.load(path), path.read_bytes()
    for write, cause in [
        (lambda: torch.save(saved | {"version": 2}, path), "version 2"),
        (lambda: torch.save(saved | {"state": {}}, path), "damaged"),
        (lambda: torch.save(torch.nn.Linear(1, 1), path), "not a saved surrogate"),
        (lambda: path.write_bytes(whole[:-200]), "damaged"),
        (lambda: path.write_bytes(whole.replace(b"width", b"depth")), "damaged"),
        (lambda: path.write_bytes(b"SQLite format 3"), "run file"),
    ]:
        write()
        with pytest.raises(ValueError, match=cause):
            st.load_surrogate(path)


@pytest.mark.parametrize("name", ["1.pt", "0.4-state.pt", "0.4-whole.pt", "0.4.pkl", "0.3.pkl"])
def test_a_stored_surrogate_predicts_as_it_did(name):
    folder = TESTS / "data" / "run-models"
    expected = torch.load(folder / "expected.pt")[name]
    found = st.load_surrogate(folder / name)(expected["x"])
    torch.testing.assert_close(found, expected["y"], rtol=1e-6, atol=1e-6)


def test_the_command_line_asks_what_if(path, capsys):
    assert cli.main(["predict", str(path), "width=12", "h=0.3,0.6", "metal=ti"]) == 0
    values = dict(line.split(" = ") for line in capsys.readouterr().out.splitlines())
    assert float(values["cost"].split()[0]) == pytest.approx(31.2, 0.01)
    assert float(values["stress[1, 2]"].split()[0]) == pytest.approx(2.36 / 12, 0.01)
    with pytest.warns(UserWarning, match="outside the box"):
        assert cli.main(["predict", str(path), "width=30"]) == 0
    assert capsys.readouterr().out.startswith("As in the answer: h[0]=")
    for words, cause in [
        (["widht=3"], "Did you mean 'width'"),
        (["width=1,5"], "plain number"),
        (["width", "3"], "name=value"),
        (["width=2", "width=3"], "twice"),
        (["metal=tin"], "Did you mean 'ti'"),
    ]:
        with pytest.raises(SystemExit):
            cli.main(["predict", str(path), *words])
        assert cause in capsys.readouterr().err


def test_a_model_is_fitted_once_for_the_surrogate_the_importance_and_the_report(monkeypatch):
    from saea_torch.plots import report

    fits, fit_gp = [], training.fit_gp
    monkeypatch.setattr(training, "fit_gp", lambda *data: fits.append(1) or fit_gp(*data))
    x = np.random.default_rng(0).random((60, 2))
    result = st.Optimizer([(0, 1)] * 2, x0=x, y0=np.square(x - 0.3).sum(1)).result()
    result.importance(), result.surrogate(), report.page(result, "")
    assert len(fits) == 2  # of the whole box, and near the best design
