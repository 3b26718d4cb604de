import html.parser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import saea_torch as st
from saea_torch import cli

WING = {
    "$span^$": (0, 4),
    "<b>rate</b>": st.Real(1e-3, 10, log=True),
    "skin": st.Choice(["<i>", "al"]),
}


def wing(p):
    span, rate, skin = p.values()
    if span > 3.7:
        raise RuntimeError("<script>alert(1)</script>")
    return 5 * (span - 1) ** 2 + np.log10(rate) ** 2 + 2 * (skin == "al"), [1.5 - span, rate - 50]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    options = {"n_constraints": 2, "named": True, "on_error": "skip", "x0": [[1, 1, 0], [4, 1, 0]]}
    # A search need not leave its minimum, and a model holds only where there are points.
    options["x0"] += [[s, r, k] for s in (1.2, 2, 2.8, 3.5) for r in (0.03, 0.3, 9) for k in (0, 1)]
    st.minimize(
        wing,
        WING,
        max_evals=120,
        seed=0,
        checkpoint=(path := tmp_path_factory.mktemp("r") / "run.db"),
        **options,
    )
    return path


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_surrogate_of_a_loaded_run_predicts_every_output_with_its_gradient(path):
    model, design = st.load(path).surrogate(), dict(zip(WING, [2.5, 0.1, "al"], strict=True))
    np.testing.assert_allclose(model([design]), [[14.25, -1, -49.9]], atol=0.2)
    x = torch.tensor([2.5, 0.1, 1], requires_grad=True)
    model(x)[0].backward()
    np.testing.assert_allclose(x.grad, [15, -2 / (0.1 * np.log(10)), 0], rtol=0.05)
    assert (model.outputs, (model.r2 > 0.95).all()) == (["y", "g0", "g1"], True)


def test_the_interval_widens_away_from_the_data_and_follows_a_log_scale():
    x = np.random.default_rng(0).uniform(0, 0.4, (60, 2))
    result = st.Optimizer(
        [(0, 1)] * 2, x0=x, y0=np.exp(-12 * x[:, 0] + np.sin(5 * x[:, 1]))
    ).result()
    line = np.column_stack([[0.2, 0.5, 0.7, 1], np.full(4, 0.2)])
    low, high = (end.numpy() for end in result.surrogate().interval(line))
    truth = np.exp(-12 * line[:, 0] + np.sin(1))
    assert ((low > 0) & (low <= truth) & (truth <= high)).all()
    assert (np.diff(high / low) > 0).all()


def test_the_interval_holds_ripples_that_are_too_fine_to_model():
    x = np.random.default_rng(0).random((500, 4))
    y = ((x - 0.3) ** 2).sum(1) + 0.05 * np.sin(200 * x).sum(1)
    result = st.Optimizer([(0, 1)] * 4, x0=x[:200], y0=y[:200]).result()
    low, high = (end.numpy() for end in result.surrogate().interval(x[200:]))
    assert np.mean((low <= y[200:]) & (y[200:] <= high)) > 0.9
    assert np.median(high - low) < np.ptp(y) / 2


def test_a_model_of_pure_noise_is_not_drawn():
    rng = np.random.default_rng(0)
    result = st.Optimizer([(0, 1)] * 4, x0=rng.random((80, 4)), y0=rng.normal(size=80)).result()
    with pytest.raises(ValueError, match="predicts too little"):
        st.plots.slices(result)


def test_the_cross_validated_error_is_the_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (300, 3))
    result = st.Optimizer([(-1, 1)] * 3, x0=x, y0=x[:, 0] + rng.normal(0, 0.1, 300)).result()
    assert result.surrogate().error == pytest.approx(0.1, rel=0.2)


def test_three_active_variables_of_thirty():
    def fun(x):
        return 6 * np.sin(x[17] - 0.4) ** 2 + 1.8 * abs(x[4] + 0.5) + 0.3 * (x[23] - 0.6) ** 2

    runs = [st.minimize(fun, [(-2, 2)] * 30, max_evals=300, seed=s).importance() for s in range(5)]
    assert sum(list(found)[:3] == ["x17", "x4", "x23"] for found in runs) >= 4
    # A run gathers its points in one place, so the shares need a sample of the whole box.
    x = np.random.default_rng(0).uniform(-2, 2, (300, 30))
    found = st.Optimizer([(-2, 2)] * 30, x0=x, y0=list(map(fun, x))).result().importance()
    assert found.reliable and sum(list(found.values())[3:]) < 0.05
    assert found["x17"] == pytest.approx(0.71, abs=0.02)  # by quadrature


