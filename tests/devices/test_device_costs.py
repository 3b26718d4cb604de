"""What a GPU would be asked to do, counted on the simulated device."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import saea_kernels
import saea_torch as st
from saea_kernels import check
from saea_kernels.types import Evolution, Kind, Swarm
from saea_torch.search import descend
from saea_torch.search.jade import jade
from saea_torch.surrogates import RBF
from support.launches import counts_with_kernels
from support.methods import BOX, SMALL, bowl, objectives_of, run
from support.simulated_device import DEVICE, simulated_device


def test_a_stray_cpu_tensor_fails_there(monkeypatch):
    monkeypatch.setattr("saea_torch._random.Random.uniform", lambda self, *shape: torch.rand(shape))
    with simulated_device(), pytest.raises(RuntimeError, match="mixes the device"):
        run("ga", device=DEVICE)


def test_the_simulated_device_counts_waits():
    with simulated_device() as counts:
        x = torch.ones(3, device=DEVICE)
        assert (x.sum().item(), len(x[x > 0]), len(x.cpu())) == (3, 3, 3)
    assert counts.waits == 3


@pytest.mark.parametrize("search", ["swarm", "evolution", "social swarm", "gradient", "jade"])
def test_no_inner_search_waits_for_the_host(search):
    with simulated_device() as counts:
        models, middle, half, seeds = check.random_searches(Kind.CUBIC, (3, 12, 2), DEVICE)
        model, box = RBF().fit(models.centres, models.weights[:, 0]), (middle - half, middle + half)
        before = replace(counts)
        if search == "gradient":
            descend(model, *box, iterations=3, seed=seeds)
        elif search == "jade":
            jade(model, *box, size=5, iterations=3, seed=seeds)
        elif search == "social swarm":
            saea_kernels.social_swarm(models, *box, seeds, models.centres, 3, torch.float32)
        else:
            settings = Swarm(5, 3) if search == "swarm" else Evolution(5, 3)
            saea_kernels.minimise(models, *box, seeds, settings, torch.float32)
    assert counts.operations > before.operations + 100
    assert (counts.waits, counts.uploads) == (before.waits, before.uploads)


@pytest.mark.parametrize("method", ["gsga", "espso", "pespso", "gs-soma", "gs-moma"])
def test_a_generation_costs_the_same_waits_and_operations_for_more_models(method):
    def fun(x):
        return [bowl(x), bowl(-3 * x)][: objectives_of(method)]

    if objectives_of(method) > 1:
        pytest.importorskip("moocore")

    def one_generation(population):
        x0 = np.random.default_rng(0).uniform(-5, 5, (60, 3))
        settings = {"warm_up": 0} if method.startswith("gs-") else {}
        with simulated_device() as counts:
            optimizer = st.Optimizer(
                BOX,
                replace(SMALL[method], population=population, **settings),
                device=DEVICE,
                seed=0,
                x0=x0,
                y0=[fun(x) for x in x0],
                n_objectives=objectives_of(method),
            )
            for _ in range({"gsga": 4, "gs-soma": 4, "gs-moma": 3}.get(method, 2)):
                x = optimizer.ask()
                optimizer.tell(x, [fun(point) for point in x])
        return counts

    few, many = one_generation(6), one_generation(48)
    assert many.waits <= few.waits <= 40
    assert many.operations <= few.operations + 5  # a few depend on the data


def test_more_processes_cost_no_more_operations():
    def operations(models):
        with simulated_device() as counts:
            x = torch.rand(models, 12, 3, dtype=torch.float64).to(DEVICE)
            st.surrogates.MaternProcess(steps=2).fit(x, x.sum(2)).extend(
                x / 2, x.sum(2) / 2
            ).predict(x)
        return counts.operations

    assert operations(2) == operations(40)


@pytest.mark.parametrize("method", ["espso", "pespso", "gs-soma"])
def test_methods_that_take_a_gpu_issue_few_operations(method):
    pytest.importorskip("triton")
    assert counts_with_kernels(method, dim=12, design=70, evals=200).operations <= 60 * 200


def test_a_single_gsga_run_waits_at_most_twice_an_evaluation():
    """An upload counts, since it also waits until the device is idle. So does the run file."""
    pytest.importorskip("triton")
    counts = counts_with_kernels("gsga", dim=50, design=70, evals=130, checkpoint="run.db")
    assert counts.operations <= 60 * 130
    assert counts.waits + counts.uploads <= 2 * 130
