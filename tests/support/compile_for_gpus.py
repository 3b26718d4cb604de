"""Compile the Triton kernel for one GPU, without having it, and print what came out as JSON.

It runs as a script, because a process that interprets Triton cannot also compile it.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from saea_kernels.check import random_searches
from saea_kernels.cuda import launch, programs
from saea_kernels.types import Evolution, Kind, Swarm

POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}
USES = {  # settings, kind, models, centres
    "local swarms": (Swarm(), Kind.CUBIC, 3, 150),
    "global swarm": (Swarm(), Kind.CUBIC, 1, 1000),
    "DESO's DE": (Evolution(), Kind.GAUSSIAN, 1, 60),
    "BiS-SAHA's DE": (Evolution(), Kind.CUBIC, 1, 1000),
}


def specialisation(use, dim, dtype):
    settings, kind, batch, count = USES[use]
    models, middle, half, seeds = random_searches(kind, (batch, count, dim), torch.device("cpu"))
    arguments = launch.plan(
        models.centred(middle, dtype), half.to(dtype), seeds, settings
    ).arguments
    constants = {name: value for name, value in arguments.items() if name.isupper()}
    signature = dict.fromkeys(programs.search.arg_names, "i32")
    signature |= {name: POINTERS[t.dtype] for name, t in arguments.items() if torch.is_tensor(t)}
    return signature | dict.fromkeys(constants, "constexpr"), constants


def compiled(signature, constants, architecture):
    aligned = {
        (i,): [["tt.divisibility", 16]] for i, kind in enumerate(signature.values()) if "*" in kind
    }
    source = ASTSource(programs.search, signature, constants, aligned)
    kernel = triton.compile(source, GPUTarget("cuda", architecture, 32), launch.OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernel.cubin")
        binary.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "spilled_bytes": int(re.search(r"STACK:(\d+)", usage)[1]),
        "shared_bytes": kernel.metadata.shared,
        "tf32": "tf32" in kernel.asm["ptx"],
    }


if __name__ == "__main__":
    report, seen = [], {}
    for use in USES:
        for dtype in (torch.float32, torch.float64):
            for dim in (30, 100, 200):
                key = repr(form := specialisation(use, dim, dtype))
                seen[key] = seen.get(key) or compiled(*form, int(sys.argv[1]))
                report.append({"use": use, "dtype": str(dtype), "dim": dim} | seen[key])
    print(json.dumps(report))
