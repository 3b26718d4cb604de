"""What a model says of the part of the box that a run has hardly seen."""

import numpy as np
import pandas as pd
import pytest

import saea_torch as st

SIZES = [st.Real(1, 200, log=True)] * 4


def area(x):
    return x[:, 0] * x[:, 1] + 30 * x[:, 2] + 60 * x[:, 3]


def spread(rng, count, share=1.0):
    return 200 ** rng.uniform(0, share, (count, 4))


@pytest.mark.parametrize("seed", range(3))
def test_importance_cannot_tell_from_a_corner_and_is_right_from_the_whole_box(seed):
    rng = np.random.default_rng(seed)
    a, b = spread(rng, 100_000), spread(rng, 100_000)
    effects = np.array([np.mean((area(np.where(j, b, a)) - area(a)) ** 2) for j in np.eye(4)])

    corner = st.Optimizer(SIZES, x0=(x := spread(rng, 60, 0.2)), y0=area(x)).result().importance()
    assert corner.r2[0] > 0.9 and not corner.reliable and "cannot tell" in corner.message
    assert np.isnan([*corner.overall.values()]).all()
    assert np.isfinite([*corner.near_best.values()]).all()

    whole = st.Optimizer(SIZES, x0=(x := spread(rng, 150)), y0=area(x)).result().importance()
    shares = [whole[f"x{j}"] for j in range(4)]
    np.testing.assert_allclose(shares, effects / effects.sum(), atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_of_easy_points_does_not_narrow_the_interval_elsewhere(seed):
    def bumps(x):
        return (x**2).sum(1) + np.sin(9 * x[:, 0] * x[:, 1]) * (x**2).sum(1) ** 2 / 2

    rng = np.random.default_rng(seed)
    x, fresh = np.vstack([0.3 * rng.random((150, 3)), rng.random((15, 3))]), rng.random((500, 3))
    model = st.Optimizer([(0, 1)] * 3, x0=x, y0=bumps(x)).result().surrogate()
    low, high = (end.numpy() for end in model.interval(fresh))
    assert np.mean((low <= bumps(fresh)) & (bumps(fresh) <= high)) > 0.85


def test_a_surrogate_refuses_a_name_or_a_label_that_it_does_not_know():
    bounds = {"width": (0, 1), "h": st.Real(0, 1, size=2), "metal": st.Choice(["al", "ti"])}
    result = st.minimize(
        lambda p: {"mass": p["width"] + p["h"].sum(), "sag": p["width"]},
        bounds,
        "de",
        named=True,
        outputs={"mass": "minimize", "sag": "track"},
        max_evals=12,
        seed=0,
    )
    model, table = result.surrogate(), result.history.to_dataframe()
    for wrong, cause in [
        (result.params | {"widht": 0.5}, "Did you mean 'width'"),
        ([result.params | {"load": 0.5}], "load"),
        (table.assign(widht=0.5), "widht"),
        (result.params | {"metal": "steel"}, "label that metal lacks"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model(wrong)
    expected = model(result.history.x)
    for right in (table.assign(remark="mine"), pd.DataFrame(table).to_dict("records")):
        np.testing.assert_allclose(model(right), expected)
    assert model(result.params | result.outputs) == model(result.params)
