import zlib

import numpy as np
import pytest

import saea_torch as st
from support.methods import BOX, SMALL, bowl, objectives_of, run


def noisy(fun, level, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: fun(x) + level * rng.normal()


def test_the_reported_value_is_not_the_luckiest_draw():
    result = st.minimize(noisy(bowl, 10), [(-5, 5)] * 20, noisy=True, seed=0)
    assert abs(result.fun - bowl(result.x)) <= 3 * result.fun_error < 10
    assert bowl(result.x) < 2


@pytest.mark.parametrize("method", ["triad", "de"])
def test_the_error_is_honest_with_any_method(method):
    options = {"noisy": True, "max_evals": 100, "maximize": True}
    runs = [
        st.minimize(noisy(lambda x: -bowl(x), 2, seed), BOX, SMALL[method], seed=seed, **options)
        for seed in range(20)
    ]
    misses = np.array([(result.fun + bowl(result.x)) / result.fun_error for result in runs])
    assert (np.abs(misses) <= 2).mean() >= 0.85
    assert abs(misses.mean()) < 0.6
    assert np.median([bowl(result.x) for result in runs]) < 2


@pytest.mark.parametrize("method", ["triad", "gsga"])
def test_without_noise_it_converges_and_stops_repeating(method):
    result = st.minimize(bowl, BOX, SMALL[method], noisy=True, max_evals=150, seed=0)
    assert (result.fun, result.fun_error) == (bowl(result.x), 0)
    assert result.fun < 1e-4
    assert len(np.unique(result.history.x, axis=0)) >= 145


@pytest.mark.parametrize("seed", range(3))
def test_feasibility_is_judged_on_estimates(seed):
    rng = np.random.default_rng(seed)

    def simulate(x):
        return bowl(x) + rng.normal() / 2, [x[0] + rng.normal() / 4]

    result = st.minimize(simulate, BOX, n_constraints=1, noisy=True, max_evals=200, seed=seed)
    assert result.success
    assert -0.5 < result.x[0] <= 0
    assert bowl(result.x) < 3.3


def test_a_lucky_draw_does_not_reach_the_target(capsys):
    options = {"noisy": True, "max_evals": 120, "seed": 0}
    result = st.minimize(noisy(bowl, 3), BOX, target=-2, progress=True, **options)
    assert (result.history.y.min() < -2, result.nfev) == (True, 120)
    assert "±" in capsys.readouterr().err
    assert st.minimize(noisy(bowl, 3), BOX, target=8, **options).nfev < 120


def test_repeats_survive_any_resume_as_separate_rows(tmp_path):
    def draw(x, count):
        return bowl(x) + zlib.crc32(bytes([count])) / 2**32

    def sitting(path, length):
        with st.Optimizer(BOX, noisy=True, max_evals=50, seed=0, checkpoint=path) as asker:
            for _ in range(length):
                asker.tell(x := asker.ask(1), draw(x, asker.result().nfev))
        return asker.result()

    unbroken = sitting(None, 50)
    for _ in range(50):
        sitting(tmp_path / "run.db", 1)
    resumed = st.load(tmp_path / "run.db")
    np.testing.assert_array_equal(resumed.history.x, unbroken.history.x)
    assert (resumed.fun, resumed.fun_error) == (unbroken.fun, unbroken.fun_error)
    assert {"repeat", "confirmation"} <= set(resumed.history.source)


def test_labels_and_residuals_with_noise():
    rng, bounds = np.random.default_rng(0), [st.Choice([4, 0, 2]), (-5, 5), st.Integer(-5, 5)]

    def misfits(p):
        return np.array([p["x0"], p["x1"] - 1.3, p["x2"] + 2]) + rng.normal(0, 0.1, 3)

    result = st.minimize(
        misfits, bounds, n_residuals=3, named=True, noisy=True, max_evals=150, seed=0
    )
    assert result.params == {"x0": 0, "x1": pytest.approx(1.3, abs=0.15), "x2": -2}


@pytest.mark.parametrize("method", [name for name in SMALL if objectives_of(name) == 1])
def test_every_method_ends_with_fresh_draws_at_its_answer(method):
    result = run(method, noisy(bowl, 1), noisy=True)
    assert (result.history.x[-8:] == result.x).all()
    assert result.fun == pytest.approx(result.history.y[-8:].mean())


def test_noise_that_the_first_repeats_miss_is_still_found():
    rng = np.random.default_rng(0)
    result = st.minimize(
        lambda x: bowl(x) + (bowl(x) < 1) * rng.normal(), BOX, noisy=True, max_evals=200, seed=0
    )
    assert abs(result.fun - bowl(result.x)) < 3 * result.fun_error < 1.2


def test_data_that_show_noise_suggest_the_option():
    asker = st.Optimizer(BOX)
    asker.tell([[1, 2, 3]] * 2, [5, 5])
    assert "noisy" not in asker.result().message
    asker.tell([1, 2, 3], 6)
    assert "noisy=True" in asker.result().message


def test_a_front_under_noise_is_nearer_and_is_not_flattered():
    def truth(x):
        return np.square(x[..., None, :] - [[0.2] * 6, [0.7] * 6]).sum(-1)

    def distances(noisy):
        rng = np.random.default_rng(0)
        fun = lambda x: truth(x) + rng.normal(0, 0.1, 2)
        result = st.minimize(fun, [(-1, 1)] * 6, n_objectives=2, noisy=noisy, max_evals=200, seed=0)
        return result, np.sqrt(truth(result.x)).sum(1) - 0.5 * 6**0.5  # 0 on the true front

    (result, ours), (_, naive) = distances(True), distances(False)
    assert ours.mean() < naive.mean() and "a front of" in str(result)
    assert (np.abs(result.fun - truth(result.x)) < 3 * result.fun_error).mean() > 0.85
    assert result.fun_error.mean() < 0.05
