"""Which device a run takes, and what it does about that device's memory and settings."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

import saea_kernels
import saea_torch as st
from saea_kernels import check, radial
from saea_kernels.types import Kind, Swarm
from saea_torch import _device
from support.methods import BOX, run
from support.platforms import posix, python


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
    with pytest.raises(ValueError, match="out of memory") as caught:
        _device.resolve("cuda")
    assert "cannot compute in float64" not in str(caught.value)


def test_on_rocm_a_launch_has_no_limit_on_registers(monkeypatch):
    """Triton's AMD backend has no such option, and a launch with an unknown one is a KeyError."""
    launch = pytest.importorskip("saea_kernels.cuda.launch")
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert "maxnreg" not in launch.Launch(None, (1, 1), {}, [{}]).options


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a machine without a GPU")
def test_an_optimizer_pickled_on_a_gpu_loads_without_one():
    optimizer = st.Optimizer([(0, 1)] * 2, max_evals=9, seed=0)
    optimizer._run.settings = optimizer._run.settings._replace(device="cuda:0")  # as "auto" chose
    loaded = pickle.loads(pickle.dumps(optimizer))
    loaded.tell(loaded.ask(1), [1.0])
    assert (loaded.result().nfev, loaded.result().device) == (1, "cpu")


@pytest.mark.parametrize(
    ("method", "dim", "tensors", "wanted"),
    [
        ("auto", 100, False, False),
        ("auto", 5, True, True),
        ("bis-saha", 100, False, False),
        ("deso", 100, False, False),
        ("cpso", 100, False, False),
        ("gsga", 5, False, False),
        ("gsga", 50, False, True),
        ("espso", 50, False, True),
        ("gs-soma", 30, False, True),
    ],
)
def test_auto_looks_for_a_gpu_only_where_it_may_pay(method, dim, tensors, wanted, monkeypatch):
    probed = []
    monkeypatch.setattr(saea_kernels.cuda, "is_installed", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(
        _device, "_fault", lambda d: probed.append(d.type) or "broken" * (d.type != "cpu")
    )
    result = st.minimize(lambda x: x.sum(), [(0, 1)] * dim, method, max_evals=3, tensors=tensors)
    assert ("cuda" in probed, result.device) == (wanted, "cpu")


def test_running_out_of_memory_retries_in_smaller_chunks():
    def work(x):
        if len(x) > 3:
            raise torch.OutOfMemoryError
        return (2 * x,)

    x = torch.arange(20)
    assert torch.equal(_device.in_chunks(work, x, bytes_each=1)[0], 2 * x)


def test_tf32_never_touches_the_distances(tf32, monkeypatch):
    models, middle, half, seeds = check.random_searches(Kind.CUBIC, (2, 9, 3), torch.device("cpu"))
    dtypes, values = set(), radial.values
    monkeypatch.setattr(radial, "values", lambda m, x: (dtypes.add(x.dtype), values(m, x))[1])
    search = (models, middle - half, middle + half, seeds, Swarm(5, 2), torch.float32)
    monkeypatch.setattr(saea_kernels, "fused", lambda *arguments: None)
    saea_kernels.minimise(*search)
    assert dtypes == {torch.float64 if tf32 else torch.float32}


def test_auto_passes_over_a_gpu_without_float64(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(_device, "_fault", lambda device: "no float64" * (device.type != "cpu"))
    assert _device.resolve("auto").type == "cpu"
    with pytest.raises(ValueError, match="float64"):
        _device.resolve("cuda")


def test_asking_for_cuda_without_one_is_explained(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(ValueError, match=r"not available.*device='cpu'"):
        run("gsga", device="cuda")


def test_chunks_do_not_follow_the_free_memory(monkeypatch):
    """Their size changes the rounding, so a resumed run would go another way."""

    class OnCuda(list):
        device = torch.device("cuda:0")

    def sizes(free):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, 80 * 2**30))
        work = lambda part: (torch.tensor([len(part)]),)
        return _device.in_chunks(work, OnCuda(range(20)), bytes_each=2**28)[0].tolist()

    assert sizes(2**30) == sizes(70 * 2**30) == [8, 8, 4]


@posix
def test_a_pool_forks_before_the_device_starts(monkeypatch):
    """A process that is forked after CUDA starts cannot use it."""
    events, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: events.append("fork") or fork())
    monkeypatch.setattr(_device, "_fault", lambda device: events.append("start") or "")
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        options = {"max_evals": 2, "tensors": True, "device": "cpu", "executor": pool}
        assert st.minimize(lambda x: float(x[0]), BOX, "de", **options).nfev == 2
    assert events[:3] == ["fork", "fork", "start"] and events.count("fork") == 2


def test_a_checkout_runs_without_the_packages_that_only_some_features_need(tmp_path):
    code = """
        import sys
        sys.modules.update(dict.fromkeys(["moocore", "loky", "optproblems", "charset_normalizer"]))
        import saea_torch as st, saea_torch.cli, saea_torch.cli.bench.report
        print(repr(st.minimize(sum, [(0, 1)] * 2, max_evals=8)).count("nfev: 8"))
        print(len(list(saea_torch.cli.bench.report.timed_methods(["cpu"], 2, 80, 1))))
        for options in ({"workers": 2}, {"n_objectives": 2}):
            try:
                st.minimize(sys.exit, [(0, 1)] * 2, **options)
            except ImportError as error:
                print(str(error).split()[2])
    """
    assert python(code, tmp_path) == ["1", "10", "loky.", "moocore."]
