"""What a run would issue on a GPU, where each launch of a fused kernel is one operation."""

from dataclasses import replace
from unittest import mock

import numpy as np
from torch.utils._pytree import tree_map_only

import saea_kernels
import saea_torch as st
from saea_kernels import cpu, cuda
from support.simulated_device import DEVICE, OnDevice, simulated_device


def counts_with_kernels(method, dim, design, evals):
    """Over `evals` evaluations of a shifted Ackley function, after `design` given ones."""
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
        mock.patch.object(saea_kernels, "backend", lambda d: "triton" if d == DEVICE else "numba"),
        mock.patch.object(launch, "run", launched),
        mock.patch.multiple(cuda, **{n: counted(n) for n in ("search", "social_swarm", "descend")}),
    ):
        st.minimize(
            problem, None, method, max_evals=evals, seed=0, device=DEVICE, x0=x0, y0=problem(x0)
        )
    return replace(counts)
