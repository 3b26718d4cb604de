"""Tuning a design whose simulator is another program. Stop it at any time, and run it again."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import saea_torch as st

SOLVER = [sys.executable, str(Path(__file__).resolve().with_name("beam_solver.py"))]


def cost(heights: np.ndarray) -> float:
    """The mass in kg, plus 2 kg for each mm of deflection."""
    with tempfile.TemporaryDirectory() as folder:  # its own, as several run at once
        np.savetxt(Path(folder, "input.txt"), heights)
        command = [*SOLVER, "input.txt", "output.txt"]
        solver = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if solver.returncode != 0:
            raise RuntimeError(solver.stderr)  # the run keeps this text
        output = dict(line.split() for line in Path(folder, "output.txt").read_text().splitlines())
    return float(output["mass"]) + 2000 * float(output["deflection"])


if __name__ == "__main__":
    bounds = {f"height {i + 1}": (0.02, 0.25) for i in range(6)}
    result = st.minimize(
        cost,
        bounds,
        max_evals=150,
        seed=0,
        workers=2,
        timeout=60,
        on_error="skip",
        checkpoint="beam.db",
    )
    print(result)
    result.history.to_csv("beam.csv")
