"""Compile the Triton kernels for one GPU, without having it, and print what came out as JSON.

It runs as a script, because a process that interprets Triton cannot also compile it.
"""

import json
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from saea_kernels import check
from saea_kernels.cuda import launch, processes

CPU = torch.device("cpu")


class Driver:
    """As much of one as Triton needs to choose a binary for a launch, and to compile it."""

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", int(sys.argv[1]), 32)


def plans():
    """Each form, in sizes that need no binary of their own."""
    for form in check.FORMS:
        for dim in (33, 64, 100, 200):
            name, arguments = check.arguments(form._replace(sizes=(*form.sizes[:2], dim)), CPU)
            yield str(form[:3]), getattr(launch, f"plan_{name}")(*arguments)
    for name in ("deviance", "posterior"):
        for count in (33, 48, 64):
            both = check.process_arguments(name, count, CPU)
            for arguments in (both, [tensor[1:] for tensor in both]):  # a slice may be unaligned
                yield name, getattr(processes, f"plan_{name}")(*arguments)


@cache
def resources(kernel):
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {
        "program": kernel.name,
        "binary": kernel.hash,
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "spilled_bytes": int(re.search(r"STACK:(\d+)", usage)[1]),
        "shared_bytes": kernel.metadata.shared,
        "tf32": "tf32" in kernel.asm["ptx"],
    }


if __name__ == "__main__":
    triton.runtime.driver.set_active(Driver())
    report = []
    for form, plan in plans():
        arguments = plan.arguments | plan.turns[0]
        kernel = plan.program.run(grid=plan.grid, warmup=True, **arguments, **plan.options)
        constants = str([value for name, value in arguments.items() if name.isupper()])
        report.append({"form": form, "constants": constants} | resources(kernel))
    print(json.dumps(report))
