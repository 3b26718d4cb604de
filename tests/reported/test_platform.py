"""Where Python, Numba, torch or the system can let a run down."""

import os
import shutil
import subprocess
import sys
import textwrap
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

import saea_kernels
import saea_torch as st
from saea_torch import _device

posix = pytest.mark.skipif(os.name != "posix", reason="it forks or sets resource limits")


def python(code, cwd, **env):
    """The words that a fresh interpreter prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in env.items()},
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0, done.stderr[-1500:]
    return done.stdout.split()


@posix
@pytest.mark.parametrize("cause", ["daemon", "too many open files"])
def test_a_worker_that_cannot_start_leaves_the_callers_other_children_alive(cause, tmp_path):
    """An unstarted process has the pid None, and psutil.Process(None) is the caller itself."""
    code = f"""
        import multiprocessing, resource, subprocess, time
        import saea_torch as st

        def job():
            bystander, error = subprocess.Popen(["sleep", "30"]), None
            if {cause != "daemon"}:
                hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
                resource.setrlimit(resource.RLIMIT_NOFILE, (12, hard))
            try:
                st.minimize(lambda x: x.sum(), [(0, 1)] * 3, max_evals=4, timeout=60)
            except Exception as caught:
                error = caught
            time.sleep(0.2)
            print(bystander.poll(), "NoneType" in str(error), flush=True)
            bystander.kill()

        context = multiprocessing.get_context("fork")
        process = context.Process(target=job, daemon={cause == "daemon"})
        process.start()
        process.join()
    """
    assert python(code, tmp_path) == ["None", "False"]


@posix
def test_minimize_works_in_a_child_forked_after_minimize(tmp_path):
    """GNU OpenMP's pool does not survive a fork, and the device probe starts that pool."""
    code = """
        import multiprocessing
        import saea_torch as st

        def run():
            st.minimize(lambda x: (x**2).sum(), [(-1, 2)] * 3, max_evals=5, device="cpu")

        run()
        child = multiprocessing.get_context("fork").Process(target=run)
        child.start()
        child.join(5)
        print(child.exitcode)
        child.kill()
    """
    assert python(code, tmp_path, OMP_NUM_THREADS=2, MKL_NUM_THREADS=2) == ["0"]


def test_a_generic_numba_target_has_one_vector_width_on_every_host(tmp_path):
    """Such hosts share cache entries. Two widths give a segfault, or wrong fits in silence."""
    code = """
        import os
        from numba.core import codegen
        codegen.get_host_cpu_features = lambda: os.environ["HOST_FEATURES"]
        from saea_kernels.cpu import lanes
        print(lanes.BYTES)
    """
    old, new = (
        python(code, tmp_path, NUMBA_CPU_NAME="generic", HOST_FEATURES=features)
        for features in ("+avx2", "+avx2,+avx512f")
    )
    assert old == new


def test_an_upgrade_of_one_kernel_file_recompiles_those_that_use_it(tmp_path):
    """Numba 0.68 stamps an entry with the hash of the function's own file, and no other."""
    package, skip = tmp_path / "saea_kernels", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(saea_kernels.__file__).parent, package, ignore=skip)
    code = """
        from saea_kernels.cpu.cholesky import top_of
        print(top_of(64) == top_of.py_func(64))
    """
    env = {"NUMBA_CACHE_DIR": tmp_path / "cache", "PYTHONPATH": tmp_path}
    assert python(code, tmp_path, **env) == ["True"]
    with (package / "cpu" / "lanes.py").open("a") as file:
        file.write("BYTES *= 2\n")
    for source in package.rglob("*.py"):
        source.touch()  # as an installer would
    assert python(code, tmp_path, **env) == ["True"]


@posix
def test_a_kernel_cache_that_cannot_be_saved_does_not_end_the_run(tmp_path):
    """As on a full home quota: the folder can be made, but the files cannot be written."""
    code = """
        import resource
        from saea_kernels.cpu import lanes
        resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))
        print(lanes.round_up(5, 4))
    """
    assert python(code, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache") == ["8"]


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


def test_a_long_choice_is_read_without_comparing_every_pair():
    class Label(int):
        comparisons, __hash__ = 0, int.__hash__

        def __eq__(self, other):
            Label.comparisons += 1
            return int(self) == other

    labels = list(map(Label, range(3000)))
    st.Optimizer({"part": st.Choice(labels)}, x0=[{"part": k} for k in labels], y0=range(3000))
    assert Label.comparisons < 10 * len(labels)


def test_huge_sizes_are_refused_before_they_are_built():
    with pytest.raises(ValueError, match="limit is 1000"):
        st.minimize(np.sum, np.broadcast_to([0.0, 1.0], (10**12, 2)))
    with pytest.raises(ValueError, match="limit is 10,000"):
        st.minimize(np.sum, [st.Choice(range(10_001))])
    with pytest.raises(ValueError, match="limit is 2,000"):
        st.minimize(np.sum, [(0, 1)], workers=10**12)


def test_a_large_generation_needs_no_square_of_memory():
    tracemalloc.start()
    try:
        method = st.algorithms.DE(population=6000)
        st.minimize(lambda x: x.sum(1), [(0, 1)] * 5, method, max_evals=6001, vectorized=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
