"""States, padding, ensembles and noise, as BoTorch means them."""

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler

import saea_torch as st
from saea_torch.integrations import BoTorchModel
from saea_torch.surrogates import FromBoTorch, GaussianProcess, MaternProcess, SharedProcess

_RANDOM = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
X = torch.rand(2, 60, 2, **_RANDOM)
Y = 10 * ((4 * X).sin().sum(2) + 0.3 * torch.randn(2, 60, **_RANDOM))  # the noise's variance is 9
UNEQUAL = torch.stack([torch.arange(60) % 3 == 1, torch.arange(60) < 30])


@pytest.mark.parametrize(
    ("kind", "mask"),
    [(SingleTaskGP, None), (SingleTaskGP, UNEQUAL), (EnsembleMapSaasSingleTaskGP, None)],
)
def test_a_state_loads_whole_into_a_fresh_model_or_one_of_other_data(kind, mask):
    saved = FromBoTorch(kind, steps=2).fit(X, Y, mask)
    for other in (FromBoTorch(kind), FromBoTorch(kind, steps=0).fit(X[0, :9], -Y[0, :9])):
        other.load_state_dict(saved.state_dict())
        torch.testing.assert_close(*(m.predict_jointly(X[0, :4]) for m in (other, saved)))


def test_a_state_without_its_data_loads_only_into_a_model_of_those():
    saved = FromBoTorch(SingleTaskGP, steps=2).fit(X, Y)
    state = {k: v for k, v in saved.state_dict().items() if k not in ("points", "values", "counts")}
    same = FromBoTorch(SingleTaskGP, steps=0).fit(X, Y)
    same.load_state_dict(state)
    torch.testing.assert_close(same(X), saved(X))
    with pytest.raises(RuntimeError, match="no training data"):
        same.fit(X, -Y).load_state_dict(state)


def test_padding_changes_nothing():
    padded = FromBoTorch(SingleTaskGP, steps=5).fit(X, Y, UNEQUAL)
    query = X[0, :12].view(3, 1, 4, 2)
    for k, used in enumerate(UNEQUAL):
        alone = FromBoTorch(SingleTaskGP, steps=5).fit(X[k, used], Y[k, used])
        torch.testing.assert_close(padded(query)[:, k], alone(query[:, 0]))


def test_an_ensemble_predicts_by_its_mixture():
    model = FromBoTorch(EnsembleMapSaasSingleTaskGP, steps=2).fit(X[0], Y[0])
    members = model.model.posterior(model._scale(X[1, :7]))
    means = model.y_mean + model.y_scale * members.mean[..., 0]
    variance = (model.y_scale**2 * members.variance[..., 0]).mean(0) + means.var(0, correction=0)
    torch.testing.assert_close(model(X[1, :7]), means.mean(0))
    torch.testing.assert_close(model.predictive(X[1, :7]).variance, variance)
    torch.testing.assert_close(model.predict_jointly(X[1, :7])[1].diagonal(), variance)


@pytest.mark.parametrize(
    "kind", [MaternProcess, lambda: GaussianProcess(steps=100), lambda: FromBoTorch(SingleTaskGP)]
)
def test_observation_noise_is_the_learnt_noise_and_a_fantasy_is_as_noisy(kind):
    model, x = BoTorchModel(kind().fit(X, Y)), X[:, :1] / 2
    plain = model.posterior(x).variance
    noise = model.posterior(x, observation_noise=True).variance - plain
    assert ((noise > 4) & (noise < 18)).all()
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([2]), seed=0))
    after = fantasy.posterior(x).variance[0]
    torch.testing.assert_close(after, 1 / (1 / plain + 1 / noise), rtol=1e-3, atol=0)


def test_each_output_has_its_own_noise():
    model = BoTorchModel(SharedProcess().fit(X[0], torch.stack([Y[0], 10 * Y[0]], 1)))
    plain, noisy = (model.posterior(X[1, :3], observation_noise=f).variance for f in (False, True))
    torch.testing.assert_close((noisy - plain)[:, 1], 100 * (noisy - plain)[:, 0])
    assert (noisy - plain).min() > 4


@pytest.mark.parametrize("kind", [MaternProcess, GaussianProcess, st.surrogates.Kriging])
def test_a_slices_band_is_two_deviations_wide_for_every_process(kind):
    model, start = kind().fit(X[0], Y[0]), torch.tensor([[-1, 0.5]], dtype=torch.float64)
    band = st.plots.surrogate_slice(model, start[0], 0, (-1, 1)).collections[0].get_paths()[0]
    heights = band.vertices[band.vertices[:, 0] == -1, 1]
    assert heights.max() - heights.min() == pytest.approx(4 * model.predictive(start).stddev.item())


def test_our_log_expected_improvement_is_botorchs_far_into_both_tails():
    from botorch.acquisition.analytic import _log_ei_helper

    from saea_torch.surrogates.kriging import log_expected_improvement

    sizes = torch.logspace(-3, 12, 151, dtype=torch.float64)
    z = torch.cat([-sizes, sizes[:1] * 0, sizes]).requires_grad_()
    ours = log_expected_improvement(5 - 3 * z, torch.full_like(z, 9), 5.0)
    theirs = _log_ei_helper(z) + z.new_tensor(3).log()
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)
    slopes = [torch.autograd.grad(values.sum(), z)[0] for values in (ours, theirs)]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=0)  # theirs is 1e-4 out, near z = -1e6
