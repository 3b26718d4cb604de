"""On CUDA when there is one, and otherwise in Triton's interpreter."""

import json
import sys

import pytest
import torch

import saea_kernels
from saea_kernels import check, cuda
from saea_kernels.check import Form
from saea_kernels.types import Evolution, GradientDescent, Kind, SocialSwarm, Swarm
from support.processes import TESTS, python

launch = pytest.importorskip("saea_kernels.cuda.launch")

DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
SHARED_KB = {75: 64, 86: 99, 89: 99, 90: 227, 120: 99}


@pytest.fixture(autouse=True)
def unchecked_device(monkeypatch):
    monkeypatch.setattr(cuda, "_faults", {})
    monkeypatch.setattr(cuda, "_checked", set())


@pytest.mark.parametrize(
    ("settings", "kinds", "sizes", "dtype"),
    [
        (Swarm(5, 6), [Kind.CUBIC], (2, 3, 1), torch.float64),
        (Swarm(33, 3, per_particle=True), [Kind.LINEAR], (2, 35, 17), torch.float64),
        (Swarm(9, 3), [Kind.THIN_PLATE], (2, 20, 200), torch.float64),
        (Swarm(30, 4), [Kind.INVERSE_MULTIQUADRIC], (2, 31, 7), torch.float32),
        (Swarm(5, 2), [Kind.CUBIC], check.LARGE, torch.float32),
        (Evolution(4, 5), [Kind.CUBIC], (2, 9, 1), torch.float64),
        (Evolution(35, 4, 0.8, 0.3), [Kind.GAUSSIAN], (2, 33, 19), torch.float32),
        (Evolution(6, 25, patience=2), [Kind.CUBIC], (3, 9, 5), torch.float64),
        (Evolution(6, 5, patience=1), [Kind.CUBIC], check.LARGE, torch.float64),
        (SocialSwarm(35, 3), [Kind.CUBIC, Kind.INVERSE_MULTIQUADRIC], (2, 33, 19), torch.float32),
        (SocialSwarm(7, 4), [Kind.LINEAR], (2, 3, 1), torch.float64),
        (SocialSwarm(9, 2), [Kind.CUBIC, Kind.GAUSSIAN], check.LARGE, torch.float64),
        (GradientDescent(2, 4), [Kind.CUBIC], (2, 3, 1), torch.float64),
        (GradientDescent(2, 3), list(Kind)[:5], (2, 37, 17), torch.float64),
        (GradientDescent(1, 3), [], (2, 9, 200), torch.float64),
    ],
)
def test_it_follows_the_reference_with_unequal_training_sets(settings, kinds, sizes, dtype):
    form = Form(settings, tuple(kinds), dtype, sizes)
    error = check.distance_from_reference(launch, form, DEVICE)
    assert error < (1e-8 if dtype == torch.float64 else 1e-5)


def test_many_models_take_one_launch_and_one_large_model_many_programs():
    def plan(*sizes):
        searches = check.random_searches(Kind.CUBIC, sizes, DEVICE)
        return launch.plan_search(*searches, Swarm(), torch.float32)

    assert (plan(300, 150, 30).grid, len(plan(300, 150, 30).turns)) == ((300, 1), 1)
    assert plan(1, 1000, 50).grid == (1, min(launch._processors(DEVICE), 63))


@pytest.mark.parametrize("settings", [Swarm(5, 2), SocialSwarm(5, 2), GradientDescent(2, 2)])
def test_only_the_form_that_is_used_is_checked_and_only_once(settings, monkeypatch):
    launches, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda plan: launches.append(plan.program) or run(plan))
    name, arguments = check.arguments(Form(settings, (Kind.CUBIC,), sizes=(2, 9, 3)), DEVICE)
    assert cuda.is_usable(DEVICE)
    assert launches == []
    assert all(getattr(cuda, name)(*arguments) is not None for _ in range(2))
    assert launches == 3 * launches[:1]


def test_one_model_serves_the_descents_in_many_boxes():
    models, *rest = check.arguments(
        Form(GradientDescent(2, 3), (Kind.CUBIC,), sizes=(3, 9, 4)), DEVICE
    )[1]
    one = models._make([models.kinds, *(tensor[:1] for tensor in models[1:])])
    many = one._make([one.kinds, *(t.expand(3, *t.shape[1:]) for t in one[1:])])
    torch.testing.assert_close(launch.descend(one, *rest), launch.descend(many, *rest))


def test_only_the_first_axis_of_a_grid_is_long():
    from saea_kernels.cuda import processes

    *fitted, queries = check.process_arguments("posterior", 5, DEVICE)
    many = processes.plan_posterior(*fitted, queries.repeat(1, 100, 1))
    _, descent = check.arguments(Form(GradientDescent(70_000, 1), (Kind.CUBIC,)), DEVICE)
    assert (many.grid, launch.plan_descend(*descent).grid) == ((2 * 116, 1), (3 * 70_000, 1))


def refuse(*args):
    raise RuntimeError("ptxas failed")


@pytest.mark.parametrize("fault", ["missing", "fails", "disagrees"])
def test_a_faulty_kernel_warns_once_and_torch_takes_over(fault, monkeypatch):
    if fault == "missing":
        for name in ("launch", "programs", "social", "descent"):
            monkeypatch.delattr(cuda, name)
            monkeypatch.delitem(sys.modules, f"saea_kernels.cuda.{name}")
        monkeypatch.setitem(sys.modules, "triton", None)
    else:
        monkeypatch.setattr(launch, "search", refuse if fault == "fails" else lambda *a: a[2])
    models, middle, half, seeds = check.random_searches(Kind.CUBIC, (2, 9, 3), DEVICE)
    search = (models, middle - half, middle + half, seeds, Swarm(5, 5), torch.float64)
    causes = {"missing": "triton", "fails": "ptxas failed", "disagrees": "differs"}

    def as_on_a_gpu(name, device, *arguments):
        return fused(name, torch.device("cuda"), *arguments)

    fused = saea_kernels.fused
    monkeypatch.setattr(saea_kernels, "fused", as_on_a_gpu)
    monkeypatch.setattr(
        saea_kernels, "backend", lambda _: "triton" if cuda.is_usable(DEVICE) else "torch"
    )
    with pytest.warns(RuntimeWarning, match=f"{causes[fault]}.*plain torch") as caught:
        found = [saea_kernels.minimise(*search) for _ in range(2)]
    assert len(caught) == 1
    monkeypatch.setattr(saea_kernels, "fused", lambda *arguments: None)
    assert torch.equal(found[0], saea_kernels.minimise(*search))


@pytest.mark.parametrize("architecture", SHARED_KB)
def test_it_compiles_within_the_limits_of_each_gpu(architecture):
    report = json.loads(python(TESTS / "support" / "compile_for_gpus.py", architecture))
    assert len({form["program"] for form in report}) == 5
    binaries = {(form["form"], form["constants"], form["binary"]) for form in report}
    assert len(binaries) == len({binary[:2] for binary in binaries})  # no size needs its own
    for form in report:
        assert form["shared_bytes"] <= 1024 * SHARED_KB[architecture], form
        assert not form["tf32"], form
        assert form["spilled_bytes"] == 0, form
        assert form["program"] != "search" or form["registers"] <= 128, form
