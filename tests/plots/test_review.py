"""What the report and the slices tell a design review."""

import datetime
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import saea_torch as st
from saea_torch.plots import report
from saea_torch.plots.report.tables import percent
from support.reviews import rows_of, shaded

BOUNDS = {"a": st.Real(0, 1, unit="mm"), "b": (0, 1), "idle": (0, 1), "m": st.Choice(["x", "y"])}


def simulate(p):
    gain = 100 * p["a"] + np.array([40, 30, 50]) - 20 * (p["m"] == "y")
    return {"cost": p["a"] + p["b"] + 1, "gain": gain, "heat": p["b"] ** 2}


@pytest.fixture(scope="module")
def result():
    """Its answer is the optimum: a = 0.5 by the limit on the gain, and b = 0 by its bound."""
    rng = np.random.default_rng(0)
    points = [dict(zip(BOUNDS, [*rng.random(3), "xy"[k % 2]], strict=True)) for k in range(50)]
    points.append({"a": 0.5, "b": 0.0, "idle": 0.4, "m": "x"})
    outputs = {"cost": "minimize", "gain": st.Limit(min=80), "heat": st.Limit(max=0.49)}
    optimizer = st.Optimizer(BOUNDS, outputs=outputs, named=True)
    optimizer.tell(points, list(map(simulate, points)))
    return optimizer.result()


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_report_has_outputs_in_their_own_units_and_the_variables_on_a_bound(result):
    page = report.page(st.Result(result, command="solver <in> --fast"), "")
    rows = rows_of(page)
    assert ["gain >= 80", "80", "binds", "0"] in rows
    assert ["heat <= 0.49", "0", "met", "0.49"] in rows
    assert ["a", "0.5", "mm", "", "0", "", "1"] in rows
    assert ["b", "0", "", "lower bound", "0", "", "1"] in rows
    assert "excess over" not in page and '"min(gain)"' in page
    assert "<code>solver &lt;in&gt; --fast</code>" in page
    assert str(datetime.date.today().year) in page and result.outlook.message in page


@pytest.mark.parametrize("values", [[61.5, None, 74.0, 68.2], [3.0] * 12, [None] * 6])
def test_a_report_of_too_few_different_values_says_so_and_never_prints_nan(values):
    x = np.random.default_rng(0).random((len(values), 2))
    optimizer = st.Optimizer([(0, 1)] * 2, outputs={"gain": "maximize", "heat": st.Limit(max=2)})
    optimizer.tell(x, [value and {"gain": value, "heat": 1.0} for value in values])
    page = report.page(optimizer.result(), "")
    text = re.sub(r"(?s)<script.*?</script>|<[^>]*>", " ", page)
    assert not re.search(r"(?i)\bnan\b", text)
    assert ("too few different values" in text) == any(values)


def test_slices_shade_what_is_predicted_to_fail(result):
    a, b, idle, m = st.plots.slices(result, list(BOUNDS))
    assert shaded(a, [0.05, 0.48, 0.51, 0.95]) == [True, True, False, False]
    assert shaded(b, [0.05, 0.68, 0.72, 0.95]) == [False, False, True, True]
    assert not any(shaded(idle, np.linspace(0, 1, 21)))  # though the gain binds all along it
    assert shaded(m, [0, 1]) == [False, True]
    assert [ax.texts[0].get_text() for ax in (a, b)] == ["gain >= 80", "heat <= 0.49"]
    assert np.ptp(idle.get_ylim()) > 0.01


def test_a_run_of_limits_alone_is_marked_at_what_it_measured():
    x = np.random.default_rng(0).random((20, 2))
    optimizer = st.Optimizer([(0, 1)] * 2, outputs={"sum": st.Limit(min=1.5)})
    optimizer.tell(x, [{"sum": point.sum()} for point in x])
    ax = st.plots.slices(result := optimizer.result())[0]
    assert ax.lines[-1].get_ydata() == pytest.approx([result.x.sum()])


def test_a_runs_model_can_be_drawn_like_any_surrogate():
    x = np.random.default_rng(0).random((20, 2))
    model = st.Optimizer([(0, 1)] * 2, x0=x, y0=x.sum(1)).result().surrogate()
    along, values = st.plots.surrogate_slice(model, [0.5, 0.5], 0, (0, 1)).lines[0].get_data()
    np.testing.assert_allclose(values, along + 0.5, atol=0.01)


def test_a_yield_is_never_rounded_to_all_or_none():
    shares = 0, 0.00004, 0.5, 0.9996, 0.99997, 1
    assert list(map(percent, shares)) == ["0.0%", "0.004%", "50.0%", "99.96%", "99.997%", "100.0%"]
