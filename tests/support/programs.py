import sys
from pathlib import Path

import saea_torch as st
from saea_torch.storage.text.decoding import TextFile

PYTHON = [sys.executable, "-S"]
PRINTED = {"stdout.txt": TextFile(Path("stdout.txt"))}  # for a `Reader`


def script(code, **options):
    """A simulator that has the variable as `a`."""
    Path("sim.py").write_text("a = {{a}}\n" + code)
    return st.Program([*PYTHON, "sim.py"], templates=["sim.py"], **options)


def solve(program, outputs=None, bounds=(0, 1), **options):
    options = {"max_evals": 2, "seed": 0, "on_error": "skip"} | options
    return st.minimize(
        program, {"a": bounds}, "de", outputs=outputs or {"f": "minimize"}, **options
    )
