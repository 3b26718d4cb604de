import pytest
import torch

import saea_torch as st
from support.tensors import F64, S


def test_descend_minimises_the_forward_of_a_subclass():
    class LowerBound(S.Kriging):
        def forward(self, x):
            mean, variance = self.predict(x)
            return mean - 3 * variance.sqrt()

    x = torch.tensor([[0.0], [0.1], [0.2], [0.3], [0.4], [1.0]], dtype=F64)
    model = LowerBound(degree=0).fit(x, torch.tensor([1, 0.2, 0, 0.6, 0.9, 1], dtype=F64))
    box = torch.zeros(1, 1, dtype=F64), torch.ones(1, 1, dtype=F64)
    found, wrapped = (st.search.descend(m, *box, seed=0) for m in (model, lambda z: model(z)))
    assert found.x.item() == pytest.approx(wrapped.x.item(), abs=1e-2)


@pytest.mark.parametrize("search", ["swarm", "differential_evolution", "descend"])
def test_a_nan_prediction_does_not_win_a_search(search):
    box = torch.zeros(1, 2, dtype=F64), torch.ones(1, 2, dtype=F64)
    found = getattr(st.search, search)(lambda z: (z - 0.2).sqrt().sum(-1), *box, seed=0)
    assert found.value.isfinite().all()


@pytest.mark.parametrize("search", ["swarm", "differential_evolution", "descend"])
def test_the_corners_of_a_box_may_come_in_either_order(search):
    x = torch.rand(3, 40, 2, dtype=F64, generator=torch.Generator().manual_seed(0))
    models = st.surrogates.RBF().fit(x, (x - 0.3).square().sum(-1))
    found = getattr(st.search, search)(models, x.amax(1), x.amin(1), seed=0)
    assert (found.x - 0.3).abs().max() < 0.02


def test_a_search_takes_a_float32_model_with_float32_boxes():
    weights = torch.ones(4, 1)
    box = torch.zeros(2, 4), torch.ones(2, 4)
    found = st.search.swarm(lambda z: ((z - 0.3).square() @ weights)[..., 0], *box, seed=0)
    assert found.x.shape == (2, 4) and (found.x - 0.3).abs().max() < 1e-3
