"""The Triton kernels on the simulated device: interpreted, or only counted."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
from torch.utils._pytree import tree_map_only

import saea_kernels
import saea_torch as st
from saea_kernels import cpu, cuda
from support.simulated_device import DEVICE, OnDevice, simulated_device


def backend(device):
    """As `saea_kernels.backend`, with the simulated device for CUDA."""
    return "numba" if device != DEVICE else "triton" if cuda.is_usable(device) else "torch"


@contextmanager
def interpreted_triton():
    from saea_kernels.cuda import launch

    def interpreted(plan):
        run(plan._replace(arguments=tree_map_only(OnDevice, lambda t: t.held, plan.arguments)))
        return plan.arguments

    run = launch.run
    with (
        mock.patch.object(saea_kernels, "backend", backend),
        mock.patch.object(launch, "run", interpreted),
    ):
        yield


def counts_with_kernels(method, dim, design, evals, **options):
    """Over `evals` evaluations of a shifted Ackley function, after `design` given ones.

    Each launch of a kernel is one operation.
    """
    from saea_kernels.cuda import launch

    def launched(plan):
        counts.operations += len(plan.turns)
        return plan.arguments

    def counted(name):
        def kernel(*arguments):
            getattr(launch, name)(*arguments)  # for the operations around the launch
            found = getattr(cpu, name)(*tree_map_only(OnDevice, lambda t: t.held, arguments))
            return tuple(map(OnDevice, found)) if isinstance(found, tuple) else OnDevice(found)

        return kernel

    problem = st.problems.get("ackley", dim, shift=0)
    x0 = np.random.default_rng(0).uniform(*problem.bounds.T, (design, dim))
    with (
        simulated_device() as counts,
        mock.patch.object(saea_kernels, "backend", backend),
        mock.patch.object(launch, "run", launched),
        mock.patch.multiple(cuda, **{n: counted(n) for n in ("search", "social_swarm", "descend")}),
    ):
        options |= {"max_evals": evals, "seed": 0, "x0": x0, "y0": problem(x0)}
        st.minimize(problem, None, method, device=DEVICE, **options)
    return replace(counts)
