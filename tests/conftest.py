import gc
import os
import sys

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # before torch and NumPy load; child processes inherit it

import pytest
import torch
from hypothesis import settings

from support.simulated_device import DEVICE, simulated_device

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # before Triton is imported

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


# Those that start processes or programs, compile kernels, or make many long runs.
SLOW = (
    *("test_docs", "test_cli", "kernels/", "evaluation/", "test_released_files"),
    *("test_run_file", "test_lab"),
    *(
        "programs/test_reading",
        "test_solvers",
        "test_shared_call",
        "test_swapping",
        "test_formulas",
        "devices/",
        "test_triad",
        "test_mosaic",
        "test_watching",
    ),
    *("test_constraints", "test_changed_problem", "test_variables", "test_reported_inputs"),
    *("test_failures", "test_coarse_model", "test_inputs", "integrations/"),
    *("test_calibration", "test_noise", "test_convergence", "test_named_outputs", "test_slices"),
    *("test_understanding", "test_both_ways_agree", "test_studies"),
)


def pytest_addoption(parser):
    parser.addoption("--fast", action="store_true", help="leave out the slow files")


def pytest_ignore_collect(collection_path, config):
    place = collection_path.as_posix().rpartition("/tests/")[2]
    return (config.getoption("--fast") and any(part in place for part in SLOW)) or None


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through every library that the tests import


def pytest_unconfigure():
    gc.unfreeze()  # or Triton reports leaks at exit


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    """After a program fails, a run waits for a scheduler's signal. None comes to this process."""
    monkeypatch.setattr("saea_torch.evaluation.objective.GRACE", 0.01)


@pytest.fixture(params=["cpu", "simulated", "cuda"])
def device(request):
    """Each device in turn. On CUDA, a test fails if the kernels have been given up."""
    if request.param == "cpu":
        yield torch.device("cpu")
    elif request.param == "simulated":
        with simulated_device():
            yield DEVICE
    elif torch.cuda.is_available():
        from saea_kernels import cuda

        yield (gpu := torch.device("cuda:0"))
        assert not cuda.fault(gpu)
    else:
        pytest.skip("There is no GPU.")


@pytest.fixture(params=[False, True], ids=["exact", "tf32"])
def tf32(request):
    """With and without TF32, which a user may turn on for the whole process."""
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = request.param
    yield request.param
    torch.backends.cuda.matmul.allow_tf32 = before


@pytest.fixture(autouse=True)
def without_the_last_tests_figures():
    """Matplotlib warns once twenty are open."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
