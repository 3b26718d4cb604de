"""The population searches on Kriging and the Gaussian processes, against the models' own means."""

import pytest
import torch

import saea_kernels
import saea_torch as st
from saea_kernels import reference, usage
from saea_kernels.types import Evolution, Swarm
from saea_torch.search import differential_evolution, kernel_forms, swarm
from support.launches import interpreted_triton
from support.tensors import F64, S

MODELS = {
    "kriging": S.Kriging,
    "gp": S.GaussianProcess,
    "matern": lambda: S.MaternProcess(steps=5),
    "shared": lambda: S.SharedProcess(steps=5),
}
UNITS = torch.tensor([1e-3, 1, 50], dtype=F64)
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def data(*batch):
    """Variables of very different sizes, and some padding."""
    x = torch.rand(*batch, 30, 3, dtype=F64, generator=torch.Generator().manual_seed(0))
    y = 100 * ((x - 0.4).square().sum(-1) + (9 * x[..., 0]).sin() / 9)
    return 7 + x * UNITS, y, (torch.arange(30) % 6 > 0).expand(*batch, -1)


def boxes():
    low = 7 + torch.tensor([[0.0], [0.1], [0.3]]) * UNITS
    return low, low + 0.7 * UNITS


@every_model
def test_the_radial_form_is_the_models_mean(make):
    x, y, mask = data(3)
    model = make().fit(x, y, mask)
    form = kernel_forms.radial_form(model)
    found = saea_kernels.values(form.models, form.scaled(x + UNITS / 9))
    torch.testing.assert_close(model.y_mean + model.y_scale * found, model(x + UNITS / 9))


@every_model
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize(
    ("search", "settings"), [(swarm, Swarm(7, 6)), (differential_evolution, Evolution(7, 6))]
)
def test_a_fused_search_follows_the_torch_one(make, batch, search, settings, monkeypatch):
    monkeypatch.setattr(kernel_forms, "_TOLERATED_NOISE", 0)  # so it is in float64
    model, seeds = make().fit(*data(*batch)), torch.arange(3)
    expected = reference.minimise(model, *boxes(), seeds, settings)
    monkeypatch.delattr(reference, "minimise")
    with usage.recorded(ran := set()):
        found = search(model, *boxes(), size=7, iterations=6, seed=seeds)
    assert ran == {"numba"}
    torch.testing.assert_close((found.x - 7) / UNITS, (expected - 7) / UNITS)


@every_model
def test_float32_is_chosen_only_where_it_finds_the_same_minimum(make):
    """One model is of a cluster around its minimum, and of a few points far away."""
    x, _, _ = data(3)
    x = (x - 7) / UNITS
    x[0, 8:] = 0.4 + 1e-3 * (x[0, 8:] - 0.5)
    model = make().fit(x, (x - 0.4).square().sum(-1))
    low, seeds = torch.zeros(3, 3, dtype=F64), torch.arange(3)
    expected = model(reference.minimise(model, low, low + 1, seeds, Swarm()).unsqueeze(1))[:, 0]
    found = swarm(model, low, low + 1, seed=seeds)
    assert (found.value - expected < torch.tensor([1e-7, 1e-4, 1e-4])).all()


@every_model
def test_a_batch_that_does_not_suit_the_boxes_is_refused(make):
    with pytest.raises(ValueError, match="3 boxes need one"):
        swarm(make().fit(*data(2)), *boxes())


@pytest.mark.parametrize("device", ["simulated"], indirect=True)
@pytest.mark.parametrize(("name", "expected"), [("gp", {"triton"}), ("matern", set())])
def test_a_gpu_ends_on_the_same_points_with_triton_where_it_has_the_kernel(
    name, expected, device, monkeypatch
):
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        pytest.skip("Triton compiles here, and so it cannot interpret.")
    monkeypatch.setattr(kernel_forms, "_TOLERATED_NOISE", 0)
    model, seeds = MODELS[name]().fit(*data(3)), torch.arange(3)
    on_the_cpu = swarm(model, *boxes(), size=5, iterations=2, seed=seeds).x
    low, high, seeds = (t.to(device) for t in (*boxes(), seeds))
    form = kernel_forms.radial_form(model.to(device))
    box = form.scaled(torch.stack([low, high], 1)).unbind(1)
    with interpreted_triton(), usage.recorded(ran := set()):
        z = saea_kernels.minimise(form.models, *box, seeds, Swarm(5, 2), F64)
    assert ran == expected
    torch.testing.assert_close(form.unscaled(z.unsqueeze(1))[:, 0].cpu(), on_the_cpu)


def test_gsga_has_the_same_history_with_kriging_on_a_second_thread(monkeypatch):
    problem = st.problems.get("ackley", 5, shift=0)
    method = st.algorithms.GSGA(population=200, swarm_iterations=3)

    def history(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        return st.minimize(problem, None, method, max_evals=230, seed=0, device="cpu").history.x

    assert (history(1) == history(2)).all()
