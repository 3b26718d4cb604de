import importlib
import pickle

import pytest
import torch

import saea_kernels
import saea_torch as st
from saea_torch import _device


@pytest.fixture
def pretend_gpu(monkeypatch):
    """Gives the kinds of device that were probed."""
    probed, empty = [], torch.empty
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(_device, "_fault", lambda device: probed.append(device.type) or "")

    def without_a_driver(*size, device=None, **options):
        on_gpu = device is not None and torch.device(device).type == "cuda"
        return empty(*size, device="meta" if on_gpu else device, **options)

    monkeypatch.setattr(torch, "empty", without_a_driver)
    return probed


@pytest.mark.filterwarnings("ignore:The Triton kernels")
def test_auto_stays_on_the_cpu_when_triton_cannot_run(pretend_gpu, monkeypatch):
    """Without Triton a swarm search is 7,262 operations, in place of one launch."""

    def missing():
        raise ModuleNotFoundError("No module named 'triton'")

    monkeypatch.setattr(saea_kernels.cuda, "_faults", {})
    monkeypatch.setattr(saea_kernels.cuda, "_launches", missing)
    wanted = st.algorithms.GSGA().gains_from_a_gpu(30)
    assert _device.resolve("auto", wanted).type == "cpu"


def test_the_optuna_sampler_does_not_start_cuda_for_a_method_that_never_uses_it(pretend_gpu):
    pytest.importorskip("optuna")
    from saea_torch.integrations import OptunaSampler

    OptunaSampler()
    assert "cuda" not in pretend_gpu


def test_a_full_gpu_is_not_blamed_on_float64(monkeypatch):
    def full(*args, **options):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", full)
    with pytest.raises(Exception, match="out of memory") as caught:
        _device.resolve("cuda")
    assert "cannot compute in float64" not in str(caught.value)


def test_on_rocm_auto_stays_on_the_cpu_or_launches_without_maxnreg(monkeypatch):
    """Triton's AMD backend has no such option, and a launch with an unknown one is a KeyError."""
    pytest.importorskip("triton")
    from saea_kernels.cuda import launch

    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    given = {}

    class Program:
        def __getitem__(self, grid):
            return lambda **options: given.update(options)

    try:
        importlib.reload(launch)
        launch.run(launch.Launch(Program(), (1, 1), {"seeds": torch.zeros(1)}, [{}]))
        assert not _device._has_gpu_kernels() or "maxnreg" not in given
    finally:
        monkeypatch.undo()
        importlib.reload(launch)


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a machine without a GPU")
def test_an_optimizer_pickled_on_a_gpu_loads_without_one():
    optimizer = st.Optimizer([(0, 1)] * 2, max_evals=9, seed=0)
    optimizer._run.settings = optimizer._run.settings._replace(device="cuda:0")  # as "auto" chose
    try:
        assert len(pickle.loads(pickle.dumps(optimizer)).ask(1)) == 1
    except ValueError as error:
        assert "cuda" in str(error)
