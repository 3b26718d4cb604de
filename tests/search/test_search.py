import numpy as np
import pytest
import torch
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from saea_torch.operators.pareto import crowding_distances, front_numbers
from saea_torch.search import descend, differential_evolution, swarm
from saea_torch.search.boxes import next_radius
from saea_torch.surrogates import RBF, Quadratic

TARGETS = torch.tensor([[0.2, 0.7, 0.4], [0.9, 0.1, 0.5]], dtype=torch.float64)
LOW, HIGH = torch.tensor([[0.0] * 3, [0.3] * 3]), torch.tensor([[1.0] * 3, [0.8] * 3])


def bowls(x):
    return (x - TARGETS.unsqueeze(1)).square().sum(-1)


@pytest.mark.parametrize("search", [swarm, differential_evolution, descend])
@pytest.mark.parametrize("make", [RBF, Quadratic, None])
def test_each_model_is_minimised_in_its_own_box(search, make):
    x = torch.from_numpy(np.random.default_rng(0).random((2, 200, 3)))
    found = search(make().fit(x, bowls(x)) if make else bowls, LOW, HIGH, seed=0)
    expected = TARGETS.clamp(LOW, HIGH)
    torch.testing.assert_close(found.x, expected, atol=0.02, rtol=0)
    torch.testing.assert_close(found.value, bowls(expected.unsqueeze(1))[:, 0], atol=0.01, rtol=0)


def test_a_tiny_box_far_from_the_origin_keeps_its_precision():
    x = 1e4 + 1e-4 * torch.from_numpy(np.random.default_rng(0).random((200, 3)))
    model = RBF().fit(x, (x - 1e4 - 3e-5).square().sum(-1))
    found = swarm(model, x.amin(0, keepdim=True), x.amax(0, keepdim=True), seed=0)
    assert (found.x - 1e4 - 3e-5).abs().max() < 2e-6


def test_the_trust_region_follows_the_prediction():
    step, actual = torch.tensor([[1.0], [0.5], [1.0], [1.0]]), torch.tensor([0.9, 0.9, 0.5, -1.0])
    radius = next_radius(torch.ones(4, 1), step, actual, torch.ones(4))
    assert radius[:, 0].tolist() == [2, 1, 1, 0.25]


def test_pareto_ranking_agrees_with_pymoo():
    y = np.random.default_rng(0).random((300, 2))
    fronts, ranks = NonDominatedSorting().do(y, return_rank=True)
    numbers = front_numbers(torch.from_numpy(y))
    np.testing.assert_array_equal(numbers, ranks)
    ours = crowding_distances(torch.from_numpy(y), numbers)[fronts[5]]
    np.testing.assert_allclose(ours / 2, calc_crowding_distance(y[fronts[5]]))


def test_a_box_of_plain_numbers_is_refused():
    with pytest.raises(TypeError, match=r"shape \(models, d\)"):
        swarm(lambda x: x.sum(2), 0, 1)
