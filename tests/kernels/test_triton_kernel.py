"""On CUDA when there is one, and otherwise in Triton's interpreter."""

import json
import sys

import pytest
import torch

import saea_kernels
from saea_kernels import check, cuda
from saea_kernels.types import Evolution, Kind, Swarm
from support.processes import TESTS, python

launch = pytest.importorskip("saea_kernels.cuda.launch")

DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
SHARED_KB = {75: 64, 86: 99, 89: 99, 90: 227, 120: 99}


@pytest.fixture(autouse=True)
def unchecked_device(monkeypatch):
    monkeypatch.setattr(cuda, "_usable", {})


@pytest.mark.parametrize(
    ("settings", "kind", "sizes", "dtype"),
    [
        (Swarm(5, 6), Kind.CUBIC, (2, 3, 1), torch.float64),
        (Swarm(33, 3), Kind.LINEAR, (2, 35, 17), torch.float64),
        (Swarm(9, 3), Kind.THIN_PLATE, (2, 20, 200), torch.float64),
        (Swarm(30, 4), Kind.INVERSE_MULTIQUADRIC, (2, 31, 7), torch.float32),
        (Evolution(4, 5), Kind.CUBIC, (2, 9, 1), torch.float64),
        (Evolution(35, 4, 0.8, 0.3), Kind.GAUSSIAN, (2, 33, 19), torch.float32),
        (Evolution(6, 25, patience=2), Kind.CUBIC, (3, 9, 5), torch.float64),
    ],
)
def test_it_follows_the_reference_with_unequal_training_sets(settings, kind, sizes, dtype):
    searches = check.random_searches(kind, sizes, DEVICE)
    searches[0].weights[1, :, sizes[1] // 2 :] = 0  # padding
    error = check.distance_from_reference(launch.search, searches, settings, dtype)
    assert error < (1e-9 if dtype == torch.float64 else 1e-5)


def test_many_models_take_one_launch_and_one_large_model_many_programs():
    def plan(*sizes):
        models, _, half, seeds = check.random_searches(Kind.CUBIC, sizes, DEVICE)
        return launch.plan(models, half, seeds, Swarm())

    assert (plan(300, 150, 30).grid, plan(300, 150, 30).turns) == ((300, 1), [(0, 101)])
    assert plan(1, 1000, 50).grid == (1, min(launch._processors(DEVICE), 63))


def test_it_passes_its_own_check_at_first_use():
    assert cuda.is_usable(DEVICE)


def refuse(*args):
    raise RuntimeError("ptxas failed")


@pytest.mark.parametrize("fault", ["missing", "fails", "disagrees"])
def test_a_faulty_kernel_warns_once(fault, monkeypatch):
    if fault == "missing":
        monkeypatch.delattr(cuda, "launch")
        monkeypatch.delitem(sys.modules, "saea_kernels.cuda.launch")
        monkeypatch.delattr(cuda, "programs")
        monkeypatch.delitem(sys.modules, "saea_kernels.cuda.programs")
        monkeypatch.setitem(sys.modules, "triton", None)
    else:
        monkeypatch.setattr(launch, "search", refuse if fault == "fails" else lambda *a: a[2])
    with pytest.warns(RuntimeWarning, match="plain torch") as caught:
        assert not cuda.is_usable(DEVICE)
        assert not cuda.is_usable(DEVICE)
    assert len(caught) == 1


def test_a_later_failure_falls_back_to_torch(monkeypatch):
    models, middle, half, seeds = check.random_searches(Kind.CUBIC, (2, 9, 3), DEVICE)
    search = (models, middle - half, middle + half, seeds, Swarm(5, 5), torch.float64)
    monkeypatch.setattr(launch, "search", refuse)
    with pytest.warns(RuntimeWarning, match="ptxas failed"):
        found = saea_kernels.minimise(*search, kernel="triton")
    assert torch.equal(found, saea_kernels.minimise(*search, kernel="torch"))
    assert not cuda.is_usable(DEVICE)


@pytest.mark.parametrize("architecture", SHARED_KB)
def test_it_compiles_within_the_limits_of_each_gpu(architecture):
    report = json.loads(python(TESTS / "support" / "compile_for_gpus.py", architecture))
    assert {form["dim"] for form in report} == {30, 100, 200}
    for form in report:
        assert form["shared_bytes"] <= 1024 * SHARED_KB[architecture], form
        assert not form["tf32"], form
        assert form["spilled_bytes"] == 0, form
