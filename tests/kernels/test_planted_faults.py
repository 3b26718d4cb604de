"""A fault in any one kernel fails `bench`, and a run says which kernels it really used."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import saea_torch as st
from saea_kernels import check, cpu, cuda
from saea_kernels.check import Form
from saea_kernels.types import Evolution, GradientDescent, Kind, SocialSwarm, Swarm
from saea_torch.cli import main
from saea_torch.cli.bench import checks, report
from support.launches import interpreted_triton
from support.methods import bowl

SEARCHES = Swarm(5, 1), Evolution(5, 1), SocialSwarm(5, 1), GradientDescent(1, 1)
NUMBA = {  # each kernel, and the checks that must then fail
    **{name: {name} for name in ("swarm", "evolve", "social_swarm", "descend")},
    **{name: {name} for name in ("interpolate", "factorise", "solve", "slopes")},
    **{name: {name} for name in ("values", "means")},
    "solve_programme": {"programmes"},
    "deviances": {"deviance"},
    "posteriors": {"posterior"},
}
TRITON = {  # the same, and one of its results
    "search": ({"swarm", "evolve"}, "scratch"),
    "social_swarm": ({"social_swarm"}, "scratch"),
    "descend": ({"descend"}, "ends"),
    "deviance": ({"deviance"}, "sums"),
    "posterior": ({"posterior"}, "explained"),
}
TINY_GSGA = st.algorithms.GSGA(population=6, swarm_iterations=2, local_steps=1)


@pytest.fixture
def gpu(device, monkeypatch):
    """A device that runs the Triton kernels. A fault that is planted there ends with the test."""
    pytest.importorskip("triton")
    if device.type != "cuda" and torch.cuda.is_available():
        pytest.skip("Triton compiles here, and so it cannot interpret.")
    with monkeypatch.context() as patch:
        patch.setattr(cuda, "_faults", {})
        patch.setattr(cuda, "_checked", set())
        with nullcontext() if device.type == "cuda" else interpreted_triton():
            yield device


on_a_gpu = pytest.mark.parametrize("device", ["simulated", "cuda"], indirect=True)


@pytest.fixture
def plant(gpu):
    """Multiplies a result of one Triton kernel."""
    from saea_kernels.cuda import launch

    def planted(kernel, factor):
        def faulty(plan):
            done = run(plan)
            if plan.program.__name__ == kernel:
                done[TRITON[kernel][1]].mul_(factor)
            return done

        launch.run = faulty

    run = launch.run
    yield planted
    launch.run = run


@pytest.fixture
def bench(monkeypatch, capsys):
    """Gives the exit code and the wrong kernels, of small checks and no timings."""
    forms = [Form(settings, (Kind.CUBIC,), sizes=(2, 9, 3)) for settings in SEARCHES]
    monkeypatch.setattr(check, "FORMS", forms)
    searches = [form._replace(kinds=(Kind.MATERN,)) for form in forms[:2]]
    monkeypatch.setattr(check, "CPU_FORMS", searches)
    monkeypatch.setattr(checks, "_COUNTS", [5])
    monkeypatch.setattr(report, "timed_methods", lambda *_: [])

    def run(device):
        code = main(["bench", "--quick", "--device", str(device)])
        lines = capsys.readouterr().out.splitlines()
        return code, {line.split("`")[1] for line in lines if "**WRONG**: it differs" in line}

    return run


@on_a_gpu
def test_sound_kernels_pass(gpu, bench):
    assert bench(gpu) == (0, set())


@pytest.mark.parametrize("kernel", NUMBA)
def test_a_fault_in_a_numba_kernel_fails_bench(kernel, bench, monkeypatch):
    def faulty(compiled, count, *args, **options):
        for_each_model(compiled, count, *args, **options)
        if compiled.__name__ == kernel:
            out = args[-2] if kernel in ("swarm", "evolve", "social_swarm") else args[-1]
            for array in tree_leaves(out):
                np.multiply(array, 1.01, out=array, casting="unsafe")

    for_each_model = cpu.for_each_model
    monkeypatch.setattr(cpu, "for_each_model", faulty)
    assert bench("cpu") == (1, NUMBA[kernel])


@pytest.mark.parametrize("part", ["weights", "curves"])
def test_a_fault_in_the_matern_models_alone_fails_bench(part, bench, monkeypatch):
    def faulty(models):
        if Kind.MATERN in models.kinds:
            models = models._replace(**{part: -9 * getattr(models, part)})
        return radial_arrays(models)

    radial_arrays = cpu._radial_arrays
    monkeypatch.setattr(cpu, "_radial_arrays", faulty)
    code, wrong = bench("cpu")
    assert code == 1 and "values" in wrong


@on_a_gpu
@pytest.mark.parametrize("kernel", TRITON)
def test_a_fault_in_a_triton_kernel_fails_bench(kernel, gpu, plant, bench):
    plant(kernel, 1.01)
    assert bench(gpu) == (1, TRITON[kernel][0])


@on_a_gpu
@pytest.mark.parametrize("kernel", TRITON)
def test_nan_fails_the_check_at_first_use_and_so_any_test(kernel, gpu, plant):
    plant(kernel, torch.nan)
    if kernel in ("deviance", "posterior"):
        arguments = check.process_arguments(kernel, 5, gpu)
    else:
        settings = {"search": SEARCHES[0], "social_swarm": SEARCHES[2], "descend": SEARCHES[3]}
        _, arguments = check.arguments(Form(settings[kernel], (Kind.CUBIC,)), gpu)
    with pytest.raises(RuntimeWarning, match="differs from the reference by nan"):
        getattr(cuda, kernel)(*arguments)


@on_a_gpu
def test_a_kernel_that_is_given_up_while_it_is_timed_fails_bench(gpu, bench, monkeypatch):
    def given_up(*_):
        with pytest.warns(RuntimeWarning):
            cuda._give_up(gpu, "an illegal memory access")
        return []

    monkeypatch.setattr(checks, "faults", lambda device: [])
    monkeypatch.setattr(report, "timed_methods", given_up)
    assert bench(gpu)[0] == 1


def test_bench_goes_on_after_a_run_that_fails(monkeypatch, capsys):
    def rows(*_):
        yield "gsga", "cpu", lambda: 1 / 0
        yield "mosaic", "cpu", lambda: __import__("an_absent_package")
        yield "deso", "cpu", lambda: {"seconds": [1.0], "values": [2.0]}

    monkeypatch.setattr(checks, "faults", lambda device: [])
    monkeypatch.setattr(report, "timed_methods", rows)
    found = report.print_report("cpu", report.Plan([], 2, 80, [], 1))
    assert found["faults"] == ["gsga on cpu: ZeroDivisionError: division by zero"]
    assert [row["method"] for row in found["methods"]] == ["deso"]
    assert "needs an_absent_package" in capsys.readouterr().out


@on_a_gpu
def test_a_run_names_triton_until_it_is_given_up(gpu, plant):
    options = {"seed": 0, "device": gpu, "checkpoint": "run.db"}
    result = st.minimize(bowl, [(-5, 5)] * 2, TINY_GSGA, max_evals=10, **options)
    assert result.kernel == st.load("run.db").kernel == "triton"
    plant("search", 1.01)
    cuda._checked.clear()
    with pytest.warns(RuntimeWarning, match="plain torch"):
        result = st.minimize(bowl, [(-5, 5)] * 2, TINY_GSGA, max_evals=16, **options)
    assert result.kernel == st.load("run.db").kernel == "torch"


@pytest.mark.parametrize("method", ["gsga", "de", "auto"])
def test_a_run_names_numba_only_if_it_called_it(method, monkeypatch):
    def counted(kernel, *args, **options):
        called.add(kernel.__name__)
        for_each_model(kernel, *args, **options)

    called, for_each_model = set(), cpu.for_each_model
    monkeypatch.setattr(cpu, "for_each_model", counted)
    result = st.minimize(bowl, [(-5, 5)] * 50, method, max_evals=55, seed=0, device="cpu")
    assert result.kernel == ("numba" if called else "torch")
    assert method != "gsga" or called >= {"interpolate", "descend", "swarm", "solve", "factorise"}


@pytest.mark.parametrize(("method", "kernel"), [(TINY_GSGA, "numba"), ("de", "torch")])
def test_a_batch_names_its_kernel(method, kernel):
    options = {"runs": 2, "max_evals": 10, "device": "cpu"}
    results = st.minimize_many(lambda x, _: x.sum(1), [(-5, 5)] * 2, method, **options)
    assert {result.kernel for result in results} == {kernel}
