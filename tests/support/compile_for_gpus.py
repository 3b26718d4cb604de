"""Compile the Triton kernels for one GPU, without having it, and print what came out as JSON.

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

from saea_kernels import check
from saea_kernels.cuda import launch, processes

POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}


def specialisation(form, dim):
    name, arguments = check.arguments(
        form._replace(sizes=(*form.sizes[:2], dim)), torch.device("cpu")
    )
    return signed(getattr(launch, f"plan_{name}")(*arguments))


def of_processes():
    logs, terms, y = (torch.zeros(2, *shape).double() for shape in ([9], [64, 15], [64, 64]))
    mask = y[..., 0]
    yield signed(processes.plan_deviance(logs, terms, y, mask))
    yield signed(processes.plan_posterior(logs, terms, mask, y, y, terms))


def signed(plan):
    program, _, arguments, _ = plan
    constants = {name: value for name, value in arguments.items() if name.isupper()}
    signature = dict.fromkeys(program.arg_names, "i32")
    signature |= {name: POINTERS[t.dtype] for name, t in arguments.items() if torch.is_tensor(t)}
    return program, signature | dict.fromkeys(constants, "constexpr"), constants


def compiled(program, signature, constants, architecture):
    aligned = {
        (i,): [["tt.divisibility", 16]] for i, kind in enumerate(signature.values()) if "*" in kind
    }
    source = ASTSource(program, signature, constants, aligned)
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
    for form in check.FORMS:
        for dim in (33, 100, 200):
            key = repr(binary := specialisation(form, dim))
            seen[key] = seen.get(key) or compiled(*binary, int(sys.argv[1]))
            report.append({"form": str(form[:3]), "dim": dim} | seen[key])
    for binary in of_processes():
        report.append({"form": binary[0].__name__, "dim": 33} | compiled(*binary, int(sys.argv[1])))
    print(json.dumps(report))