def test_weights_over_decades_give_their_known_shares():
    weights = np.geomspace(1, 1e3, 6)
    bowl = lambda x: weights @ (x - 0.3) ** 2
    runs = [st.minimize(bowl, [(0, 1)] * 6, max_evals=150, seed=s).importance() for s in range(3)]
    for each in ([found.overall for found in runs], [found.near_best for found in runs]):
        ordered = np.median([[shares[f"x{j}"] for j in range(6)] for shares in each], 0).tolist()
        np.testing.assert_allclose(ordered, weights**2 / (weights @ weights), rtol=0.4)
        assert ordered == sorted(ordered)


@pytest.mark.parametrize("budget", [3, 200])
def test_pure_noise_or_too_few_points_cannot_tell(budget):
    rng = np.random.default_rng(0)
    found = st.minimize(
        lambda x: rng.normal(), [(0, 1)] * 10, max_evals=budget, seed=0
    ).importance()
    assert (found.reliable, found.message.count("cannot tell")) == (False, 2)
    assert found.to_dataframe().isna().all(axis=None)


def test_the_plots_of_a_design(path):
    result = st.load(path)
    assert next(iter(result.importance("g1"))) == "<b>rate</b>"
    bars, panels = st.plots.importance(result), st.plots.slices(result)
    limits = st.plots.active_constraints(result)
    for ax in (bars, panels[0], limits):
        ax.figure.canvas.draw()
    assert bars.get_yticklabels()[0].get_text() == r"\$span^\$"
    span, value = panels[0].lines[0].get_data()
    truth = 5 * (span[span < 3.5] - 1) ** 2
    np.testing.assert_allclose(value[span < 3.5], truth, atol=0.3)
    assert {line.get_label(): line.get_ydata()[0] for line in limits.lines[:2]} == {
        "active": 0,
        "slack": 1,
    }


@pytest.mark.parametrize("objectives", [2, 3, 7])
def test_the_plots_of_a_front(objectives):
    result = st.minimize(
        lambda x: np.append(x, 1 - x.mean())[-objectives:],
        [(0, 1)] * 6,
        n_objectives=objectives,
        max_evals=40,
        seed=0,
    )
    volumes = st.plots.convergence(result).lines[0].get_ydata()
    assert (np.diff(volumes) >= -1e-12).all()
    assert volumes[-1] > volumes[0]
    assert len(st.plots.pareto_front(result).lines) == (len(result.fun) if objectives > 3 else 0)
    assert "hypervolume" in result._repr_html_()


def test_the_report_keeps_names_and_errors_as_text_even_while_the_run_goes_on(path, tmp_path):
    tags, texts = [], []

    class Reader(html.parser.HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.append(tag)

        def handle_data(self, data):
            texts.append(data)

    with st.Optimizer(WING, n_constraints=2, checkpoint=path):
        assert cli.main(["show", str(path), "--report", str(tmp_path / "report.html")]) == 0
    Reader().feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert (tags.count("img"), tags.count("svg")) == (5, 1)  # three of them are slices
    assert not {"b", "i"} & set(tags) and tags.count("script") == 2  # its own, and its data
    assert {"<b>rate</b>", "<i>", "RuntimeError: <script>alert(1)</script>"} <= set(texts)


@pytest.mark.parametrize("told", [[], [np.nan], [1.0, 2.0]])
@pytest.mark.parametrize("objectives", [1, 2])
def test_the_report_of_a_run_that_has_hardly_begun(told, objectives, tmp_path):
    with st.Optimizer(
        [(0, 1)] * 2, n_objectives=objectives, checkpoint=tmp_path / "run.db"
    ) as asker:
        for value in told:
            asker.tell(asker.ask(1), [value] * objectives)
    assert cli.main(["show", str(tmp_path / "run.db"), "--report", str(tmp_path / "r.html")]) == 0
    assert f"{len(told)} of 1000 evaluations" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outlook_follows_the_last_quarter(sign):
    def outlook(values):
        optimizer = st.Optimizer([(0, 1)], max_evals=100, maximize=sign < 0)
        optimizer.tell(np.linspace(0, 1, len(values))[:, None], sign * values)
        return optimizer.result().outlook.still_gaining

    steps = np.arange(40.0)
    curves = -steps, 1 + 0.5**steps, 0.5**steps, -steps[:5]
    assert list(map(outlook, curves)) == [True, False, True, None]
