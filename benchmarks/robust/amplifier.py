"""The amplifier's problem file, and its true yield by ngspice alone."""

import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from saea_torch.cli.problem_file import read_problem

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "amplifier"
CORNERS = {
    "process": ["ss", "sf", "fs", "ff", "tt"],
    "temp": [27, 125, -40],
    "supply": [3.3, 3.0, 3.6],
}
_AT_ONCE = 250  # circuits for one ngspice, which slows down as it goes


def solved(seed: int, has_scatter: bool) -> Any:
    """The file as it is, or else 45 cases without scatter. With no workers, a seed repeats."""
    others = {"cases": CORNERS, "scatter": None, "min_yield": None, "max_evals": 800}
    with tempfile.TemporaryDirectory() as folder:
        problem = read_problem(Path(shutil.copytree(FOLDER, Path(folder, "own")), "corners.toml"))
        options = {"seed": seed, "workers": None, "timeout": None, "progress": False}
        return problem.minimize(**options | ({} if has_scatter else others))


def true_yield(design: dict[str, float], samples: int, seed: int) -> float:
    stated = tomllib.loads((FOLDER / "corners.toml").read_text(encoding="utf-8"))
    factors = 1 + 0.02 * np.random.default_rng([seed, 99]).standard_normal((samples, len(design)))
    points = [
        dict(zip(design, row * list(design.values()), strict=True))
        | case
        | {"middle": case["supply"] / 2}
        for row in factors
        for case in stated["cases"].values()
    ]
    outputs = [
        each
        for k in range(0, len(points), _AT_ONCE)
        for each in _simulated(points[k : k + _AT_ONCE])
    ]
    limits = {name: own for name, own in stated["outputs"].items() if isinstance(own, dict)}
    passes = [
        [
            own.get("min", -np.inf) <= float(each.get(name, "nan")) <= own.get("max", np.inf)
            for each in outputs
        ]
        for name, own in limits.items()
    ]
    return float(np.reshape(passes, (len(limits), samples, -1)).all((0, 2)).mean())


def _simulated(points: list[dict[str, Any]]) -> list[dict[str, str]]:
    circuit = (FOLDER / "corners.cir").read_text().replace("quit 0", "")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(FOLDER / "corners.lib", folder)
        for k, point in enumerate(points):
            text = re.sub(r"{{(\w+)}}", lambda name, point=point: str(point[name[1]]), circuit)
            Path(folder, f"{k}.cir").write_text(text)
        script = "".join(f"source {k}.cir\ndestroy all\nremcirc\n" for k in range(len(points)))
        printed = subprocess.run(
            ["ngspice", "-p"], input=f"{script}quit\n", cwd=folder, capture_output=True, text=True
        ).stdout
    found = [
        dict(re.findall(r"(?m)^(\w+) += +(\S+)", part)) for part in printed.split("Circuit:")[1:]
    ]
    assert len(found) == len(points)
    return found
