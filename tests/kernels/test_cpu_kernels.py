import os
import shutil
import threading
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import saea_kernels
from saea_kernels import check, cpu, radial, reference
from saea_kernels.check import Form
from saea_kernels.cpu import dispatch
from saea_kernels.types import Covariance, Evolution, GradientDescent, Kind, SocialSwarm, Swarm
from support.processes import python

CPU = torch.device("cpu")
KINDS = [kind for kind in Kind if kind is not Kind.QUADRATIC]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 3e-4)])
@pytest.mark.parametrize("sizes", [(2, 3, 1), (3, 37, 17), (2, 500, 100)])
@pytest.mark.parametrize("kind", KINDS)
def test_model_values_agree_with_the_reference(kind, sizes, dtype, tolerance):
    models, middle, half, seeds = check.random_searches(kind, sizes, CPU)
    x = reference.scatter(-half.unsqueeze(1), half.unsqueeze(1), 13, seeds)
    expected = radial.values(models, middle.unsqueeze(1) + x)
    torch.testing.assert_close(
        cpu.values(models, middle, x.to(dtype)), expected, atol=tolerance, rtol=0
    )


@pytest.mark.parametrize(
    ("settings", "kinds"),
    [
        (Swarm(7, 12), (Kind.CUBIC,)),
        (Swarm(7, 12, per_particle=True), (Kind.CUBIC,)),
        (Evolution(9, 30, 0.7, 0.6, 3), (Kind.CUBIC,)),
        (Swarm(7, 12), (Kind.MATERN,)),
        (Evolution(9, 12), (Kind.MATERN,)),
        (SocialSwarm(11, 6), (Kind.CUBIC, Kind.INVERSE_MULTIQUADRIC)),
        (GradientDescent(3, 4), ()),
        (GradientDescent(3, 4), tuple(Kind)[:5]),
    ],
)
@pytest.mark.parametrize("sizes", [(2, 3, 1), (3, 37, 17), (1, 90, 200)])
def test_searches_follow_the_reference_step_for_step(settings, kinds, sizes):
    assert check.distance_from_reference(cpu, Form(settings, kinds, sizes=sizes), CPU) < 1e-8


@pytest.mark.parametrize("settings", [Swarm(31, 40), Evolution(50, 60, 0.7, 0.6, 5), None])
def test_two_threads_share_a_lone_search_and_end_on_the_same_bits(settings, monkeypatch):
    models, middle, half, seeds = check.random_searches(Kind.CUBIC, (1, 400, 30), CPU)
    start, calls = reference.scatter(-half.unsqueeze(1), half.unsqueeze(1), 50, seeds), []

    def counted(kernel, count, *args):
        calls.append(count)
        dispatch.for_each_model(kernel, count, *args)

    def on(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        if settings is None:
            return cpu.social_swarm(models, middle, half, seeds, start, 40)
        return cpu.search(models, middle, half, seeds, settings, torch.float32)

    monkeypatch.setattr(cpu, "for_each_model", counted)
    alone = on(1)
    assert all(torch.equal(on(2), alone) for _ in range(20))
    assert calls == [1] + 20 * [2]


def test_minima_in_float32_are_as_good_as_the_reference():
    models, middle, half, seeds = check.random_searches(Kind.CUBIC, (40, 100, 20), CPU)
    search = middle - half, middle + half, seeds, Swarm()
    fused = saea_kernels.minimise(models, *search, torch.float32)
    plain = reference.minimise(partial(radial.values, models), *search)
    ours, theirs, start = (
        radial.values(models, x.unsqueeze(1)).mean() for x in (fused, plain, middle)
    )
    assert ours - start < 0.99 * (theirs - start) < 0


@pytest.mark.parametrize("count", [1, 7, 70, 201])
def test_factorisation_agrees_with_torch(count):
    x = check.random_searches(Kind.GAUSSIAN, (3, count, 9), CPU)[0].centres
    mask, ones = (torch.arange(count) % 5 < 4).double().expand(3, -1), x.new_ones(3)
    arguments = (x, mask, x[..., :4], Covariance(Kind.GAUSSIAN, 5 * ones, 1e-6 * ones))
    ours, theirs = cpu.factorise(*arguments), radial.factorise(*arguments)
    torch.testing.assert_close(ours._replace(lower=ours.lower.tril()), theirs)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_thread_count_is_respected(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    used, together = set(), threading.Barrier(threads, timeout=60)
    dispatch.for_each_model(lambda model: (used.add(threading.get_ident()), together.wait()), 8)
    assert len(used) == threads


def test_the_check_notices_a_wrong_kernel():
    assert check.disagreement(cpu, CPU) == ""
    wrong = SimpleNamespace(search=lambda *args: 0.99 * cpu.search(*args))
    assert "differs" in check.disagreement(wrong, CPU)


def test_without_a_cache_it_compiles_what_it_uses_and_says_so(tmp_path):
    package = shutil.copytree(
        Path(saea_kernels.__file__).parent,
        tmp_path / "saea_kernels",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "cpu" / "__pycache__").touch()  # a file in a folder's place stops even root
    script = """if True:
        import sys, torch
        from saea_kernels import check, cpu
        sys.stderr = sys.stdout
        error = check.distance_from_reference(cpu, check.FORMS[1], torch.device("cpu"))
        kernels = (cpu.searches.swarm, cpu.searches.evolve, cpu.descent.descend, cpu.fits.solve)
        print(cpu.__file__, error < 1e-9, [len(kernel.signatures) for kernel in kernels])
    """
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    notice, facts = python("-c", script, cwd=tmp_path, env=nowhere).splitlines()
    assert "compiling" in notice
    assert facts == f"{package}/cpu/__init__.py True [1, 0, 0, 0]"
