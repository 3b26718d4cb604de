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
from saea_kernels.cuda import launch

POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}


def specialisation(form, dim):
    name, arguments = check.arguments(
        form._replace(sizes=(*form.sizes[:2], dim)), torch.device("cpu")
    )
    program, _, arguments, _ = getattr(launch, f"plan_{name}")(*arguments)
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
    print(json.dumps(report))
