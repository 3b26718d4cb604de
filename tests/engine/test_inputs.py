"""What users really do, with every method."""

import numpy as np
import pytest

from support.methods import (
    BOX,
    bowl,
    distinct,
    every_method,
    first_values,
    for_method,
    gain,
    optimizer,
    run,
)

pytestmark = every_method


def test_fixed_variables_and_unequal_ranges_give_the_same_search(method):
    low, width = np.array([-1024, 0, 3, -5]), np.array([2.0**24, 2.0**-20, 0, 10])
    free = width > 0
    odd = run(
        method,
        lambda x: bowl((x - low)[free] / width[free] * 10 - 5),
        np.column_stack([low, low + width]),
        max_evals=24,
    )
    assert (odd.history.x[:, 2] == 3).all()
    np.testing.assert_allclose(
        first_values(odd), first_values(run(method, max_evals=24)), atol=0.01
    )


@pytest.mark.parametrize(("dim", "budget"), [(1, 37), (3, 1), (3, 5), (40, 23)])
def test_the_budget_is_exact_at_any_size(method, dim, budget):
    calls = []
    result = run(method, lambda x: calls.append(x) or bowl(x), [(1, 100)] * dim, max_evals=budget)
    assert len(calls) == result.nfev == len(result.history) == budget
    assert result.success
    assert distinct(calls)
    assert 1 <= np.min(calls) <= np.max(calls) <= 100
    assert (np.array(calls) % 1 != 0).any()


def test_a_third_of_the_box_fails(method):
    def fun(x):
        return bowl(x) if x[0] > -1.7 else [np.nan, np.inf, None, -np.inf][int(100 * x[1]) % 4]

    result = run(method, fun, max_evals=120)
    failed = result.history.status == "failed"
    np.testing.assert_array_equal(failed, result.history.x[:, 0] <= -1.7)
    assert result.nfev == 120
    assert distinct(result.history.x)
    assert np.isfinite(result.fun).all()
    assert failed[40:].mean() < 0.2
    assert gain(result) > 2


def test_a_fifth_of_the_evaluations_fail_at_random(method):
    rng = np.random.default_rng(0)

    def fun(x):
        return bowl(x) / int(rng.random() > 0.2)

    result = run(method, fun, max_evals=120, on_error="skip")
    assert result.nfev == 120
    assert set(result.history.error) == {"", "ZeroDivisionError: float division by zero"}
    assert gain(result) > 2


def test_every_evaluation_fails(method):
    result = run(method, lambda x: np.nan, max_evals=30)
    assert (result.nfev, result.success) == (30, False)
    assert "All 30 evaluations failed" in result.message


def test_a_huge_penalty_is_damped_for_fitting_only(method):
    result = run(method, lambda x: bowl(x) + 1e15 * (x[0] + x[1] < -1), max_evals=120)
    assert first_values(result).max() >= 1e15
    assert gain(result) > 2


@pytest.mark.parametrize(
    "fun", [lambda x: 4.0, lambda x: max(bowl(x), 20) // 5], ids=["flat", "steps"]
)
def test_plateaus(method, fun):
    result = run(method, fun, max_evals=40)
    assert result.nfev == 40
    assert distinct(result.history.x)


def test_the_scale_and_offset_of_the_objective_do_not_matter(method):
    plain, scaled = (
        run(method, max_evals=24),
        run(method, lambda x: 1e6 * bowl(x) + 100, max_evals=24),
    )
    if plain.history.y.ndim == 1:
        kept = np.minimum.accumulate(plain.history.y) > 1e-18  # the offset rounds the rest away
        assert kept.sum() >= 12
        np.testing.assert_allclose(
            (scaled.history.y[kept] - 100) / 1e6, plain.history.y[kept], atol=0.01
        )
    assert gain(scaled, floor=100) >= gain(plain) / 10 or gain(scaled, floor=100) > 1e4


def test_a_seed_repeats_a_run(method):
    first, again, other = (run(method, max_evals=30, seed=seed).history.x for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_point_told_twice_with_different_values(method):
    asker, fun = optimizer(method, max_evals=40), for_method(method, bowl)
    asker.tell([[1, 1, 1]] * 2, [fun(np.ones(3)), fun(np.zeros(3))])
    while not asker.done:
        x = asker.ask()
        asker.tell(x, [fun(point) for point in x])
    history = asker.result().history
    assert history.x[:2].tolist() == [[1, 1, 1]] * 2
    assert len(history) == 40
    assert distinct(history.x[1:])


def test_asking_ahead_and_telling_late_in_part_and_out_of_order(method):
    asker, fun = optimizer(method, BOX, max_evals=120), for_method(method, bowl)
    rng, out, asked = np.random.default_rng(0), [], []
    while not asker.done:
        x = asker.ask(7)
        assert len(x) == min(7, 120 - len(asked))
        asked += list(x)
        out = list(rng.permutation([*out, *x]))
        told, out = (out[:-4], out[-4:]) if len(x) else (out, [])
        asker.tell(told, [fun(point) for point in told])
    assert distinct(asked)
    assert asker.result().nfev == 120
    assert gain(asker.result()) > 2
